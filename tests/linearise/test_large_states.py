"""More unknowns than model runs."""

import tracemalloc

import numpy as np
import pytest

import enslm
from enslm import Forward, Gaussian, Observations, Problem, solve
from enslm.localisation.gaspari_cohn import GaspariCohn
from enslm.localisation.kernels import Kernel
from enslm_models import Darcy
from references import linear_case


@pytest.mark.parametrize("seed", [0, 1])
def test_darcy_reaches_the_map_in_500_runs(seed):
    rng, model = np.random.default_rng(seed), Darcy(26)
    background = Gaussian(model.template, enslm.Matern(1.0, 0.2))
    heads = model(background.draw(rng))
    observations = Observations(heads + 0.004 * rng.standard_normal(36), std=0.004)
    best = solve(Problem(Darcy(26, adjoint=True), background, observations), tolerance=1e-4)
    result = solve(Problem(model, background, observations), max_evaluations=500)
    assert best.success and result.diagnostics["route"] == "directions"
    assert 0 <= result.cost - best.cost < 0.1
    np.testing.assert_allclose(result.spread, best.spread, rtol=0.1)


@pytest.mark.parametrize("linear", [False, True])
def test_directions_sweep_a_linear_problem_to_its_closed_form(linear):
    case = linear_case(n=120, m=15)
    result = solve(
        Problem(Forward(lambda x: case.H @ x, linear=linear), case.background, case.observations), members=20
    )
    assert result.success and result.ensemble.shape == (20, 120)
    np.testing.assert_allclose(result.analysis, case.mean, atol=1e-4)
    np.testing.assert_allclose(result.spread, case.sd, rtol=1e-4)


def test_a_direction_that_the_prior_slights_is_not_missed():
    background = Gaussian(np.zeros(200), enslm.Matern(1, 30, 0.5))
    zigzag = (-1.0) ** np.arange(200)
    B = np.exp(-np.abs(np.subtract.outer(np.arange(200), np.arange(200))) / 30)
    result = solve(Problem(lambda x: x @ zigzag, background, Observations(3.0, std=0.1)), members=20)
    assert result.success
    np.testing.assert_allclose(result.analysis, 3 * B @ zigzag / (zigzag @ B @ zigzag + 0.01), atol=0.01)


def test_adjoint_route_forms_no_matrix(rng):
    n = 20_000
    y = 1.1 * rng.standard_normal(n // 2)
    forward = Forward(lambda x: x[::2], jvp=lambda x, v: v[::2], vjp=lambda x, w: np.stack([w, 0 * w], 1).ravel())
    tracemalloc.start()
    result = solve(Problem(forward, Gaussian(np.zeros(n), std=1), Observations(y, std=0.5)), members=20)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.diagnostics["route"] == "adjoint" and peak < 50e6
    np.testing.assert_allclose(result.analysis[::2], 0.8 * y, atol=1e-4)
    assert result.spread[::2].mean() == pytest.approx(np.sqrt(0.2), rel=0.05)
    assert result.diagnostics["degrees_of_freedom"] == pytest.approx(0.8 * n / 2, rel=0.02)


def test_a_large_ensemble_is_not_copied(rng):
    members, y = 300 + rng.standard_normal((30, 200_000)), 300 + rng.standard_normal(2000)
    tracemalloc.start()
    forward = Forward(lambda x: x[:, ::100], batched=True, linear=True)
    result = solve(Problem(forward, enslm.Ensemble(members), Observations(y, std=1)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    anomalies = (members - members.mean(0)) / np.sqrt(29)
    seen = anomalies[:, ::100]
    weights = np.linalg.solve(np.eye(30) + seen @ seen.T, seen @ (y - members.mean(0)[::100]))
    np.testing.assert_allclose(result.analysis, members.mean(0) + weights @ anomalies, atol=1e-9)
    assert peak < 1.5 * members.nbytes


def test_the_compiled_taper_is_the_plain_one(rng):
    points = rng.random((60_000, 3))
    blocks = [
        Kernel(points[:count], 0.3, GaspariCohn()).between(points[:50], points[50:120]) for count in (200, 60_000)
    ]
    np.testing.assert_allclose(*blocks, atol=1e-14)
