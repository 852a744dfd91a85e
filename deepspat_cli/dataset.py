"""Where models in other packages, written against release 0.1, find the classes of the data."""

from deepspat_cli.data.dataset import Array, Dataset, Encoding, TimeAxis, distinct

__all__ = ["Array", "Dataset", "Encoding", "TimeAxis", "distinct"]
