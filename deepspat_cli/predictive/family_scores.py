"""Scores of a family's predicted means, as ecologists and epidemiologists report them."""

from typing import NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.families.family import Family
from deepspat_cli.families.links import GREATEST_LOG
from deepspat_cli.training.parameters import Values


class Outcomes(NamedTuple):
    """[N] each."""

    observed: Array
    mean: Array
    effort: Array


def of(family: Family, values: Values, rows: Outcomes) -> dict[str, float]:
    """The mean `deviance` and, for successes among trials, `brier` and `auc`."""
    scores = {"deviance": float(deviances(family, values, rows).mean())}
    return (
        scores | {"brier": brier(rows), "auc": auc(rows)} if family.effort == "trials" else scores
    )


def deviances(family: Family, values: Values, rows: Outcomes) -> Array:
    """[N]: twice what a row's log density at its predicted mean falls short of the greatest.

    It is not divided by a fitted dispersion, which would make a poor model's look as small.
    """
    latent = family.link.forward(np.c_[rows.observed, rows.mean] / rows.effort[:, None])
    latent = np.nan_to_num(latent, posinf=GREATEST_LOG, neginf=-GREATEST_LOG)
    # A lognormal density is greatest at a mean above the value.
    latent = np.c_[latent, family.peak(rows.observed, rows.effort, values)]
    at_value, reached, at_peak = family.log_density(rows.observed, latent, rows.effort, values).T
    return 2 * family.dispersion(values) * (np.maximum(at_value, at_peak) - reached)


def brier(rows: Outcomes) -> float:
    """The mean squared error of the probability, over all trials."""
    chance, failures = rows.mean / rows.effort, rows.effort - rows.observed
    return float((rows.observed @ (1 - chance) ** 2 + failures @ chance**2) / rows.effort.sum())


def auc(rows: Outcomes) -> float:
    """The share of the pairs of a success and a failure in which the success was thought the
    likelier. A tie counts half. NaN where there is no such pair."""
    _, rank = np.unique((rows.mean / rows.effort).round(14), return_inverse=True)
    successes = np.bincount(rank, rows.observed)
    failures = np.bincount(rank, rows.effort - rows.observed)
    pairs = successes.sum() * failures.sum()
    return float(successes @ (np.cumsum(failures) - failures / 2) / pairs) if pairs else np.nan
