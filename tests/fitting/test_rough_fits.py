"""Fits of rough residuals with the defaults, against SciPy's fit of the smooth residuals behind them."""

import numpy as np
import pytest
import scipy.optimize
from scipy.integrate import solve_ivp

from enslm import Status, least_squares
from references import Counted

pytestmark = pytest.mark.filterwarnings("error")

T, ROWS = np.linspace(0, 4, 40), np.arange(40)
START = [1.0, 1.0, 0.0]


def curve(p):
    return p[0] * np.exp(-p[1] * T) + p[2]


Y = curve([2, 1.3, 0.5]) + 0.02 * np.random.default_rng(0).standard_normal(40)  # simulated


def reference(fun, start, **options):
    fit = scipy.optimize.least_squares(fun, start, **options)
    variance = 2 * fit.cost / (fit.fun.size - fit.x.size)
    return fit.x, np.sqrt(variance * np.linalg.inv(fit.jac.T @ fit.jac).diagonal())


BEST, STD = reference(lambda p: curve(p) - Y, START)
MODELS = {
    "rounded outputs": lambda p: np.round(curve(p), 4),
    "coarse outputs": lambda p: np.round(curve(p), 2),
    "rounded inputs": lambda p: curve(np.round(p, 4)),
    "one rounded input": lambda p: curve([p[0], round(p[1], 4), p[2]]),
    "one coarse input": lambda p: curve([p[0], round(p[1], 2), p[2]]),
    "single precision": lambda p: curve(p.astype(np.float32)).astype(np.float32),
    "ripple": lambda p: curve(p) + 1e-3 * np.sin(1e4 * p @ [1, 0.5, -0.4] + ROWS**2),
    "jumps": lambda p: curve(p) + 2e-3 * (np.floor(200 * p.sum() + 0.37 * ROWS) % 2),
}


def assert_sound(fit, best=BEST, std=STD, runs=200):
    assert fit.success and fit.evaluations < runs
    assert np.abs((fit.x - best) / std).max() < 0.5
    np.testing.assert_allclose(fit.std, std, rtol=0.2)


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_deterministic_roughness(name, noisy):
    fit = least_squares(lambda p: MODELS[name](p) - Y, START, noisy=noisy)
    assert_sound(fit)
    assert "rough" in fit.message and "noisy=True" not in fit.message


def test_the_roughness_is_reported():
    rounded = least_squares(lambda p: np.round(curve(p), 4) - Y, START)
    assert rounded.roughness == pytest.approx(1e-4 / np.sqrt(12), rel=0.3)
    smooth = least_squares(lambda p: curve(p) - Y, START)
    assert smooth.roughness < 1e-14 and "rough" not in smooth.message


@pytest.mark.parametrize("seed", range(3))
def test_noise_that_was_not_declared(seed):
    fit = least_squares(lambda p, rng: curve(p) - Y + 1e-3 * rng.standard_normal(40), START, seed=seed)
    assert_sound(fit)
    assert fit.roughness == pytest.approx(1e-3, rel=0.3) and "noisy=True" in fit.message


def test_declared_noise_that_vanishes_at_the_start_is_still_averaged():
    fit = least_squares(lambda p, rng: curve(p) - Y + 0.04 * p[2] * rng.standard_normal(40), START, noisy=True)
    assert_sound(fit, runs=801)


@pytest.mark.parametrize("name", ["rounded outputs", "one rounded input"])
def test_declared_noise_far_below_the_rounding(name):
    assert_sound(least_squares(lambda p, rng: MODELS[name](p) - Y + 1e-8 * rng.standard_normal(40), START, noisy=True))


def test_adaptive_steps_at_the_default_tolerances():
    times = np.linspace(0.5, 12, 24)

    def populations(p, **tolerances):
        def rates(t, y):
            return p[0] * y[0] - p[1] * y[0] * y[1], p[3] * y[0] * y[1] - p[2] * y[1]

        return solve_ivp(rates, (0, 12), (3, 1), t_eval=times, **tolerances).y.ravel()

    truth, tight = np.array([1, 0.5, 0.8, 0.3]), {"rtol": 1e-9, "atol": 1e-9, "method": "DOP853"}
    data = populations(truth, **tight) + 0.2 * np.random.default_rng(1).standard_normal(48)
    best, std = reference(lambda p: populations(p, **tight) - data, truth, diff_step=1e-5)
    fit = least_squares(lambda p: populations(p) - data, truth * [1.1, 0.9, 0.95, 1.1])
    assert fit.success and fit.evaluations < 250 and np.abs((fit.x - best) / std).max() < 1
    np.testing.assert_allclose(fit.std, std, rtol=0.3)


