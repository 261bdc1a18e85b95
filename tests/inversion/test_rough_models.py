"""Simulators with jumps, ripple, rounding and noise, given to solve with no flag."""

import tracemalloc

import numpy as np
import pytest
import xarray as xr

import enslm
from enslm import Gaussian, Observations, Problem, Status, solve
from references import Counted, bent, bent_problem, flaky, kalman, linear_case, ring, rms


def switching(seed, n=5, m=60):
    """A curved model with five switches that each shift every output, and a truth from the prior."""
    rng = np.random.default_rng(seed)
    A, B, W = 10 * rng.standard_normal((m, n)), 2 * rng.standard_normal((m, 5)), 3 * rng.standard_normal((5, n))

    def model(x):
        return A @ (x + 0.05 * x**2) + B @ (W @ x % 1 - 0.5)

    truth = rng.standard_normal(n)
    observations = Observations(model(truth) + rng.standard_normal(m), std=1)
    return Problem(Counted(model), Gaussian(np.zeros(n), std=1), observations), truth


def test_twins_with_switches_are_calibrated_and_beat_esmda():
    twins = [switching(seed) for seed in range(10)]
    ours, theirs = ([solve(p, method, max_evaluations=202) for p, _ in twins] for method in ("slm", "esmda"))
    errors, their_errors = (np.array([r.analysis - truth for r, (_, truth) in zip(rs, twins)]) for rs in (ours, theirs))
    scores = np.abs(errors / [r.spread for r in ours])
    assert all(r.diagnostics["route"] == "regression" for r in ours)
    # A centre on the wrong side of a switch gives way to a run that fits the 60 observations.
    substitutes = [r for r in ours if r.diagnostics["estimate"] != "posterior centre"]
    assert len(substitutes) < 5 and all(
        r.diagnostics["estimate"][:8] == "best run" and r.cost < 45 for r in substitutes
    )
    assert sum(r.success for r in ours) >= 9 and scores[[r.success for r in ours]].max() < 4
    assert 0.8 <= np.mean(scores < 1.645) <= 0.98 and rms(errors) < rms(their_errors)


ROUGHNESS = {
    "rounded outputs": lambda x, rng: bent(x).round(2),
    "a rounded input": lambda x, rng: bent(np.r_[x[:3], x[3].round(2)]),
    "a slightly rounded input": lambda x, rng: bent(np.r_[x[:3], x[3].round(5)]),
    "half precision": lambda x, rng: bent(x).astype("f2"),
    "ripple": lambda x, rng: bent(x) + 0.005 * np.sin(200 * x.sum() + np.arange(5)),
    "undeclared noise": lambda x, rng: bent(x) + 0.005 * rng.standard_normal(5),
}


@pytest.fixture(scope="module")
def exact():
    """The mean and the standard deviation of the clean problem's posterior, by importance sampling."""
    clean, rng = solve(bent_problem(), check_members=False), np.random.default_rng(0)
    proposal = 3 * np.cov(clean.ensemble.T)
    x = rng.multivariate_normal(clean.analysis, proposal, 200_000)
    a, b, c, d = x.T
    outputs = np.c_[a + 0.2 * b**2, np.sin(b) + c, c + 0.3 * a * d, np.exp(0.3 * d), x.sum(axis=1)]
    cost = np.sum((x - 0.1) ** 2, axis=1) + np.sum((outputs - bent_problem().observations.values) ** 2, axis=1) / 0.01
    offsets = x - clean.analysis
    weights = np.exp((np.sum(offsets @ np.linalg.inv(proposal) * offsets, axis=1) - cost) / 2)
    mean = np.average(x, 0, weights)
    return mean, np.sqrt(np.average((x - mean) ** 2, 0, weights))


@pytest.mark.parametrize("kind", ROUGHNESS)
def test_slight_roughness_of_any_kind_leaves_the_posterior(kind, exact):
    result, (mean, sd) = solve(bent_problem(ROUGHNESS[kind]), max_evaluations=200), exact
    assert result.success and 0 < result.diagnostics["roughness"] < 0.2
    assert np.abs((result.analysis - mean) / sd).max() < 0.3
    np.testing.assert_allclose(result.spread, sd, rtol=0.2)


def test_ripple_is_no_information(rng):
    a, W = 10 * rng.standard_normal(100), 30 * rng.standard_normal((100, 2))
    observations = Observations(0.5 * a + rng.standard_normal(100), std=1)
    result = solve(Problem(lambda x: a * x.sum() + 0.05 * np.sin(W @ x), Gaussian(np.zeros(2), std=1), observations))
    assert result.success and result.spread == pytest.approx([0.5**0.5] * 2, rel=0.15)


def test_an_input_that_is_read_as_a_whole_number_is_still_estimated():
    background = Gaussian(np.array([1.0, 5.0]), std=np.array([1.0, 3.0]))
    result = solve(Problem(lambda x: [x[0], x[0] + x[1].round()], background, Observations([2.0, 11.0], std=0.1)))
    assert result.success and result.analysis == pytest.approx([2, 9], abs=0.5)


def test_noisy_on_a_model_that_repeats_itself_is_no_false_success():
    problem, truth = switching(0)
    with pytest.warns(enslm.EnslmWarning, match="repeated runs of the model agree"):
        result = solve(problem, noisy=True, max_evaluations=300)
    assert result.diagnostics["model_noise"] == 0 and np.abs((result.analysis - truth) / result.spread).max() < 4


