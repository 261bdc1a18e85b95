"""Thresholds, plateaus, crashes and data that no state can fit."""

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter1d

from enslm import Ensemble, EnslmWarning, Gaussian, Observations, Problem, Status, solve

TIMES = np.linspace(0.2, 3, 12)
STANDARD = Gaussian(np.zeros(2), std=1)


@pytest.mark.parametrize("threshold", [0.9, 1.5, 2.5])
def test_a_parameter_that_acts_only_beyond_a_threshold(threshold, rng):
    def model(x):
        return 10 * max(x[0] - threshold, 0) * TIMES + x[1]

    truth = np.array([threshold + 0.3, 0.3])
    result = solve(Problem(model, STANDARD, Observations(model(truth) + 0.1 * rng.standard_normal(12), std=0.1)))
    assert result.success and result.diagnostics["members"] == "run"
    assert (np.abs(result.analysis - truth) < 4 * result.spread).all() and result.spread[0] < 0.01


@pytest.mark.parametrize("seed", range(3))
def test_an_integer_input_is_no_plateau_to_stop_on(seed):
    problem = Problem(lambda x: np.round(x[0]) * TIMES, STANDARD, Observations(2 * TIMES, std=0.1))
    result = solve(problem, seed=seed)
    assert result.success and np.round(result.analysis[0]) == 2
    assert result.diagnostics["no_effect"] == ["state[1]"]


def test_unknowns_without_effect_cost_two_runs_between_them():
    H = np.random.default_rng(0).standard_normal((12, 10))
    full, idle = (
        solve(Problem(lambda x, A=A: A @ x, Gaussian(np.zeros(10), std=1), Observations(TIMES, std=1)))
        for A in (H, H * (np.arange(10) < 4))
    )
    assert idle.evaluations == full.evaluations + 2 and len(idle.diagnostics["no_effect"]) == 6


def test_an_unfinished_run_calls_nothing_idle():
    problem = Problem(lambda x: np.exp(x[0]) * TIMES, STANDARD, Observations(9 * TIMES, std=0.1))
    result = solve(problem, max_evaluations=14)
    assert result.status is Status.MAX_EVALUATIONS and "no_effect" not in result.diagnostics


def test_the_spread_of_a_rough_model_follows_a_misfit_that_no_state_removes():
    def model(x):
        return np.round(x[0] * TIMES + x[1], 1)

    H, truth = np.column_stack([TIMES, np.ones(12)]), np.array([0.5, -0.3])
    y = H @ truth + np.resize([1.0, -1.0], 12)
    with pytest.warns(EnslmWarning, match="cannot explain the data"):
        result = solve(Problem(model, STANDARD, Observations(y, std=0.1)))
    best = np.linalg.lstsq(H, y, rcond=None)[0]
    stated = 0.1 * np.sqrt(np.linalg.inv(H.T @ H).diagonal())
    assert (np.abs(result.analysis - best) < result.spread).all()
    assert (result.spread > 4 * stated).all() and (result.spread < 12 * stated).all()


def test_the_estimate_is_a_state_that_the_model_can_run():
    def model(x):  # it fails on the middle of the posterior
        return np.full(12, np.nan) if abs(x[1] - 0.2) < 0.15 else np.round(x[0] * TIMES + 0.01 * x[1], 1)

    result = solve(Problem(model, Gaussian(np.array([0, 0.2]), std=1), Observations(TIMES, std=0.1)), start=np.ones(2))
    assert result.success and np.isfinite(model(result.analysis)).all()
    np.testing.assert_allclose(result.observations["analysis"], model(result.analysis))


def test_a_rough_model_of_a_large_localised_field(rng):
    cells, seen = np.arange(400) / 400, np.arange(10, 400, 20)
    fields = 6 * gaussian_filter1d(rng.standard_normal((41, 400)), 10, mode="wrap")

    def model(state):
        values = np.asarray(state)[seen]
        return xr.DataArray(np.round(values + 0.5 * (values > 0), 1), {"x": cells[seen]})

    members = Ensemble(xr.DataArray(fields[1:], {"x": cells}, ("member", "x")), localization=0.12)
    y = model(fields[0]) + 0.15 * rng.standard_normal(20)
    result = solve(Problem(model, members, Observations(y, std=0.15)))
    errors = np.abs(result.analysis.values - fields[0]) / result.spread.values
    assert result.success and errors.max() < 4 and 0.8 < np.mean(errors < 1.645) < 0.99
