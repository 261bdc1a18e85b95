"""Posterior members that are run, and what smooth models cost."""

import math

import numpy as np
import pytest
import xarray as xr

import enslm
from enslm import Ensemble, Forward, Gaussian, Observations, Problem, solve
from enslm_models import Darcy
from references import Counted, bent, bent_problem, kalman, linear_case, scipy_map


def chi_squared(model, result, y, std):
    return np.array([np.mean(((model(member) - y) / std) ** 2) for member in result.ensemble])


def test_members_follow_a_curved_ridge_and_the_estimate_stays_the_map(rng):
    t = np.linspace(0, 10, 30)

    def model(x):
        return 100 * np.exp((x[0] - x[1]) * t)

    y = model([0.55, 0.35]) + 3 * rng.standard_normal(30)
    problem = Problem(model, Gaussian(np.array([0.5, 0.3]), std=0.3, transform="log"), Observations(y, std=3))
    result, unchecked = solve(problem), solve(problem, check_members=False)
    misfits = chi_squared(model, result, y, 3)
    assert np.quantile(misfits, 0.9) < 2 < np.median(chi_squared(model, unchecked, y, 3))
    assert result.diagnostics["members_chi_squared"] == pytest.approx(np.median(misfits))
    assert result.success and result.diagnostics["estimate"] == "MAP"
    np.testing.assert_array_equal(result.analysis, unchecked.analysis)
    np.testing.assert_allclose(result.predictions, [model(member) for member in result.ensemble])


def test_the_spread_next_to_a_bound_is_the_exact_one(rng):
    y = -0.015 + 0.03 * rng.standard_normal(200)
    background = Gaussian(np.array([0.5]), std=1.7, transform=(0, 1))
    result = solve(Problem(lambda x: np.repeat(x, 200), background, Observations(y, std=0.03)))
    u = np.linspace(-25, 10, 20_001)
    x = 1 / (1 + np.exp(-u))
    cost = 0.5 * (u / 1.7) ** 2 + 100 * (x - y.mean()) ** 2 / 0.03**2
    assert result.spread.item() ** 2 == pytest.approx(np.cov(x, aweights=np.exp(cost.min() - cost)), rel=0.4)


def test_members_of_a_field_are_corrected_and_keep_their_spread(rng):
    H = rng.standard_normal((8, 30)) / 30**0.5

    def model(x):
        return H @ (x + 0.1 * x**2)

    y = model(rng.standard_normal(30))
    problem = Problem(model, Gaussian(np.zeros(30), std=1), Observations(y, std=0.02))
    result, unchecked = solve(problem), solve(problem, check_members=False)
    assert np.median(chi_squared(model, result, y, 0.02)) < 2 < 10 < np.median(chi_squared(model, unchecked, y, 0.02))
    assert result.ensemble.std(axis=0).mean() == pytest.approx(result.spread.mean(), rel=0.1)
    np.testing.assert_allclose(result.predictions, [model(member) for member in result.ensemble])


def test_predictions_hold_what_was_not_observed():
    sites = xr.DataArray(np.zeros(5), {"site": list("abcde")})
    observations = Observations(sites.copy(data=bent(np.full(4, 0.3)))[:3], std=0.1)
    result = solve(Problem(lambda x: sites.copy(data=bent(x)), Gaussian(np.zeros(4), std=0.3), observations))
    assert result.predictions.sizes == {"member": 50, "site": 5}
    np.testing.assert_allclose(result.predictions.sel(site="e"), result.ensemble.sum(axis=1))


def test_a_budget_too_small_for_the_members_says_so():
    result = solve(bent_problem(), max_evaluations=60)
    assert result.success and result.predictions is None
    assert result.diagnostics["members"].startswith("unchecked, since max_evaluations")


def test_members_can_be_asked_for_on_any_route():
    case = linear_case()
    problem = Problem(Forward(lambda x: case.H @ x, jacobian=case.H), case.background, case.observations)
    result = solve(problem, check_members=True)
    assert solve(problem).predictions is None
    np.testing.assert_allclose(result.predictions, result.ensemble @ case.H.T)


@pytest.mark.parametrize("n", [1, 4, 30])
def test_a_linear_black_box_costs_a_run_for_each_unknown_and_four_more(n):
    assert solve(linear_case(n=n).problem).evaluations == n + 4


