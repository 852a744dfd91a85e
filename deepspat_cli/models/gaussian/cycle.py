"""A cycle in time, as a sum of harmonics."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array


class Cycle(NamedTuple):
    period: float
    harmonics: int

    @classmethod
    def seen_at(cls, period: float, step: float, most: int) -> Cycle:
        """With up to so many harmonics as times that lie a `step` apart can tell apart."""
        return cls(period, int(np.clip((round(period / step) - 1) // 2, 1, most)))

    @property
    def names(self) -> list[str]:
        numbers = range(1, self.harmonics + 1)
        return [f"{wave}_{self.period:g}_{k}" for k in numbers for wave in ("cos", "sin")]

    @property
    def shares(self) -> Array:
        """[2 harmonics]: the variance of each wave's coefficient, for a cycle of variance one.

        It falls with the square of the frequency, as that of a random walk does.
        """
        shares = np.arange(1, self.harmonics + 1) ** -2.0
        return np.repeat(shares / shares.sum(), 2)

    def waves(self, times: Array) -> Array:
        """[N, 2 harmonics]"""
        angles = np.outer(2 * np.pi * times / self.period, np.arange(1, self.harmonics + 1))
        return np.stack([np.cos(angles), np.sin(angles)], axis=2).reshape(len(times), -1)
