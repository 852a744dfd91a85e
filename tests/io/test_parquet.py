import pandas as pd

from deepspat_cli.io.parquet import read_frame
from deepspat_cli.io.tables import write_frame


def test_a_frame_comes_back_with_its_types(tmp_path):
    frame = pd.DataFrame(
        {
            "z": [0.5, None],
            "count": pd.array([1, None], "Int64"),
            "name": ["a", "b"],
            "day": pd.to_datetime(["2020-01-31", None]),
        }
    )
    write_frame(frame, tmp_path / "a.parquet")
    pd.testing.assert_frame_equal(read_frame(tmp_path / "a.parquet"), frame)
