"""What earlier releases wrote, unpacked from tests/fixtures. Never remake those archives."""

import atexit
import shutil
import tempfile
from pathlib import Path

from tests.cases import ROOT

FIXTURES = Path(tempfile.mkdtemp(prefix="deepspat-fixtures-"))
FORMAT_1 = FIXTURES / "format-1"

atexit.register(shutil.rmtree, FIXTURES)
for archive in (ROOT / "tests" / "fixtures").glob("format-*.tar.xz"):
    shutil.unpack_archive(archive, FIXTURES, filter="data")
