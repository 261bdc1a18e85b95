"""Windows without an adjoint: the weak constraint at any size, footprints, localised smoothing and single precision."""

import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

import enslm
from enslm import EnslmWarning, Gaussian, Matern, Observations, PointOperator, Status, cycle, smooth
from enslm_models import Lorenz96
from references import rms

pytestmark = pytest.mark.filterwarnings("error::enslm.EnslmWarning")


class Advection:
    linear = True

    def advance(self, members, start, stop, source=0.0):
        return 0.95 ** round(stop - start) * np.roll(members, round(stop - start), -1) + np.reshape(source, (-1, 1))


def ring(values):
    n = np.shape(values)[-1]
    return xr.DataArray(values, {"x": ("x", np.arange(n), {"period": n})}, ("member", "x")[-np.ndim(values) :])


def advected(n, count=12, q=0.1, source=0.0):
    """Simulated observations of every fifth cell, with the Kalman filter's and smoother's errors on them."""
    rng, cells = np.random.default_rng(n), np.arange(n)
    gaps = n / np.pi * np.abs(np.sin(np.pi * (cells[:, None] - cells) / n))
    B, seen = (1 + gaps / 4) * np.exp(-gaps / 4), cells[::5]
    L = np.linalg.cholesky(B + 1e-9 * np.eye(n))
    x, mean, P, steps = L @ rng.standard_normal(n), np.zeros(n), B, []
    for _ in range(count):
        x = 0.95 * np.roll(x, 1) + source + q**0.5 * L @ rng.standard_normal(n)
        y = x[seen] + 0.2 * rng.standard_normal(seen.size)
        forecast, F = 0.95 * np.roll(mean, 1) + source, 0.95**2 * np.roll(P, (1, 1), (0, 1)) + q * B
        gain = np.linalg.solve(F[np.ix_(seen, seen)] + 0.04 * np.eye(seen.size), F[seen]).T
        mean, P = forecast + gain @ (y - forecast[seen]), F - gain @ F[seen]
        steps.append(SimpleNamespace(x=x, y=y, forecast=forecast, F=F, mean=mean, P=P))
    smoothed = [mean]
    for now, then in zip(steps[-2::-1], steps[:0:-1]):
        smoothed.insert(0, now.mean + 0.95 * now.P @ np.roll(np.linalg.solve(then.F, smoothed[0] - then.forecast), -1))
    truth, values = (
        np.array([s.x for s in steps]),
        xr.DataArray([s.y for s in steps], {"time": 1.0 + np.arange(count), "x": seen}),
    )
    return SimpleNamespace(
        inputs=(Advection(), Gaussian(ring(np.zeros(n)), cov=B), Observations(values, std=0.2)),
        members=lambda size: ring(rng.standard_normal((size, n)) @ L.T),
        Q=q * B,
        truth=truth,
        filtered=rms([s.mean for s in steps] - truth),
        smoothed=rms(smoothed - truth),
    )


@pytest.mark.parametrize(("n", "options"), [(300, {}), (305, {}), (600, {}), (305, {"localization": 14, "shift": 2})])
def test_the_weak_constraint_is_near_the_kalman_filter_at_any_size(n, options):
    case = advected(n)
    run = cycle(*case.inputs, members=30, model_error=case.Q, **options)
    error = rms(run.analysis - case.truth)
    assert run.success and error < 1.12 * case.filtered and 0.8 < rms(run.spread) / error < 1.25
    assert rms(run.smoothed - case.truth) < error and 0.8 < run.history.surprise.mean() < 1.25


@pytest.mark.parametrize("options", [{}, {"localization": 14}])
def test_smooth_is_near_the_kalman_smoother(options):
    case = advected(400)
    result = smooth(*case.inputs, model_error=case.Q, **options)
    error = rms(result.analysis[1:] - case.truth)
    assert (
        result.success and error < 1.08 * case.smoothed < case.filtered and 0.8 < rms(result.spread[1:]) / error < 1.25
    )
    assert result.diagnostics["chi_squared"] == pytest.approx(result.diagnostics["observations"], rel=0.2)


@pytest.mark.parametrize("n", [40, 320])
def test_a_gross_error_is_rejected_and_a_large_model_error_is_no_surprise(n):
    case = advected(n, count=6, q=2.0)
    values = case.inputs[2].values.copy()
    values[4, 3] += 50
    run = cycle(*case.inputs[:2], Observations(values, std=0.2), members=41, model_error=case.Q)
    assert run.success and rms(run.analysis - case.truth) < 1.2 * case.filtered and run.history.surprise.mean() < 1.3


def test_robust_errors_an_operator_and_a_parameter_in_a_sweep():
    case = advected(320, source=0.3)
    values = case.inputs[2].values.copy()
    values[2::3, ::20] += 8
    result = smooth(
        *case.inputs[:2],
        Observations(values, std=0.2, robust=True),
        model_error=case.Q,
        operator=PointOperator(case.inputs[1].mean, {"x": np.arange(0, 320, 5)}),
        parameters={"source": Gaussian(0.0, std=0.3)},
    )
    assert result.success and rms(result.analysis[1:] - case.truth) < 1.25 * case.smoothed
    assert result.diagnostics["parameters"]["source"] == pytest.approx(0.3, abs=0.07)


