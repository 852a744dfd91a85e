"""`shrinkage: auto`: how far to loosen the warp, if at all."""

from __future__ import annotations

import math
from typing import NamedTuple

from deepspat_cli.models.extremes.inference.stage import Pilot, Stage
from deepspat_cli.training.trainer import Trainer

PATH = (16.0, 8.0, 4.0, 2.0, 1.0, 0.5)
"""The strengths that are tried, from nearly no warp to nearly free, each starting from the last."""
CAUTION = 2.0
"""By how many of its standard deviations a warp's gain is discounted."""


class Choice(NamedTuple):
    stage: Stage
    strength: float | None = None
    """None where no warp is used."""
    gain: float = 0.0

    def described(self) -> dict[str, float | str]:
        """For run.json."""
        if self.strength is None:
            return {"shrinkage of the warp": "not used"}
        return {"shrinkage of the warp": self.strength, "held_out_loss_gain": self.gain}


class Gain(NamedTuple):
    """The fall in the leave-one-replicate-out loss (Varin and Vidoni, 2005)."""

    expected: float
    sd: float


def choose_shrinkage(stationary: Pilot, start: Stage, trainer: Trainer) -> Choice:
    """Loosen the warp from `start` while it gains more than chance would make it."""
    best, best_assured, stage = Choice(stationary.stage), 0.0, start
    for strength in PATH:
        warped = stage.shrunk(strength).piloted(f"shrinkage {strength:g}", trainer)
        stage, gain = warped.stage, _gain(warped, over=stationary)
        assured = gain.expected - CAUTION * gain.sd
        if assured > best_assured:
            best, best_assured = Choice(stage, strength, gain.expected), assured
            continue
        past_the_best = best.strength is not None
        harmful = gain.expected < 0
        # The first strength allows too little warp to show that a looser one would not help.
        if strength != PATH[0] and (past_the_best or harmful):
            break
    return best


def _gain(warped: Pilot, over: Pilot) -> Gain:
    optimism, baseline = warped.stage.optimism(), over.stage.optimism()
    left_out_loss = warped.loss + (optimism.mean - baseline.mean)
    variance = max(optimism.variance - baseline.variance, 0)
    return Gain(expected=over.loss - left_out_loss, sd=math.sqrt(variance))
