"""Localised ensembles, against a dense Schur product."""

import numpy as np
import pytest

import enslm
from enslm import Ensemble, Observations, PointOperator, Problem, solve
from references import gaspari_cohn, kalman, random_covariance, ring, rms


@pytest.mark.parametrize("correlated", [False, True])
def test_points_between_cells_with_masked_and_constant_cells(correlated, rng):
    members, truth, chords = ring(300, 12, rng)
    members[:, 10], members[3, 50] = 1.0, np.nan
    background = Ensemble(members, localization=8, inflation=1.1)
    at = np.r_[rng.uniform(52, 300, 150), 10]
    operator, y = PointOperator(background.mean, {"x": at}), np.interp(at, truth.x, truth, period=300)
    R = 0.05 * (random_covariance(rng, 151) if correlated else np.eye(151))
    result = solve(Problem(operator, background, Observations(y, cov=R)))

    sea = np.arange(300) != 50
    B = (1.21 * np.cov(members.values.T) * gaspari_cohn(chords / 8))[sea][:, sea]
    H = np.array([np.interp(at, truth.x, unit, period=300) for unit in np.eye(300)]).T[:, sea]
    mean, P = kalman(members.values.mean(0)[sea], B, H, y, R)
    assert result.success and np.isnan(result.analysis[50]) and result.analysis[10] == 1
    np.testing.assert_allclose(result.analysis[sea], mean, atol=1e-8)
    np.testing.assert_allclose(result.spread[sea], np.sqrt(P.diagonal()), atol=1e-7)
    assert rms(result.ensemble.std("member", ddof=1)) == pytest.approx(rms(result.spread), rel=0.25)
    assert result.diagnostics["degrees_of_freedom"] == pytest.approx(np.trace(H @ P @ H.T @ np.linalg.inv(R)))


@pytest.mark.parametrize(
    ("n", "labelled", "route"), [(40, True, "directions"), (300, True, "local"), (300, False, "directions")]
)
def test_black_box_models(n, labelled, route, rng):
    members, truth, chords = ring(n, 12, rng)
    y = truth[::3] + 0.3 * rng.standard_normal(truth[::3].size)
    observations = Observations(y if labelled else y.values, std=0.3)
    result = solve(Problem(lambda x: x[::3], Ensemble(members, localization=6), observations))
    B = np.cov(members.values.T) * gaspari_cohn(chords / 6)
    mean, _ = kalman(members.values.mean(0), B, np.eye(n)[::3], y.values, 0.09 * np.eye(y.size))
    assert result.success and result.diagnostics["route"] == route
    np.testing.assert_allclose(result.analysis, mean, atol=0.01)
    assert route != "local" or result.evaluations < 60


def test_a_large_state_without_observation_positions_uses_modulation(rng):
    members, truth, chords = ring(2600, 6, rng, length=100)
    H = np.eye(2600)[::200]
    forward = enslm.Forward(lambda x: H @ x.values, linear=True, jacobian=H)
    result = solve(Problem(forward, Ensemble(members, localization=300), Observations(H @ truth.values, std=0.3)))
    B = np.cov(members.values.T) * gaspari_cohn(chords / 300)
    np.testing.assert_allclose(
        result.analysis, kalman(members.values.mean(0), B, H, H @ truth.values, 0.09 * np.eye(13))[0], atol=0.05
    )


def test_auto_is_near_the_best_width_and_reports_it(rng):
    members, truth, _ = ring(600, 15, rng)
    y = truth[::2] + 0.3 * rng.standard_normal(300)

    def run(width):
        return solve(
            Problem(PointOperator(truth, y.coords), Ensemble(members, localization=width), Observations(y, std=0.3))
        )

    auto = run("auto")
    assert 2 < auto.diagnostics["localization"] < 30
    assert rms(auto.analysis - truth) < 1.05 * min(rms(run(width).analysis - truth) for width in (2, 4, 8, 16, 32))
    with pytest.warns(enslm.EnslmWarning, match="cannot explain the data"):
        assert rms(run(None).analysis - truth) > 2 * rms(auto.analysis - truth)


def test_the_draws_of_a_large_sampler_can_be_localised_as_an_ensemble(rng):
    _, truth, _ = ring(1200, 2, rng)
    known = enslm.Gaussian(0 * truth, enslm.Matern(1, 3.0))
    y = truth[::5] + 0.3 * rng.standard_normal(240)
    operator, observations = PointOperator(truth, y.coords), Observations(y, std=0.3)
    exact = solve(Problem(operator, known, observations))
    sampled = solve(Problem(operator, known.sampler(), observations), route="local")
    assert sampled.diagnostics["covariance"] == "ensemble of 500 draws" and sampled.diagnostics["localization"] > 0
    assert rms((sampled.analysis - exact.analysis) / exact.spread) < 0.25
