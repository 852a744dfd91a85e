import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from deepspat_cli.errors import InputError
from deepspat_cli.runtime import resources

CLEAN = "x,y,z\n0.5,10,1.25\n1.5,20,-2.5\n2.5,40,1234.5\n"
ROWS = [[0.5, 10, 1.25], [1.5, 20, -2.5], [2.5, 40, 1234.5]]
BODY = CLEAN.removeprefix("x,y,z\n")
seeded = settings(
    derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)


def numbers(table):
    return np.hstack([table.data.coords, table.data.values]).tolist()


def zipped(*names):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name in names:
            archive.writestr(zipfile.ZipInfo(name), CLEAN)
    return buffer.getvalue()


SPELLINGS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": "  " + CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": 'x,y,z\n"0,5",10,"1,25"\n"1,5",20,"-2,5"\n"2,5",40,"1.234,5"\n',
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "minus sign": CLEAN.replace("-", "\u2212"),
    "Fortran exponent": CLEAN.replace("1234.5", "1.2345D+03"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "title": "Survey of 2020, by site\n\n" + CLEAN,
    "comments": '# a "note\n' + CLEAN.replace("\n1.5", "\n# another\n1.5"),
    "commented header": "# " + CLEAN.replace(",", " "),
    "units": "x,y,z\nkm,km,degC\n" + BODY,
    "empty rows": CLEAN.replace("\n1.5", "\n\n,,\n1.5") + ",,\n",
    "header again": CLEAN.replace("\n1.5", "\nx,y,z\n1.5"),
    "dashes for units": "x,y,z\n-,-,-\n" + BODY,
    "total": CLEAN + "Total,70,1233.25\n",
    "footnote": CLEAN + "Source: the survey\n",
    "delimiter at the end": CLEAN.replace("\n", ",\n"),
    "case and padding": " X ,Y , Z\n" + BODY,
    "write.csv": '"","x","y","z"\n"1",0.5,10,1.25\n"2",1.5,20,-2.5\n"3",2.5,40,1234.5\n',
    "write.table": '"x" "y" "z"\n"1" 0.5 10 1.25\n"2" 1.5 20 -2.5\n"3" 2.5 40 1234.5\n',
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "zip": zipped("table.csv"),
}
FAULTS = {
    "empty": ("", "is empty"),
    "no rows": ("x,y,z\n", "no rows"),
    "no header": (BODY, "no header"),
    "misspelt column": ("x,y,zz\n" + BODY, "no column 'z'; did you mean 'zz'"),
    "column twice": ("x,y,z,z\n1,2,3,4\n2,3,4,5\n", "columns 3 and 4 are both called 'z'"),
    "text": (CLEAN.replace("-2.5", "trace"), "line 3, column 'z': 'trace' is not a number"),
    "text after a title": ("Title\n\n" + CLEAN.replace("-2.5", "~1"), "line 5, column 'z'"),
    "infinity": (CLEAN.replace("-2.5", "Inf"), "line 3, column 'z'.*infinite"),
    "cut row": (CLEAN + "3.5,50", "line 5: the row has 2 cells.*truncated"),
    "long row": (CLEAN.replace("-2.5", "-2,5"), "line 3: the row has 4 cells"),
    "open quote": (CLEAN.replace("1.5,20", '"1.5,20'), "line|quote"),
    "cut gzip": (gzip.compress(CLEAN.encode())[:-12], "truncated"),
    "cut UTF-16": (CLEAN.encode("utf-16")[:-1], "truncated"),
    "binary": (b"\x01\x00\x00\x00\x07" * 9, "not text"),
    "two in an archive": (zipped("a.csv", "b.csv"), "holds 2 files"),
    "comma or thousands": ("x;y;z\n1;2;1,234\n2;3;2,345\n", "line 2.*data.decimal"),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_reads_as_the_clean_table(read, name):
    table = read(SPELLINGS[name])
    assert numbers(table) == ROWS
    assert table.dropped == {}


@pytest.mark.parametrize("name", FAULTS)
def test_faults_are_refused_by_name(read, name):
    content, message = FAULTS[name]
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(("mark", "values"), [(",", [1.234, 2.345]), (".", [1234, 2345])])
def test_the_decimal_option_settles_a_doubt(read, mark, values):
    table = read("x;y;z\n1;2;1,234\n2;3;2,345\n", decimal=mark)
    assert table.data.values[:, 0].tolist() == values


def test_a_code_page_is_assumed_with_a_warning_or_stated(read, caplog):
    assert numbers(read(CLEAN.replace("z", "é").encode("cp1252"), response="é")) == ROWS
    assert "Windows-1252" in caplog.text
    russian = CLEAN.replace("z", "ж").encode("cp1251")
    assert numbers(read(russian, response="ж", encoding="cp1251")) == ROWS


def test_a_stray_byte_spoils_no_other_line(read):
    table = read("name,x,y,z\nZürich,1,2,3\n".encode() + "Genève,2,3,4\n".encode("cp1252"))
    assert table.frame["name"].tolist() == ["Zürich", "Genève"]


def test_units_and_identifiers_are_kept(read):
    table = read("id,x,y,z\n,km,km,(mm)\n007,1,2,3\n010,2,3,4\n011,3,4,6\n")
    assert table.data.encoding.units == {"x": "km", "y": "km", "z": "mm"}
    assert table.frame["id"].tolist() == ["007", "010", "011"]


@pytest.mark.parametrize(("cell", "value"), [("0.5", 0.5), ('"1,000.5"', 1000.5), ("1e3", 1000)])
def test_a_new_spelling_far_down_a_column_of_whole_numbers(read, cell, value):
    rows = "".join(f"{i},{i % 7},{i % 5}\n" for i in range(1500))
    assert numbers(read(f"x,y,z\n{rows}1,2,{cell}\n"))[-1] == [1, 2, value]


def test_a_table_of_several_blocks_with_line_ends_in_its_cells(read):
    rows = "".join(f'{i}.5,{i % 7},{i % 5 or "NA"},"a note\nof two lines"\n' for i in range(50_000))
    expected = [[i + 0.5, i % 7, i % 5] for i in range(50_000) if i % 5]
    assert numbers(read("x,y,z,note\n" + rows)) == expected


def test_a_file_that_unpacks_beyond_memory_is_refused(read, monkeypatch):
    monkeypatch.setattr(resources, "memory", lambda: 2**20)
    with pytest.raises(InputError, match="unpacks to more than"):
        read(gzip.compress(b"0" * 2**20))


def test_a_missing_file_or_a_folder_is_refused(read, tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        read(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="cannot read"):
        read(tmp_path)


@settings(seeded, max_examples=80)
@given(
    rows=st.lists(st.lists(st.floats(-1e12, 1e12), min_size=3, max_size=3), max_size=6),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", "|."]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    quote=st.sampled_from(["", '"']),
    title=st.sampled_from([[], ["A title"], ["# a comment", ""]]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_any_numbers_survive_any_dialect(read, rows, marks, end, quote, title, encoding):
    delimiter, decimal = marks
    rows = ROWS + rows
    cells = ["xyz", *([repr(value).replace(".", decimal) for value in row] for row in rows)]
    lines = [delimiter.join(quote + cell + quote for cell in row) for row in cells]
    assert numbers(read(end.join(title + lines).encode(encoding))) == rows


@settings(seeded, max_examples=200)
@given(
    start=st.integers(0, len(CLEAN)),
    length=st.integers(0, 8),
    noise=st.text(',;\t "#\r\n.-e019xz\x00é', max_size=8).map(str.encode) | st.binary(max_size=4),
)
def test_a_damaged_table_is_read_or_refused_but_never_crashes(read, start, length, noise):
    content = CLEAN.encode()
    try:
        table = read(content[:start] + noise + content[start + length :])
    except InputError as fault:
        assert ".csv" in str(fault)
    else:
        assert np.isfinite(numbers(table)).all()
        assert len(table.data) + sum(table.dropped.values()) == len(table.frame)
