"""A model's own adjoint in `cycle`, `smooth` and `solve`: what it costs, what it gives, and what it works with."""

import numpy as np
import pytest
import xarray as xr
from scipy.optimize import minimize

import enslm
from enslm import EnslmWarning, Forward, Gaussian, Observations, Problem
from enslm.linearise import krylov
from enslm_models import Lorenz96
from references import kalman, rms

pytestmark = pytest.mark.filterwarnings("error::enslm.EnslmWarning")
N = 240


class Counting:
    """Lorenz-96, with a count of the calls of its derivatives."""

    def __init__(self, n):
        self.inner, self.tangents, self.adjoints = Lorenz96(n), 0, 0
        self.advance = self.inner.advance

    def tangent(self, *arguments):
        self.tangents += 1
        return self.inner.tangent(*arguments)

    def adjoint(self, *arguments):
        self.adjoints += 1
        return self.inner.adjoint(*arguments)


def along_x(values, times=None):
    coordinates = {"x": np.arange(np.shape(values)[-1])}
    return xr.DataArray(values, coordinates if times is None else {"time": times, **coordinates})


def one_window(n, error):
    """With the minimum, the adjoint calls that L-BFGS takes to come within 0.05 of it, and the dense posterior."""
    rng, model = np.random.default_rng(0), Lorenz96(n)
    truth = model.advance(8 + rng.standard_normal((1, n)), 0, 20)
    b, y = truth[0] + 0.5 * rng.standard_normal(n), model.advance(truth, 0, 0.2)[0] + error * rng.standard_normal(n)
    costs = []

    def cost(z):
        misfit = (model.advance((b + 0.5 * z)[None], 0, 0.2)[0] - y) / error
        costs.append(0.5 * (z @ z + misfit @ misfit))
        return costs[-1], z + 0.5 * model.adjoint(b + 0.5 * z, misfit / error, 0, 0.2)

    best = minimize(cost, np.zeros(n), jac=True, method="L-BFGS-B", options={"ftol": 1e-14, "gtol": 1e-8})
    M = np.array([model.tangent(b + 0.5 * best.x, e, 0, 0.2) for e in np.eye(n)]).T
    P = np.linalg.inv(4 * np.eye(n) + M.T @ M / error**2)
    inputs = Gaussian(along_x(b), std=0.5), Observations(along_x([y], [0.2]), std=error)
    return inputs, best.fun, 1 + np.argmax(np.array(costs) - best.fun < 0.05**2 / 2), P, M


@pytest.mark.parametrize("error", [1.0, 0.2])
@pytest.mark.parametrize("door", ["cycle", "smooth", "solve"])
def test_the_estimate_takes_at_most_three_times_the_calls_of_lbfgs(door, error):
    (inputs, least, peer, *_), model = one_window(400, error), Counting(400)
    if door == "solve":
        result = enslm.solve(Problem(enslm.Window(model, [0.2]), *inputs), members=2, tolerance=0.05)
    else:
        result = getattr(enslm, door)(
            model, *inputs, members=2, tolerance=0.05, **{"static": 1, "gross_error": None} if door == "cycle" else {}
        )
    cost = float(result.history.cost[0] if door == "cycle" else result.cost)
    assert result.success and cost == pytest.approx(least, abs=0.05**2 / 2) and model.adjoints <= 3 * peer
    assert (result.diagnostics["tangent_calls"], result.diagnostics["adjoint_calls"]) == (
        model.tangents,
        model.adjoints,
    )


@pytest.mark.parametrize("error", [1.0, 0.2])
def test_members_share_their_solves_and_have_the_posteriors_spread(error):
    (inputs, _, peer, P, M), model = one_window(400, error), Counting(400)
    result = enslm.smooth(model, *inputs, members=20)
    assert rms(result.spread[0]) == pytest.approx(np.sqrt(P.diagonal().mean()), rel=0.06)
    assert rms(result.spread[1]) == pytest.approx(np.sqrt((M @ P @ M.T).diagonal().mean()), rel=0.06)
    assert model.adjoints < 3 * peer + 19 * peer / 4  # solved alone, each member would take about the peer's calls


def by_products(H):
    return Forward(lambda x: H @ x, jvp=lambda x, v: H @ v, vjp=lambda x, w: w @ H)


