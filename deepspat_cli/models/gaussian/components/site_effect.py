"""What is a site's own: a lasting offset of a station or a profile, and a station's errors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from deepspat_cli.backend import Tensor, tf
from deepspat_cli.covariance.kernel import Factor, Form
from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.models.gaussian.components.component import Component
from deepspat_cli.models.gaussian.components.domain import Domain
from deepspat_cli.models.gaussian.components.inputs import WarpedRows
from deepspat_cli.training.parameters import Parameter, Values


@dataclass(frozen=True)
class SiteEffect(Component):
    """A variance between rows of one response at one place on the map, and else zero."""

    domain: Domain
    name: str = "site_variance"

    factor = Factor(Form.SAME, size=2, labels_series=True)

    def parameters(self) -> list[Parameter]:
        return self.domain.variances(self.name, start=0.05)

    def inputs(self, data: Dataset, row: Array, response: Array) -> Array:
        """The label is a hash, so that new rows at a known site share it."""
        keys = pd.DataFrame(np.c_[data.places[row] + 0.0, response])  # -0.0 is 0.0
        hashes = pd.util.hash_pandas_object(keys, index=False).to_numpy()
        return (hashes >> np.uint64(11)).astype(float)[:, None]  # the 53 bits that a float holds

    def columns(self, values: Values, rows: WarpedRows) -> list[Tensor]:
        sd = tf.sqrt(self.domain.each(self.name, values))
        return [rows.by_response(sd), rows.given[:, 0]]


class SiteErrors(SiteEffect):
    """They are larger where the noise is."""

    def columns(self, values: Values, rows: WarpedRows) -> list[Tensor]:
        sd, label = super().columns(values, rows)
        return [sd * tf.exp(rows.error_log_sd), label]
