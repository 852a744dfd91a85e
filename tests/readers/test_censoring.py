import numpy as np
import openpyxl
import pandas as pd
import pytest
import rdata
import xarray as xr

from deepspat_cli.data.dataset import Dataset
from deepspat_cli.errors import InputError
from deepspat_cli.io.tables import write_results
from deepspat_cli.readers import guess_data, read_test, read_training

CELLS = ["<0.9", "1.5", ">100", "<0.25", "-2.5"]
VALUES = [0.9, 1.5, 100, 0.25, -2.5]
SIDES = [-1, 0, 1, -1, 0]


def text(cells, delimiter=",", header="x,y,z"):
    rows = [[str(index), str(index % 3), cell] for index, cell in enumerate(cells)]
    return "".join(delimiter.join(row) + "\n" for row in [header.split(","), *rows])


def frame(cells):
    return pd.DataFrame({"x": range(len(cells)), "y": np.arange(len(cells)) % 3, "z": cells})


def response(table):
    return table.data.values[:, 0].tolist(), table.data.censoring[:, 0].tolist()


@pytest.mark.parametrize("delimiter", [",", ";", "\t", "|", " "])
@pytest.mark.parametrize(
    ("cell", "limit", "side"),
    [
        *((cell, 0.9, -1) for cell in ("<0.9", "< 0.9", "<=0.9", "≤0.9", "≤ .9", "<\u00a00.9")),
        *((cell, 100, 1) for cell in (">100", ">= 1e2", "≥100", "\uff1e100")),
        ("< \u22123", -3, -1),
    ],
)
def test_spellings_in_most_rows(read, delimiter, cell, limit, side):
    table = read(text([cell, "1.5", cell, cell, cell], delimiter))
    assert response(table) == ([limit, 1.5, limit, limit, limit], [side, 0, side, side, side])
    assert table.data.censoring.dtype == np.int8
    assert table.data.coords[:, 0].tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("kind", ["csv", "parquet", "factor", "xlsx", "rds", "nc"])
def test_every_format_has_several_limits_in_a_column(read, save, tmp_path, kind):
    path = tmp_path / f"a.{kind}"
    if kind == "csv":
        path.write_text(text(CELLS))
    elif kind == "xlsx":
        frame(["<0.9", 1.5, ">100", "<0.25", -2.5]).to_excel(path, index=False)
    elif kind == "rds":
        rdata.write_rds(path, frame(CELLS).astype({"z": object}))
    elif kind == "nc":
        path = save(xr.Dataset({n: ("obs", c.to_numpy()) for n, c in frame(CELLS).items()}))
    else:
        path = save(frame(pd.Categorical(CELLS) if kind == "factor" else CELLS))
    assert response(read(path)) == (VALUES, SIDES)


@pytest.mark.parametrize("delimiter", [",", " "])
@pytest.mark.parametrize("measured", ["{}", "{}.5"])
def test_a_limit_after_the_sampled_rows(read, delimiter, measured):
    values, sides = response(read(text([*map(measured.format, range(1500)), "< 0.9"], delimiter)))
    assert (values[-1], sides[-1], sum(sides)) == (0.9, -1, -1)


def test_a_column_of_signs_between_spaces_stays_a_column(read):
    table = read("x y sign z\n0 0 < 0.9\n1 1 = 1.5\n2 0 < 0.9\n3 1 < 0.5\n")
    assert table.data.censoring is None
    assert table.frame["sign"].tolist() == ["<", "=", "<", "<"]


def test_a_first_row_with_a_limit_is_not_taken_for_units(read):
    table = read("x,y,z\n,,≤ 0.9\n0,0,1.5\n1,1,2.5\n2,0,3.5\n")
    assert (table.dropped, table.data.encoding.units) == ({"no coordinate": 1}, {})
    assert table.data.censoring is None


def test_a_row_with_a_limit_is_not_taken_for_the_header(save):
    with pytest.raises(InputError, match=r"has no header|needs at least two columns"):
        guess_data(save("0,0,<0.9\n1,1,1.5\n2,0,2.5\n"))


@pytest.mark.parametrize(
    ("cells", "keys", "values"),
    [
        (["<0,9", "1,5", "2"], {}, [0.9, 1.5, 2]),
        (["<0,9", "1,234", "2"], {}, [0.9, 1.234, 2]),
        (["<1,234", "1,5", "2"], {}, [1.234, 1.5, 2]),
        (["<1,234", "1.5", "2"], {}, [1234, 1.5, 2]),
        (["<1,234", "1", "2"], {"decimal": ","}, [1.234, 1, 2]),
    ],
)
def test_the_decimal_mark(read, cells, keys, values):
    assert response(read(text(cells, ";"), **keys)) == (values, [-1, 0, 0])


def test_limits_show_the_decimal_mark_to_other_columns(read):
    assert read("x;y;z\n1,234;0;<0,9\n2,345;1;3\n").data.coords[:, 0].tolist() == [1.234, 2.345]


@pytest.mark.parametrize("cells", [["<1,234", "1", "2"], ["<1.234", "1,5", "2"]])
def test_a_limit_that_reads_two_ways_is_refused(read, cells):
    with pytest.raises(InputError, match=r"line 2.*data\.decimal"):
        read(text(cells, ";"))


