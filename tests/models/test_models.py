"""The toy models, against independent integrators and exact solutions."""

import numpy as np
import pytest
from scipy.integrate import quad_vec, solve_ivp

from enslm_models import AdvectionDiffusion, Darcy, KuramotoSivashinsky, Lorenz63, Lorenz96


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


def test_lorenz96_derivatives_take_the_forcing(rng):
    model, (x, dx, dy) = Lorenz96(9), rng.standard_normal((3, 9))
    ahead, behind = (model.advance(x + step * dx, 0, 0.5, forcing=3.0) for step in (1e-6, -1e-6))
    tangent = model.tangent(x, dx, 0, 0.5, forcing=3.0)
    np.testing.assert_allclose(tangent, (ahead - behind) / 2e-6, atol=1e-7)
    assert model.adjoint(x, dy, 0, 0.5, forcing=3.0) @ dx == pytest.approx(tangent @ dy)


def test_darcy_is_second_order():
    def error(n):
        x = (np.arange(n) + 0.5) / n
        y = x[:, None]
        heads = np.sin(np.pi * x) * np.sin(np.pi * y)
        source = np.exp(x) * (2 * np.pi**2 * heads - np.pi * np.cos(np.pi * x) * np.sin(np.pi * y))
        return np.abs(Darcy(n, source=source).heads(x + 0 * y) - heads).max()

    assert np.log2(error(16) / error(32)) == pytest.approx(2, abs=0.15)


def test_darcy_jacobian(rng):
    model, (u, du) = Darcy(9, wells=2, adjoint=True), rng.standard_normal((2, 9, 9))
    np.testing.assert_allclose(
        model.jacobian(u) @ du.ravel(), (model(u + 1e-5 * du) - model(u - 1e-5 * du)) / 2e-5, rtol=1e-6
    )


def test_advection_diffusion_carries_and_damps_a_wave():
    x = (np.arange(16) + 0.5) / 16

    def wave(t):
        return np.exp(-0.01 * 20 * np.pi**2 * t) * np.cos(2 * np.pi * (x - 0.5 * t + 2 * (x[:, None] - 0.2 * t)))

    np.testing.assert_allclose(AdvectionDiffusion(16).advance(wave(0), 1.0, 1.3), wave(0.3), atol=1e-12)
    source = AdvectionDiffusion(16, "source", times=[0.3], wells=[(x[2], x[5])])
    assert source(wave(0) + 1)[0, 0] == pytest.approx(quad_vec(wave, 0, 0.3)[0][5, 2] + 0.3)


def test_kuramoto_sivashinsky_converges_to_an_independent_solution(rng):
    model = KuramotoSivashinsky(32, 22.0, 0.1)
    u, k = model.initial_state(rng).values, 2 * np.pi * np.fft.fftfreq(32, 22 / 32)

    def slope(t, u):
        return np.fft.ifft((k**2 - k**4) * np.fft.fft(u) - 0.5j * k * np.fft.fft(u**2)).real

    exact = solve_ivp(slope, (0, 2), u, rtol=1e-11, atol=1e-12).y[:, -1]
    errors = [np.abs(KuramotoSivashinsky(32, 22.0, dt).advance(u, 0, 2) - exact).max() for dt in (0.02, 0.01)]
    assert errors[1] < 1e-6 and np.log2(errors[0] / errors[1]) > 3


def test_lorenz63():
    def slope(t, s):
        return 10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]

    exact = solve_ivp(slope, (0, 0.5), [1, 2, 20], rtol=1e-11, atol=1e-11).y[:, -1]
    np.testing.assert_allclose(Lorenz63(dt=0.001).advance([1, 2, 20], 0, 0.5), exact, atol=1e-7)
