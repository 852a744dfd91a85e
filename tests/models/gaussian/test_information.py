"""The Jacobian and the information against finite differences, and the steps that they guide."""

import contextlib

import numpy as np
import pytest

from deepspat_cli import MODELS, backend
from deepspat_cli.models.gaussian.process.feature_map import FeatureMap
from deepspat_cli.models.gaussian.process.jacobian import Jacobian
from deepspat_cli.training.parameters import Parameter, Parameters
from deepspat_cli.training.trainer import Trainer, Training
from deepspat_cli.warp.options import Warp
from tests.cases import fit, known, observed, rows
from tests.models.objectives import likelihood
from tests.runtime.pretend_gpu import on_a_pretend_gpu


@pytest.mark.parametrize("device", [contextlib.nullcontext, on_a_pretend_gpu])
@pytest.mark.parametrize("name", ["exact, everything", "site effect and noise"])
def test_the_jacobians_terms_add_up_to_finite_differences(name, device):
    rng = np.random.default_rng(0)
    with device():
        objective, raw = likelihood(name, variance={"smooth": True, "covariates": ["v"]})
        features, inputs = objective._features, objective._inputs
        wanted = features.parameters.reported | (rng.random(len(raw)) < 0.5)
        move, jacobian = wanted * rng.normal(size=len(raw)), Jacobian(features, raw, inputs)
        found = jacobian.of_reported(wanted) @ move[features.parameters.reported]
        for term in jacobian.of_weights(wanted):
            found[:-1] += term.slopes[:-1] * (term.basis @ move[term.entries])[:, None]
        up, down = (features.field(raw + step * move, inputs).features for step in (1e-6, -1e-6))
    np.testing.assert_allclose(found, (up - down) / 2e-6, rtol=1e-4, atol=1e-4)


def test_a_pruned_map_that_borrows_its_graphs_equals_one_with_its_own():
    objective, raw = likelihood("exact", variance="smooth")
    full, inputs = objective._features, objective._inputs
    names = {"variance.fine", "space.1.rbf"}
    borrower = full.pruned(names)
    alone = FeatureMap(borrower.process, lambda _: borrower.parameters)
    raw = alone.parameters.pack(full.parameters.unpack(raw))
    features = alone.field(raw, inputs).features
    assert set(alone.parameters.vectors()) == names
    np.testing.assert_allclose(borrower.field(raw, inputs).features, features, rtol=1e-12)
    found, expected = (each.forward(raw, inputs)[1](features) for each in (borrower, alone))
    np.testing.assert_allclose(found, expected, rtol=1e-10)
    assert not borrower._graphs


def test_fisher_scoring_follows_a_curved_ridge_in_fewer_steps():
    """Rosenbrock's valley is a sum of squares, whose information is that of Gauss and Newton."""

    def residuals(x):
        return 30 * np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])

    def slopes(x):
        return 30 * np.array([[-20 * x[0], 10], [-1, 0]])

    def objective(x):
        return residuals(x) @ residuals(x) / 2, slopes(x).T @ residuals(x)

    def information(x):
        return slopes(x).T @ slopes(x)

    start, steps = np.array([-1.2, 1.0]), []
    parameters = Parameters([Parameter("a", 0.0), Parameter("b", 0.0)])
    for curvature in (information, information(start)):
        trainer = Trainer()
        optimum = trainer.minimize("fit", objective, parameters, start, curvature=curvature)
        np.testing.assert_allclose(optimum.raw, 1, atol=1e-3)
        steps.append(trainer.journal[0].steps)
    assert steps[0] < 0.7 * steps[1]


def test_scoring_reaches_the_optimum_of_lbfgs(monkeypatch):
    sites = rows(np.random.default_rng(1).random((750, 2)))
    data = observed(known(sites, {"range": 0.1, "smoothness": 1.5, "nugget": 0.02}))
    by_scoring = fit(data, variance="constant", solver="nngp")
    monkeypatch.setattr("deepspat_cli.models.gaussian.inference.estimate.SCORING_ABOVE", 1000)
    by_lbfgs = fit(data, variance="constant", solver="nngp")
    assert by_scoring.details["objective"] == pytest.approx(by_lbfgs.details["objective"], abs=0.01)


def test_work_side_by_side_keeps_its_order_and_its_errors():
    with backend.computing(backend.Compute(device="cpu", threads=2)):
        assert backend.side_by_side(np.sqrt, [1, 4, 9, 16]) == [1, 2, 3, 4]
        with pytest.raises(ZeroDivisionError):
            backend.side_by_side(lambda count: 1 / count, [1, 0])


def test_a_warm_start_reaches_the_exact_optimum_in_fewer_exact_steps(monkeypatch):
    sites = rows(np.random.default_rng(1).random((200, 2)))
    data = observed(known(sites, {"range": 0.2, "smoothness": 1.5, "nugget": 0.02}))
    warp = Warp(space=[{"type": "rbf"}], shrinkage=3)
    plan = MODELS.build({"variance": "constant"}).plan(data, warp)

    def fitted():
        trainer = Trainer()
        details = plan.model.fit(data, plan.warp, trainer, seed=0).details
        steps = {stage.name: stage.steps for stage in trainer.journal}
        return details["objective"] + details["penalty"], steps

    loss, steps = fitted()
    monkeypatch.setattr("deepspat_cli.models.gaussian.solvers.exact.WARM_START_ABOVE", 100)
    rehearsed_loss, rehearsed_steps = fitted()
    assert rehearsed_steps.keys() - steps.keys() == {"rehearsal"}
    assert rehearsed_steps["fit"] < steps["fit"]
    assert rehearsed_loss == pytest.approx(loss, abs=0.05)


def test_standard_errors_after_a_warm_start_are_still_the_exact_ones(monkeypatch):
    sites = rows(np.random.default_rng(1).random((200, 2)))
    data = observed(known(sites, {"range": 0.15, "smoothness": 2.5, "nugget": 1e-3}))
    warp = Warp(space=[{"type": "rbf"}], shrinkage=3)
    plan = MODELS.build({"variance": "constant"}).plan(data, warp)

    def errors():
        trainer = Trainer(Training(tolerance=1e-7))
        return plan.model.fit(data, plan.warp, trainer, seed=0).parameters()["std_error"]

    exact = errors()
    monkeypatch.setattr("deepspat_cli.models.gaussian.solvers.exact.WARM_START_ABOVE", 100)
    np.testing.assert_allclose(errors(), exact, rtol=0.05)  # the two optima differ a little
