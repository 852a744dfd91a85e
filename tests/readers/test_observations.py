import numpy as np
import pandas as pd
import pytest

from deepspat_cli.errors import InputError
from deepspat_cli.readers import read_test, read_training

FRAME = pd.DataFrame({"x": [0.0, 1, 2, 3], "y": [5.0, 7, 6, 8], "z": [1.0, 2, 4, 8]})


def csv(**columns):
    return FRAME.assign(**columns).to_csv(index=False)


@pytest.mark.parametrize("word", ["", " ", "NA", "N/A", "nan", "NULL", "#N/A", ".", "-", "None"])
def test_the_usual_spellings_of_missing(read, word):
    table = read(csv(z=[1.5, word, 4, 8]))
    assert table.kept.tolist() == [True, False, True, True]
    assert table.dropped == {"no response": 1}


@pytest.mark.parametrize(("cell", "code"), [("-9999.0", -9999), ("T", "T"), ("1e20", 1e20)])
def test_stated_codes_are_missing(read, cell, code):
    assert read(csv(z=[1, cell, 4, 8]), missing=code).data.values[:, 0].tolist() == [1, 4, 8]


def test_a_code_survives_single_precision(read):
    frame = FRAME.assign(z=np.float32([1, -99.9, 4, 8]))
    assert read(frame, missing=-99.9).dropped == {"no response": 1}


def test_a_likely_code_is_warned_of_only_if_it_stands_apart(read, caplog):
    read(csv(z=[-99, -98, -50, 8]))
    assert not caplog.text
    assert len(read(csv(z=[1, -9999, 4, 8])).data) == 4
    assert "data.missing: [-9999]" in caplog.text


def test_dropped_rows_are_counted_by_their_first_reason(read):
    rows = "x,y,z,c,t\n1,1,1,1,1\n,2,,2,2\n,3,3,3,3\n4,4,4,,4\n5,5,5,5,\n6,6,6,6,6\n"
    table = read(rows, covariates="c", time="t")
    assert table.dropped == {"no response": 1, "no coordinate": 1, "no time": 1, "no covariate": 1}
    assert table.data.covariates[:, 0].tolist() == table.data.time.tolist() == [1, 6]
    assert len(table.frame) == 6


def test_a_row_with_one_of_two_responses_is_kept(read):
    table = read(csv(z=[1, None, None, 8], w=[3, 4, None, None]), response=["z", "w"])
    np.testing.assert_equal(table.data.values, [[1, 3], [np.nan, 4], [8, np.nan]])


def test_repeated_close_and_distant_sites_keep_every_digit(read):
    x, z = [1e9, 1e9, 1.0, 1.0 + 1e-8], [1e-9, 2e-9, 1e9, 3e9]
    data = read(csv(x=x, z=z)).data
    assert data.coords[:, 0].tolist() == x
    assert data.values[:, 0].tolist() == z


def test_text_and_stated_factors_become_indicators(read):
    content = csv(soil=["b10", "b2", " b2 ", "a"], zone=[10, 2, 2, 10])
    data = read(content, covariates=["soil", "zone"], factors="zone").data
    assert data.encoding.terms(["soil", "zone"]) == ["soil.b2", "soil.b10", "zone.10"]
    assert data.covariates.tolist() == [[0, 1, 1], [1, 0, 0], [1, 0, 0], [0, 0, 1]]


def test_levels_that_look_alike_are_warned_of(read, caplog):
    read(csv(soil=["<deep", ">deep", "sand", "sand"]), covariates="soil")
    assert not caplog.text
    read(csv(soil=["clay", "Clay", "sand", "sand"]), covariates="soil")
    assert "both 'Clay' and 'clay'" in caplog.text


def test_other_units_than_the_fitted_ones_are_warned_of(section, save, caplog):
    options = section("x,y,z\nm,m,K\n1,2,3\n2,3,4\n")
    encoding = read_training(options).data.encoding
    read_test(save("x,y,z\nm,m,degC\n1,2,3\n2,3,4\n"), options, encoding)
    assert "column 'z' is in 'degC', but was fitted in 'K'" in caplog.text


def test_variance_covariates_have_their_own_design(section):
    data = read_training(section(csv(c=[4, 3, 2, 1])), ["c"]).data
    assert data.covariates.shape == (4, 0)
    assert data.variance_covariates[:, 0].tolist() == [4, 3, 2, 1]


def test_known_errors(read):
    table = read(csv(e=[0.1, None, 0, 0.3]), error_sd="e")
    assert table.data.error_sd[:, 0].tolist() == [0.1, 0, 0.3]
    assert table.dropped == {"no error_sd": 1}


