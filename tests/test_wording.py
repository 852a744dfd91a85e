import pytest

from deepspat_cli.data.cells import counted, those_that_have


@pytest.mark.parametrize(("count", "text"), [(0, "0 rows"), (1, "1 row"), (1200, "1,200 rows")])
def test_a_noun_agrees_with_its_count(count, text):
    assert counted(count, "row") == text


def test_a_message_names_only_the_first_rows():
    assert those_that_have("row", [3], 1) == "row 3 has"
    assert those_that_have("row", [3, 8], 2) == "rows 3, 8 have"
    assert those_that_have("row", range(1, 8), 7) == "rows 1, 2, 3, 4, 5 and 2 more have"
