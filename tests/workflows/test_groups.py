"""Random intercepts, against dense NumPy and GPBoost, and through every command."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

from deepspat_cli import InputError, Spec, check, fit, predict, simulate
from deepspat_cli.models.gaussian.mean import groups
from deepspat_cli.report.scene import Scene
from deepspat_cli.runs.model_file import StoredModel
from tests.cases import PLAIN, peer_values, spec_for

PEER = peer_values("groups")
HELD = PEER["normal"]["parameters"]
VARIANCE = "group_variance.vessel"
HAULS = pd.DataFrame(PEER["rows"])
TARGETS = pd.DataFrame({"x": 0.4, "y": 0.6, "vessel": ["3", "7", "new", None]})


def written(table, path):
    table.to_csv(path, index=False)
    return path


def spec_of(folder, table=HAULS, model=None, data=None, **sections):
    roles = {"coords": ["x", "y"], "response": "z", "groups": ["vessel"], **(data or {})}
    return Spec(
        data={"path": written(table, folder / "hauls.csv"), **roles},
        model={"covariance": "exponential", **PLAIN, **(model or {})},
        warp={"space": []},
        **sections,
    )


def estimates(run):
    return run.table("parameters").set_index("name")["estimate"]


def between(first, second):
    """The covariance of the field and of the vessels' effects. An empty cell is no vessel."""
    field = HELD["variance"] * np.exp(-cdist(first[["x", "y"]], second[["x", "y"]]) / HELD["range"])
    ours, theirs = (rows["vessel"].map(str, "ignore").to_numpy() for rows in (first, second))
    return field + HELD[VARIANCE] * ((ours[:, None] == theirs) & pd.notna(theirs))


def within(rows):
    return between(rows, rows) + np.diag(HELD["nugget"] + HELD[VARIANCE] * rows["vessel"].isna())


def assert_kriged(found, rows, targets):
    """Ordinary kriging. The effect of a vessel that `rows` lack is noise."""
    is_known = targets["vessel"].isin(rows["vessel"].dropna().map(str))
    cross, ones = between(rows, targets), np.ones((len(rows), 1))
    system = np.block([[within(rows), ones], [ones.T, 0]])
    right = np.vstack([cross, np.ones(len(targets))])
    weights = np.linalg.solve(system, right)
    of_field = HELD["variance"] - np.sum(weights * right, axis=0)
    expected = {
        "mean": rows["z"].to_numpy() @ weights[:-1],
        "sd": np.sqrt(of_field + HELD[VARIANCE] * is_known),
        "sd_obs": np.sqrt(of_field + HELD[VARIANCE] + HELD["nugget"]),
    }
    for name, column in expected.items():
        np.testing.assert_allclose(found[name], column, rtol=1e-5, err_msg=name)


@pytest.fixture(scope="module")
def held(tmp_path_factory):
    folder = tmp_path_factory.mktemp("held")
    return fit(spec_of(folder, model={"fixed": HELD}), folder / "run")


@pytest.fixture(scope="module")
def counts(tmp_path_factory):
    folder, model = tmp_path_factory.mktemp("counts"), {"family": "poisson", "fixed": {"nugget": 0}}
    model["approximation"] = "laplace"
    return fit(spec_of(folder, model=model, data={"response": "count"}), folder / "run")


def test_the_likelihood_and_the_effects_are_gpboosts_and_numpys(held):
    """Harville's identity leads from the full likelihood at any mean to the restricted one."""
    mean, expected = PEER["normal"]["mean"], PEER["normal"]["log_likelihood"]
    covariance, z = within(HAULS), HAULS["z"].to_numpy()
    assert stats.multivariate_normal(cov=covariance).logpdf(z - mean) == pytest.approx(expected)
    weights = np.linalg.solve(covariance, np.ones(len(z)))
    information, best = weights.sum(), weights @ z / weights.sum()
    expected += information * (best - mean) ** 2 / 2 + np.log(2 * np.pi * len(z) / information) / 2
    assert -held.record["objective"] == pytest.approx(expected, abs=1e-4)
    pulls = pd.Series(np.linalg.solve(covariance, z - best)).groupby(HAULS["vessel"]).sum()
    effects = estimates(held)[[f"beta.vessel.{level}" for level in pulls.index]]
    np.testing.assert_allclose(effects, HELD[VARIANCE] * pulls, atol=1e-5)


