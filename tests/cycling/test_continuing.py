"""Later observations continue a finished run, from its checkpoint or from its result."""

import numpy as np
import pytest
import xarray as xr

import enslm
from enslm import Gaussian, InputError, Observations, Status, cycle
from enslm_models import Lorenz96

pytestmark = pytest.mark.filterwarnings("ignore:The filter diverged", "ignore:.*windows did not converge")
DAY = np.datetime64("2024-03-01", "ns")
BACKGROUND, OBSERVED, TRUTH = enslm.twin(Lorenz96(10), 0.05 * np.arange(1, 21), 0.5)


class Counted(Lorenz96):
    """Counts the intervals that members are run through."""

    steps = 0

    def advance(self, members, start, stop, **parameters):
        self.steps += len(members) * round((stop - start) / 0.05)
        return super().advance(members, start, stop, **parameters)


def up_to(count, first=0):
    return Observations(OBSERVED.values[first:count], std=0.5)


def assert_same(run, whole):
    for name in ("analysis", "spread", "smoothed", "smoothed_spread", "ensemble", "history", "observations"):
        xr.testing.assert_equal(getattr(run, name), getattr(whole, name))
    for name in ("evaluations", "status", "message", "diagnostics"):
        assert getattr(run, name) == getattr(whole, name)


KINDS = {
    "default": {},
    "window": {"window": 4},
    "shift": {"window": 5, "shift": 3},
    "interval": {"window": 2, "interval": 0.15},
    "localised": {"window": 2, "localization": "auto", "members": 6},
    "static": {"window": 3, "static": 1},
    "hybrid": {"window": 3, "static": 0.5},
    "weak": {"window": 3, "model_error": 0.01},
    "etkf": {"window": 0, "method": "etkf"},
    "esmda": {"window": 3, "method": "esmda"},
    "parameter": {"window": 2, "parameters": {"forcing": Gaussian(7.0, std=1)}},
}


@pytest.mark.filterwarnings("error:Some runs")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("days", [(6, 9, 15), (1, 2, 7, 8, 20)], ids=["whole cycles", "short cycles"])
def test_added_observations_give_the_unbroken_run(kind, days, tmp_path):
    options, unbroken, daily = {"members": 12} | KINDS[kind], Counted(10), Counted(10)
    whole = cycle(unbroken, BACKGROUND, up_to(days[-1]), truth=TRUTH, **options)
    for count in days:
        files = {"checkpoint": tmp_path / "c", "output": tmp_path / f"{count}.nc"}
        run = cycle(daily, BACKGROUND, up_to(count), truth=TRUTH[:count], **files, **options)
    assert_same(run, whole)
    if kind not in ("shift", "interval") or days[0] == 6:  # a short cycle becomes another, and is run again
        assert daily.steps == unbroken.steps


def test_a_sampler_goes_on_with_its_draws(tmp_path, recwarn):
    for count in (6, 12):
        run = cycle(Lorenz96(10), BACKGROUND.sampler(), up_to(count), static=1, truth=TRUTH, checkpoint=tmp_path / "c")
    whole = cycle(Lorenz96(10), BACKGROUND.sampler(), up_to(12), static=1, truth=TRUTH)
    assert run.diagnostics["rmse"] == pytest.approx(whole.diagnostics["rmse"], rel=0.05) and not recwarn


