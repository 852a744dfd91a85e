"""Site effects, varying noise, the parameters' own error, and the blend of candidates."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from deepspat_cli.models.gaussian.inference import uncertainty
from deepspat_cli.models.gaussian.inference.posterior import Posterior
from deepspat_cli.models.gaussian.normal import NormalData
from deepspat_cli.models.gaussian.selection import stacking
from deepspat_cli.models.gaussian.selection.blend import Blend
from deepspat_cli.models.gaussian.selection.holdouts import holdouts
from deepspat_cli.predictive.law import Moments
from deepspat_cli.predictive.normal import Normal
from deepspat_cli.predictive.scores import Observed
from tests.cases import (
    BULGE,
    FLAT,
    PLAIN,
    covariance,
    estimates,
    fit,
    known,
    kriged,
    observed,
    restricted_loss,
    rows,
)

SMOOTH = {"range": 0.1, "smoothness": 1.5, "nugget": 0.01}
STATIONS = {"variance": 1.0, "range": 0.3, "nugget": 0.05, "time_range": 2.0, "site_variance": 0.5}


def sites(count):
    return np.random.default_rng(count).random((count, 2))


def stations(count, days, site_variance=0.5):
    design = rows(np.repeat(sites(count), days, axis=0), time=np.tile(np.arange(days) * 1.0, count))
    truth = STATIONS | {"site_variance": site_variance}
    return observed(known(design, truth, covariance="exponential", site_effect="fitted"))


@pytest.mark.parametrize("solver", ["exact", "nngp"])
def test_a_site_effect_matches_the_dense_form(solver):
    def dense(a, b):
        field = covariance(a.coords, b.coords, 1.0, 0.3) * np.exp(
            -abs(a.time[:, None] - b.time) / 2
        )
        return field + 0.5 * (cdist(a.coords, b.coords) == 0)

    data = stations(8, 4)
    new = rows([data.coords[0], [0.5, 0.5]], time=np.array([9.0, 1.0]))
    keys = {"covariance": "exponential", "site_effect": "fitted", "fixed": STATIONS, **PLAIN}
    fitted = fit(data, solver=solver, neighbors=40, **keys)
    given = dense(data, data) + 0.05 * np.eye(32), np.ones((32, 1)), data.values[:, 0]
    mean, errors = kriged(*given, dense(data, new), dense(new, new), np.ones((2, 1)))
    predicted = fitted.predict(new)
    assert fitted.details["objective"] == pytest.approx(restricted_loss(*given), rel=1e-8)
    np.testing.assert_allclose(predicted["mean"][:, 0], mean, rtol=1e-7)
    np.testing.assert_allclose(predicted["sd"][:, 0] ** 2, errors.diagonal(), rtol=1e-7)


@pytest.mark.parametrize("site_variance", [0.5, 1e-8])
def test_a_site_effect_is_chosen_just_where_there_is_one(site_variance):
    fitted = fit(stations(50, 8, site_variance), site_effect="auto", **PLAIN)
    assert fitted.details["site_effect"] == (site_variance > 0.1)
    if site_variance > 0.1:
        assert estimates(fitted)["site_variance"] == pytest.approx(0.5, abs=0.2)


def test_profiles_in_three_dimensions_get_a_site_effect_too():
    design = rows(np.c_[np.repeat(sites(60), 5, axis=0), np.tile(np.linspace(0, 1, 5), 60)])
    data = observed(known(design, {"range": 0.3, "nugget": 0.02}, covariance="exponential"))
    offsets = np.repeat(np.random.default_rng(0).normal(size=(60, 1)), 5, axis=0)
    fitted = fit(replace(data, values=data.values + offsets), site_effect="auto", **PLAIN)
    assert estimates(fitted)["site_variance"] == pytest.approx(offsets.var(), rel=0.35)


def test_noise_that_varies_is_found_and_leaves_the_process_alone():
    data, rng = observed(known(rows(sites(500)), SMOOTH | {"range": 0.2})), np.random.default_rng(1)
    sd = 0.05 * np.exp(3 * data.coords[:, :1])
    fitted = fit(replace(data, values=rng.normal(data.values, sd)), noise="auto", anisotropy=False)
    assert fitted.details["weights"] == ["noise.bumps"]
    found = np.sqrt(fitted.law(data).moments().noise)
    assert np.corrcoef(np.log(found[:, 0]), np.log(np.hypot(sd[:, 0], 0.1)))[0, 1] > 0.9


def test_the_linear_term_is_that_of_kriging_under_moved_parameters():
    data = observed(known(rows(sites(28)), SMOOTH | {"range": 0.2}, FLAT | {"space": [BULGE]}))
    warp = {"space": [{"type": "rbf"}], "shrinkage": 2.0}
    leader = fit(data, warp, uncertainty="linearised", **PLAIN).leader
    estimate, new = leader.estimate, rows(sites(6))

    def kriging(move):
        """With the trend's coefficient held."""
        moved = replace(
            estimate,
            raw=estimate.raw + move,
            trend=estimate.trend._replace(covariance=np.zeros((1, 1))),
        )
        posterior = Posterior(moved, leader.solver, leader.observations)
        found = posterior.moments(posterior.at(new))
        return np.r_[found.mean, np.log(found.sd_obs**2)][:, 0]

    slopes = np.array([kriging(1e-5 * d) - kriging(-1e-5 * d) for d in leader.directions.T]) / 2e-5
    of_mean, of_log_variance = np.split(np.sum(slopes**2, axis=0), 2)
    at = leader.posterior.at(new)
    plain = leader.posterior.moments(at).sd_obs[:, 0] ** 2
    expected = plain * np.exp(of_log_variance.clip(max=1) / 2) + of_mean
    assert (expected > 1.05 * plain).all()
    np.testing.assert_allclose(leader.outlook(new).wider.sd_obs[:, 0] ** 2, expected, 1e-3)