def test_counts_have_gpboosts_estimates(counts):
    expected = PEER["poisson"]
    assert -counts.record["objective"] == pytest.approx(expected["log_likelihood"], abs=0.01)
    found = estimates(counts)[list(expected["estimates"])].to_dict()
    assert found == pytest.approx(expected["estimates"], rel=0.02)


def test_a_new_level_or_none_has_the_variance_in_its_noise(held, tmp_path, caplog):
    found = predict(held, at=written(TARGETS, tmp_path / "at.csv"))
    assert_kriged(found, HAULS, TARGETS)
    assert "'vessel' has 1 new level (new)" in caplog.text
    bare = written(TARGETS[["x", "y"]], tmp_path / "bare.csv")
    assert_kriged(predict(held, at=bare), HAULS, TARGETS.assign(vessel=None))
    chosen = predict(held, at=bare, covariates={"vessel": "7"})
    assert_kriged(chosen, HAULS, TARGETS.assign(vessel="7"))


def test_given_rows_tell_the_effect_of_their_new_level(held, tmp_path):
    vessels = ["new", "new", "3", None, None]
    more = pd.DataFrame({"x": np.linspace(0.3, 0.5, 5), "y": 0.55, "vessel": vessels, "z": 3.0})
    at, given = written(TARGETS, tmp_path / "at.csv"), written(more, tmp_path / "given.csv")
    both = pd.concat([HAULS.astype({"vessel": str}), more], ignore_index=True)
    assert_kriged(predict(held, at=at, given=given), both, TARGETS)


def test_under_a_log_link_the_population_has_the_mean_over_its_levels(counts, tmp_path):
    at = written(TARGETS, tmp_path / "at.csv")
    found, variance = predict(counts, at=at), estimates(counts)[VARIANCE]
    spread = found["latent_sd"] ** 2 + variance * np.array([0, 0, 1, 1])
    np.testing.assert_allclose(found["mean"], np.exp(found["latent_mean"] + spread / 2), 1e-5)
    more = HAULS[:40].assign(vessel="new", count=4 * HAULS["count"][:40])
    after = predict(counts, at=at, given=written(more, tmp_path / "given.csv"))
    usual = HAULS["vessel"][:40].map(lambda level: estimates(counts)[f"beta.vessel.{level}"])
    gain = after["latent_mean"][2] - after["latent_mean"][3]
    assert gain == pytest.approx(np.log(4) + usual.mean(), abs=0.4)


def test_the_group_is_in_simulated_observations_but_not_in_the_error_of_an_area(held, tmp_path):
    ring = [[0.3, 0.5], [0.5, 0.5], [0.5, 0.7], [0.3, 0.7], [0.3, 0.5]]
    feature = {"type": "Feature", "geometry": {"type": "Polygon", "coordinates": [ring]}}
    areas = tmp_path / "area.geojson"
    areas.write_text(json.dumps({"type": "FeatureCollection", "features": [feature]}))
    at = written(TARGETS[2:3], tmp_path / "at.csv")
    assert_kriged(point := predict(held, at=at), HAULS, TARGETS[2:3])
    assert predict(held, at=at, areas=areas)["sd"][0] == pytest.approx(point["sd"][0])
    draws = simulate(held, at=at, n=4000, conditional=True)
    assert draws["z_truth"].std() == pytest.approx(point["sd"][0], rel=0.05)
    assert draws["z"].std() == pytest.approx(point["sd_obs"][0], rel=0.05)
    assert simulate(held)["vessel"].tolist() == HAULS["vessel"].map(str).tolist()


def test_a_level_that_is_held_out_whole_is_a_new_one(tmp_path):
    validation = {"by": "vessel", "fraction": 0.25}
    run = fit(spec_of(tmp_path, model={"fixed": HELD}, validation=validation), tmp_path / "run")
    found = run.table("predictions")
    rest = HAULS[~HAULS["vessel"].isin(found["vessel"].astype(int))]
    assert_kriged(found, rest, found.astype({"vessel": str}))
    assert len(estimates(run).filter(like="beta.vessel")) == 9