def test_typed_commas_beside_the_stored_numbers_of_a_workbook(read, tmp_path):
    book = openpyxl.Workbook()
    for row in [list("xyz"), [0.5, 1.234, "<0,9"], [1, 2, 1.234], [2, 3, "<0,5"], [3, 1, "<0,5"]]:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    table = read(tmp_path / "a.xlsx")
    assert response(table) == ([0.9, 1.234, 0.5, 0.5], [-1, 0, -1, -1])
    assert table.data.coords[0].tolist() == [0.5, 1.234]


def test_a_limit_listed_as_missing_is_missing(read):
    table = read(text(CELLS), missing=["<0.9"])
    assert response(table) == (VALUES[1:], SIDES[1:])
    assert read(text(["<0.9", "1", "2"]), missing=["<0.9"]).data.censoring is None


def test_a_limit_is_not_a_code_for_missing(read, caplog):
    assert response(read(text([">9999", "1", "2"]))) == ([9999, 1, 2], [1, 0, 0])
    assert not caplog.text
    assert response(read(text([">9999", "9999", "2"]), missing=[9999])) == ([9999, 2], [1, 0])


def test_several_responses_with_selected_rows_and_missing_errors(read):
    content = "x,y,a,b,sa,sb\n9,9,<1,1,1,1\n0,0,<2,3,1,1\n1,1,<4,>5,,1\n2,0,6,,1,1\n"
    data = read(content, response=["a", "b"], error_sd=["sa", "sb"], select={"x": {"max": 5}}).data
    np.testing.assert_equal(data.values, [[2, 3], [np.nan, 5], [6, np.nan]])
    assert data.censoring.tolist() == [[-1, 0], [0, 1], [0, 0]]


def test_the_wide_layout(read):
    content = "x;y;z1;z2\n0;0;< 0,9;3,5\n9;9;>7;1\n1;1;1,5;\n"
    table = read(content, response="z*", layout="wide", select={"x": [0, 1]})
    assert response(table) == ([0.9, 1.5, 3.5], [-1, 0, 0])
    assert table.frame["z"].tolist()[:3] == ["< 0,9", ">7", "1,5"]


def test_a_test_file(section, save):
    options = section(text(["1", "2", "3"]))
    training = read_training(options).data
    assert training.censoring is None
    assert response(read_test(save(text(CELLS)), options, training.encoding)) == (VALUES, SIDES)


def test_a_dataset_keeps_its_censoring(read):
    data = read(text(CELLS)).data
    assert data.take(np.array([2, 1])).censoring.tolist() == [[1], [0]]
    assert data.take(np.array([1, 4])).censoring is None
    assert Dataset.from_arrays(data.encoding, data.arrays()).censoring[:, 0].tolist() == SIDES


@pytest.mark.parametrize(
    ("keys", "cure"),
    [
        ({"coords": ["x", "c"]}, "data.missing$"),
        ({"error_sd": "c"}, "data.missing$"),
        ({"time": "c"}, "data.missing$"),
        ({"covariates": "c"}, "data.factors$"),
    ],
)
def test_only_a_response_can_be_censored(read, keys, cure):
    with pytest.raises(InputError, match=f"line 3, column 'c': '<2' .*only a response.*{cure}"):
        read("x,y,z,c\n0,0,1,1\n1,1,2,<2\n2,0,3,3\n", **keys)


@pytest.mark.parametrize("cell", ["<LOD", "< LOQ", "ND", "n.d.", "BDL", "not detected", "<", "<NA"])
def test_a_limit_needs_its_number(read, cell):
    with pytest.raises(InputError, match=r"line 3.*write the limit, as in <0\.9"):
        read(text(["1", cell, "<2"]))
    assert read(text(["1", cell, "<2"]), missing=[cell]).dropped == {"no response": 1}


@pytest.mark.parametrize("cell", ["<<1", "<>1", "1<2", "<1 mg/l", "<1e999"])
def test_what_only_resembles_a_limit_is_refused(read, cell):
    with pytest.raises(InputError, match="line 3, column 'z'"):
        read(text(["1", cell, "<2"]))


@pytest.mark.parametrize("ending", ["parquet", "csv", "nc"])
def test_outputs_have_the_column_as_it_was_written(read, tmp_path, ending):
    cells = ["< 0.9", "1.50", "≥100", "-2"]
    table, path = read(text(cells)), tmp_path / f"out.{ending}"
    results = {"mean": np.zeros(4)}
    write_results(path, table.frame, table.kept, None, results, None, table.data.encoding)
    again = read(path)
    assert again.frame["z"].tolist() == cells
    assert response(again) == response(table)


@pytest.mark.parametrize(
    ("content", "coords", "name"),
    [
        ("x,y,ph,lead\n0,0,6,<1\n1,1,7,<1\n2,0,5,2\n", ["x", "y"], "lead"),
        ("x,y,lead,z\n0,0,<1,6\n1,1,<1,7\n2,0,2,5\n", ["x", "y"], "z"),
        ("x,y,depth,ph\n0,0,>99,6\n1,1,20,7\n2,0,30,5\n", ["x", "y"], "ph"),
        ("lead;a;b\n<0,9;0;0\n< 0,5;1;1\n≤0,9;2;0\n", ["a", "b"], "lead"),
        ("a b lead\n0 0 < 1\n1 1 2\n2 0 < 1\n3 1 < 1\n", ["a", "b"], "lead"),
    ],
)
def test_a_censored_column_is_a_likely_response_and_no_coordinate(save, content, coords, name):
    options = guess_data(save(content)).options
    assert (options.coords, options.response, options.missing) == (coords, name, [])