def test_a_jump_that_the_survey_misses_is_found_on_the_way(rng):
    A = 30 * rng.standard_normal((40, 3))

    def model(x):
        far = x[0] > 2  # no run of the survey gets this far
        return A @ (x + 0.02 * x**2) + far * 4 * np.sign(np.sin(60 * A @ x / 30))

    truth = np.array([2.8, 0.3, -0.2])
    result = solve(Problem(model, Gaussian(np.zeros(3), std=1), Observations(model(truth), std=1)), max_evaluations=400)
    assert result.diagnostics["route"] == "regression" and np.abs((result.analysis - truth) / result.spread).max() < 3


@pytest.mark.parametrize("budget", [3, 11, 20, 40, 100, 151, 170])
def test_any_budget_is_kept_and_used(budget):
    problem, _ = switching(1)
    result = solve(problem, max_evaluations=budget)
    assert budget - 8 <= result.evaluations == problem.forward.fn.calls <= budget
    assert np.isfinite(result.spread).all() and (budget > 40 or result.status is Status.MAX_EVALUATIONS)
    assert (result.predictions is None) == result.diagnostics["members"].startswith("unchecked")


def test_failed_runs_are_left_out_of_the_regression():
    problem, truth = switching(2)
    failing = Problem(flaky(problem.forward.fn, share=0.2), problem.background, problem.observations)
    result = solve(failing, max_evaluations=330)
    assert result.success and result.failures > 30 and np.abs((result.analysis - truth) / result.spread).max() < 4


def test_a_larger_budget_goes_on_from_a_checkpoint(tmp_path, recwarn):
    problem, _ = switching(3)
    solve(problem, max_evaluations=75, checkpoint=tmp_path / "c")
    extended = solve(problem, max_evaluations=200, checkpoint=tmp_path / "c")
    assert problem.forward.fn.calls == extended.evaluations + 1  # the short run's centre
    np.testing.assert_array_equal(extended.ensemble, solve(problem, max_evaluations=200).ensemble)
    assert not [warning for warning in recwarn if "repeated" in str(warning.message)]


BACKGROUNDS = {
    "matern": lambda known, members: known,
    "ensemble": lambda known, members: enslm.Ensemble(members, localization=None),
    "localised": lambda known, members: enslm.Ensemble(members, localization=12),
    "sampler": lambda known, members: known.sampler(),
}


@pytest.mark.parametrize("kind", BACKGROUNDS)
@pytest.mark.parametrize(("grain", "route"), [(0.1, "directions"), (0.4, "regression")])
def test_a_rough_model_of_a_field_with_every_background(kind, grain, route, rng):
    members, truth, _ = ring(90, 40, rng, length=10)
    background = BACKGROUNDS[kind](Gaussian(0 * truth, enslm.Matern(1, 10)), members)
    y = truth[::9] + 0.3 * rng.standard_normal(10)
    smooth, rough = (
        solve(Problem(model, background, Observations(y, std=0.3)), max_evaluations=330)
        for model in (lambda x: x.values[::9], lambda x: grain * (x.values[::9] / grain).round())
    )
    assert rough.success and rough.diagnostics["route"] == ("regression" if kind == "ensemble" else route)
    assert rms((rough.analysis - smooth.analysis) / smooth.spread) < 0.2
    assert rms(rough.spread) == pytest.approx(rms(smooth.spread), rel=0.1)


def test_many_observations_need_no_square_matrix(rng):
    H, truth = rng.standard_normal((8000, 3)) / 10, np.array([0.5, -1, 0.2])
    y = H @ truth + rng.standard_normal(8000)
    tracemalloc.start()
    result = solve(Problem(lambda x: (H @ x).round(2), Gaussian(np.zeros(3), std=1), Observations(y, std=1)), members=8)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    covariance = np.linalg.inv(np.eye(3) + H.T @ H)
    assert result.diagnostics["route"] == "regression" and peak < 0.5 * 8 * 8000**2
    assert np.abs((result.analysis - covariance @ H.T @ y) / np.sqrt(covariance.diagonal())).max() < 0.2


def test_the_route_can_be_named_for_a_smooth_model():
    case = linear_case()
    result = solve(case.problem, route="regression")
    mean, _ = kalman(case.b, case.B, case.H, case.y, case.std**2 * np.eye(4))
    assert result.success and np.abs((result.analysis - mean) / case.sd).max() < 0.1


@pytest.mark.parametrize("roughen", [lambda y: y, lambda y: y.round(2)])
def test_parameters_without_effect_are_named(roughen):
    mean = xr.Dataset({"used": 0.0, "unused": 0.0, "rates": ("well", [0.0, 0])}, {"well": ["a", "b"]})

    def model(state):
        used, rate = state.used.item(), state.rates[0].item()
        return roughen(np.array([np.sinh(used), rate, used + rate]))

    result = solve(Problem(model, Gaussian(mean, std=1), Observations([0.3, 0.5, 0.8], std=0.1)))
    assert result.diagnostics["no_effect"] == ["unused", "rates[b]"] and "unused, rates[b]" in result.message
