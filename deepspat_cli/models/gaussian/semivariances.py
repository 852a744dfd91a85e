"""Half the squared differences of the residuals, for a sample of pairs, beside the model's."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from deepspat_cli.backend import constant
from deepspat_cli.data.dataset import Array, distinct
from deepspat_cli.geometry.sphere import bearings
from deepspat_cli.models.gaussian.candidate import Candidate
from deepspat_cli.models.gaussian.observations import Observations

MOST_ROWS = 1200
"""In one field. Their 700,000 pairs give smooth curves."""
MOST_FIELDS = 60
LEAST_ROWS = 10
"""At one time. With fewer at every time, rows of all times are paired."""


def semivariances(leader: Candidate, response: int) -> pd.DataFrame:
    """On the leader's scale, in the data's units. Directions are degrees from north."""
    observations, posterior = leader.observations, leader.posterior
    residuals = observations.residuals(leader.estimate.trend.beta)
    features, space = posterior.field.features.numpy(), posterior.process.space
    fields, encoding = list(_fields(observations, response)), observations.data.encoding
    coords = observations.data.coords[observations.row[np.concatenate(fields)]]
    warped = space.image(posterior.values, posterior.rescalings, coords, response)
    starts, parts = np.cumsum([0, *map(len, fields)]), []
    unit = leader.transforms[response].spread ** 2
    for start, rows in zip(starts, fields, strict=False):
        some, (first, second) = constant(features[rows]), np.triu_indices(len(rows), 1)
        covariance = leader.solver.covariance(posterior.field, some, some).numpy()
        variance = covariance.diagonal() + posterior.field.noise[rows]
        columns = {
            "empirical": unit * (residuals[rows[first]] - residuals[rows[second]]) ** 2 / 2,
            "fitted": unit * ((variance[first] + variance[second]) / 2 - covariance[first, second]),
        }
        for prefix, points in (("", coords[:, : encoding.map_axes]), ("warped_", warped)):
            offsets = points[start + first] - points[start + second]
            columns[f"{prefix}distance"] = np.linalg.norm(offsets, axis=1)
            if encoding.sphere:
                ends = points[start + first, :3], points[start + second, :3]
                columns[f"{prefix}direction"] = bearings(*ends) % 180
            elif points.shape[1] > 1:
                columns[f"{prefix}direction"] = np.degrees(np.arctan2(*offsets.T[:2])) % 180
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True)


def _fields(observations: Observations, response: int) -> Iterator[Array]:
    """Samples of the rows that share a replicate and a time, from the fullest."""
    rng, time = np.random.default_rng(0), observations.data.time
    rows = np.flatnonzero(observations.response == response)
    field = observations.replicate[rows]
    if time is not None:
        _, at_one_time = distinct(np.c_[field, time[observations.row[rows]]])
        field = at_one_time if np.bincount(at_one_time).max() >= LEAST_ROWS else field
    fullest = np.argsort(-np.bincount(field), kind="stable")[:MOST_FIELDS]
    each = int(MOST_ROWS / np.sqrt(len(fullest)))
    return (rng.permutation(rows[field == number])[:each] for number in fullest)
