"""Robust errors, against the Gaussian answer with the outliers taken out by hand."""

import numpy as np
import pytest
import scipy.optimize

import enslm
from enslm import Ensemble, EnslmWarning, Forward, Gaussian, InputError, Observations, PointOperator, Problem, solve
from enslm.observations.robust import RobustErrors
from enslm_models import Lorenz96
from references import gaspari_cohn, kalman, ring

BAD = [3, 11, 12, 30]


def regression_case(std=0.01, sizes=(15, -40, 1e3, 1e7)):
    """The background is hundreds of errors from the data. Only the largest outlier is beyond its range."""
    rng = np.random.default_rng(1)
    H, truth = rng.standard_normal((40, 5)), rng.standard_normal(5)
    y = H @ truth + std * rng.standard_normal(40).clip(-2, 2)
    good = np.delete(np.arange(40), BAD)
    mean, covariance = kalman(np.zeros(5), np.eye(5), H[good], y[good], std**2 * np.eye(36))
    y[BAD] += std * np.array(sizes)
    return H, Observations(y, std=std, robust=True), mean, np.sqrt(covariance.diagonal())


def assert_found(result, bad=BAD):
    weight = result.observations.weight.values
    assert result.success and weight[bad].max() < 0.02 and np.delete(weight, bad).min() > 0.3
    assert result.diagnostics["outliers"] == len(bad)


@pytest.mark.parametrize("route", ["differences", "directions", "jacobian", "adjoint", "regression"])
def test_each_route_ignores_outliers(route):
    H, observations, mean, spread = regression_case()
    forward = Forward(lambda x: H @ x, jacobian=H if route in ("jacobian", "adjoint") else None)
    result = solve(Problem(forward, Gaussian(np.zeros(5), std=1), observations), route=route)
    assert_found(result)
    assert np.abs((result.analysis - mean) / spread).max() < 0.25
    np.testing.assert_allclose(result.spread, spread, rtol=0.15)
    assert result.diagnostics["p_value"] > 0.01


def test_a_linear_model_needs_no_more_runs():
    H, observations, *_ = regression_case()
    plain = Observations(H @ np.ones(5), std=0.01)
    runs = [solve(Problem(lambda x: H @ x, Gaussian(np.zeros(5), std=1), y)).evaluations for y in (observations, plain)]
    assert runs[0] <= runs[1] + 1


def test_a_noisy_model():
    H, observations, mean, spread = regression_case(std=0.1, sizes=(15, -40, 100, 1e3))
    forward = Forward(lambda x, rng: H @ x + 0.03 * rng.standard_normal(40))
    result = solve(Problem(forward, Gaussian(np.zeros(5), std=1), observations), noisy=True)
    assert_found(result)
    assert result.diagnostics["route"] == "noisy" and np.abs((result.analysis - mean) / spread).max() < 0.5


@pytest.mark.parametrize("options", [{}, {"members": 16}, {"route": "regression"}])
def test_a_curved_model_and_its_members(options):
    t, rng = np.linspace(0, 4, 40), np.random.default_rng(2)

    def decay(x):
        return np.exp(x[0] - np.exp(x[1]) * t) + x[2]

    y = decay([1.0, 0.5, -0.7]) + 0.02 * rng.standard_normal(40).clip(-2, 2)
    best = scipy.optimize.least_squares(lambda x: np.append(np.delete(decay(x) - y, BAD) / 0.02, x), np.zeros(3))
    spread = np.sqrt(np.linalg.inv(best.jac.T @ best.jac).diagonal())
    y[BAD] += [0.5, 1, -2, 300]
    result = solve(Problem(decay, Gaussian(np.zeros(3), std=1), Observations(y, std=0.02, robust=True)), **options)
    assert_found(result)
    assert np.abs((result.analysis - best.x) / spread).max() < 0.3
    assert result.diagnostics["members_chi_squared"] < 1.5


@pytest.mark.parametrize("size", [3, 80])
@pytest.mark.parametrize("derivatives", [{}, {"jacobian": lambda x: np.diag(np.exp(x))}])
def test_a_value_that_only_the_linearised_model_cannot_reach_is_no_outlier(size, derivatives):
    truth = np.append([2.3, 2.0], np.linspace(-1, 0.5, size))
    y = np.exp(truth)
    y[-1] = 500
    observations = Observations(y, std=0.02, robust=True)
    result = solve(Problem(Forward(np.exp, **derivatives), Gaussian(0 * truth, std=1), observations))
    assert_found(result, [-1])
    np.testing.assert_allclose(result.analysis[:-1], truth[:-1], atol=0.02)