def test_data_that_tell_of_few_modes_give_the_exact_spread_in_few_calls(rng):
    H, y = rng.standard_normal((300, 12)) @ rng.standard_normal((12, 400)) / 50, rng.standard_normal(300)
    result = enslm.solve(Problem(by_products(H), Gaussian(np.zeros(400), std=1), Observations(y, std=1)), members=20)
    mean, P = kalman(np.zeros(400), np.eye(400), H, y, np.eye(300))
    np.testing.assert_allclose(result.analysis, mean, atol=0.005)
    np.testing.assert_allclose(result.spread, np.sqrt(P.diagonal()), rtol=0.01)
    assert result.diagnostics["adjoint_calls"] < 50


@pytest.mark.parametrize("vectors", [3, 40])
def test_a_basis_that_does_not_fit_in_memory_changes_nothing_but_the_cost(vectors, rng, monkeypatch):
    monkeypatch.setattr(krylov, "LONGEST", vectors)
    H = rng.standard_normal((200, 300)) / 6
    y = H @ rng.standard_normal(300) + rng.standard_normal(200)
    result = enslm.solve(Problem(by_products(H), Gaussian(np.zeros(300), std=1), Observations(y, std=1)), members=30)
    mean, P = kalman(np.zeros(300), np.eye(300), H, y, np.eye(200))
    assert result.success and np.linalg.norm(result.analysis - mean) < 0.01
    assert rms(result.spread) == pytest.approx(np.sqrt(P.diagonal().mean()), rel=0.05)


class Shift:
    """Moves the state one cell, damps it and adds a source."""

    def advance(self, members, start, stop, rate=0.9, source=0.0):
        return np.reshape(rate, (-1, 1)) * np.roll(members, 1, -1) + np.reshape(source, (-1, 1))

    def tangent(self, state, dstate, start, stop, rate=0.9):
        return rate * np.roll(dstate, 1)

    def adjoint(self, state, dstate, start, stop, rate=0.9):
        return rate * np.roll(dstate, -1)


def least_cost(predict, y, size):
    """By SciPy, for unit priors and errors of a half. `predict` takes rows."""

    def cost(z):
        misfit = (predict(z[None])[0] - y) / 0.5
        slopes = (predict(z + 1e-6 * np.eye(size)) - predict(z - 1e-6 * np.eye(size))) / 1e-6
        return 0.5 * (z @ z + misfit @ misfit), z + slopes @ misfit

    return minimize(cost, np.zeros(size), jac=True, method="L-BFGS-B", options={"ftol": 1e-13})


def sensed(x):
    return x + 0.1 * x**2 + 0.5 * np.roll(x, 2, -1)


def sensed_matrix(x):
    return np.diag(1 + 0.2 * np.asarray(x)) + 0.5 * np.roll(np.eye(N), 2, 0)


OPERATORS = {
    "plain": lambda x: sensed(x.values),
    "labelled": lambda x: x.copy(data=sensed(x.values))[::-1],
    "jacobian": Forward(lambda x: sensed(x.values), jacobian=sensed_matrix),
    "products": Forward(
        lambda x, time: time * sensed(x.values),
        jvp=lambda x, v, time: time * sensed_matrix(x) @ v.values,
        vjp=lambda x, w, time: time * np.asarray(w) @ sensed_matrix(x),
    ),
}


@pytest.mark.parametrize("kind", OPERATORS)
def test_an_operator_works_with_or_without_derivatives(kind, rng):
    y = sensed(rng.standard_normal(N))
    y[::7] = np.nan
    seen = ~np.isnan(y)
    best = least_cost(lambda z: sensed(Shift().advance(z, 0, 1))[:, seen], y[seen], N)
    inputs = Gaussian(along_x(np.zeros(N)), std=1), Observations(along_x([y], [1.0]), std=0.5)
    result = enslm.smooth(Shift(), *inputs, members=4, operator=OPERATORS[kind])
    assert result.success and result.diagnostics["route"] == "adjoint" and result.evaluations < 20
    np.testing.assert_allclose(result.analysis[0], best.x, atol=0.005)


def test_an_operator_that_senses_every_cell_is_differenced_cell_by_cell(rng):
    H, y = rng.standard_normal((30, N)) / 10, rng.standard_normal(30)
    inputs = Gaussian(np.zeros(N), std=1), Observations([y], std=0.5)
    result = enslm.smooth(Shift(), *inputs, times=[1], operator=lambda x: H @ x)
    mean, _ = kalman(np.zeros(N), np.eye(N), 0.9 * np.roll(H, -1, 1), y, 0.25 * np.eye(30))
    np.testing.assert_allclose(result.analysis[0], mean, atol=1e-6)


