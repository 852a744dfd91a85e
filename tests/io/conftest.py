import pytest

from deepspat_cli.data.dataset import Encoding
from deepspat_cli.readers import Data, read_targets


@pytest.fixture
def targets():
    """The rows of a file, for a run with the coordinates x and y unless `keys` say otherwise."""

    def targets(path, **keys):
        encoding = Encoding(**{"coords": ["x", "y"], "responses": ["z"]} | keys)
        time = encoding.time and encoding.time.column
        options = Data(path="unread.csv", coords=encoding.coords, response="z", time=time)
        return read_targets(path, options, encoding)

    return targets