def test_a_model_that_is_linear_only_near_the_background_is_not_taken_for_linear():
    def model(x):
        return x + np.maximum(x - 1.5, 0) ** 3

    result = solve(Problem(model, Gaussian(np.zeros(1), std=1), Observations([4.0], std=0.05)))
    mean, sd, _ = scipy_map(model, np.zeros(1), np.eye(1), np.array([4.0]), 0.05)
    assert result.success and abs(result.analysis - mean) < 0.2 * sd and result.spread == pytest.approx(sd, rel=0.2)


def test_a_large_ensemble_of_few_unknowns_costs_what_spans_it(rng):
    case = linear_case(n=40, m=20)
    members = rng.multivariate_normal(case.b, case.B, 500)
    result = solve(Problem(case.problem.forward, Ensemble(members), case.observations))
    mean, P = kalman(members.mean(0), np.cov(members.T), case.H, case.y, case.std**2 * np.eye(20))
    assert result.evaluations == 44
    np.testing.assert_allclose(result.analysis, mean, atol=1e-8)
    np.testing.assert_allclose(np.cov(result.ensemble.T), P, atol=1e-8)


@pytest.fixture(scope="module")
def darcy():
    model, rng = Darcy(n=24), np.random.default_rng(0)
    background = Gaussian(model.template, cov=enslm.Matern(std=1.0, length=0.25))
    truth = background.draw(rng)
    observations = Observations(model(truth) + 0.005 * rng.standard_normal(36), std=0.005)
    best = solve(Problem(Darcy(24, adjoint=True), background, observations), tolerance=1e-3)
    return Problem(model, background, observations), truth, best


def test_darcy_stops_by_itself_near_the_map(darcy):
    problem, _, best = darcy
    result = solve(problem)
    assert result.success and result.evaluations <= 300 and result.cost - best.cost < 0.1


def test_darcy_spends_a_small_budget_well(darcy):
    problem, truth, best = darcy
    result = solve(problem, max_evaluations=100)
    assert result.evaluations >= 93 and (result.analysis - truth).std() < 1.1 * (best.analysis - truth).std()


def test_members_sized_for_the_workers_come_in_whole_batches(rng):
    H, sizes = rng.standard_normal((40, 20)) / 4, []
    forward = Forward(lambda x: sizes.append(len(x)) or np.sinh(x @ H.T), batched=True)
    problem = Problem(
        forward, Gaussian(np.zeros(20), std=1), Observations(np.sinh(H @ rng.standard_normal(20)), std=0.1)
    )
    result = solve(problem, members=20)
    assert result.success and max(sizes) == 20 and sum(sizes) > 0.75 * 20 * len(sizes)
    assert result.cost == pytest.approx(solve(problem).cost, abs=0.01)


@pytest.mark.parametrize("options", [{}, {"route": "directions"}, {"route": "regression"}])
def test_start_chooses_the_valley_and_leaves_the_cost(options):
    problem = Problem(lambda x: x**2, Gaussian(np.full(1, 0.2), std=1), Observations([9.0], std=0.1))
    result = solve(problem, start=np.array([-3.5]), **options)
    mean, sd, cost = scipy_map(lambda x: x**2, np.full(1, 0.2), np.eye(1), np.array([9.0]), 0.1, start=np.array([-3.5]))
    assert result.success and abs(result.analysis - mean) < 0.2 * sd and result.cost == pytest.approx(cost, abs=0.02)
    assert result.observations["background"].item() == pytest.approx(0.04)


def test_start_serves_a_model_that_fails_at_the_background():
    problem = Problem(lambda x: [math.log(x[0])], Gaussian(np.zeros(1), std=1), Observations([0.0], std=0.01))
    result = solve(problem, start=np.array([2.0]))
    assert result.success and result.analysis == pytest.approx(1, abs=1e-3) and "innovation_note" in result.diagnostics


def test_a_bad_start_is_refused_before_any_run():
    model = Counted(bent)
    for start, message in [(np.zeros(3), "shape"), (np.full(4, np.nan), "NaN")]:
        with pytest.raises(enslm.InputError, match=message):
            solve(bent_problem(model), start=start)
    assert model.calls == 0