def test_rows_of_several_fields_at_moving_points(tmp_path, rng):
    grid = xr.DataArray(np.zeros(30), {"x": np.arange(30.0)})
    background, values = Gaussian(xr.Dataset({"u": grid, "v": grid}), std=1), rng.standard_normal(48)
    is_u, places = (
        np.arange(48) % 2 == 0,
        {"time": ("row", 1.0 + np.arange(48) // 4), "x": ("row", 32 * rng.random(48))},
    )
    table = xr.Dataset(
        {"u": ("row", np.where(is_u, values, np.nan)), "v": ("row", np.where(is_u, np.nan, values))}, places
    )

    def run(rows, **options):
        observations = Observations(table.isel(row=slice(rows)), std=1)
        return cycle(lambda x, a, b: x, background, observations, members=6, localization="auto", **options)

    run(20, checkpoint=tmp_path / "c")
    assert_same(run(48, checkpoint=tmp_path / "c"), run(48))


def shifted():
    return Observations(OBSERVED.values[:9].assign_coords(time=OBSERVED.values.time[:9] + 0.05), std=0.5)


CHANGED = {
    "a value": lambda: Observations(OBSERVED.values[:9] + (OBSERVED.values.time[:9] == 0.1), std=0.5),
    "an error": lambda: Observations(OBSERVED.values[:9], std=0.6),
    "the times": shifted,
    "only the new": lambda: up_to(12, first=6),
    "fewer": lambda: up_to(4),
}


@pytest.mark.parametrize("change", CHANGED)
def test_other_earlier_observations_are_refused_and_spoil_nothing(change, tmp_path):
    model = Counted(10)
    first = cycle(Counted(10), BACKGROUND, up_to(6), checkpoint=tmp_path / "d")
    with pytest.raises(InputError, match=r"pass all the earlier ones unchanged.*cycle.model, run"):
        cycle(model, BACKGROUND, CHANGED[change](), checkpoint=tmp_path / "d")
    assert_same(cycle(model, BACKGROUND, up_to(6), checkpoint=tmp_path / "d"), first)
    assert model.steps == 0


@pytest.mark.parametrize("last", [3, 7])
def test_a_callback_sees_each_cycle_once_and_can_stop_the_run(last, tmp_path):
    told = []

    def callback(record):
        told.append(record)
        return len(told) == last

    def run():
        return cycle(Lorenz96(10), BACKGROUND, up_to(8), window=2, callback=callback, checkpoint=tmp_path / "c")

    stopped, whole = run(), cycle(Lorenz96(10), BACKGROUND, up_to(8), window=2)
    assert stopped.status is Status.CALLBACK and stopped.analysis.sizes["time"] == last
    assert stopped.diagnostics["observations_not_reached"] == 10 * (8 - last)
    assert_same(run(), whole)
    assert [record["time"] for record in told] == list(whole.history.time.values)
    np.testing.assert_array_equal([record["analysis"] for record in told], whole.analysis)
    np.testing.assert_array_equal([record["cost"] for record in told], whole.history.cost)


def test_a_run_as_the_background_keeps_its_clock_and_its_parameters(tmp_path, rng):
    """A linear model with enough members is the exact Kalman filter, wherever the run is cut."""

    def model(x, start, stop, drift):
        return x + np.sin(stop) - np.sin(start) + drift * (stop - start)

    y = xr.DataArray(
        rng.standard_normal((8, 2)), {"time": DAY + np.arange(1, 9) * np.timedelta64(12, "h"), "x": [0, 1]}
    )
    background, exact = Gaussian(0 * y[0].drop_vars("time"), std=1), {"inflation": None, "gross_error": None}
    first = {"start": DAY, "time_unit": "6h", "members": 8, "parameters": {"drift": Gaussian(0.0, std=0.3)}}
    whole = cycle(model, background, Observations(y, std=1), **first, **exact)
    cycle(model, background, Observations(y[:3], std=1), output=tmp_path / "run.nc", **first, **exact)
    run = enslm.open_result(tmp_path / "run.nc")
    for days in (slice(3, 5), slice(5, 8)):
        run = cycle(model, run, Observations(y[days], std=1), **exact)
    xr.testing.assert_allclose(run.analysis, whole.analysis[5:], atol=1e-6)
    xr.testing.assert_allclose(run.parameters.drift_spread, whole.parameters.drift_spread[5:], atol=1e-6)
    assert run.settings["elapsed"] == 16 and run.ensemble.sizes["member"] == 8


def test_a_run_as_the_background_keeps_its_transform_and_inflation(tmp_path):
    times = [1.0, 2.0]
    background, observations = Gaussian(np.ones(2), std=1, transform="log"), Observations(-np.ones((2, 2)), std=1)
    cycle(lambda x, a, b: x, background, observations, times=times, inflation=1.2, output=tmp_path / "run.nc")
    run = cycle(lambda x, a, b: x, enslm.open_result(tmp_path / "run.nc"), observations, times=[3, 4])
    assert run.ensemble.min() > 0 and run.history.inflation[0] >= 1.2


REFUSED = {
    "only later": {"observations": up_to(9, first=2)},
    "before the background": {"observations": up_to(9)},
    "Leave start out": {"start": 0.07},
    "Leave time_unit out": {"time_unit": "1h"},
    "no static covariance": {"static": 1},
    "callback must be": {"callback": 3},
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused(message):
    run = cycle(Lorenz96(10), BACKGROUND, up_to(3))
    with pytest.raises(InputError, match=message):
        cycle(Lorenz96(10), run, **{"observations": up_to(9, first=3)} | REFUSED[message])


@pytest.mark.parametrize("budget", [30, 100, 125])
def test_a_run_that_was_cut_short_takes_later_observations_too(budget, tmp_path):
    options = {"window": 4, "shift": 2, "members": 12, "static": 0.5}
    short = cycle(Lorenz96(10), BACKGROUND, up_to(5), max_evaluations=budget, checkpoint=tmp_path / "c", **options)
    run = cycle(Lorenz96(10), BACKGROUND, up_to(9), checkpoint=tmp_path / "c", **options)
    assert short.status is Status.MAX_EVALUATIONS
    assert_same(run, cycle(Lorenz96(10), BACKGROUND, up_to(9), **options))
