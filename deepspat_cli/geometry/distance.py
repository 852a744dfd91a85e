"""Euclidean distance, with a gradient that is finite where two points coincide."""

from collections.abc import Iterable

from deepspat_cli.backend import Tensor, tf
from deepspat_cli.cpu.layout import TINY


def squared_distance(differences: Iterable[Tensor]) -> Tensor:
    """The squared length, never quite zero, of a vector given as one tensor for each axis."""
    return sum((difference * difference for difference in differences), start=TINY)


def distance(differences: Iterable[Tensor]) -> Tensor:
    return tf.sqrt(squared_distance(differences))
