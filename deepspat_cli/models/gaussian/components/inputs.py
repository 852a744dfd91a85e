"""What a covariance knows of some rows, besides its parameters."""

from __future__ import annotations

from typing import NamedTuple

from deepspat_cli.backend import Tensor, tf


class Inputs(NamedTuple):
    """Of N rows. Each distinct site and time is listed, and so warped, once."""

    sites: Tensor  # [D, S], normalised; a site is repeated for each response if they are aligned
    site_response: Tensor  # [S]
    site: Tensor  # [N]
    times: Tensor  # [1, distinct times], normalised
    time: Tensor  # [N]
    response: Tensor  # [N]
    error_variance: Tensor  # [N]
    scale: Tensor  # [N], of the row's time
    of_components: tuple[Tensor, ...]  # [N, k] for each, from `Component.inputs`

    def jittered(self, variance: float) -> Inputs:
        return self._replace(error_variance=self.error_variance + variance)

    def signature(self, sites: int | None) -> Inputs:
        """What a graph takes that serves any number of rows, at this many `sites` or at any."""
        any_rows = tf.nest.map_structure(
            lambda t: tf.TensorSpec([None, *t.shape[1:]], t.dtype), self
        )
        return any_rows._replace(
            sites=tf.TensorSpec([self.sites.shape[0], sites], tf.float64),
            site_response=tf.TensorSpec([sites], tf.int64),
            times=tf.TensorSpec([1, None], tf.float64),
        )


class Warped(NamedTuple):
    """The distinct sites and times of some rows, after their stacks."""

    sites: Tensor  # [D, S]
    times: Tensor  # [1, distinct times]


class WarpedRows(NamedTuple):
    """N rows, as one component sees them."""

    inputs: Inputs
    warped: Warped
    given: Tensor
    """[N, k]: the component's own inputs."""
    error_log_sd: Tensor = None
    """[N]: by how much the errors at each row's place are larger than is usual."""

    @property
    def times(self) -> Tensor:
        """[N], in lengths of the record."""
        return tf.gather(self.warped.times[0], self.inputs.time)

    def by_response(self, values: Tensor) -> Tensor:
        """[N, ...]: each row's entry of `values` [P, ...]."""
        return tf.gather(values, self.inputs.response)
