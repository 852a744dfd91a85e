"""A network's values less their trend and the maps that stay, which leaves what passes."""

from __future__ import annotations

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.inference.reml import Trend
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.process.feature_map import FeatureMap
from deepspat_cli.models.gaussian.selection import components
from deepspat_cli.models.gaussian.solvers.network import windows
from deepspat_cli.models.gaussian.solvers.network.conditioned import Conditioned
from deepspat_cli.models.gaussian.solvers.network.table import StationTable


def of(features: FeatureMap, raw: Array, observations: Observations) -> Observations:
    """Of `observations` under the model at `raw`, unless they are anomalies already."""
    if observations.offset is not None:
        return observations
    field = features.at(raw, observations)
    table = StationTable.of(observations, field)
    given = Conditioned(table, field, observations.columns, windows.FOR_KRIGING)
    beta = Trend.of(given.maps.gram, observations.penalty(features.parameters, raw)).beta
    return observations.less(observations.design @ beta + given.what_stays(np.r_[1, -beta]))


def without_what_stays(features: FeatureMap, raw: Array) -> Array:
    """The raw vector that goes with anomalies."""
    staying = [name for name, part in features.process.present.items() if part.stays]
    return components.switched_off(features, raw, staying)