def test_the_memory_of_the_weak_constraint_is_linear_in_the_state():
    def peak(n):
        values = xr.DataArray(np.ones((1, n // 5)), {"time": [1.0], "x": np.arange(0, n, 5)})
        inputs = Advection(), Gaussian(ring(np.zeros(n)), Matern(1.0, 6)), Observations(values, std=0.5)
        tracemalloc.start()
        cycle(*inputs, model_error=Matern(0.3, 6), localization=15)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(24_000) < 5 * peak(6_000)


@pytest.mark.parametrize("n", [150, 400])
@pytest.mark.parametrize("width", [14, "auto"])
def test_smooth_localises_an_ensemble(n, width):
    case = advected(n, count=3, q=1e-6)
    members = case.members(20)
    result = smooth(Advection(), enslm.Ensemble(members - members.mean("member"), localization=width), case.inputs[2])
    assert result.success and rms(result.analysis[1:] - case.truth) < 1.35 * case.smoothed


def blurred(x):
    return 0.6 * x + 0.2 * np.roll(x, 1, -1) + 0.2 * np.roll(x, 1, -2)


@pytest.mark.parametrize("door", ["cycle", "smooth", "solve"])
def test_footprints_reach_the_minimum_of_thousands_of_unknowns(door, rng):
    zeros = xr.DataArray(np.zeros((40, 50)), {"y": np.arange(40), "x": np.arange(50)})
    symbol = np.fft.fft2(blurred(np.eye(1, 2000).reshape(40, 50)))
    y = blurred(rng.standard_normal((40, 50))) + rng.standard_normal((40, 50))
    expected = blurred(np.fft.ifft2(symbol.conj() / (1 + abs(symbol) ** 2) * np.fft.fft2(y)).real)
    model = SimpleNamespace(advance=lambda members, start, stop: blurred(members))
    inputs = Gaussian(zeros, std=1), Observations(zeros.copy(data=y).expand_dims(time=[1.0]), std=1)
    if door == "solve":
        result = enslm.solve(enslm.Problem(enslm.Window(model, [1.0]), *inputs), members=10, route="footprints")
        found = blurred(result.analysis.values)
    else:
        result = cycle(model, *inputs, members=10, static=1) if door == "cycle" else smooth(model, *inputs, members=10)
        found = result.analysis[-1]
    assert result.success and rms(found - expected) < 0.005 and result.evaluations < 300


def test_outputs_that_sense_every_cell_leave_a_window_unconverged_and_say_so(rng):
    turn = np.linalg.qr(rng.standard_normal((600, 600)))[0]
    inputs = lambda x, start, stop: turn @ x, Gaussian(np.zeros(600), std=1), Observations(np.ones((2, 600)), std=1)
    result = smooth(*inputs, members=10, times=[1, 2], max_iterations=3)
    assert not result.success and result.diagnostics["stages"] == ["MAX_ITERATIONS"] * 2
    assert result.diagnostics["route"] == "directions" and "1 (MAX_ITERATIONS) did not converge" in result.message


def test_smooth_says_when_its_last_times_are_lost():
    values = np.zeros((40, 25))
    values[-3:] = 4
    with pytest.warns(EnslmWarning, match="lost the observations from about time 3[56]"):
        result = smooth(
            Advection(), Gaussian(np.zeros(25), std=1), Observations(values, std=1), times=1 + np.arange(40)
        )
    assert result.status is Status.DIVERGED and result.diagnostics["residual_rms"] < 1.2


def in_precision(dtype, call, n, count, **options):
    """Lorenz-96 about 280, as temperatures in kelvin are."""
    inner = Lorenz96(n)
    twin = enslm.twin(inner, 0.2 * np.arange(1, count + 1), 0.5)
    model = SimpleNamespace(
        advance=lambda x, *times: (inner.advance(x.astype(dtype).astype(float) - 280, *times) + 280).astype(dtype)
    )
    start = twin.truth[0].values + 0.3 * np.random.default_rng(0).standard_normal(n)
    inputs = Gaussian(ring(start + 280), std=0.3), Observations(twin.observations.values[1:] + 280, std=0.5)
    return call(model, *inputs, start=0.2, **options)


@pytest.mark.parametrize(
    ("call", "n", "count", "options"),
    [
        (cycle, 40, 8, {"model_error": 0.01}),
        (cycle, 40, 8, {"static": 1, "window": 3}),
        (cycle, 300, 3, {"static": 1}),
        (smooth, 40, 10, {}),
        (smooth, 40, 10, {"model_error": 0.01}),
    ],
)
def test_single_precision_loses_nothing(call, n, count, options):
    double, single = (in_precision(dtype, call, n, count, **options) for dtype in ("f8", "f4"))
    assert single.success and rms((single.analysis - double.analysis) / double.spread) < 0.06
    assert single.evaluations < 2.5 * double.evaluations