@pytest.mark.parametrize(
    ("columns", "keys", "message"),
    [
        ({"z": 3}, {}, "column 'z' is constant"),
        ({"y": 3}, {}, "column 'y' is constant"),
        ({"t": 3}, {"time": "t"}, "column 't' is constant"),
        ({"z": None}, {}, "no rows that can be used: 4 with no response"),
        ({"z": [1, None, None, None]}, {}, "too few"),
        ({"w": None}, {"response": ["z", "w"]}, "column 'w' has no value"),
        ({"c": [1, 2, "oops", 4]}, {"covariates": "c"}, "line 4, column 'c': 'oops'"),
        ({"c": ["1 m", "2 m", "3 m", "4 m"]}, {"covariates": "c"}, "'1 m'.*not a number"),
        ({"c": "clay"}, {"covariates": "c"}, "needs 2 to 200 levels"),
        ({"c": [1, 2, 1, 2]}, {"factors": "c"}, "'c' is not a covariate"),
        ({"e": [1, -1, 1, 1]}, {"error_sd": "e"}, "line 3, column 'e'.*negative"),
        ({}, {"select": {"x": 9}}, "no 'x' matches 9.*it has 0, 1, 2, 3"),
        ({}, {"select": {"depth": 9}}, "no column 'depth'"),
        ({}, {"layout": "wide", "response": "q*"}, "no column that matches"),
    ],
)
def test_impossible_data_are_refused(read, columns, keys, message):
    with pytest.raises(InputError, match=message):
        read(csv(**columns), **keys)


@pytest.mark.parametrize(
    ("select", "values"),
    [
        ({"x": [0, 2]}, [1, 4]),
        ({"x": {"min": 1, "max": 2}}, [2, 4]),
        ({"soil": "clay"}, [1, 8]),
        ({"day": 2020}, [2, 4, 8]),
        ({"day": "2020-01"}, [2, 4]),
        ({"day": {"max": "2020-01"}, "x": {"min": 1}}, [2, 4]),
    ],
)
def test_select_picks_rows(read, select, values):
    days = ["2019-12-31", "2020-01-01", "2020-01-31T12:00", "2020-02-01"]
    table = read(csv(soil=["clay", "sand", "sand", "clay"], day=days), select=select)
    assert table.data.values[:, 0].tolist() == values
    assert table.dropped == {"not selected": 4 - len(values)}


def test_the_wide_layout_is_the_long_one(read):
    wide = read("x,y,z1,z2\n0,0,1,3\n1,1,2,\n", layout="wide", response="z*")
    long = read("x,y,replicate,z\n0,0,z1,1\n1,1,z1,2\n0,0,z2,3\n", replicate="replicate")
    np.testing.assert_equal(wide.data.arrays(), long.data.arrays())
    assert wide.data.encoding == long.data.encoding


def test_the_pairs_layout_has_two_sites_in_a_row(read):
    data = read("x_1,y_1,x_2,y_2,z\n0,0,1,2,1.5\n0,0,3,4,1.7\n", layout="pairs").data
    assert data.coords.tolist() == [[0, 0], [0, 0]]
    assert data.partner.tolist() == [[1, 2], [3, 4]]


def test_held_out_rows_take_the_training_encoding(section, save):
    training = csv(soil=list("abab"), year=[2001, 2001, 2002, 2002])
    options = section(training, covariates="soil", replicate="year")
    encoding = read_training(options).data.encoding
    path = save("x,y,z,soil,year,truth\n1,1,,a,2001,6\n1,1,5,b,2002.0,7\n1,1,5,b,1999,8\n")
    table = read_test(path, options, encoding, also=["truth"])
    assert table.data.covariates.tolist() == [[1], [1]]
    assert table.data.replicate.tolist() == [1, 2]
    assert table.frame["truth"][table.kept].tolist() == [7, 8]


DATES = ["2001-12-31", "2002-01-01", "", "2004-06-30"]


def test_a_year_that_the_file_lacks_is_that_of_its_dates(section, save):
    options = section(csv(date=DATES), time="date", covariates=["year"])
    table = read_training(options)
    assert table.data.covariates[:, 0].tolist() == [2001, 2002, 2004]
    test = read_test(save(csv(date="2010-05-05")), options, table.data.encoding)
    assert test.data.covariates[:, 0].tolist() == [2010] * 4


def test_the_year_of_dates_may_be_a_factor(read):
    table = read(csv(date=DATES), time="date", covariates=["year"], factors=["year"])
    assert table.data.encoding.levels == {"year": ["2001", "2002", "2004"]}


def test_a_column_of_years_comes_before_the_dates(read):
    table = read(csv(date=DATES, Year=[2002, 2002, 2003, 2004]), time="date", covariates=["year"])
    assert table.data.covariates[:, 0].tolist() == [2002, 2002, 2004]


def test_times_that_are_numbers_give_no_year(read):
    with pytest.raises(InputError, match="has no column 'year'"):
        read(csv(day=[1, 2, 3, 4]), time="day", covariates=["year"])


def test_a_file_with_no_rows_is_not_blamed_for_its_dates(read):
    with pytest.raises(InputError, match="has no rows"):
        read("x,y,date,z\n", time="date", covariates=["year"])