def test_a_jacobian_with_rounded_residuals():
    def jac(p):
        decay = np.exp(-p[1] * T)
        return np.column_stack([decay, -p[0] * T * decay, np.ones(40)])

    assert_sound(least_squares(lambda p: np.round(curve(p), 2) - Y, START, jac), runs=60)
    assert least_squares(lambda p: np.round(curve(p), 2) - Y, START, lambda p: -jac(p)).status is Status.STALLED


@pytest.mark.parametrize("name", ["rounded outputs", "rounded inputs", "ripple"])
def test_wide_steps_stay_inside_the_bounds(name):
    low, high, seen = np.array([0, 0.9, 0]), np.array([5, 1.2, 0.6]), []
    fit = least_squares(lambda p: seen.append(p) or MODELS[name](p) - Y, START, bounds=(low, high))
    assert (low <= seen).all() and (seen <= high).all()
    assert_sound(fit, *reference(lambda p: curve(p) - Y, [1, 1, 0.3], bounds=(low, high)))


def test_a_model_that_fails_just_beyond_the_minimum():
    fit = least_squares(lambda p: np.round(curve(p), 4) - Y if p[1] < BEST[1] + STD[1] / 2 else [np.nan] * 40, START)
    assert_sound(fit)


def test_a_cliff_beside_a_smooth_minimum_costs_no_digits():
    fit = least_squares(lambda p: curve(p) - Y + 1e6 * (p[1] > BEST[1] + STD[1] / 10), [2, 1.2, 0.5])
    assert fit.status is Status.CONVERGED
    np.testing.assert_allclose([fit.x, fit.std], [BEST, STD], rtol=1e-4)


@pytest.mark.parametrize("kind", ["smooth", "rounded", "random", "noisy"])
def test_a_parameter_without_effect_is_named(kind):
    def residual(p, rng):
        values = np.round(curve(p), 4) if kind == "rounded" else curve(p)
        return values - Y + (1e-3 * rng.standard_normal(40) if kind in ("random", "noisy") else 0)

    fit = least_squares(residual, [*START, 1], noisy=kind == "noisy")
    assert fit.success and fit.message.endswith("No effect was found of x[3] near this fit.") and np.isinf(fit.std[3])
    assert np.abs((fit.x[:3] - BEST) / STD).max() < 0.5
    np.testing.assert_allclose(fit.std[:3], STD, rtol=0.1)


def test_a_parameter_that_only_long_moves_reach():
    def residual(p, rows=ROWS):
        return (curve([2, round(p[1], 1), p[0]]) - Y)[rows]

    fit = least_squares(residual, [0.0, 0.8])
    assert fit.success and fit.x[1] == pytest.approx(1.3, abs=0.05)
    assert least_squares(residual, [0.0, 0.8], eps_d=1e-2).x[1] == pytest.approx(1.3, abs=0.05)
    sampled = least_squares(residual, [0.0, 0.8], data=ROWS)
    assert not sampled.success and "x[1]" in sampled.message


def test_a_parameter_that_cannot_be_probed_is_no_success():
    fit = least_squares(lambda p: curve(p) - Y if abs(p[3] - 1) < 0.008 else [np.nan] * 40, [*START, 1])
    assert fit.status is Status.MODEL_FAILED and "x[3]" in fit.message


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("noise", [0, 0.02])
def test_residuals_that_ignore_the_parameters(noise, noisy):
    for seed in range(3):
        fit = least_squares(lambda p, rng: Y + noise * rng.standard_normal(40), [1, 1], noisy=noisy, seed=seed)
        assert fit.status is Status.INSENSITIVE


@pytest.mark.parametrize("noisy", [False, True])
def test_any_budget_ends_honestly_and_resumes(noisy, tmp_path):
    fun = Counted(lambda p: np.round(curve(p), 4) - Y)
    whole = least_squares(fun, START, noisy=noisy)
    fun.calls = 0
    for budget in range(1, whole.evaluations + 2, 2):
        fit = least_squares(fun, START, noisy=noisy, max_evaluations=budget, checkpoint=tmp_path / "fit")
        assert fit.evaluations <= budget and (not fit.success or np.abs((fit.x - BEST) / STD).max() < 0.5)
    assert fun.calls == whole.evaluations and np.array_equal(fit.x, whole.x)


@pytest.mark.parametrize("width", [1e-12, 1e-14, 4e-16])
def test_failures_never_halve_a_noisy_step_to_nothing(width):
    def residual(x, rng):
        fails = (x != 1).any() and rng.random() < 0.55
        return x - 2 + (np.nan if fails else 0.01 * rng.standard_normal(2))

    for seed in range(3):
        fit = least_squares(residual, [1, 1], bounds=(1, 1 + width), noisy=True, seed=seed)
        assert (fit.x >= 1).all() and (fit.x <= 1 + width).all() and fit.cost == pytest.approx(1, abs=0.05)
