import time
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der
from scipy.stats import multivariate_normal

from deepspat_cli import ComputationError
from deepspat_cli.backend import Compute, computing
from deepspat_cli.training import curvature, evidence
from deepspat_cli.training.checkpoint import ALGORITHM, Checkpoint, Status
from deepspat_cli.training.parameters import Parameter, Parameters
from deepspat_cli.training.trainer import Trainer, Training

WEIGHTS = Parameters([Parameter("w", np.zeros(4), group="warp", penalty_group="w")])
TARGET = np.array([1.0, -2.0, 0.5, 3.0])


def valley(raw):
    return rosen(raw), rosen_der(raw)


def bowl(raw):
    return np.sum((raw - TARGET) ** 2) / 2, raw - TARGET


def minimize(trainer, objective, **options):
    return trainer.minimize("fit", objective, WEIGHTS, np.zeros(4), **options)


def test_lbfgs_solves_rosenbrock():
    fit = minimize(Trainer(Training(tolerance=1e-12)), valley)
    assert fit.converged
    np.testing.assert_allclose(fit.raw, 1, atol=1e-5)


@pytest.mark.parametrize("optimizer", ["lbfgs", "adam", "sgd"])
def test_every_optimizer_finds_the_penalised_minimum(optimizer):
    options = Training(
        optimizer=optimizer, learning_rate={"warp": 0.1}, max_steps=999, tolerance=1e-9
    )
    fit = minimize(Trainer(options), bowl, strengths={"w": 2.0})
    np.testing.assert_allclose(fit.raw, TARGET / 5, atol=1e-3)


def test_too_few_steps_are_not_called_convergence():
    assert not minimize(Trainer(Training(max_steps=3)), valley).converged


@pytest.mark.parametrize("optimizer", ["lbfgs", "adam", "sgd"])
@pytest.mark.parametrize("reach", [0.0, 0.2])
def test_an_optimizer_that_is_stopped_by_nan_has_not_converged(optimizer, reach):
    def cliff(raw):
        return (np.nan, raw) if np.abs(raw).max() > reach else bowl(raw)

    trainer = Trainer(Training(optimizer=optimizer, learning_rate=0.1))
    assert not minimize(trainer, cliff).converged
    assert trainer.journal[-1].status == Status.STALLED


def test_a_start_at_a_kink_that_is_the_minimum_has_converged():
    assert minimize(
        Trainer(), lambda raw: (np.abs(raw).sum(), np.where(raw < 0, -1.0, 1))
    ).converged


def test_the_line_search_steps_back_from_nan():
    def walled(raw):
        return (np.nan, raw * np.nan) if raw[3] > 3.01 else bowl(raw)

    fit = minimize(
        Trainer(Training(tolerance=1e-9)), walled, curvature=np.zeros((4, 4)) - np.eye(4) / 2
    )
    np.testing.assert_allclose(fit.raw, TARGET, atol=1e-4)
    with pytest.raises(ComputationError, match="not finite"):
        minimize(Trainer(), lambda raw: (np.nan, raw))


@pytest.mark.parametrize("optimizer", ["lbfgs", "adam"])
def test_a_fit_goes_on_from_any_step_to_the_same_bits(optimizer):
    options, saved = Training(optimizer=optimizer, max_steps=25), []
    whole = minimize(
        Trainer(options, on_step=lambda t, _: saved.append(t.checkpoint().to_bytes())), valley
    )
    for content in saved[::5]:
        resumed = minimize(Trainer(options, Checkpoint.from_bytes(content)), valley)
        np.testing.assert_array_equal(resumed.raw, whole.raw)


def of_another_algorithm():
    """A stored fit that stopped on its way, and the point where it did."""
    trainer = Trainer(Training(max_steps=4))
    reached = minimize(trainer, valley, strengths={"w": 0.1}).raw
    stored = replace(trainer.checkpoint(), algorithm=ALGORITHM + 1).to_bytes()
    assert Checkpoint.from_bytes(stored).stages[0].strengths == {"w": 0.1}
    return Checkpoint.from_bytes(stored), reached


@pytest.mark.parametrize("name", ["fit", "a stage that was renamed"])
def test_another_algorithm_starts_from_the_stored_parameters_by_name(name):
    stored, reached = of_another_algorithm()
    richer = Parameters([Parameter("new", 7.0), *WEIGHTS.by_name.values()])
    trainer = Trainer(Training(max_steps=0), stored)

    def start_of(stage):
        return trainer.minimize(stage, valley, richer, richer.pack()).raw

    np.testing.assert_array_equal(start_of(name), [7.0, *reached])
    np.testing.assert_array_equal(start_of("the next"), richer.pack())


def test_a_warm_fit_that_is_stopped_again_keeps_what_it_inherited():
    stored, reached = of_another_algorithm()
    again = Checkpoint.from_bytes(Trainer(checkpoint=stored).checkpoint().to_bytes())
    np.testing.assert_array_equal(
        minimize(Trainer(Training(max_steps=0), again), valley).raw, reached
    )


def test_a_fit_that_leaves_its_journal_goes_on_warm(caplog):
    stored, reached = of_another_algorithm()
    trainer = Trainer(Training(max_steps=0), replace(stored, algorithm=ALGORITHM))
    found = trainer.minimize("another", valley, WEIGHTS, np.zeros(4))
    np.testing.assert_array_equal(found.raw, reached)
    assert "starts warm" in caplog.text


