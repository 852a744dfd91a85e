"""Replicates that were observed alike, and so share one covariance matrix."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from deepspat_cli.backend import Tensor, chunks, constant, tf
from deepspat_cli.data.dataset import Array, distinct
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.solvers.solver import Kriged


class Panel(NamedTuple):
    replicates: Array  # [R], their codes
    rows: Array  # [n, R], into the observations

    @property
    def size(self) -> int:
        return len(self.rows)

    @property
    def first(self) -> Array:
        """[n]: the rows of the first replicate, whose features stand for all."""
        return self.rows[:, 0]

    def columns(self, columns: Array) -> Tensor:
        """[n, R, C] of `columns` [N, C]. The blank row N holds zeros."""
        return constant(np.pad(columns, [(0, 1), (0, 0)])[self.rows])

    def padded(self, size: int, blank: int) -> Panel:
        extra = [(0, size - self.size), (0, 0)]
        return self._replace(rows=np.pad(self.rows, extra, constant_values=blank))


def panels(observations: Observations) -> list[Panel]:
    data = observations.data
    time = np.zeros(len(data)) if data.time is None else data.time
    traits = np.c_[data.coords, time, data.variance_covariates][observations.row]
    # A censored row's pseudo-observation has a variance of its place, even before that is known.
    apart = np.where(observations.censoring, np.arange(observations.size), -1)
    _, kind = distinct(np.c_[observations.response, traits, observations.error_variance, apart])
    order = np.lexsort((kind, observations.replicate))
    codes, starts = np.unique(observations.replicate[order], return_index=True)
    alike: dict[bytes, dict[int, Array]] = {}
    for code, index in zip(codes, np.split(order, starts[1:]), strict=True):
        alike.setdefault(kind[index].tobytes(), {})[code] = index
    return [
        Panel(np.array(list(group)), np.stack(list(group.values()), 1)) for group in alike.values()
    ]


def by_panel(
    groups: list[Panel],
    replicate: Array,
    entries_each: Callable[[Panel], int],
    krige: Callable[[int, Array], Kriged],
    prior: Callable[[Array], Kriged],
) -> Kriged:
    """Predict new rows, a chunk at a time, each from the panel that holds its `replicate`.

    `krige(panel, rows)` gives the means [n, P, R, C] for every replicate of the panel and the
    covariances. `prior(rows)` answers for rows of a replicate that was not observed.
    """

    def parts() -> Iterator[tuple[Array, Tensor, Tensor]]:
        for number, panel in enumerate(groups):
            members = np.flatnonzero(np.isin(replicate, panel.replicates))
            for rows in (members[part] for part in chunks(len(members), entries_each(panel))):
                means, covariances = krige(number, rows)
                place = np.searchsorted(panel.replicates, replicate[rows])
                yield rows, tf.gather(means, place, axis=2, batch_dims=1), covariances
        unseen = np.flatnonzero(~np.isin(replicate, np.hstack([p.replicates for p in groups])))
        if len(unseen):
            yield unseen, *prior(unseen)

    rows, means, covariances = zip(*parts(), strict=True)
    order = np.argsort(np.concatenate(rows))
    return Kriged(*(tf.gather(tf.concat(part, 0), order) for part in (means, covariances)))
