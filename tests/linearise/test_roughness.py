"""The roughness of outputs along a line, for outputs whose roughness is known."""

import numpy as np
import pytest

from enslm.linearise.roughness import NODES, roughness_along

T = 0.15 * NODES[:, None]


def test_smooth_outputs_have_none(rng):
    rates, phases = rng.uniform(-2, 2, (2, 500))
    found = roughness_along(np.hstack([np.exp(rates * T), np.sin(rates * T + phases), 3 + rates * T + T**2]))
    assert found.level < 1e-6
    np.testing.assert_allclose(found.slope[:500], 0.15 * rates, atol=0.01)
    np.testing.assert_allclose(found.curvature[-1], 2 * 0.15**2)


@pytest.mark.parametrize("sd", [1e-4, 1.0])
def test_noise_is_measured(sd, rng):
    found = roughness_along(np.exp(T) + sd * rng.standard_normal((7, 2000)))
    assert found.level / np.sqrt(2000) == pytest.approx(sd, rel=0.05)


def test_rounding_is_uniform_noise(rng):
    found = roughness_along(np.round(rng.uniform(1, 2, 2000) * (1 + T), 3))
    assert found.level / np.sqrt(2000) == pytest.approx(1e-3 / np.sqrt(12), rel=0.1)


@pytest.mark.parametrize("shape", [np.sign, np.abs])
def test_a_jump_or_a_kink_shows_wherever_it_lies(shape):
    assert roughness_along(T + shape(T - np.linspace(-0.14, 0.14, 50))).rough.all()