def test_two_crossed_groups_are_recovered_from_a_simulation(tmp_path):
    truth = {"variance": 1, "range": 0.1, "nugget": 0.2, VARIANCE: 0.5, "group_variance.crew": 2}
    rng, keys = np.random.default_rng(0), {"groups": ["vessel", "crew"]}
    sites = pd.DataFrame(rng.random((700, 2)), columns=["x", "y"])
    sites = sites.assign(vessel=rng.integers(60, size=700), crew=rng.integers(40, size=700))
    spec = spec_of(tmp_path, data=keys, simulate={"parameters": truth, "sites": 50})
    assert simulate(spec)["crew"].value_counts().tolist() == [5] * 10
    drawn = simulate(spec, at=written(sites, tmp_path / "at.csv"))
    run = fit(spec_of(tmp_path, drawn, {"solver": "nngp"}, keys), tmp_path / "run")
    found = run.table("parameters").set_index("name").loc[list(truth)]
    assert (abs(found["estimate"] - pd.Series(truth)) < 3 * found["std_error"]).all()
    assert (found["std_error"] < 0.4 * found["estimate"]).all()


def test_rows_that_differ_in_their_level_are_neither_repeats_nor_in_the_files_order(tmp_path):
    twice = pd.concat([HAULS, HAULS.assign(vessel=HAULS["vessel"] + 1), HAULS[:9]])
    lacking = HAULS[:2].assign(vessel=None)
    jobs = [check(spec_of(tmp_path, pd.concat([t, lacking]))) for t in (twice, twice[::-1])]
    assert len(jobs[0].data) == 2 * len(HAULS)
    assert jobs[0].table.dropped["no group"] == 2
    np.testing.assert_array_equal(*(job.data.sorted().membership for job in jobs))


@pytest.mark.parametrize(
    ("vessel", "message"),
    [("A", "'vessel' has only one level, A"), (range(150), "a different level in every row")],
)
def test_a_group_whose_variance_cannot_be_told_is_refused(tmp_path, vessel, message):
    with pytest.raises(InputError, match=message):
        check(spec_of(tmp_path, HAULS.assign(vessel=vessel)))


def test_too_many_levels_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(groups.resources, "memory", lambda: 10_000)
    with pytest.raises(InputError, match=r"'vessel' has 12 levels, and with 150 rows .* GiB"):
        check(spec_of(tmp_path))
    monkeypatch.setattr(groups, "MOST_EFFECTS", 11)
    with pytest.raises(InputError, match="a model can have 11 effects"):
        check(spec_of(tmp_path))


def test_a_covariate_and_extremes_are_refused():
    with pytest.raises(InputError, match="'v' is both a covariate and a group"):
        spec_for("field", "data.groups=[v]", "data.covariates=[v]")
    spec = spec_for("maxima")
    spec = spec_for("maxima", f"data.groups=[{spec.data.replicate}]")
    for command in (check, simulate):
        with pytest.raises(InputError, match=r"data\.groups does not go with model\.type: max_st"):
            command(spec)


def test_a_run_with_no_groups_stores_nothing_of_them(tmp_path):
    empty, none = (spec_of(tmp_path, model={}, data={"groups": each}) for each in ([], None))
    assert (
        check(empty).fingerprint == check(none).fingerprint != check(spec_of(tmp_path)).fingerprint
    )
    stored = StoredModel.read(fit(empty, tmp_path / "run").path / "model.nc")
    assert not {"groups", "data.membership"} & {
        *stored.spec["data"],
        *stored.encoding,
        *stored.arrays,
    }


def test_targets_that_are_copied_for_each_level_get_a_total_each(held, tmp_path, caplog):
    cells = HAULS[["x", "y"]][:9]
    copies = pd.concat([cells.assign(vessel=level) for level in (7, 3)])
    found = predict(held, at=written(copies, tmp_path / "at.csv"), total=True)
    each = predict(held, at=tmp_path / "at.csv").groupby("vessel")["mean"].sum()
    np.testing.assert_allclose(found["total"], each)
    assert found["vessel"].astype(int).tolist() == [3, 7]
    assert "at the place of another" not in caplog.text


def test_given_rows_with_no_column_of_levels_get_a_warning(held, tmp_path, caplog):
    more = pd.DataFrame({"x": [0.3, 0.4], "y": 0.55, "z": 1.0})
    predict(held, grid=[2, 2], given=written(more.assign(vessel="3"), tmp_path / "given.csv"))
    assert "has no 'vessel'" not in caplog.text
    predict(held, grid=[2, 2], given=written(more, tmp_path / "given.csv"))
    assert "given.csv has no 'vessel', so each row" in caplog.text


def test_the_reports_map_at_the_datas_rows_is_of_the_population(held):
    with held.restored() as fitted:
        rows, *_ = Scene(held, fitted, None).rows_to_map(["depth"])
    assert not rows.members_of("vessel").any()
