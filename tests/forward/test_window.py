"""A model over a time window, as a forward operator."""

import numpy as np
import pytest

import enslm
from enslm_models import Lorenz96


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
