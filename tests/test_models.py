"""The toy models, against independent integrators and exact solutions."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import enslm
from enslm_models import Lorenz96


def lorenz96(t, x, forcing=8.0):
    return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + forcing


def test_lorenz96_is_fourth_order(rng):
    x = Lorenz96(n=12).initial_state(rng).values
    exact = solve_ivp(lorenz96, (0, 0.4), x, rtol=1e-12, atol=1e-12).y[:, -1]
    errors = [np.abs(Lorenz96(n=12, dt=dt).advance(x, 0, 0.4) - exact).max() for dt in (0.02, 0.01)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.3)


def test_lorenz96_members_are_independent(rng):
    members, forcing = 3 * rng.standard_normal((70, 9)), rng.uniform(6, 9, 70)
    alone = [Lorenz96(9, f).advance(x, 0, 0.33) for x, f in zip(members, forcing)]
    np.testing.assert_array_equal(Lorenz96(9).advance(members, 0, 0.33, forcing=forcing), alone)


@pytest.mark.parametrize("points", [False, True])
def test_window_tangent_and_adjoint(points, rng):
    model = Lorenz96(n=10)
    x = model.initial_state(rng)
    window = enslm.Window(model, [0, 0.1, 0.35], enslm.PointOperator(x, {"x": [0.5, 9.5, 4]}) if points else None)
    dx = x.copy(data=rng.standard_normal(10))
    dy = rng.standard_normal(window(x).shape)
    tangent = np.asarray(window.jvp(x, dx))
    np.testing.assert_allclose(tangent, (window(x + 1e-6 * dx) - window(x - 1e-6 * dx)) / 2e-6, atol=1e-7)
    assert np.sum(tangent * dy) == pytest.approx(dx.values @ window.vjp(x, dy), rel=1e-12)


def test_window_over_a_plain_function_with_dates():
    times = np.array(["2020-01-01T06", "2020-01-02"], "datetime64[h]")
    window = enslm.Window(lambda x, t0, t1: x + t1 - t0, times, lambda x: 2 * x, start="2020-01-01", time_unit="1h")
    np.testing.assert_allclose(window(np.zeros(1)), [[12], [48]])
