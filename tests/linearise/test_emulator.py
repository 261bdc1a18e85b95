"""The regression and the widened errors, against dense linear algebra and known functions."""

import numpy as np
import pytest

from enslm.linearise.emulator import Emulator, Features
from enslm.linearise.statistical import Belief, regression, slopes_across
from enslm.linearise.widening import Residuals, Widening
from references import kalman


def fitted(controls, misfits, **options):
    count = controls.shape[1]
    return Emulator(
        controls, misfits, np.zeros(len(controls), int), Features(np.ones(count), np.arange(count)), **options
    )


def curved(z):
    return np.stack([z[:, 0] + 0.5 * z[:, 1] ** 2, np.sin(z[:, 0]) * z[:, 1]], axis=1)


def test_widening_is_the_inverse_root_of_the_dense_covariance(rng):
    rows = rng.standard_normal((5, 12)) * np.geomspace(0.1, 30, 12)
    scatter = rows.T @ rows / 5
    dense = np.eye(12) + 0.8 * scatter + 0.2 * np.diag(scatter.diagonal())
    widening = Widening([Residuals(rows, 0.2)])
    root = widening(np.eye(12))
    np.testing.assert_allclose(root @ root.T, np.linalg.inv(dense), atol=1e-12)
    assert widening.log_determinant == pytest.approx(np.linalg.slogdet(dense)[1])


def test_a_smooth_function_is_learnt_and_an_idle_control_dropped(rng):
    controls, points = rng.standard_normal((80, 3)), 0.5 * rng.standard_normal((50, 3))
    emulator = fitted(controls, curved(controls))
    np.testing.assert_allclose(emulator(points), curved(points), atol=0.05)
    assert emulator.variances.linear[2] < 1e-2 * emulator.variances.linear[0]


@pytest.mark.parametrize("fine", [None, np.array([[3.0, 1, 0], [1, 2, 0], [0, 0, 1]])])
def test_the_mean_slope_is_that_of_the_values(fine, rng):
    controls, points = rng.standard_normal((40, 3)), rng.standard_normal((7, 3))
    emulator = fitted(controls, curved(controls) + 0.1 * rng.standard_normal((40, 2)), fine=fine)
    differences = [(emulator(points + h) - emulator(points - h)).mean(axis=0) / 2e-4 for h in 1e-4 * np.eye(3)]
    np.testing.assert_allclose(emulator.slope_weights(points) @ emulator.alpha, differences, atol=1e-5)


def test_left_out_residuals_measure_the_noise(rng):
    controls = rng.standard_normal((200, 4))
    misfits = controls @ rng.standard_normal((4, 30)) + 0.3 * rng.standard_normal((200, 30))
    assert fitted(controls, misfits).left_out.std() == pytest.approx(0.3, rel=0.05)


@pytest.mark.parametrize("outputs", [3, 200])
def test_a_linear_model_gives_the_kalman_posterior(outputs, rng):
    controls, H, y = rng.standard_normal((30, 5)), rng.standard_normal((outputs, 5)), rng.standard_normal(outputs)
    emulator, normals = fitted(controls, controls @ H.T - y), rng.standard_normal((20, 5))
    slopes = slopes_across(emulator, Belief.as_wide_as_the_prior(np.zeros(5)), np.r_[normals, -normals], np.arange(30))
    belief = regression(emulator, slopes).belief
    mean, covariance = kalman(np.zeros(5), np.eye(5), H, y, np.eye(outputs))
    np.testing.assert_allclose(belief.mean, mean, atol=1e-4)
    np.testing.assert_allclose(belief.shaped(belief.shaped(np.eye(5))), covariance, atol=1e-4)
