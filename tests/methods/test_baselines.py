"""The baselines, against linear-Gaussian theory and their textbook formulas."""

import tracemalloc

import numpy as np
import pytest

import enslm
from enslm import Ensemble, Forward, Gaussian, Observations, Problem, solve
from enslm.core.runs import stream
from references import bent, bent_problem, gaspari_cohn, kalman, linear_case, ring, rms

BASELINES = ["eki", "teki", "adaptive-eki", "esmda", "lm-enrml", "etkf"]


def in_units(case, mixed):
    x, y = (np.array([1e9, 1, 1e-9, 1, 1e3, 1]), np.array([1, 1e-8, 1e8, 1])) if mixed else (np.ones(6), np.ones(4))
    forward = Forward(lambda states: (states / x) @ case.H.T * y, batched=True)
    return Problem(
        forward, Gaussian(case.b * x, case.B * np.outer(x, x)), Observations(case.y * y, std=case.std * y)
    ), x


@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.parametrize("method", ["adaptive-eki", "esmda", "lm-enrml", "etkf", "teki"])
def test_large_ensembles_give_the_posterior(method, mixed):
    case = linear_case()
    problem, units = in_units(case, mixed)
    result = solve(problem, method, members=8000)
    assert result.success and np.abs((result.analysis / units - case.mean) / case.sd).max() < 0.06
    assert result.cost == pytest.approx(case.cost, abs=0.01)
    if method != "teki":
        np.testing.assert_allclose(result.spread / units, case.sd, rtol=0.04)


def test_eki_stays_in_its_first_span_and_slm_does_not():
    case, seen = linear_case(n=30, m=20), []

    def outside(method):
        seen.clear()
        problem = Problem(lambda x: seen.append(x) or np.tanh(case.H @ x), case.background, case.observations)
        step = solve(problem, method, members=8, max_evaluations=60).analysis - case.b
        first = (np.array(seen[1:9]) - case.b).T
        return rms(step - first @ np.linalg.lstsq(first, step, rcond=1e-7)[0]) / rms(step)

    assert outside("eki") < 1e-10 and outside("slm") > 0.1


def perturbations(step, size, count):
    white = stream(0, step, "perturbations").standard_normal((size, count))
    return white - white.mean(axis=0)


def covariances(members, outputs):
    joint = np.cov(np.hstack([members, outputs]).T)
    return joint[:4, :4], joint[:4, 4:], joint[4:, 4:]


def test_esmda_is_the_textbook_update(rng):
    X, y, alphas = rng.standard_normal((9, 4)), bent_problem().observations.values, [6, 3, 2]
    result = solve(Problem(bent, Ensemble(X), Observations(y, std=0.1)), "esmda", alphas=alphas)
    for step, alpha in enumerate(alphas):
        G = np.array([bent(x) for x in X])
        _, cross, among = covariances(X, G)
        noise = 0.1 * np.sqrt(alpha) * perturbations(step, 9, 5)
        X = X + (y + noise - G) @ np.linalg.solve(among + alpha * 0.01 * np.eye(5), cross.T)
    np.testing.assert_allclose(result.ensemble, X, atol=1e-10)


def test_lm_enrml_is_the_textbook_update(rng):
    first, y = 0.5 * rng.standard_normal((9, 4)), bent_problem().observations.values
    problem = Problem(bent, Ensemble(first), Observations(y, std=0.1))
    result, X = solve(problem, "lm-enrml", damping=20.0, max_iterations=2), first
    for damping in (20, 2):
        G = np.array([bent(x) for x in X])
        dX, dG = (X - X.mean(0)) / 8**0.5, (G - G.mean(0)) / 8**0.5 / 0.1
        gradient = ((G - y) / 0.1 - perturbations(0, 9, 5)) @ dG.T + (X - first) @ np.linalg.solve(
            np.cov(first.T), dX.T
        )
        X = X - gradient @ np.linalg.solve((1 + damping) * np.eye(9) + dG @ dG.T, dX)
    np.testing.assert_allclose(result.ensemble, X, atol=1e-10)


def test_letkf_is_a_kalman_analysis_for_each_cell(rng):
    members, truth, chords = ring(30, 8, rng)
    y = truth[::2]
    result = solve(Problem(lambda x: x[::2], Ensemble(members, localization=5), Observations(y, std=0.5)), "etkf")
    for cell in (0, 13):
        taper = gaspari_cohn(chords[cell, ::2] / 5)
        near = taper > 1e-12
        H, R = np.eye(30)[::2][near], np.diag(0.25 / taper[near])
        mean, P = kalman(members.values.mean(0), np.cov(members.values.T), H, y.values[near], R)
        assert (result.analysis[cell], result.spread[cell]) == pytest.approx((mean[cell], P[cell, cell] ** 0.5))


@pytest.mark.parametrize("method", BASELINES)
def test_localisation_helps_every_baseline(method, rng):
    members, truth, _ = ring(300, 15, rng)
    observations = Observations(truth[::2] + 0.2 * rng.standard_normal(150), std=0.2)
    forward = Forward(lambda x: x[:, ::2], batched=True)
    plain, local = (
        solve(Problem(forward, Ensemble(members, localization=w), observations), method, max_evaluations=200)
        for w in (None, "auto")
    )
    assert rms(local.analysis - truth) < 0.4 * rms(plain.analysis - truth)


@pytest.mark.parametrize("method", BASELINES)
def test_no_large_matrix_and_a_hard_budget(method, rng):
    problem = Problem(np.tanh, Gaussian(np.zeros(30_000), std=1), Observations(rng.standard_normal(30_000), std=1))
    tracemalloc.start()
    result = solve(problem, method, members=10, max_evaluations=35)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 60e6 and result.evaluations <= 35
    assert result.cost == pytest.approx(
        0.5 * np.sum(result.analysis**2 + (np.tanh(result.analysis) - problem.observations.values) ** 2)
    )


def test_geometric_schedule():
    alphas = solve(bent_problem(), "esmda", steps=5, alphas="geometric").history.alpha.values
    assert np.sum(1 / alphas) == pytest.approx(1) and alphas[0] > 50
    np.testing.assert_allclose(alphas[1:] / alphas[:-1], alphas[1] / alphas[0])
    with pytest.raises(enslm.InputError, match="sum to 1"):
        solve(bent_problem(), "esmda", alphas=[2, 3])
