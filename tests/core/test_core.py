"""The loop and its step solvers, against the paper."""

import numpy as np
import pytest

import enslm
from enslm.core.loop import scaled_gradient
from enslm.core.quadratic import MatrixQuadratic
from enslm.core.steps import STEP_SOLVERS
from enslm.inversion.terms import MapQuadratic
from enslm.linearise.jacobians import ColumnJacobian
from references import bent_problem, linear_case


@pytest.mark.parametrize("solver", STEP_SOLVERS)
@pytest.mark.parametrize("structured", [False, True])
def test_steps_meet_the_papers_assumptions(solver, structured, rng):
    for _ in range(100):
        m, n = rng.integers(1, 12, 2)
        J, r = rng.standard_normal((m, n)) * 10 ** rng.uniform(-2, 2, n), rng.standard_normal(m)
        model = MatrixQuadratic(r, J)
        if structured:
            z = rng.standard_normal(n)
            model = MapQuadratic(z, r, ColumnJacobian(J.T, n))
            J, r = np.vstack([np.eye(n), J]), np.r_[z, r]
        mu, g, norm = 10 ** rng.uniform(-4, 3), J.T @ r, np.linalg.norm(J, 2)
        gamma = mu * np.linalg.norm(g)
        s = STEP_SOLVERS[solver](model, gamma)
        decrease = 0.5 * (r @ r - np.sum((r + J @ s) ** 2) - gamma * s @ s)
        assert model.decrease(s, gamma) == pytest.approx(decrease, rel=1e-6)
        assert decrease >= 0.5 * (g @ g) / (norm**2 + gamma) * (1 - 1e-6)
        assert np.linalg.norm(s) <= 2 / mu
        assert abs(s @ (gamma * s + g)) <= 4 * norm**2 / mu**2
        if solver == "exact":
            np.testing.assert_allclose((J.T @ J + gamma * np.eye(n)) @ s, -g, atol=1e-8 * np.abs(g).max())


@pytest.mark.parametrize(("index", "power"), [(-1, 0), (0, 1), (1, 1.5), (2, 1.75)])
def test_scaled_gradient(index, power):
    model = MatrixQuadratic(np.array([3.0, 4.0]), 2 * np.eye(2))
    assert scaled_gradient(model, index) == pytest.approx(10 / 5**power)
    assert scaled_gradient(MatrixQuadratic(np.zeros(2), np.eye(2)), index) == 0


def test_history_follows_algorithm_1():
    options = {"eta1": 0.3, "eta2": 2.0, "lam": 3.0, "mu0": 0.01, "mu_min": 0.01}
    result = enslm.solve(bent_problem(), **options)
    h = result.history
    accepted, mu = h.accepted.values, h.mu.values
    assert result.success and accepted.any() and not accepted.all()
    np.testing.assert_allclose(h.gamma, mu * h.gradient_norm)
    np.testing.assert_array_equal(accepted, (h.rho >= 0.3) & (h.gradient_norm >= 2.0 / mu))
    np.testing.assert_allclose(mu[1:], np.where(accepted, np.maximum(mu / 3, 0.01), 3 * mu)[:-1])
    assert np.isnan(h.fs[h.gradient_norm < 2.0 / mu]).all(), "no run goes to a step that eta2 rejects"
    assert h.evaluations[-1] == result.evaluations


def test_the_papers_stopping_tests():
    assert enslm.solve(bent_problem(), eps_p=3.0).status is enslm.Status.RESIDUAL
    result = enslm.solve(bent_problem(), eps_d=1.0, gradient_index=-1)
    assert result.status is enslm.Status.GRADIENT
    assert result.history.gradient_norm[-1] <= 1 < result.history.gradient_norm[-2]


@pytest.mark.parametrize("solver", STEP_SOLVERS)
def test_every_step_solver_reaches_the_closed_form(solver):
    case = linear_case(std=1.0)
    result = enslm.solve(case.problem, step_solver=solver)
    assert result.success
    assert np.abs((result.analysis - case.mean) / case.sd).max() < 0.01


def test_callback_sees_each_iteration_and_can_stop():
    seen = []
    result = enslm.solve(bent_problem(), callback=lambda row: seen.append(row) or row["iteration"] == 1)
    assert result.status is enslm.Status.CALLBACK and not result.success
    assert [row["cost"] for row in seen] == result.history.cost.values.tolist()
    np.testing.assert_array_equal(seen[-1]["state"], result.analysis)


def test_iteration_limit_is_no_success():
    assert enslm.solve(bent_problem(), max_iterations=1).status is enslm.Status.MAX_ITERATIONS
