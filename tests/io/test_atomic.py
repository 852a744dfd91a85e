import contextlib
import resource

import numpy as np
import pandas as pd
import pytest

from deepspat_cli.errors import ComputationError
from deepspat_cli.io.atomic import atomic_path, write_text
from deepspat_cli.io.tables import write_frame


@contextlib.contextmanager
def room_for(size):
    """Writes beyond `size` bytes of a file fail, as they do on a full disk."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_a_file_appears_only_when_it_is_whole(tmp_path):
    path = tmp_path / "new" / "a.txt"
    with atomic_path(path) as temporary:
        temporary.write_text("whole")
        assert not path.exists()
    assert list(path.parent.iterdir()) == [path]
    assert path.read_text() == "whole"


def test_an_interruption_leaves_nothing(tmp_path):
    with pytest.raises(KeyboardInterrupt), atomic_path(tmp_path / "a.txt") as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("ending", ["csv", "parquet", "nc"])
def test_a_full_disk_leaves_the_old_file_and_no_other(tmp_path, ending):
    write_text(path := tmp_path / f"a.{ending}", "old")
    frame = pd.DataFrame({"z": np.random.default_rng(1).random(50_000)})
    with pytest.raises(ComputationError, match="check the free space"), room_for(100_000):
        write_frame(frame, path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "old"
