import pytest

from deepspat_cli.spec import load_spec

DATA = "data:\n  path: a.csv\n  coords: [x, y]\n  response: z\n"


@pytest.fixture
def load(tmp_path):
    """Load a spec of four lines of `data`, or another `start`, and then `text` from line 5 on."""

    def load(text="", *overrides, start=DATA, encoding="utf-8"):
        path = tmp_path / "spec.yaml"
        path.write_bytes((start + text).encode(encoding))
        return load_spec(path, overrides)

    return load
