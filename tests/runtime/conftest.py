import os

import pytest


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
