"""The precision of a window in which no cell is missing.

After division by the scale of each time, L times at S stations have the covariance B x A + C x D,
where B and C are in time, A is the field's and D the errors'. Let V make V' C V the identity and
V' B V diagonal, with the entries mu. Then the window is L independent modes, with the precisions
P_j = (mu_j A + D)^-1, and its own precision Q has the blocks sum_j V_tj V_uj P_j.
"""

from __future__ import annotations

import copy
from functools import cached_property

import numpy as np
from scipy.linalg import eigh

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.solvers.network.batched import inverted
from deepspat_cli.models.gaussian.solvers.network.structure import FIELD, LOCAL, Passing

APART = 1e-7
"""Is added to each time's variance in turn. Equal eigenvalues would have no gradient."""


class Complete:
    """It has a further station, which stands for the sum of all: the common series acts there."""

    def __init__(self, passing: Passing, times: Array, stations: Array) -> None:
        self._passing, self._times, self._stations = passing, times, stations
        self._in_space = passing.field[np.ix_(stations, stations)]
        field, errors = passing.in_time(times)
        self._mu, self.modes = eigh(field + APART * np.diag(np.arange(len(times))), errors)

        of_modes = self._mu[:, None, None] * self._in_space + np.diag(passing.errors[stations])
        self._inverses, self.log_determinant = inverted(of_modes)
        self.log_determinant += len(stations) * np.linalg.slogdet(errors).logabsdet
        self.precisions = self._inverses
        """[L, S + 1, S + 1]"""
        for axis in (1, 2):
            sums = np.sum(self.precisions, axis, keepdims=True)
            self.precisions = np.concatenate([self.precisions, sums], axis)

    def to_modes(self, columns: Array) -> Array:
        """V' `columns` [L, ...]"""
        return np.tensordot(self.modes.T, columns, 1)

    def to_times(self, columns: Array) -> Array:
        """V `columns` [L, ...]"""
        return np.tensordot(self.modes, columns, 1)

    def times(self, columns: Array) -> Array:
        """Q `columns` [L, S + 1, c]"""
        return self.to_times(self.precisions @ self.to_modes(columns))

    @cached_property
    def blocks(self) -> Array:
        """Q, as [L, L, S + 1, S + 1] laid flat."""
        return np.reshape(np.tensordot(self._pairs, self.precisions, 1), [-1])

    def without_blocks(self) -> Complete:
        """A copy that is small enough to keep."""
        lighter = copy.copy(self)
        vars(lighter).pop("blocks", None)
        return lighter

    def back_from_blocks(self, gradient: Array) -> tuple[Array, Array]:
        """The gradients in `modes` and in `precisions`, given a symmetric one in `blocks`."""
        gradient = np.reshape(gradient, [*self.modes.shape, *self.precisions.shape[1:]])
        in_pairs = np.tensordot(gradient, self.precisions, ([2, 3], [1, 2]))
        in_precisions = np.tensordot(self._pairs, gradient, ([0, 1], [0, 1]))
        return 2 * np.sum(in_pairs * self.modes, axis=1), in_precisions

    def pull_back(self, in_modes: Array, in_precisions: Array, count: int, total: Passing) -> None:
        """Add to `total` the gradient through those two, and that of `count` log-determinants."""
        in_inverses = in_precisions[:, :-1] + in_precisions[:, -1:]
        in_inverses = in_inverses[:, :, :-1] + in_inverses[:, :, -1:]
        inverses, stations, mu = self._inverses, self._stations, self._mu
        in_each = count * inverses - inverses @ in_inverses @ inverses
        total.field[np.ix_(stations, stations)] += np.tensordot(mu, in_each, 1)
        total.errors[stations] += np.einsum("jss->s", in_each)

        # A change turns mode j towards mode i by (dB_ij - mu_j dC_ij) / (mu_j - mu_i).
        turns, gaps = self.modes.T @ in_modes, mu - mu[:, None]
        in_field = turns * gaps / (gaps**2 + 1e-24) + np.diag(np.tensordot(in_each, self._in_space))
        in_errors = np.diag(count * len(stations) - turns.diagonal() / 2) - in_field * mu
        in_field, in_errors = (self.modes @ each @ self.modes.T for each in (in_field, in_errors))
        passing, times = self._passing, self._times
        total.clocks[FIELD, times] += passing.back_to_clock(FIELD, times, in_field)
        in_local = passing.local_share * in_errors
        total.clocks[LOCAL, times] += passing.back_to_clock(LOCAL, times, in_local)
        local = passing.correlations(LOCAL, times)
        total.local_share[...] += np.sum(in_errors * (local - np.eye(len(times))))

    @cached_property
    def _pairs(self) -> Array:
        """[L, L, L]: V_tj V_uj"""
        return self.modes[:, None] * self.modes
