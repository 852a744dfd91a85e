"""The size of a chunk follows the device, so no result may follow the size of a chunk."""

import numpy as np
import pytest

from deepspat_cli import backend
from deepspat_cli.models.extremes import max_stable
from tests.cases import fit, replicated
from tests.models.objectives import EXTREME_CASES, problem

FIXED = {"range": 0.5, "smoothness": 1.0}


def maxima(replicates, sites):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(replicates, 1)) + rng.normal(size=(replicates, sites))
    return replicated(rng.random((sites, 2)), values)


@pytest.mark.parametrize("name", EXTREME_CASES)
def test_the_loss_and_its_moments_do_not_depend_on_chunks(name, monkeypatch):
    def results():
        found, raw = problem(name)
        return [*found.evaluate(raw), *found.moments(raw.numpy())]

    whole = results()
    monkeypatch.setattr(backend, "CPU_CHUNK", 100)
    for found, expected in zip(results(), whole, strict=True):
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10 * np.abs(expected).max())


@pytest.mark.parametrize("chunk", [2**18 + 5000, 2**20, 2**26])
def test_a_seed_names_one_sample_of_pairs_across_many_blocks(chunk, monkeypatch):
    """Published scores rest on this sample, so the objective is pinned."""
    monkeypatch.setattr(backend, "CPU_CHUNK", chunk)
    keys = {"type": "max_stable", "method": "randomized_pairwise", "pair_fraction": 0.4}
    fitted = fit(maxima(400, 60), fixed=FIXED, anisotropy=False, **keys)
    assert fitted.details["objective"] == pytest.approx(1228235.7929758935, rel=1e-11)


def test_a_sampled_held_out_score_does_not_depend_on_chunks(monkeypatch):
    monkeypatch.setattr(max_stable, "SCORED_TERMS", 400)
    data = maxima(40, 8)
    fitted = fit(data, type="max_stable", fixed=FIXED, anisotropy=False)
    whole = fitted.assess(data).scores["pairwise_log_likelihood"][0]
    monkeypatch.setattr(backend, "CPU_CHUNK", 100)
    found = fitted.assess(data).scores["pairwise_log_likelihood"][0]
    assert found == pytest.approx(whole, rel=1e-12)
