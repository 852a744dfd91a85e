from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pytest
import rdata

from deepspat_cli.errors import InputError

FRAME = pd.DataFrame(
    {
        "x": [0.5, 1.234, 2.5, 3.0],
        "y": [10, 20, 40, 50],
        "soil": ["clay", "sand", "clay", "sand"],
        "z": [1.25, -2.5, np.nan, 4.0],
    }
)


def workbook(path, sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)


def cells(frame):
    return [list(frame), *frame.astype(object).where(frame.notna(), None).to_numpy().tolist()]


def for_r(frame):
    return frame.astype({"soil": "category", "y": "int32"})


WRITERS = {
    "parquet": lambda path: FRAME.to_parquet(path),
    "xlsx": lambda path: workbook(path, {"notes": [["Read me"]], "a": [["Title"], *cells(FRAME)]}),
    "rds": lambda path: rdata.write_rds(path, for_r(FRAME)),
    "rda": lambda path: rdata.write_rda(path, {"n": np.arange(3.0), "sites": for_r(FRAME)}),
}


@pytest.mark.parametrize("ending", WRITERS)
def test_each_format_reads_as_the_csv_does(read, tmp_path, ending):
    WRITERS[ending](path := tmp_path / f"table.{ending}")
    table, clean = (read(file, covariates="soil") for file in (path, FRAME.to_csv(index=False)))
    np.testing.assert_equal(table.data.arrays(), clean.data.arrays())
    assert table.data.encoding == clean.data.encoding
    assert table.dropped == {"no response": 1}


@pytest.mark.parametrize("ending", WRITERS)
def test_a_truncated_file_is_refused(read, tmp_path, ending):
    WRITERS[ending](path := tmp_path / f"table.{ending}")
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match=r"truncated|damaged"):
        read(path)


def test_the_format_is_told_from_the_content(read, save):
    assert len(read(save(FRAME, "table.csv")).data) == 3


def test_an_old_excel_file_is_named(read):
    with pytest.raises(InputError, match="save it as xlsx"):
        read(b"\xd0\xcf\x11\xe0" + bytes(100))


def test_two_suitable_sheets_need_a_choice(read, tmp_path):
    workbook(path := tmp_path / "two.xlsx", {"a": cells(FRAME), "b": cells(FRAME * 2)})
    with pytest.raises(InputError, match=r"data\.sheet"):
        read(path)
    with pytest.raises(InputError, match="no sheet 'c'"):
        read(path, sheet="c")
    assert read(path, sheet="b").data.values[0, 0] == 2.5


def test_a_fault_in_a_sheet_has_its_row(read, tmp_path):
    workbook(path := tmp_path / "a.xlsx", {"a": [[], *cells(FRAME), [1, 2, "clay", "#DIV/0!"]]})
    with pytest.raises(InputError, match="sheet 'a', row 7, column 'z'"):
        read(path)


def test_dates_in_a_sheet(read, tmp_path):
    dated = FRAME.assign(day=pd.date_range("2020-02-28", periods=4))
    workbook(path := tmp_path / "a.xlsx", {"a": cells(dated)})
    assert read(path, time="day").data.time.tolist() == [0, 1, 3]


def test_parquet_decimals_lists_and_an_index(read):
    frame = FRAME.assign(x=[Decimal(f"{i}.5") for i in range(4)], tags=[[1], [], [2], [3]])
    table = read(frame.set_index("y"))
    assert table.data.coords.tolist() == [[0.5, 10], [1.5, 20], [3.5, 50]]
    with pytest.raises(InputError, match="column 'tags' holds lists"):
        read(frame, covariates="tags")
    with pytest.raises(InputError, match=r"column 'z': .* is not a number"):
        read(FRAME.assign(z=b"\xff"))
