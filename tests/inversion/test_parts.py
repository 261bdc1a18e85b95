"""New parts plug into the one analysis, and an option that a route cannot use is never dropped in silence."""

import dataclasses
import re

import numpy as np
import pytest
import scipy.optimize

import enslm
from enslm import Ensemble, EnslmWarning, Forward, Gaussian, Observations, PointOperator, Problem, solve
from enslm.localisation.kernels import Shape
from enslm.observations.errors import ErrorModel
from enslm_models import Lorenz96
from references import bent, bent_problem, gaspari_cohn, kalman, linear_case, ring


class SoftL1(ErrorModel):
    def cost(self, misfit):
        return float(np.sum(np.sqrt(1 + misfit**2) - 1))

    def weights(self, misfit):
        return (1 + misfit**2) ** -0.25


class Exponential(Shape):
    support = 30.0

    def __call__(self, r):
        return np.exp(-r)


@pytest.mark.parametrize("route", ["differences", "directions", "jacobian", "adjoint", "local"])
def test_another_error_model_serves_every_route(route, rng):
    members, truth, chords = ring(30, 12, rng)
    background = Ensemble(members, localization=4)
    y = truth[::2] + 0.2 * rng.standard_normal(15)
    y[3] += 5
    observations = Observations(y, std=0.2)
    observations._data = dataclasses.replace(observations._data, errors=SoftL1())
    result = solve(Problem(PointOperator(truth, y.coords), background, observations), route=route, tolerance=1e-4)

    root = np.linalg.cholesky(np.cov(members.values.T) * gaspari_cohn(chords / 4))
    mean = members.values.mean(0)
    best = scipy.optimize.minimize(
        lambda z: z @ z / 2 + SoftL1().cost(((mean + root @ z)[::2] - y.values) / 0.2), 0 * mean
    )
    assert result.success and result.cost == pytest.approx(best.fun, abs=1e-5)
    np.testing.assert_allclose(result.analysis, mean + root @ best.x, atol=1e-3)


def test_another_taper(rng, monkeypatch):
    members, truth, chords = ring(60, 8, rng)
    background, y = Ensemble(members, localization=5), truth[::3]
    localisation = dataclasses.replace(background._localisation(), shape=Exponential())
    monkeypatch.setattr(background, "_localisation", lambda: localisation)
    result = solve(Problem(PointOperator(truth, y.coords), background, Observations(y, std=0.3)))
    B = np.cov(members.values.T) * np.exp(-chords / 5)
    mean, _ = kalman(members.values.mean(0), B, np.eye(60)[::3], y.values, 0.09 * np.eye(20))
    np.testing.assert_allclose(result.analysis, mean, atol=1e-8)


def shaky(x, rng):
    return bent(x) + 0.05 * rng.standard_normal(5)


def noisy_with(forward=shaky, **options):
    return solve(bent_problem(forward), noisy=True, max_evaluations=30, **options)


def in_time(call, members=None, **options):
    background, observations, _ = enslm.twin(Lorenz96(12), [0.1, 0.2], 1.0)
    if members:
        background = Ensemble(background.draw(np.random.default_rng(0), members))
    return call(Lorenz96(12), background, observations, **options)


def pooled(method):
    case = linear_case()
    return solve(Problem(case.problem.forward, case.background.sampler(debias=False), case.observations), method)


UNUSED = {
    "derivatives": lambda: noisy_with(Forward(shaky, jacobian=np.ones((5, 4)))),
    "noisy has no effect, since": lambda: noisy_with(bent),
    "start": lambda: solve(bent_problem(), "esmda", start=np.zeros(4)),
    "route": lambda: noisy_with(route="directions"),
    "difference_step": lambda: solve(bent_problem(Forward(bent, jacobian=np.ones((5, 4)))), difference_step=0.1),
    "noisy": lambda: solve(bent_problem(), "esmda", noisy=True),
    "localization has": lambda: in_time(enslm.cycle, static=1, localization=3),
    "inflation": lambda: in_time(enslm.cycle, static=1, inflation=1.1),
    "route has no effect, since.*weak": lambda: in_time(enslm.smooth, model_error=0.1, route="adjoint"),
    "route has no effect on the windows": lambda: in_time(enslm.cycle, localization=3, route="differences"),
    "stages": lambda: enslm.smooth(
        lambda x, start, stop: x,
        Gaussian(np.zeros(301), std=1),
        Observations(np.zeros((1, 301)), std=1),
        times=[1],
        model_error=0.1,
        stages=[],
    ),
    "localization has no effect, since smooth": lambda: enslm.smooth(
        Lorenz96(12), *enslm.twin(Lorenz96(12), [0.1], 1)[:2], localization=3
    ),
    "debias=False have no effect on 1,200": lambda: Gaussian(np.zeros(1200), std=1).sampler(pool=False),
    "pool and debias have no effect here": lambda: pooled("esmda"),
}


@pytest.mark.parametrize("name", UNUSED)
def test_an_unused_option_draws_a_warning_at_the_users_line(name):
    with pytest.warns(EnslmWarning) as said:
        UNUSED[name]()
    warning = next(w for w in said if re.search(name, str(w.message)))
    assert "no effect" in str(warning.message) and warning.filename == __file__


@pytest.mark.parametrize("options", [{"noisy": True, "max_evaluations": 60}, {"method": "esmda"}])
def test_a_sampler_reports_the_draws_that_it_made(options):
    case, sizes = linear_case(), []
    sampler = enslm.Sampler(case.b, lambda rng, size: sizes.append(size) or case.background.draw(rng, size))
    forward = Forward(lambda x, rng: case.H @ x + 0.05 * rng.standard_normal(4))
    result = solve(Problem(forward, sampler, case.observations), **options)
    assert result.diagnostics["covariance"].count(f"of {sum(sizes):,} pooled") == 1 and result.diagnostics[
        "draws"
    ] == sum(sizes)
