import pytest

from deepspat_cli.errors import InputError


def table(places, delimiter="\t", last=False, rows=8):
    """`places` has the text of the column `place` in some rows, counted from 0."""
    lines = [["x", "place", "y", "z"]]
    lines += [[f"{i}.5", places.get(i, "Meadow"), str(i % 3), str(i)] for i in range(rows)]
    order = [0, 2, 3, 1] if last else range(4)
    return "".join(delimiter.join(line[i] for i in order) + "\n" for line in lines)


@pytest.mark.parametrize("last", [False, True])
@pytest.mark.parametrize("delimiter", ["\t", ",", ";", "|"])
@pytest.mark.parametrize(
    "places",
    [
        {2: '"Old Mill'},
        {0: '"Old Mill'},
        {7: '"Old Mill'},
        {2: '"Old Mill', 5: 'pipe of 12"'},
        {2: '"Old Mill', 3: 'pipe of 12"'},
        {2: '"Old Mill', 5: 'near "Long Wood" gate'},
        {2: '"', 3: '"', 4: '"'},
    ],
    ids=str,
)
def test_a_quote_that_is_plain_text_takes_in_no_rows(read, places, delimiter, last):
    frame = read(table(places, delimiter, last)).frame
    assert frame["z"].tolist() == list(range(8))
    assert frame["place"].tolist() == [places.get(i, "Meadow") for i in range(8)]


def test_a_stray_quote_far_down_and_the_lines_after_it(read):
    text = table({1500: '"Old Mill', 1700: '12"'}, rows=2000)
    assert len(read(text).data) == 2000
    with pytest.raises(InputError, match="line 1602, column 'z'"):
        read(text.replace("\t1600\n", "\tmany\n"))


def test_two_stray_quotes_in_one_row_of_tabs(read):
    frame = read('a\tx\tb\ty\tz\nup\t1\tdown\t2\t3\n"Old\t2\t12"\t3\t4\n').frame
    assert frame.iloc[1].tolist() == ['"Old', 2, '12"', 3, 4]


@pytest.mark.parametrize("last", [False, True])
def test_true_quotes_are_kept_beside_a_stray_one(read, last):
    places = {1: '"two, with\nlines, and, three, commas"', 3: '"Old Mill', 5: '"a, ""b"""'}
    read_back = read(table(places, ",", last)).frame["place"][[1, 3, 5]].tolist()
    assert read_back == ["two, with\nlines, and, three, commas", '"Old Mill', 'a, "b"']


@pytest.mark.parametrize("later", [{}, {6: '12"'}])
def test_an_open_quote_in_no_whole_row_is_refused_at_its_own_line(read, later):
    with pytest.raises(InputError, match="line 4: a quote opens a cell"):
        read(table({2: '"Mill, old'} | later, ","))


def test_a_short_row_is_not_filled_from_a_quoted_cell(read):
    text = table({1: '"two\nlines"'}, ",") + '9.5,"Mill,1",9\n'
    with pytest.raises(InputError, match="line 11: the row has 3 cells"):
        read(text)


@pytest.mark.parametrize("gap", ["", "NA"])
@pytest.mark.parametrize("later", [{3: '12"'}, {4: '12"'}, {}])
def test_the_row_after_a_stray_quote_may_have_many_gaps(read, gap, later):
    lines = table({2: '"Old Mill'} | later).splitlines()
    extra = ["\ta\tb\tc\td", *[f"\t{gap if row == 3 else 7}" * 4 for row in range(8)]]
    text = "".join(f"{line}{more}\n" for line, more in zip(lines, extra, strict=True))
    assert read(text).frame["z"].tolist() == list(range(8))
