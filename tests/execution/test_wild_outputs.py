"""Finite outputs that are no predictions, large ones that are, and results that are not finite."""

import contextlib
import sqlite3

import numpy as np
import pytest

import enslm
from enslm import Ensemble, Gaussian, ModelError, Observations, Problem, Status, solve
from enslm.core.runs import Batch, Observed
from enslm.execution.screening import Screen
from enslm.methods import METHODS
from references import Counted

RNG = np.random.default_rng(3)
MATRIX, MEMBERS = RNG.normal(size=(6, 3)), RNG.normal(size=(30, 3))
DATA = MATRIX @ [0.5, -0.3, 0.8]
MARKERS = [-1e30, 1e20, 9.97e36, 1e200, -9999.0, -999.0, float(np.float32(-999.9)), -0.3048e30]


def drying(marker, dry=lambda x: x[0] < -1.5):
    return lambda x: np.where((np.arange(6) == 2) & dry(x), marker, MATRIX @ x)


def problem(model):
    return Problem(model, Ensemble(MEMBERS), Observations(DATA, std=0.1))


def flagged(column, observed=None, first=False):
    """The wild rows of a batch with one output."""
    outputs = np.array(column, float)[:, None]
    observed = observed and Observed(*np.array(observed, float)[:, None])
    batch = Batch(outputs, (0, "members"), first=first, observed=observed)
    return list(Screen().wild(batch, outputs))


@pytest.mark.parametrize("method", METHODS)
def test_a_marker_is_a_failure_just_as_nan_is(method):
    def dry(x):
        return x[0] < -1.5 if method != "slm" else x[0] < MEMBERS[:, 0].mean() - 0.05

    expected = solve(problem(drying(np.nan, dry)), method, max_evaluations=150)
    assert expected.failures
    for marker in MARKERS:
        result = solve(problem(drying(marker, dry)), method, max_evaluations=150)
        assert (result.status, result.failures) == (expected.status, expected.failures)
        np.testing.assert_array_equal(result.ensemble, expected.ensemble)


@pytest.mark.parametrize("marker", [-1e30, 1e20, -9999.0])
def test_in_time_and_in_least_squares(marker):
    def run(door, marker):
        def model(x, start, stop):
            counted.calls += 1
            return np.array([0.9 * x[0], marker if counted.calls == 14 else x[1] + 0.1 * x[0]])

        counted = Counted(model)
        observations = Observations(np.ones((4, 2)), std=0.5)
        return door(model, Gaussian(np.ones(2), std=1.0), observations, times=np.arange(1.0, 5), members=8)

    for door in (enslm.cycle, enslm.smooth):
        result, expected = run(door, marker), run(door, np.nan)
        assert result.failures == expected.failures == 1
        np.testing.assert_array_equal(result.analysis, expected.analysis)
    residuals = Counted(lambda x: np.full(6, marker) if residuals.calls == 3 else MATRIX @ x - DATA)
    fit = enslm.least_squares(residuals, np.ones(3))
    assert fit.success and fit.failures == 1 and np.allclose(fit.x, [0.5, -0.3, 0.8])


@pytest.mark.parametrize("observed", [False, True])
def test_honest_outputs_are_believed(observed, rng):
    switch = np.arange(40) < 3
    for column, value, std in [
        (np.r_[1e30, 1e30 * rng.normal(size=39)], 1e30, 1e28),
        (np.full(40, 1e20), 1e20, 1e19),
        (np.where(switch, 1e30, 0), 0, 1e29),
        (np.where(switch, 4e18, 0), 0, 1e17),
        (np.where(switch, 5e4, 1e-30), 0, 1e-3),
        (np.r_[-999, rng.integers(-2000, 500, 39)], -100, 10),
        (np.r_[9999, np.full(39, 9990)], 9990, 0.1),
        ([1, 1, 1, 1e8], 1, 0.01),
        ([1, 1e17], 1e17, 1e15),
        *((1e20 * rng.lognormal(0, 8, 40), 1e20, 1e19) for _ in range(200)),
    ]:
        assert flagged(column, (value, std) if observed else None) == []


def test_markers_in_most_runs_and_among_large_values():
    assert flagged([-9999, -9999, 12.0, -9999]) == [0, 1, 3]
    assert flagged([3.0, 5000.0, -999, 800.0]) == [2]
    assert flagged([2e18, 3e18, 1e20]) == [2]
    assert flagged([0, 0, -1e30]) == flagged([0, 0, 1e20], (0, 1)) == [2]
    assert flagged([1.0, 2.0, -9999, 3.3e77]) == [2, 3]


def test_the_starting_point():
    assert flagged([-9999], (12, 0.1), first=True) == flagged([1e20], (12, 0.1), first=True) == [0]
    assert flagged([1e30], (3e30, 1e26), first=True) == flagged([5.2e21], (12, 0.1), first=True) == []
    for marker, text in [(-1e30, "-1e.30"), (9.97e36, "9.97e.36"), (1e200, "1e.200")]:
        with pytest.raises(ModelError, match=f"starting point. The model returned {text} in output 2"):
            solve(problem(drying(marker, lambda x: True)))


def test_a_resume_gives_the_same_verdicts_and_a_mended_model_goes_on(tmp_path):
    model, whole = Counted(drying(-9999.0)), solve(problem(drying(-9999.0)), "esmda")
    solve(problem(model), "esmda", max_evaluations=40, checkpoint=tmp_path / "c")
    resumed = solve(problem(model), "esmda", checkpoint=tmp_path / "c")
    assert resumed.failures == whole.failures > 0 and model.calls <= whole.evaluations + 1  # the unfinished mean
    np.testing.assert_array_equal(resumed.ensemble, whole.ensemble)

    broken = solve(problem(drying(-1e30, lambda x: abs(x[0]) > 0.3)), "etkf", checkpoint=tmp_path / "d")
    assert broken.status is Status.MODEL_FAILED and "-1e+30" in broken.message
    mended = solve(problem(MATRIX.dot), "etkf", checkpoint=tmp_path / "d")
    np.testing.assert_array_equal(mended.ensemble, solve(problem(MATRIX.dot), "etkf").ensemble)


@pytest.mark.filterwarnings("ignore::enslm.EnslmWarning")
def test_format_1_is_replayed_unscreened(tmp_path):
    model = drying(-999.0)
    solve(problem(model), "etkf", max_evaluations=1, checkpoint=tmp_path / "c")
    with contextlib.closing(sqlite3.connect(tmp_path / "c")) as database:
        database.execute("PRAGMA user_version = 1")
    assert (
        solve(problem(model), "etkf", checkpoint=tmp_path / "c").failures == 0 < solve(problem(model), "etkf").failures
    )


@pytest.mark.parametrize("part", ["analysis", "spread", "ensemble", "cost"])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_result_that_is_not_finite_is_no_success(part, value, monkeypatch):
    sound = METHODS["etkf"].run

    def spoilt(*arguments):
        solution = yield from sound(*arguments)
        return solution._replace(**{part: getattr(solution, part) + value})

    masked = Problem(lambda x: x[:1], Gaussian([0.0, np.nan, 0.0], std=1.0), Observations([0.3], std=0.1))
    assert solve(masked, "etkf").success
    monkeypatch.setattr(METHODS["etkf"], "run", spoilt)
    result = solve(masked, "etkf")
    assert result.status is Status.DIVERGED and f"infinite values in the {part}" in result.message
