"""The main job, against closed forms and SciPy."""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse
import xarray as xr
from scipy.sparse.linalg import aslinearoperator

import enslm
from enslm import Ensemble, Forward, Gaussian, Observations, Problem, solve
from enslm_models import Linear
from references import (
    Counted,
    bent,
    bent_problem,
    kalman,
    linear_case,
    lorenz_case,
    random_covariance,
    rms,
    scipy_map,
    two_field_problem,
    two_fields,
)

OPERATORS = {
    "callable": lambda H: lambda x: H @ x,
    "batched": lambda H: Forward(lambda x: x @ H.T, batched=True),
    "linear": lambda H: Forward(lambda x: H @ x, linear=True),
    "jacobian": lambda H: Forward(lambda x: H @ x, jacobian=lambda x: H),
    "sparse": lambda H: Forward(lambda x: H @ x, jacobian=lambda x: scipy.sparse.csr_matrix(H)),
    "operator": lambda H: Forward(lambda x: H @ x, jacobian=aslinearoperator(H)),
    "adjoint": lambda H: Forward(lambda x: H @ x, jvp=lambda x, v: H @ v, vjp=lambda x, w: H.T @ w),
    "model": Linear,
}


@pytest.mark.parametrize("kind", OPERATORS)
@pytest.mark.parametrize(("n", "m"), [(1, 1), (6, 4), (5, 30), (30, 3)])
def test_linear_gaussian_closed_form(kind, n, m):
    case = linear_case(n + m, n, m)
    result = solve(Problem(OPERATORS[kind](case.H), case.background, case.observations))
    assert result.success
    np.testing.assert_allclose(result.analysis, case.mean, atol=1e-6)
    np.testing.assert_allclose(result.spread, case.sd, rtol=1e-6)
    np.testing.assert_allclose(np.cov(result.ensemble.T), case.P.squeeze(), atol=1e-6)
    assert result.cost == pytest.approx(case.cost)


@pytest.mark.parametrize("linear", [False, True])
@pytest.mark.parametrize("size", [5, 80])
def test_fixed_ensemble_is_a_kalman_analysis(linear, size, rng):
    case = linear_case(n=12, m=7, std=2.0)
    members = rng.multivariate_normal(case.b, case.B, size)
    mean, P = kalman(members.mean(0), np.cov(members.T), case.H, case.y, 4 * np.eye(7))
    result = solve(Problem(Forward(lambda x: case.H @ x, linear=linear), Ensemble(members), case.observations))
    assert result.ensemble.shape == members.shape
    np.testing.assert_allclose(result.analysis, mean, atol=1e-6)
    np.testing.assert_allclose(np.cov(result.ensemble.T), P, atol=1e-6)


@pytest.mark.parametrize("form", ["dense", "blocks", "sparse"])
def test_correlated_errors_with_gaps(form, rng):
    case = linear_case(n=5, m=7)
    blocks = [random_covariance(rng, 3), random_covariance(rng, 4)]
    R = scipy.linalg.block_diag(*blocks)
    y = np.where(np.arange(7) == 4, np.nan, case.y)
    seen = ~np.isnan(y)
    cov = {"dense": R, "blocks": blocks, "sparse": scipy.sparse.csr_array(R)}[form]
    for forward in (OPERATORS["callable"](case.H), OPERATORS["adjoint"](case.H)):
        result = solve(Problem(forward, case.background, Observations(y, cov=cov)))
        expected, _ = kalman(case.b, case.B, case.H[seen], y[seen], R[seen][:, seen])
        np.testing.assert_allclose(result.analysis, expected, atol=1e-6)


def test_many_independent_errors_stay_diagonal(rng):
    y = 2 + rng.standard_normal(300_000)
    result = solve(Problem(lambda x: np.full(y.size, x[0]), Gaussian([0.0], std=1), Observations(y, std=1)), members=2)
    assert result.analysis[0] == pytest.approx(y.sum() / (y.size + 1))


@pytest.mark.parametrize("adjoint", [False, True])
def test_lorenz96_4dvar_finds_scipys_map(adjoint):
    case = lorenz_case(0, adjoint)
    result = solve(case.problem)
    assert result.success and rms((result.analysis - case.mean) / case.sd) < 2e-3
    assert result.cost == pytest.approx(case.cost, abs=1e-3)
    np.testing.assert_allclose(result.spread, case.sd, rtol=0.01)
    assert result.evaluations < (20 if adjoint else 350)


def test_dataset_on_two_grids_with_a_mask_and_shuffled_labels():
    def flat(x):
        return np.r_[x[:2].mean(), x[2:5].mean(), np.tanh(x[5:]) * x[:5].mean()]

    b, B = np.array([1, 3, 4, 5, 6, 0.5, 0.7]), np.diag([0.25] * 5 + [0.04] * 2)
    mean, _, _ = scipy_map(flat, b, B, np.array([1.7, 5.5, 1.5, 2.0]), np.array([0.2, 0.2, 0.1, 0.1]))
    result = solve(two_field_problem())
    np.testing.assert_allclose(np.r_[result.analysis.sst.to_series().dropna(), result.analysis.flux], mean, atol=1e-3)
    for state in (result.analysis, result.spread, result.ensemble.isel(member=0)):
        xr.testing.assert_identical(state.isnull(), two_fields().isnull())
        assert state.sst.attrs == {"units": "K"} and state.attrs == {"title": "two grids"}
    assert result.ensemble.sst.dims == ("member", "lat", "lon")


