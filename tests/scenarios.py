"""One small run of every route, baseline and kind of cycling. The `format` folders hold what was stored for them.

A scenario is called with `watch`, which wraps its model, and with more options for the call. Stored files depend
on every number here, so add scenarios and never change one.
"""

import numpy as np
import xarray as xr

import enslm

SCENARIOS = {}


def ring(n):
    return xr.DataArray(np.zeros(n), {"x": ("x", np.arange(n, dtype=float), {"period": float(n)})}, ("x",), "u")


def waves(n, size, seed=0):
    """Smooth random members on a ring."""
    rng, phase = np.random.default_rng(seed), 2 * np.pi * np.arange(n) / n
    numbers = np.arange(1, 9)[:, None]
    modes = np.vstack([np.cos(numbers * phase), np.sin(numbers * phase)]) / 3
    values = rng.standard_normal((size, 16)) @ modes + 0.1 * rng.standard_normal((size, n))
    return xr.DataArray(values.round(4), ring(n).coords, ("member", "x"), "u")  # the same bits on any processor


def bend(x):
    return x + 0.15 * x**2 + 0.3 * np.roll(x, 1)


def bend_matrix(x):
    return np.diag(1 + 0.3 * np.asarray(x)) + 0.3 * np.roll(np.eye(len(x)), 1, axis=0)


def observed(n, stride):
    values = ring(n).copy(data=bend(waves(n, 1, seed=5).values[0]))
    return enslm.Observations(values.where(values.x % stride == 0), std=0.2)


def field(n):
    return enslm.Gaussian(ring(n), enslm.Matern(1.0, n / 8))


def solving(name, background, n=6, stride=1, forward=None, **settings):
    def scenario(watch, **options):
        model = watch(lambda state: bend(state.values))
        problem = enslm.Problem((forward or enslm.Forward)(model), background(n), observed(n, stride))
        return enslm.solve(problem, **{"members": 8, "seed": 3} | settings | options)

    SCENARIOS[f"solve-{name}"] = scenario


def with_jacobian(model):
    return enslm.Forward(model, jacobian=bend_matrix)


def with_adjoint(model):
    return enslm.Forward(
        model, jvp=lambda x, v: bend_matrix(x) @ v.values, vjp=lambda x, w: np.nan_to_num(w) @ bend_matrix(x)
    )


def localised(n):
    return enslm.Ensemble(waves(n, 8), localization=n / 12)


solving("differences", field)
solving("directions", field, 24, 3)
solving("jacobian", field, forward=with_jacobian)
solving("adjoint", field, forward=with_adjoint)
solving("local", localised, 210, 7)
solving("localised-exactly", localised, 16, 2)
solving("auto-width", lambda n: enslm.Ensemble(waves(n, 8)), 30, 2)
solving("ensemble", lambda n: enslm.Ensemble(waves(n, 8), localization=None), 4)
solving("wishart", lambda n: field(n).sampler(), 4)
solving("pooled", lambda n: field(n).sampler(size=200, pool=True), 4, tolerance=0.1)
solving("esmda-sampler", lambda n: field(n).sampler(), method="esmda")
solving("transform", lambda n: enslm.Gaussian(ring(n) + 0.1, std=0.7, transform=(-2, 3)))
solving("trials", field, trials=3)
for method in ("eki", "teki", "adaptive-eki", "esmda", "lm-enrml", "etkf"):
    limit = {"max_iterations": 5} if method in ("eki", "teki") else {}
    solving(method, field, method=method, **limit)
    solving(f"{method}-localised", localised, 16, 2, method=method, **limit)


def noisy_solve(watch, **options):
    model = watch(lambda x, rng: bend(x) + 0.02 * rng.standard_normal(3))
    background, observations = enslm.Gaussian(np.zeros(3), std=1), enslm.Observations([0.5, -0.3, 0.9], std=0.2)
    problem = enslm.Problem(lambda x, rng: model(x, rng), background, observations)
    return enslm.solve(problem, members=8, noisy=True, **options)


SCENARIOS["solve-noisy"] = noisy_solve


class Drifting:
    """A wave that moves one cell in a unit of time, and steepens a little."""

    def __init__(self, watch):
        self.step = watch(lambda x, rate: rate * np.roll(x, 1) + 0.05 * np.sin(x))

    def advance(self, members, start, stop, rate=0.95):
        for _ in range(round(stop - start)):
            members = np.array([self.step(x, r) for x, r in zip(members, np.broadcast_to(rate, len(members)))])
        return members


