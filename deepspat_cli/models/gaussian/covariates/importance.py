"""How much worse left-out rows are predicted without each covariate.

The covariate is held at a usual value, and the trend's coefficients are estimated again. So other
covariates and the field stand in for it as far as they can. The covariance is not fitted again.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.models.gaussian.candidate import Candidate
from deepspat_cli.models.gaussian.regression import Regression
from deepspat_cli.models.gaussian.selection.holdouts import Holdout, at_new_sites, holdouts
from deepspat_cli.models.gaussian.selection.judge import Judge
from deepspat_cli.models.gaussian.selection.left_out import NEIGHBORS, Predictions
from deepspat_cli.models.gaussian.selection.trial import Entry, Trial
from deepspat_cli.models.gaussian.solvers import vecchia
from deepspat_cli.predictive import paired, scores

MOST_ROWS = 1500


def table(judge: Judge, candidates: Sequence[Candidate], weights: Array) -> pd.DataFrame:
    """importance.parquet, of the blend with these `weights`."""
    known, seed = candidates[0].observations, candidates[0].solver.seed
    ways = holdouts(known, seed)
    holdout = ways[at_new_sites(ways)]
    holdout = holdout._replace(rows=holdout.rows[:: -(-len(holdout.rows) // MOST_ROWS)])
    each = [Whitened(candidate, holdout) for candidate in candidates]

    def without(name: str | None) -> Trial:
        return Trial(judge, holdout, known, [one.entry(name) for one in each], seed)

    def crps(trial: Trial, response: int) -> Array:
        return scores.crps(trial.law(response, weights), trial.observed(response))[:, 0]

    whole, records = without(None), []
    with_all = {response: crps(whole, response) for response in whole.responses}
    for name in known.data.encoding.covariates:
        trial = without(name)
        for response in trial.responses:
            groups = paired.neighbourhoods(known.places[trial.rows(response)])
            rise = paired.mean(crps(trial, response) - with_all[response], groups)
            records.append((known.data.encoding.responses[response], name, *rise))
    return pd.DataFrame(records, columns=["response", "covariate", "importance", "importance_sd"])


class Whitened:
    """One candidate's left-out rows, less what kriging from their neighbours makes of them."""

    def __init__(self, candidate: Candidate, holdout: Holdout) -> None:
        self._candidate, self._holdout = candidate, holdout
        rows, field = candidate.observations, candidate.posterior.field
        blocks = holdout.blocks(rows, field.points(), NEIGHBORS)
        whitening = vecchia.whitening(field, blocks, rows.size)
        self._sd = 1 / whitening[np.arange(len(blocks)), holdout.rows]
        used = np.unique(whitening.indices)
        self._whitening, self._rows = whitening[:, used], rows.take(used)
        self._data = rows.data.take(self._rows.row)
        self._values = self._whitening @ self._rows.columns[:, 0]
        whole = self._regression(self._data)
        self._with_all = self._errors(whole)
        self._variance = self._sd**2 * (1 + whole.variances(np.arange(len(blocks))))

    def entry(self, without: str | None) -> Entry:
        errors, rows, wanted = self._with_all, self._candidate.observations, self._holdout.rows
        if without:
            held = self._data.with_covariate(without, _usual(rows.data, without))
            errors = self._errors(self._regression(held))
        lost = np.sum(errors**2 - self._with_all**2) / np.sum(self._sd**-2)
        variance = self._variance + max(lost, 0.0)
        variance = (variance - (rows.pseudo.variance[wanted] if rows.pseudo else 0)).clip(1e-12)
        predicted = Predictions(rows.columns[wanted, 0] - self._sd * errors, variance, variance)
        posterior = self._candidate.posterior
        return Entry(predicted, rows.transforms, posterior.process, posterior.values)

    def _regression(self, data: Dataset) -> Regression:
        rows, penalty = self._rows, np.asarray(self._candidate.posterior.penalty)
        design = self._whitening @ rows.mean.design(data, np.arange(len(data)), rows.response)
        return Regression.least_squares(design, penalty, self._values)

    def _errors(self, regression: Regression) -> Array:
        """[B], in the rows' sds."""
        rows, fold = self._holdout.rows, self._holdout.fold
        every = np.arange(len(rows))
        return self._values - regression.left_out(every, None if fold is None else fold[rows])


def _usual(data: Dataset, name: str) -> Array:
    """The terms [k] of a covariate's median, or of its commonest level."""
    terms = np.column_stack(data.covariate_terms()[name])
    if name not in data.encoding.levels:
        return np.median(terms, axis=0)
    levels, counts = np.unique(terms, axis=0, return_counts=True)
    return levels[counts.argmax()]
