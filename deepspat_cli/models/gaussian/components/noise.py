"""The error of each measurement, which is independent of all else."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from deepspat_cli.backend import Tensor, tf
from deepspat_cli.models.gaussian.components.domain import Domain
from deepspat_cli.models.gaussian.components.inputs import WarpedRows
from deepspat_cli.models.gaussian.components.log_sd import LogSd
from deepspat_cli.training.parameters import Parameter, Values


class Noise(NamedTuple):
    """The nugget, which may vary over space, and any error that is known."""

    domain: Domain
    log_sd: LogSd

    def parameters(self) -> list[Parameter]:
        nuggets = self.domain.variances("nugget", start=0.05)
        return [replace(nugget, may_be_zero=True) for nugget in nuggets] + self.log_sd.parameters()

    def variance(self, values: Values, rows: WarpedRows) -> Tensor:
        """[N]"""
        nugget = rows.by_response(self.domain.each("nugget", values))
        factor = rows.inputs.scale**2 * tf.exp(2 * rows.error_log_sd)
        return nugget * factor + rows.inputs.error_variance