class DriftingWithAdjoint(Drifting):
    def tangent(self, state, dstate, start, stop):
        return 0.95 * np.roll(dstate, 1) + 0.05 * np.cos(state) * dstate

    def adjoint(self, state, dstate, start, stop):
        return 0.95 * np.roll(dstate, -1) + 0.05 * np.cos(state) * dstate


def in_time(name, call, n=6, stride=2, model=Drifting, background=field, **settings):
    def scenario(watch, **options):
        times, state = np.arange(1.0, 7), waves(n, 1, seed=5).values[0]
        values = xr.DataArray([np.roll(state, int(t)) for t in times], {"time": times, **ring(n).coords}, ("time", "x"))
        observations = enslm.Observations(values.where(values.x % stride == 0), std=0.3)
        return call(model(watch), background(n), observations, **{"members": 8, "seed": 3} | settings | options)

    SCENARIOS[f"{call.__name__}-{name}"] = scenario


RATE = {"rate": enslm.Gaussian(0.9, std=0.1)}
in_time("ensemble", enslm.cycle, window=2)
in_time("shift", enslm.cycle, window=2, shift=2, inflation=1.02)
in_time("static", enslm.cycle, window=2, static=1)
in_time("static-adjoint", enslm.cycle, 210, 21, DriftingWithAdjoint, static=1)
in_time("hybrid", enslm.cycle, static=0.5)
in_time("hybrid-localised", enslm.cycle, 16, static=0.5, localization=3)
in_time("weak", enslm.cycle, window=2, model_error=0.01)
in_time("localised", enslm.cycle, 24, localization=4)
in_time("auto-width", enslm.cycle, 40, 1, localization="auto", members=5)
in_time("parameters", enslm.cycle, parameters=RATE)
in_time("letkf", enslm.cycle, 24, method="etkf", window=0, localization=4)
in_time("esmda", enslm.cycle, method="esmda")
in_time("sampler", enslm.cycle, background=lambda n: field(n).sampler())
in_time("strong", enslm.smooth)
in_time("sampler", enslm.smooth, background=lambda n: field(n).sampler(size=100))
in_time("weak", enslm.smooth, model_error=0.01)
in_time("parameters", enslm.smooth, parameters=RATE)

T = np.linspace(0, 2, 3000)
Y = 2 * np.exp(-1.3 * T) + 0.02 * np.cos(1e3 * T)


def decay(p, t, y):
    return p[0] * np.exp(-p[1] * t) - y


def exact_fit(watch, **options):
    return enslm.least_squares(watch(lambda p: decay(p, T[::300], Y[::300])), [1.0, 1.0], **options)


def noisy_fit(watch, **options):
    fun = watch(lambda p, rng: decay(p, T[::300], Y[::300]) + 0.01 * rng.standard_normal(10))
    return enslm.least_squares(lambda p, rng: fun(p, rng), [1.0, 1], noisy=True, **{"max_evaluations": 80} | options)


def subsampled_fit(watch, **options):
    return enslm.least_squares(watch(lambda p, rows: decay(p, *rows)), [1.0, 1.0], data=(T, Y), **options)


SCENARIOS |= {"fit-exact": exact_fit, "fit-noisy": noisy_fit, "fit-subsampled": subsampled_fit}


def rough_solve(watch, **options):
    problem = enslm.Problem(watch(lambda state: bend(state.values).round(1)), field(6), observed(6, 1))
    return enslm.solve(problem, members=8, seed=3, **options)


in_time("static-sampler", enslm.cycle, background=lambda n: field(n).sampler(max_draws=120), static=1)
solving("footprints", lambda n: field(n).sampler(max_draws=120), 120, 10, check_members=False)
SINCE_FORMAT_2 = {name: SCENARIOS.pop(name) for name in ("cycle-static-sampler", "solve-footprints")}
SINCE_FORMAT_2["solve-rough"] = rough_solve


def campaign(path):
    return enslm.AskTell(field(6), observed(6, 1), path, members=8, seed=3)


class Watch:
    """Counts a model's calls, and is killed at the one after `limit`."""

    def __init__(self, limit=None):
        self.calls, self.limit = 0, limit

    def __call__(self, model):
        def watched(*arguments):
            if self.calls == self.limit:
                raise KeyboardInterrupt
            self.calls += 1
            return model(*arguments)

        return watched