def test_parameters_are_differenced_beside_the_adjoint(rng):
    y = Shift().advance(1 + rng.standard_normal(N), 0, 1, 1.0, 0.3)[0]
    best = least_cost(lambda z: Shift().advance(1 + z[:, :N], 0, 1, 0.7 * np.exp(0.2 * z[:, N]), z[:, N + 1]), y, N + 2)
    parameters = {"rate": Gaussian(0.7, std=0.2, transform="log"), "source": Gaussian(0.0, std=1)}
    result = enslm.smooth(
        Shift(), Gaussian(np.ones(N), std=1), Observations([y], std=0.5), 4, times=[1], parameters=parameters
    )
    assert result.success and result.diagnostics["route"] == "adjoint" and result.evaluations < N
    assert result.cost == pytest.approx(best.fun, abs=1e-3)
    assert result.diagnostics["parameters"]["source"] == pytest.approx(best.x[-1], abs=0.003)


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"tangent": lambda x, dx, start, stop: 0.9 * np.roll(dx, 1)}, r"off by .* keywords \['rate'\]"),
        ({"tangent": None}, "adjoint is not used, since it has no tangent"),
    ],
)
def test_derivatives_that_cannot_serve_the_parameters_draw_a_warning(changes, said):
    model = Shift()
    vars(model).update(changes)
    inputs = Gaussian(np.ones(N), std=1), Observations(np.ones((1, N)), std=0.5)
    with pytest.warns(EnslmWarning, match=said):
        enslm.smooth(model, *inputs, 4, times=[1], parameters={"rate": Gaussian(0.5, std=0.1)}, max_iterations=2)


def test_several_fields_with_a_mask(rng):
    class Coupled:
        def advance(self, state, start, stop):
            return state.assign(h=state.h + 0.5 * state.u.fillna(0))

        def tangent(self, state, dstate, start, stop):
            return self.advance(dstate, start, stop)

        def adjoint(self, state, dstate, start, stop):
            return dstate.assign(u=dstate.u + 0.5 * dstate.h)

    zeros, y = along_x(np.zeros(N // 2)), rng.standard_normal(N // 2)
    background = Gaussian(xr.Dataset({"u": zeros.where(zeros.x > 0), "h": zeros}), std=1)
    run = enslm.cycle(Coupled(), background, Observations(xr.Dataset({"h": along_x([y], [1.0])}), std=0.5), static=1)
    np.testing.assert_allclose(run.analysis.u[0, 1:], y[1:] * 0.5 / 1.5, atol=0.01)
    np.testing.assert_allclose(run.analysis.h[0, 1:], y[1:] * 1.25 / 1.5, atol=0.01)
    assert run.diagnostics["adjoint_calls"] > 0


def test_an_adjoint_that_is_not_finite_is_named():
    model = Shift()
    model.adjoint = lambda *arguments: np.full(N, np.nan)
    with pytest.raises(enslm.InputError, match="adjoint returned NaN"):
        enslm.smooth(model, Gaussian(np.zeros(N), std=1), Observations(np.ones((1, N)), std=1), times=[1])


def test_robust_errors_do_not_multiply_the_calls():
    ((background, clean), _, peer, *_), model = one_window(400, 1.0), Counting(400)
    values = clean.values.copy()
    values[0, :28:7] += 20
    result = enslm.smooth(model, background, Observations(values, std=1.0, robust=True), members=2, tolerance=0.05)
    without = enslm.smooth(Lorenz96(400), background, Observations(values.where(values == clean.values), std=1.0), 2)
    assert result.success and model.adjoints <= 3 * peer
    # The sound observations' own tails are weighed down a little too. The outliers at full weight would give 0.4.
    assert rms(result.analysis - without.analysis) < 0.1 * 0.4


def test_a_window_runs_the_model_once_for_all_its_products():
    (inputs, *_), model, steps = one_window(400, 1.0), Counting(400), []
    model.advance = lambda members, *times: steps.append(len(members)) or model.inner.advance(members, *times)
    result = enslm.solve(Problem(enslm.Window(model, [0.2]), *inputs), members=10)
    assert sum(steps) <= 2 * result.evaluations < model.adjoints


def test_a_window_says_when_its_operator_blocks_the_adjoint():
    window = enslm.Window(Shift(), [1.0], lambda x: x[..., :3])
    with pytest.warns(EnslmWarning, match="adjoint is not used, since the Window's operator"):
        enslm.solve(Problem(window, Gaussian(np.zeros(N), std=1), Observations([[1.0, 0, 1]], std=1)))
