"""Arrow's threads hold no Python object: one that lets go of it at exit aborts the process."""

import subprocess
import sys

import pyarrow.csv
import pytest

from deepspat_cli.io.delimited import read_delimited
from deepspat_cli.io.request import Request

TABLES = {
    "numbers": b"x,y,z\n1.5,2.5,3.5\n2.5,3.5,4.5\n",
    "text among numbers": b"x,y,z\n1.5,2.5,3.5\n2.5,3.5,oops\n",
    "a comment among the rows": b"x,y,z\n1.5,2.5,3.5\n# checked\n2.5,3.5,4.5\n",
}
ON_THE_CALLING_THREAD = """
import sys
from pathlib import Path
import pandas as pd, psutil, pyarrow as pa
from deepspat_cli.io.tables import write_frame
from deepspat_cli.io.text import decompress

folder = Path(sys.argv[1])
frame = pd.DataFrame({"x": range(50), "z": 0.5, "name": "a"})
packed = pa.compress(b"x,y,z", "zstd", asbytes=True)
before = psutil.Process().num_threads()
write_frame(frame, folder / "a.csv")
write_frame(frame, folder / "a.parquet")
decompress(packed, folder)
print(psutil.Process().num_threads() - before)
"""


@pytest.fixture
def calls(monkeypatch):
    """The arguments of each call of Arrow's reader, kept alive as a late thread keeps them."""
    kept = []
    read_csv = pyarrow.csv.read_csv

    def keeping(stream, read_options, parse_options, convert_options):
        kept.append((stream, read_options, parse_options))
        return read_csv(stream, read_options, parse_options, convert_options)

    monkeypatch.setattr(pyarrow.csv, "read_csv", keeping)
    return kept


@pytest.fixture
def request_for_xyz(tmp_path):
    return Request(tmp_path / "a.csv", ["x", "y", "z"])


@pytest.mark.parametrize("name", TABLES)
def test_the_stream_that_arrow_reads_does_not_hold_the_python_bytes(calls, request_for_xyz, name):
    content = bytes(bytearray(TABLES[name]))
    references = sys.getrefcount(content)
    assert len(read_delimited(content, request_for_xyz).frame) == 2
    streams = [stream for stream, _, _ in calls]
    calls.clear()
    assert streams
    assert sys.getrefcount(content) == references


@pytest.mark.parametrize("name", TABLES)
def test_a_threaded_read_has_no_python_callback(calls, request_for_xyz, name):
    read_delimited(TABLES[name], request_for_xyz)
    threaded = [parsing for _, reading, parsing in calls if reading.use_threads]
    assert threaded
    assert all(parsing.invalid_row_handler is None for parsing in threaded)


def test_what_is_given_python_files_starts_no_thread(tmp_path):
    command = [sys.executable, "-c", ON_THE_CALLING_THREAD, tmp_path]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout == "0\n"
