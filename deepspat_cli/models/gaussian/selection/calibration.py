"""The factor on the whole predictive variance with which left-out 95% intervals cover 95%."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from deepspat_cli.models.gaussian.selection.left_out import Errors
from deepspat_cli.predictive.law import INTERVAL, Law
from deepspat_cli.predictive.normal import LEAST_SD
from deepspat_cli.predictive.scores import Observed

MOST = 4.0
"""A few wild rows must not make every interval more than twice as wide."""
FACTORS = np.geomspace(1.0, MOST, 29)
"""Steps of 5%. None is below one: too narrow an interval does more harm than too wide a one."""
SPAN = (np.arange(80) + 0.5) / 80
"""Even steps through a span of levels."""


def of_errors(left_out: Errors) -> float:
    """For a normal law."""
    lower, upper = INTERVAL
    standardised = np.abs(left_out.error) / left_out.sd.clip(LEAST_SD)
    reach = np.quantile(standardised, upper - lower) / ndtri(upper)
    return float(np.clip(reach**2, 1.0, MOST))


def of_law(law_with: Callable[[float], Law], observed: Observed) -> float:
    """For any law, given as a function of the factor.

    A value at a bound, or a censored one, fits a span of the law's levels. It counts as covered by
    the share of that span that lies within the interval, so it hides no miss at the other end.
    """
    lower, upper = INTERVAL
    for factor in FACTORS:
        below, up_to = observed.probabilities(law_with(factor))
        levels = below + (up_to - below) * SPAN[:, None, None]
        if np.mean((lower <= levels) & (levels <= upper)) >= upper - lower - 1e-9:
            break
    return float(factor)
