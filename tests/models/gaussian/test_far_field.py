"""Exact kriging by tiles, against the plain form."""

import numpy as np
import pytest

from deepspat_cli.models.gaussian.solvers import far_field
from tests.cases import fit, rows

GRID = np.mgrid[0.3:0.5:90j, 0.5:0.55:40j].reshape(2, -1).T
ROUGH = {"variance": 1.0, "range": 0.2, "smoothness": 0.3, "nugget": 0.01, "log_sd.v": 0.3}
SMOOTH = ROUGH | {"smoothness": 2.5}


def kriged_both_ways(monkeypatch, fixed, points, time=None):
    """The moments by tiles and plainly, and whether each tile passed its check."""
    rng = np.random.default_rng(0)

    def at(points, time):
        columns = {"variance_covariates": rng.normal(size=(len(points), 1))}
        if time is not None:
            columns["time"] = np.resize(time, len(points)).astype(float)
        return rows(points, np.sin(5 * points).sum(axis=1), **columns)

    data = at(rng.random((900, points.shape[1])), time and [0, 1, 2])
    keys = {"solver": "exact", "anisotropy": False, "variance": {"covariates": ["v"]}}
    posterior = fit(data, fixed=fixed, **keys).leader.posterior
    new, verdicts, check = posterior.at(at(points, time)), [], far_field._passes

    def recorded(*arguments):
        verdicts.append(check(*arguments))
        return verdicts[-1]

    monkeypatch.setattr(far_field, "_passes", recorded)
    by_tiles = posterior.moments(new)
    monkeypatch.setattr(far_field, "applies", lambda *_: False)
    return by_tiles, posterior.moments(new), verdicts


def assert_alike(found, expected):
    assert np.abs((found.mean - expected.mean) / expected.sd).max() < 2 * far_field.TOLERANCE
    np.testing.assert_allclose(found.covariance, expected.covariance, rtol=2 * far_field.TOLERANCE)


@pytest.mark.parametrize(
    ("fixed", "points", "time"),
    [
        (ROUGH, GRID, None),
        (SMOOTH, GRID, None),
        (ROUGH, GRID * [1, 0], None),
        (ROUGH, GRID[:, :1], None),
        (ROUGH | {"time_range": 2.0}, GRID, [0.5]),
    ],
    ids=["rough", "smooth", "a transect", "one dimension", "one time"],
)
def test_tiles_agree_with_plain_kriging_at_every_row(monkeypatch, fixed, points, time):
    by_tiles, plain, verdicts = kriged_both_ways(monkeypatch, fixed, points, time)
    assert verdicts
    assert all(verdicts)
    assert_alike(by_tiles, plain)


def test_a_tile_that_is_too_coarse_is_kriged_plainly(monkeypatch):
    monkeypatch.setattr(far_field, "ORDER", 3)
    by_tiles, plain, verdicts = kriged_both_ways(monkeypatch, SMOOTH, GRID)
    assert not all(verdicts)
    assert_alike(by_tiles, plain)


def test_rows_at_several_times_are_kriged_plainly(monkeypatch):
    fixed = ROUGH | {"time_range": 2.0}
    by_tiles, plain, verdicts = kriged_both_ways(monkeypatch, fixed, GRID, time=[0.5, 2.0])
    assert not verdicts
    assert_alike(by_tiles, plain)