def test_an_outlier_that_a_localised_field_could_bend_to(rng):
    members, truth, chords = ring(60, 20, rng)
    y = truth[::3] + 0.01 * rng.standard_normal(20)
    good = np.delete(np.arange(20), 7)
    B = np.cov(members.values.T) * gaspari_cohn(chords / 4)
    mean, _ = kalman(members.values.mean(0), B, np.eye(60)[::3][good], y.values[good], 1e-4 * np.eye(19))
    y[7] += 20
    observations = Observations(y, std=0.01, robust=True)
    result = solve(Problem(PointOperator(truth, y.coords), Ensemble(members, localization=4), observations))
    assert_found(result, [7])
    np.testing.assert_allclose(result.analysis, mean, atol=1e-3)


@pytest.mark.parametrize("pool", [True, False])
def test_an_unknown_covariance(pool):
    H, observations, mean, spread = regression_case()
    result = solve(Problem(lambda x: H @ x, Gaussian(np.zeros(5), std=1).sampler(pool=pool), observations))
    assert_found(result)
    assert np.abs((result.analysis - mean) / spread).max() < 0.25


def test_clean_data_lose_next_to_nothing():
    samples = np.random.default_rng(0).standard_normal((2000, 50))
    means, errors = samples.mean(axis=1), RobustErrors()
    estimates = means
    for _ in range(5):
        estimates = np.array([np.average(y, weights=errors.shares(y - x)) for x, y in zip(estimates, samples)])
    assert np.mean(means**2) / np.mean(estimates**2) > 0.97


def test_the_weights_give_the_gradient_of_the_cost():
    errors, misfit = RobustErrors(), np.array([0.1, -0.3, 0.2, 0.4, 2.0, -3.0, 8.0])
    np.testing.assert_allclose(scipy.optimize.approx_fprime(misfit, errors.cost), errors.shares(misfit) * misfit, 1e-4)


def test_errors_that_are_all_too_small_are_no_outliers():
    y = np.random.default_rng(0).standard_normal(200)
    problem = Problem(lambda x: np.full(200, x[0]), Gaussian([0.0], std=1), Observations(y, std=0.05, robust=True))
    with pytest.warns(EnslmWarning, match="cannot explain"):
        result = solve(problem)
    assert result.analysis[0] == pytest.approx(y.mean(), abs=0.03)


@pytest.mark.parametrize("model_error", [None, 0.01])
@pytest.mark.parametrize("call", [enslm.smooth, enslm.cycle])
def test_in_time(call, model_error):
    model = Lorenz96(12)
    background, clean, truth = enslm.twin(model, 0.05 * np.arange(1, 11), 0.3)
    y = clean.values.copy()
    y.values.flat[5::17] += 6

    def error(observations):
        result = call(model, background, observations, members=30, model_error=model_error)
        return float(np.sqrt(((result.analysis - truth) ** 2).mean()))

    assert error(Observations(y, std=0.3, robust=True)) < 1.25 * error(clean)


def test_weights_are_stored_and_a_checkpoint_knows_the_errors(tmp_path):
    H, observations, *_ = regression_case()
    background = Gaussian(np.zeros(5), std=1)
    solve(Problem(lambda x: H @ x, background, observations), checkpoint=tmp_path / "c").to_netcdf(tmp_path / "r.nc")
    assert_found(enslm.open_result(tmp_path / "r.nc"))
    with pytest.raises(InputError, match="robust"):
        solve(
            Problem(lambda x: H @ x, background, Observations(observations.values, std=0.01)), checkpoint=tmp_path / "c"
        )


def test_a_baseline_says_that_it_is_not_robust():
    observations = Observations([0.1, 0.2], std=1, robust=True)
    with pytest.warns(EnslmWarning, match="robust has no effect"):
        solve(Problem(lambda x: x, Gaussian(np.zeros(2), std=1), observations), "etkf")
    with pytest.raises(InputError, match="True or False"):
        Observations([1.0], std=1, robust="huber")
