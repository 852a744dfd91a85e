"""Squared distance, whose root has a finite gradient where two points coincide."""

from collections.abc import Iterable

from deepspat_cli.backend import Tensor
from deepspat_cli.cpu.layout import TINY


def squared_distance(differences: Iterable[Tensor]) -> Tensor:
    """The squared length, never quite zero, of a vector given as one tensor for each axis."""
    return sum((difference * difference for difference in differences), start=TINY)
