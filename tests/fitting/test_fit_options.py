"""Every option of a fit is used, or draws a warning."""

import numpy as np
import pytest

from enslm import EnslmWarning, Status, least_squares, levenberg_marquardt

pytestmark = pytest.mark.filterwarnings("error::enslm.EnslmWarning")

T = np.linspace(0, 1, 30)
A = np.vander(T, 3)
Y = A @ [1.0, 2.0, 3.0] + 0.1 * np.random.default_rng(0).standard_normal(30)
BEST, (SQUARES,), *_ = np.linalg.lstsq(A, Y)


def line(x):
    return A @ x - Y


def noisy_line(x, rng):
    return line(x) + 0.02 * rng.standard_normal(30)


def standard_errors_off(fit):
    return np.linalg.norm(A @ (fit.x - BEST)) / np.sqrt(SQUARES / 27)


@pytest.mark.parametrize("jac", [None, lambda x: A])
def test_a_noisy_fit_stops_at_its_tolerance(jac):
    runs = {}
    for tolerance in (0.5, 0.1):
        fits = [least_squares(noisy_line, [1, 1, 1], jac, noisy=True, seed=k, tolerance=tolerance) for k in range(8)]
        assert all(fit.status is Status.CONVERGED for fit in fits)
        assert np.sqrt(np.mean([standard_errors_off(fit) ** 2 for fit in fits])) < 1.2 * tolerance
        runs[tolerance] = np.mean([fit.evaluations for fit in fits])
    default = least_squares(noisy_line, [1, 1, 1], jac, noisy=True)
    assert default.status is Status.NOISE_FLOOR and "tolerance" not in default.message
    assert runs[0.5] < runs[0.1] < default.evaluations / 2


def test_a_tolerance_beyond_the_budget_is_reported():
    default, strict = (least_squares(noisy_line, [1, 1, 1], noisy=True, tolerance=t) for t in (None, 1e-4))
    assert strict.status is Status.NOISE_FLOOR and "before the tolerance was met" in strict.message
    np.testing.assert_array_equal(strict.x, default.x)


def test_noise_alone_does_not_meet_a_tolerance():
    for seed in range(5):
        fit = least_squares(
            lambda x, rng: Y + 0.02 * rng.standard_normal(30), [1, 1], None, None, True, 150, seed, tolerance=0.5
        )
        assert fit.status is not Status.CONVERGED


@pytest.mark.parametrize("noisy", [False, True])
def test_growth_needs_data(noisy):
    with pytest.warns(EnslmWarning, match="growth has no effect") as caught:
        fit = least_squares(noisy_line if noisy else line, [1, 1, 1], noisy=noisy, growth="paper")
    assert caught[0].filename == __file__ and standard_errors_off(fit) < 0.2


def test_gradient_index_needs_eps_d():
    def custom(**options):
        return levenberg_marquardt(
            lambda x, mu, rng: (line(x), A),
            lambda x, trial, mu, rng: (line(x) @ line(x) / 2, line(trial) @ line(trial) / 2),
            [1, 1, 1],
            **options,
        )

    with pytest.warns(EnslmWarning, match="gradient_index has no effect") as caught:
        assert least_squares(line, [1, 1, 1], gradient_index=1).success
        assert custom(gradient_index=1, eps_p=1.0).status is Status.RESIDUAL
    assert [warning.filename for warning in caught] == [__file__] * 2
    assert least_squares(line, [1, 1, 1], gradient_index=1, eps_d=1e-2).status is Status.GRADIENT
    assert custom(gradient_index=1).status is Status.GRADIENT


def test_rows_come_without_a_generator():
    def residual(x, rows, rng=None):
        return rows[0] @ x - rows[1]

    with pytest.warns(EnslmWarning, match="given no rng"):
        assert standard_errors_off(least_squares(residual, [1, 1, 1], data=(A, Y))) < 0.1
    own = np.random.default_rng(0)
    assert least_squares(residual, [1, 1, 1], data=(A, Y), args=(own,), growth="paper").success
    assert least_squares(residual, [1, 1, 1], data=(A, Y), kwargs={"rng": own}).success
