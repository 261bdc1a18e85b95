"""Every method with every background, and with masks, transforms, failures, workers and checkpoints."""

import sys

import cloudpickle
import numpy as np
import pytest
import xarray as xr

import enslm
from enslm import Ensemble, Gaussian, Hybrid, LowRank, Matern, Observations, Problem
from enslm.execution.cluster import local_client
from enslm.methods import METHODS
from references import Counted, flaky, rms

MEAN = xr.DataArray(np.full(16, 2.0), {"x": xr.Variable("x", np.arange(16.0), {"period": 16})}, name="c").where(
    lambda c: c.x != 5
)


def background(kind, transform):
    known = Gaussian(MEAN, Matern(0.3, 3), transform=transform)
    members = known.draw(np.random.default_rng(0), 24)
    latent = np.log(members) if transform else members
    return {
        "std": lambda: Gaussian(MEAN, std=0.3, transform=transform),
        "matern": lambda: known,
        "low rank": lambda: Gaussian(MEAN, LowRank((latent - latent.mean("member"))[:12] / 3), transform=transform),
        "hybrid": lambda: Gaussian(MEAN, Hybrid(Matern(0.3, 1), Ensemble(latent, localization=4)), transform=transform),
        "sampler": lambda: known.sampler(size=300, pool=True),
        "ensemble": lambda: Ensemble(members, localization=None, inflation=1.1, transform=transform),
        "localised": lambda: Ensemble(members, localization=4, transform=transform),
        "auto": lambda: Ensemble(members, transform=transform),
    }[kind]()


KINDS = ["std", "matern", "low rank", "hybrid", "sampler", "ensemble", "localised", "auto"]
SEEN = Observations(np.sqrt(MEAN + 0.4 * np.sin(np.pi * MEAN.x / 8))[::2], std=0.03)


def observe(state):
    return np.sqrt(np.asarray(state)[::2])


def assert_sound(result):
    for state in (result.analysis, result.spread, result.ensemble[0]):
        np.testing.assert_array_equal(state.isnull(), MEAN.isnull())
    assert result.diagnostics["residual_rms"] < 0.5 * result.diagnostics["innovation_rms"]


@pytest.mark.parametrize("transform", [None, "log"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", METHODS)
def test_solve_with_failures_and_a_checkpoint(method, kind, transform, tmp_path):
    options = {"members": 24, "max_evaluations": 130, "checkpoint": tmp_path / "c"}
    result = enslm.solve(Problem(flaky(observe, by_state=True), background(kind, transform), SEEN), method, **options)
    assert_sound(result)
    unused = Counted(observe)
    replayed = enslm.solve(Problem(unused, background(kind, transform), SEEN), method, **options)
    xr.testing.assert_identical(replayed.ensemble, result.ensemble)
    assert unused.calls == 0 and replayed.failures == result.failures


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("route", ["points", "noisy", "cauchy", "few members"])
def test_routes_with_every_background(route, kind):
    forward, seen, options = (
        observe,
        SEEN,
        {"cauchy": {"step_solver": "cauchy"}, "few members": {"members": 6}}.get(route, {}),
    )
    if route == "points":
        forward, seen = enslm.PointOperator(MEAN, SEEN.values.coords), Observations(SEEN.values**2, std=0.08)
    elif route == "noisy":
        forward, options = lambda c, rng: observe(c) + 0.003 * rng.standard_normal(8), {"noisy": True}
    result = enslm.solve(Problem(forward, background(kind, "log"), seen), **options)
    assert_sound(result)
    assert result.success or route == "cauchy"


def test_every_method_on_workers():
    cloudpickle.register_pickle_by_value(sys.modules[__name__])
    problem = Problem(lambda c: np.sqrt(c[::2]), background("localised", "log"), SEEN)
    with local_client(2) as client:
        for method in METHODS:
            serial, spread = (enslm.solve(problem, method, max_evaluations=80, workers=w) for w in (None, client))
            xr.testing.assert_identical(spread.ensemble, serial.ensemble)
        serial, spread = (enslm.cycle(Decay(), background("matern", None), IN_TIME, workers=w) for w in (None, client))
        xr.testing.assert_identical(spread.analysis, serial.analysis)


class Decay:
    def advance(self, c, start, stop):
        return 2 + (c - 2) * 0.9 ** (stop - start)


IN_TIME = Observations(
    xr.concat([Decay().advance(SEEN.values**2, 0, t) for t in (1, 2, 3)], "time").assign_coords(time=[1, 2, 3]),
    std=0.05,
)


@pytest.mark.parametrize("extra", [{}, {"static": 0.5}, {"static": 1}, {"model_error": 1e-3}])
@pytest.mark.parametrize("kind", ["matern", "sampler", "localised"])
@pytest.mark.parametrize("method", METHODS)
def test_cycling_works_or_is_refused(method, kind, extra):
    transform = "log" if kind == "sampler" and "static" not in extra else None
    refused = ("static" in extra and kind == "localised") or ("model_error" in extra and (method != "slm" or transform))
    if refused:
        with pytest.raises(enslm.InputError, match=r"static|model_error"):
            enslm.cycle(Decay(), background(kind, transform), IN_TIME, 2, method=method, **extra)
        return
    run = enslm.cycle(Decay(), background(kind, transform), IN_TIME, 2, method=method, **extra)
    assert run.success and rms(run.analysis - IN_TIME.values) < 0.06 and run.analysis.isnull().sum() == 3