def test_maps_of_dependence_carry_the_uncertainty_of_the_warp():
    data = observed(known(rows(sites(300)), SMOOTH, FLAT | {"space": [BULGE]}))
    warp, keys = (
        {"space": [{"type": "rbf"}], "shrinkage": 1.0},
        {"fixed": SMOOTH | {"variance": 1.0}, **PLAIN},
    )
    fitted, points = fit(data, warp, uncertainty="linearised", **keys), 0.5 + 0.15 * sites(5)
    found, leader = fitted.dependence(np.array([0.5, 0.5]), points), fitted.leader
    # Few draws will do, once their mean and their covariance are made exact.
    draws = np.random.default_rng(0).standard_normal((40, 9))
    moves = 40**0.5 * np.linalg.qr(draws - draws.mean(axis=0)).Q @ leader.directions.T
    maps = []
    for move in moves:
        moved = Posterior(
            replace(leader.estimate, raw=leader.estimate.raw + move),
            leader.solver,
            leader.observations,
        )
        maps.append(moved.correlations(moved.at(rows(np.vstack([[0.5, 0.5], points]))))[0, 0])
    np.testing.assert_allclose(found["correlation_sd"], np.std(maps, axis=0), rtol=0.2)


def test_a_sketch_of_many_directions_keeps_the_covariance_on_average():
    root = np.random.default_rng(0).normal(size=(3, 200))
    sketches = [uncertainty.directions(root, seed) for seed in range(200)]
    assert sketches[0].shape == (3, uncertainty.MOST_DIRECTIONS)
    np.testing.assert_allclose(np.mean([d @ d.T for d in sketches], 0), root @ root.T, atol=10)


def test_holdouts_leave_out_rows_then_sites_then_tiles():
    data = stations(1000, 2)
    observations = known(data, {}).process.observed(data)
    ways, points = holdouts(observations, seed=0), np.c_[data.coords, 1e-3 * data.time]
    assert [way.name for way in ways] == ["rows", "sites", "gaps"]
    nearest = []
    for way in ways:
        blocks = way.blocks(observations, points, neighbors=1)
        np.testing.assert_array_equal(blocks[:, 1], way.rows)
        nearest.append(np.linalg.norm(data.coords[blocks[:, 0]] - data.coords[way.rows], axis=1))
    assert nearest[0].max() == 0 < nearest[1].min()
    assert np.median(nearest[2]) == pytest.approx(ways[2].reach[0])
    assert np.median(nearest[2]) > 3 * np.median(nearest[1])


def test_a_blend_goes_over_from_one_holdouts_weights_to_the_next():
    blend = Blend(
        np.array([0, 1, 3.0]), np.array([[1, 0], [1, 0], [0.2, 0.8]]), np.array([[1], [1], [2.0]])
    )
    weights, factors = blend.at(np.array([0.5, 2, 50]))
    np.testing.assert_allclose(weights.T, [[1, 0], [0.6, 0.4], [0.2, 0.8]])
    np.testing.assert_allclose(factors[:, 0], [1, 1.5, 2])


def normals(means, variance):
    return [
        Normal(Moments(m[:, None], np.full((len(m), 1, 1), variance), 0 * m[:, None]))
        for m in means
    ]


def losses_of(laws, values, tried):
    return NormalData().losses(lambda alone: laws[alone.argmax()], tried, Observed.of(values))


def test_the_stacking_loss_is_the_crps_of_the_mixture():
    laws, y = normals(np.array([[0.0], [2.0]]), 1.0), np.array([[0.7]])
    x, step = np.linspace(-10, 12, 20_001, retstep=True)
    tried = np.array([[0.3, 0.7], [0.5, 0.5]])
    cdfs = tried @ [law.cdf(x[:, None, None])[:, 0, 0] for law in laws]
    crps = ((cdfs - (x >= 0.7)) ** 2).sum(axis=1) * step
    np.testing.assert_allclose(losses_of(laws, y, tried)[:, 0], crps / crps[-1], rtol=0.01)


@pytest.mark.parametrize(("second", "expected"), [(1.0, 0.5), (5.0, 0.95)])
def test_stacking_shares_between_equals_and_drops_a_poor_candidate(second, expected):
    errors = np.random.default_rng(0).standard_normal((2, 2000)) * [[1.0], [second]]
    losses = stacking.Losses(
        losses_of(normals(errors, 1.0), np.zeros((2000, 1)), stacking.tried(2)), np.arange(2000)
    )
    assert stacking.weights([losses], np.zeros(2), seed=0)[0] == pytest.approx(expected, abs=0.06)


def test_noise_that_all_candidates_share_does_not_hide_the_better_one():
    noise, shared, own = np.random.default_rng(0).standard_normal((3, 20_000, 1))
    means = np.hstack([0.1 * shared + 0.12 * own, 0.1 * shared]).T
    losses = stacking.Losses(
        losses_of(normals(means, 1.0), noise, stacking.tried(2)), np.arange(len(noise)) % 99
    )
    handicaps = np.array([0, len(noise) ** -0.5])
    unaware, aware = (stacking.weights([losses], handicaps, 0, share)[1] for share in (0, 0.98))
    assert unaware < 0.55 < 0.65 < aware
