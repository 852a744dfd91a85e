import pandas as pd
import pytest
import xarray as xr

from deepspat_cli.readers import Data, read_training


@pytest.fixture
def save(tmp_path):
    """Write text, bytes, a data frame or a dataset to a new file, and give its path."""

    def save(content, name=None, **options):
        kind = {pd.DataFrame: "parquet", xr.Dataset: "nc"}.get(type(content), "csv")
        path = tmp_path / (name or f"{len(list(tmp_path.iterdir()))}.{kind}")
        if kind == "parquet":
            content.to_parquet(path, **options)
        elif kind == "nc":
            content.to_netcdf(path, **options)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def section(save):
    """The `data` section for a file, or for content to save, with the columns x, y and z."""

    def section(content, **keys):
        path = content if hasattr(content, "suffix") else save(content)
        return Data(path=path, **{"coords": ["x", "y"], "response": "z"} | keys)

    return section


@pytest.fixture
def read(section):
    return lambda content, **keys: read_training(section(content, **keys))