@pytest.mark.parametrize(("state_scale", "data_scale"), [(1e9, 1), (1, 1e9), (1e-9, 1e9)])
def test_units_do_not_matter(state_scale, data_scale):
    plain, scaled = solve(two_field_problem()), solve(two_field_problem(state_scale, data_scale))
    np.testing.assert_allclose(scaled.analysis.flux / state_scale, plain.analysis.flux, rtol=1e-7)
    np.testing.assert_allclose(scaled.spread.sst, plain.spread.sst, rtol=1e-6)
    assert scaled.evaluations == plain.evaluations


@pytest.mark.parametrize("kind", ["jacobian", "adjoint", "callable"])
@pytest.mark.parametrize("indexed", [True, False])
def test_predictions_are_matched_by_label(kind, indexed):
    case = linear_case()
    names = np.array(list("abcd"))

    def label(values, order):
        return xr.DataArray(values[order], dims="site", coords={"site" if indexed else "name": ("site", names[order])})

    H = case.H
    options = {"jacobian": {"jacobian": H}, "adjoint": {"jvp": lambda x, v: H @ v, "vjp": lambda x, w: H.T @ w.values}}
    forward = Forward(lambda x: label(H @ x, np.arange(4)), **options.get(kind, {}))
    order = np.array([3, 0, 2])
    result = solve(Problem(forward, case.background, Observations(label(case.y, order), std=0.3)))
    expected, _ = kalman(case.b, case.B, H[order], case.y[order], 0.09 * np.eye(3))
    np.testing.assert_allclose(result.analysis, expected, atol=1e-6)


def test_same_seed_same_result_and_inputs_untouched(rng):
    members, y = rng.standard_normal((8, 4)), bent(np.full(4, 0.2))
    kept = members.copy(), y.copy()

    def vandal(x):
        output = bent(x)
        x[:] = 0
        return output

    first, second = (solve(Problem(f, Ensemble(members), Observations(y, std=0.1)), members=12) for f in (bent, vandal))
    np.testing.assert_array_equal(first.ensemble, second.ensemble)
    np.testing.assert_array_equal(members, kept[0])
    np.testing.assert_array_equal(y, kept[1])


@pytest.mark.parametrize("budget", [1, 2, 5, 6, 7, 12])
def test_budget_is_a_hard_limit(budget):
    forward = Counted(bent)
    result = solve(bent_problem(forward), max_evaluations=budget)
    assert forward.calls == result.evaluations <= budget
    assert result.status is enslm.Status.MAX_EVALUATIONS and not result.success
    assert np.isfinite(result.spread).all()


@pytest.mark.parametrize("rounding", [np.float32, lambda y: np.array([float(f"{v:.5g}") for v in y])])
def test_rounded_output_gets_a_wider_difference_step(rounding):
    clean, rounded = solve(bent_problem()), solve(bent_problem(lambda x: rounding(bent(x))))
    assert rounded.success and np.abs((rounded.analysis - clean.analysis) / clean.spread).max() < 0.05


def test_wrong_derivatives_are_no_success():
    case = linear_case()
    result = solve(Problem(Forward(lambda x: case.H @ x, jacobian=-case.H), case.background, case.observations))
    assert result.status is enslm.Status.STALLED and "check_adjoint" in result.message


def test_no_progress_bar_in_logs(capfd):
    solve(bent_problem())
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("rounded", [[0], [0, 1]])
def test_single_precision_hidden_inside_the_model(rounded):
    def celsius(x):
        kelvin = x + 290
        kelvin[rounded] = kelvin[rounded].astype("f4")
        return kelvin - 273.15

    result = solve(Problem(celsius, Gaussian(np.zeros(2), std=1), Observations([18.85, 18.85], std=1)))
    assert result.success
    np.testing.assert_allclose([result.analysis, result.spread**2], [[1, 1], [0.5, 0.5]], atol=0.01)


@pytest.mark.parametrize("std", [300, 1e4])
def test_a_vague_prior_on_a_steep_model(std):
    result = solve(Problem(np.exp, Gaussian(np.zeros(1), std=std), Observations([2.0], std=0.1)))
    assert result.success and (result.analysis[0], result.spread[0]) == pytest.approx((np.log(2), 0.05), rel=0.02)


def test_pandas_labels_are_labels():
    observations = Observations(pd.Series({"c": 3.0, "b": 2, "a": 1}), std=pd.Series({"a": 1e-3, "b": 1e-3, "c": 1}))
    for label in (lambda x: pd.Series(x, list("abc")), lambda x: xr.DataArray(x, {"site": list("abc")})):
        np.testing.assert_allclose(
            solve(Problem(label, Gaussian(np.zeros(3), std=1), observations)).analysis, [1, 2, 1.5], rtol=1e-5
        )
