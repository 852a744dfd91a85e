"""A raster's codes as the levels of a factor."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from deepspat_cli.data.dataset import Array, Encoding
from deepspat_cli.io.raster.classes import Classes
from deepspat_cli.readers.labels import label
from deepspat_cli.readers.numbers import read_numbers
from deepspat_cli.readers.source import Source


def were_fitted(classes: Classes, levels: Sequence[str]) -> bool:
    """Whether a factor with these `levels` was fitted by the labels, and not by the codes."""
    labels, codes = set(map(label, classes.values())), set(map(str, classes))
    return len(labels.intersection(levels)) > len(codes.intersection(levels))


def labelled(codes: Array, classes: Classes) -> pd.Categorical:
    """A code that has no label stands for itself."""
    index, distinct = pd.factorize(codes)
    labels = [classes.get(code, label(code)) for code in distinct]
    merged, names = pd.factorize(np.array(labels, dtype=object))
    return pd.Categorical.from_codes(np.append(merged, -1)[index], names)


def with_fitted_labels(source: Source, encoding: Encoding) -> Source:
    """With labels in place of codes, in the bands whose factors were fitted by their labels."""
    columns = {
        name: labelled(read_numbers(source, name), classes)
        for name, classes in source.classes.items()
        if were_fitted(classes, encoding.levels.get(name, ()))
    }
    return replace(source, frame=source.frame.assign(**columns)) if columns else source
