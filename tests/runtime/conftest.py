import os

import pytest

from deepspat_cli.runtime import gpus


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Put a shell script first on the PATH, in the place of a cluster's own command."""
    folder = tmp_path / "bin"
    folder.mkdir()
    monkeypatch.setenv("PATH", str(folder), prepend=os.pathsep)

    def install(name, script):
        (folder / name).write_text(f"#!/usr/bin/env bash\n{script}\n")
        (folder / name).chmod(0o755)

    return install


@pytest.fixture
def nvidia_smi(command, tmp_path, monkeypatch):
    """A machine with only the GPUs in the given output of `nvidia-smi -L`."""
    monkeypatch.delenv(gpus.VISIBLE, raising=False)
    monkeypatch.setattr(gpus, "DEVICE_FILES", tmp_path)
    monkeypatch.setattr(gpus, "_listed", gpus._listed.__wrapped__)
    return lambda listing: command("nvidia-smi", f"echo '{listing}'")