@pytest.mark.parametrize(("signal", "used"), [(1.0, True), (0.0, False)])
def test_the_evidence_is_that_of_a_linear_model(signal, used):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(30, 4))
    values = design @ TARGET * signal / 4 + rng.normal(size=30)
    choice = evidence.choose(WEIGHTS, np.zeros(4), -design.T @ values, design.T @ design, {}, ["w"])
    exact = [
        multivariate_normal.logpdf(values, cov=np.eye(30) + sd**2 * design @ design.T)
        for sd in [0, *evidence.SPREADS]
    ]
    assert (max(exact[1:]) - exact[0] > evidence.ADMISSION) == used
    assert choice["w"] == (1 / evidence.SPREADS[np.argmax(exact[1:])] if used else np.inf)


def test_a_flat_direction_gets_no_standard_error():
    inverse = curvature.covariance(np.diag([4.0, 0.0]))
    assert inverse[0, 0] == 0.25
    assert np.isnan(inverse[1, 1])


def test_foresight_saves_the_steps_that_would_gain_next_to_nothing():
    parameters = Parameters([Parameter("a", 0.0), Parameter("b", 0.0)])
    calls = []

    def objective(x):
        calls.append(x)
        return 100 * np.sum(np.cosh(x) - 1), 100 * np.sinh(x)

    def run(**keys):
        calls.clear()
        curvature = lambda x: np.diag(100 * np.cosh(x))  # noqa: E731
        optimum = Trainer().minimize(
            "fit", objective, parameters, np.ones(2), curvature=curvature, **keys
        )
        assert optimum.converged
        assert optimum.loss < 2 * Training().tolerance
        return len(calls)

    assert run(foresight=1.0) < run()


def test_work_with_a_note_is_not_done_again_and_nor_are_its_stages():
    parameters, done = Parameters([Parameter("x", 1.0)]), []

    def work(trainer, name):
        done.append(name)
        inner = trainer.noted("inner", lambda: {"strength": np.inf, "rows": np.arange(3)})
        return trainer.minimize(name, lambda x: (x @ x, 2 * x), parameters, np.ones(1)), inner

    def fit(trainer, names):
        return [trainer.noted("work", lambda name=name: work(trainer, name)) for name in names]

    fit(stopped := Trainer(), ["first"])
    resumed = Trainer(checkpoint=Checkpoint.from_bytes(stopped.checkpoint().to_bytes()))
    results = fit(resumed, ["first", "second"])
    assert done == ["first", "second"]
    assert [stage.name for stage in resumed.journal] == done
    np.testing.assert_equal(results, fit(Trainer(), ["first", "second"]))


def valleys(trainer, evaluated=None):
    """A stage, three more side by side, and one that starts from their results."""
    parameters = Parameters([Parameter("x", 1.0), Parameter("y", 1.0)])

    def minimized(name, start):
        def objective(raw):
            if evaluated is not None:
                evaluated.append(name)
            return valley(raw)

        return trainer.minimize(name, objective, parameters, start).raw

    first = minimized("first", np.zeros(2))
    ends = trainer.side_by_side(lambda k: minimized(f"branch {k}", first - k), [1, 2, 3])
    return minimized("last", np.sum(ends, axis=0))


@pytest.mark.parametrize("threads", [1, 3])
def test_each_branch_resumes_where_it_was(threads):
    def stop(trainer, stage):
        if (stage.name, stage.steps) == ("branch 2", 5):
            raise KeyboardInterrupt

    with computing(Compute(threads=threads)):
        whole, before, after = [], [], []
        expected = valleys(unbroken := Trainer(), whole)
        with pytest.raises(KeyboardInterrupt):
            valleys(stopped := Trainer(on_step=stop), before)
        resumed = Trainer(checkpoint=Checkpoint.from_bytes(stopped.checkpoint().to_bytes()))
        np.testing.assert_array_equal(valleys(resumed, after), expected)
    assert sorted(before + after) == sorted(whole)
    names = ["first", "branch 1", "branch 2", "branch 3", "last"]
    assert [stage.name for stage in resumed.journal] == names
    np.testing.assert_array_equal(*(each.history()["objective"] for each in (resumed, unbroken)))


def test_a_fit_that_leaves_its_path_gives_up_the_branches_beyond(caplog):
    valleys(earlier := Trainer())
    first, *others = earlier.journal
    resumed, evaluated = Trainer(checkpoint=Checkpoint([replace(first, name="other"), *others])), []
    valleys(resumed, evaluated)
    assert "left its checkpoint's path" in caplog.text
    assert set(evaluated) == {stage.name for stage in earlier.journal}
    assert len(resumed.journal) == 5


def test_a_fault_in_one_branch_stops_the_others():
    parameters, trainer = Parameters([Parameter("x", 1.0)]), Trainer(Training(optimizer="sgd"))

    def downhill(raw):
        time.sleep(0.01)
        return 1000 * raw[0], np.full(1, 1000.0)

    def work(is_faulty):
        if is_faulty:
            raise ComputationError("singular")
        trainer.minimize("endless", downhill, parameters, np.zeros(1))

    with computing(Compute(threads=2)), pytest.raises(ComputationError, match="singular"):
        trainer.side_by_side(work, [False, True])
    assert trainer.journal[0].status == Status.RUNNING


def test_notes_beyond_where_a_fit_leaves_its_path_are_not_used():
    def fit(trainer, first, result):
        trainer.noted(first, lambda: result)
        later = trainer.noted("blocks", lambda: result)
        return later, *trainer.side_by_side(lambda _: trainer.noted("loss", lambda: result), [1])

    fit(stopped := Trainer(), "order", "old")
    assert fit(Trainer(checkpoint=stopped.checkpoint()), "trend", "new") == ("new", "new")
