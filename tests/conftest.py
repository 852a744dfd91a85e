import json
import os
from pathlib import Path

import pytest

# Tests run side by side, and results must not depend on the machine's number of cores.
os.environ["DEEPSPAT_THREADS"] = "1"
os.environ["OPENBLAS_NUM_THREADS"] = "1"

import deepspat_cli
from deepspat_cli.runtime import process
from tests.cases import ROOT, peer_values, spec_for

process.take_over()


@pytest.fixture(autouse=True)
def away_from_the_checkout(tmp_path_factory, monkeypatch):
    """A command's default folder is runs/, and the checkout's is its user's."""
    monkeypatch.chdir(tmp_path_factory.mktemp("cwd"))


@pytest.fixture(scope="session")
def outside():
    """The folder of data sets that are not the project's own."""
    folder = Path(os.environ.get("DEEPSPAT_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the outside data are absent; set DEEPSPAT_DATA")
    return folder


@pytest.fixture(scope="session")
def outside_reference(outside):
    """Values that other packages computed from outside data, by the name of their file."""
    folder = outside.parent / "reference"
    if not folder.is_dir():
        pytest.skip("the peers' values are absent; they belong in DEEPSPAT_DATA/../reference")
    return lambda name: json.loads((folder / f"{name}.json").read_text())


@pytest.fixture(scope="session", params=["simulated", "outside"])
def reference(request):
    """Such values from our own simulated inputs, and then from the outside data."""
    return (
        peer_values
        if request.param == "simulated"
        else request.getfixturevalue("outside_reference")
    )


@pytest.fixture(scope="session")
def run(tmp_path_factory):
    """A small warped Gaussian run, with held-out rows. Tests must not change it."""
    return deepspat_cli.fit(spec_for("field"), tmp_path_factory.mktemp("shared") / "run")
