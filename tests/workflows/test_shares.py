"""The beta family, from `init` to predictions."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from scipy.special import expit

from deepspat_cli import InputError, check, fit, init, predict
from tests.workflows.test_families import spec_of

TRUTH = {"variance": 2.0, "range": 0.15, "dispersion": 0.15, "beta.wet": 1.5}


def quadrats(count=400):
    """Cover in whole percent, so that many are 0 and some are 1."""
    rng = np.random.default_rng(0)
    sites, wet = rng.random((count, 2)), rng.standard_normal(count)
    covariance = TRUTH["variance"] * np.exp(-cdist(sites, sites) / TRUTH["range"])
    field = np.linalg.cholesky(covariance) @ rng.standard_normal(count)
    mean = expit(field - field.mean() - 1 + TRUTH["beta.wet"] * wet)
    cover = rng.beta(mean / TRUTH["dispersion"], (1 - mean) / TRUTH["dispersion"]).round(2)
    return pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "wet": wet, "cover": cover})


def test_rounded_shares_give_back_their_parameters_and_their_zeros(tmp_path):
    table, model = quadrats(), {"init": {"dispersion": 0.3}}
    spec = spec_of(tmp_path, table, "beta", "cover", model, covariates=["wet"])
    run = fit(spec, tmp_path / "run")
    found = run.table("parameters").set_index("name")
    for name in ("variance", "dispersion", "beta.wet"):
        assert abs(found.at[name, "estimate"] - TRUTH[name]) < 3 * found.at[name, "std_error"]
    assert found.at["dispersion", "estimate"] == pytest.approx(TRUTH["dispersion"], rel=0.3)
    said = " ".join(finding.text for finding in run.verdict())
    assert "a share below 0.005 that was recorded as 0" in said
    assert "a share above 0.995 that was recorded as 1" in said
    rows = predict(run, at=spec.data.path, exceed=[0])
    assert rows["p_above_0"].mean() == pytest.approx((table["cover"] > 0).mean(), abs=0.03)
    assert (rows["lower"].min(), rows["upper"].max()) == (0, 1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda cover: 100 * cover, "is above 1.*divide them by 100"),
        (lambda cover: cover.mask(cover.index == 3, 1.2), "is above 1.*correct it"),
        (lambda cover: cover - 0.1, "is negative, and a share lies from 0 to 1"),
        (lambda cover: cover.round(), "every value is 0 or 1; set model.family to binomial"),
    ],
)
def test_what_is_no_share_is_refused(tmp_path, change, message):
    table = quadrats(60)
    with pytest.raises(InputError, match=message):
        check(spec_of(tmp_path, table.assign(cover=change(table["cover"])), "beta", "cover"))


@pytest.mark.parametrize(("unit", "remark"), [(1, "from 0 to 1"), (100, "divide percentages")])
def test_init_suggests_it(tmp_path, unit, remark):
    table = quadrats(60).drop(columns="wet")
    table.assign(cover=unit * table["cover"]).to_csv(path := tmp_path / "cover.csv", index=False)
    (line,) = (line for line in init(path).splitlines() if "family: beta" in line)
    assert remark in line
