"""The default cycle on set-ups where a plain ensemble filter goes wrong."""

import numpy as np
import pytest
import xarray as xr

import enslm
from enslm import Gaussian, Observations, Status, cycle
from enslm.cycling.divergence import divergence
from enslm_models import Lorenz96
from references import gaspari_cohn, kalman, rms


class Still:
    linear = True

    def advance(self, members, start, stop):
        return members


def test_a_local_update_tapers_the_gain_of_one_observation_exactly(rng):
    members = xr.DataArray(
        rng.standard_normal((8, 1)) + rng.standard_normal((8, 30)), {"x": np.arange(30.0)}, ("member", "x")
    )
    observations = Observations(xr.DataArray([[2.0]], {"time": [1.0], "x": [12.0]}), std=0.1)
    run = cycle(Still(), enslm.Ensemble(members, localization=4), observations, inflation=None, gross_error=None)
    B = np.cov(members.T) * gaspari_cohn(np.abs(np.subtract.outer(np.arange(30), np.arange(30))) / 4)
    mean, _ = kalman(members.mean("member").values, B, np.eye(30)[[12]], np.array([2.0]), 0.01 * np.eye(1))
    np.testing.assert_allclose(run.analysis[0], mean, atol=1e-10)


@pytest.mark.parametrize(("members", "localization"), [(60, None), (15, 3)])
def test_inflation_leaves_alone_what_no_observation_reaches(members, localization, rng):
    """The truth wanders and the model stands still, so the observed cells ask for much inflation."""
    truth = np.cumsum(0.5 * rng.standard_normal((80, 4)), axis=0)
    values = xr.DataArray(
        truth + 0.3 * rng.standard_normal(truth.shape), {"time": np.arange(1.0, 81), "x": np.arange(4)}
    )
    background = Gaussian(xr.DataArray(np.zeros(20), {"x": np.arange(20)}), std=1)
    run = cycle(Still(), background, Observations(values, std=0.3), members=members, localization=localization)
    assert run.history.inflation[-1] > 1.3 and rms(run.analysis[40:, :4] - truth[40:]) < 0.4
    np.testing.assert_allclose(run.spread[-1, 12:], run.spread[0, 12:], rtol=0.05)


def test_a_half_observed_gaussian_is_localised_unasked():
    model = Lorenz96(n=80)
    background, observations, truth = enslm.twin(model, 0.1 * np.arange(1, 151), 1.0)
    run = cycle(model, background, Observations(observations.values[:, ::2], std=1), truth=truth)
    assert run.success and 4 < run.history.localization[-1] < 20 and run.diagnostics["rmse"] < 0.55
    assert 0.8 < run.diagnostics["spread"] / run.diagnostics["rmse"] < 1.25


@pytest.mark.parametrize("options", [{}, {"static": 1}, {"method": "etkf", "window": 0}])
def test_a_gross_error_is_rejected_and_has_no_effect(options):
    model = Lorenz96(n=12)
    background, observations, _ = enslm.twin(model, 0.05 * np.arange(1, 9), 0.5)
    bad, absent = observations.values.copy(), observations.values.copy()
    bad[5, 3], absent[5, 3] = 60, np.nan
    screened, without = (
        cycle(model, background, Observations(v, std=0.5), inflation=None, **options) for v in (bad, absent)
    )
    assert (screened.observations.weight == 0).sum() == 1 and screened.observations.weight.max() == 1
    np.testing.assert_allclose(screened.analysis, without.analysis, atol=0.01)
    believed = cycle(model, background, Observations(bad, std=0.5), inflation=None, gross_error=None, **options)
    assert rms(believed.analysis[5] - without.analysis[5]) > 0.5


def gauges(change, count=4, **options):
    """A constant field with small errors, whose readings `change` alters in place."""
    values = xr.DataArray(
        0.1 * np.random.default_rng(0).standard_normal((40, count)), {"time": np.arange(1.0, 41), "x": np.arange(count)}
    )
    change(values.values)
    return cycle(Still(), Gaussian(0 * values[0].drop_vars("time"), std=0.3), Observations(values, std=0.1), **options)


@pytest.mark.parametrize("options", [{}, {"static": 1}, {"model_error": 1e-4}])
@pytest.mark.parametrize("marker", [-999, 1e25, 9.97e36, 1234.5])
def test_a_gauge_that_sticks_at_an_absurd_value_is_never_believed(marker, options):
    run = gauges(lambda values: values[10:, 2].fill(marker), **options)
    assert run.success and (run.observations.weight == 0).sum() == 30 and abs(run.analysis).max() < 0.5


def test_a_change_that_the_model_lacks_is_not_locked_out():
    run = gauges(lambda values: np.add(values[10:, 2], 2, out=values[10:, 2]), 12, model_error=0.003)
    assert (run.observations.weight == 0).sum() == 1 and run.analysis[-1, 2] == pytest.approx(2, abs=0.2)


def test_a_poor_background_is_not_screened_from_its_observations():
    values = xr.DataArray(np.full((3, 20), 30.0), {"time": [1.0, 2, 3], "x": np.arange(20)})
    run = cycle(Still(), Gaussian(0 * values[0].drop_vars("time"), std=1), Observations(values, std=0.1), members=30)
    assert (run.observations.weight == 1).all() and rms(run.analysis[-1] - 30) < 0.5


def test_a_short_run_from_a_poor_background_has_not_diverged():
    figures = {"observations": [40] * 4, "residual_rms": [0.9] * 4, "innovation_rms": [9, 3, 1, 1]}
    assert divergence(figures | {"surprise": [6, 2.5, 1.1, 1]}, np.arange(4)) is None


def test_a_lost_filter_is_named_though_inflation_fits_the_data_or_the_model_fails():
    count = 60
    figures = {"observations": [40] * count, "residual_rms": [0.9] * count, "innovation_rms": [1.2] * count}
    assert divergence(figures | {"surprise": [1.1] * count}, np.arange(count), failed=True) is None
    with pytest.warns(enslm.EnslmWarning, match="diverged"):
        assert divergence(figures | {"surprise": [1.0] * 35 + [3.0] * 25}, np.arange(count)).status is Status.DIVERGED

    class Fragile(Lorenz96):
        def advance(self, members, start, stop):
            return super().advance(members, start, stop) if stop < 2.5 else np.full_like(members, np.nan)

    background, observations, _ = enslm.twin(Lorenz96(), 0.2 * np.arange(1, 21), 1.0)
    with pytest.warns(enslm.EnslmWarning, match="diverged"):
        lost = cycle(Fragile(), background, observations, members=4, localization="none", inflation=None)
    assert lost.status is Status.DIVERGED and "NaN" in lost.message
    assert cycle(Fragile(), background, observations, members=30).status is Status.MODEL_FAILED


@pytest.mark.parametrize("localization", [None, 8])
def test_single_precision_loses_nothing(localization):
    class Kelvin(Lorenz96):
        precision = "f8"

        def advance(self, members, start, stop):
            rounded = members.astype(self.precision).astype(float)
            return (super().advance(rounded - 280, start, stop) + 280).astype(self.precision)

    background, observations, truth = enslm.twin(Lorenz96(), 0.3 * np.arange(1, 31), 0.5)
    given = Gaussian(background.mean + 280, std=0.4), Observations(observations.values + 280, std=0.5)
    double = cycle(Kelvin(), *given, localization=localization, truth=truth + 280)
    Kelvin.precision = "f4"
    single = cycle(Kelvin(), *given, localization=localization, truth=truth + 280)
    assert single.diagnostics["rmse"] == pytest.approx(double.diagnostics["rmse"], rel=0.05)
    assert single.evaluations < 1.1 * double.evaluations


@pytest.mark.parametrize("static", [0, 1])
def test_observations_with_their_own_stamps_share_one_analysis(static, rng):
    spans = []

    def decay(state, start, stop):
        spans.append(stop - start)
        return state * 0.8 ** (stop - start)

    hours, cells, y = np.sort(rng.permutation(47)[:14] + 1), rng.integers(3, size=14), rng.standard_normal(14)
    day = np.datetime64("2024-03-01", "ns")
    values = xr.DataArray(y, {"time": ("obs", day + hours * np.timedelta64(1, "h")), "x": ("obs", 1.0 * cells)}, "obs")
    background = Gaussian(xr.DataArray(np.zeros(3), {"x": np.arange(3.0)}), std=1)
    run = cycle(
        decay,
        background,
        Observations(values, std=0.5),
        members=5,
        start=day,
        interval="1D",
        inflation=None,
        static=static,
    )
    first = int(np.sum(hours <= 24))
    used = slice(first) if static else slice(None)  # a static covariance is Kalman's on the first day only
    H = np.eye(3)[cells] * 0.8 ** (hours[:, None] / 24)
    mean, _ = kalman(np.zeros(3), np.eye(3), H[used], y[used], 0.25 * np.eye(y[used].size))
    np.testing.assert_allclose(run.analysis[used][-1], mean * 0.8 ** (hours[used][-1] / 24), atol=1e-3)
    assert (run.observations.weight == 1).all() and (static or sum(spans) == pytest.approx(6 * hours[-1] / 24))


def test_a_long_window_is_seldom_run_twice():
    steps = []

    class Counting(Lorenz96):
        def advance(self, members, start, stop):
            steps.append(len(members) * (stop - start) / 0.2)
            return super().advance(members, start, stop)

    background, observations, truth = enslm.twin(Lorenz96(), 0.2 * np.arange(1, 151), 1.0)
    run = cycle(Counting(), background, observations, 4, truth=truth)
    assert sum(steps) / 150 / 20 < 6.5 and run.diagnostics["rmse"] < 0.33


def test_a_hybrid_keeps_an_honest_spread():
    background, observations, truth = enslm.twin(Lorenz96(), 0.1 * np.arange(1, 21), 0.5)
    run = cycle(Lorenz96(), Gaussian(background.mean, std=0.4), observations, 2, static=0.5, truth=truth)
    assert 0.7 < run.diagnostics["spread"] / run.diagnostics["rmse"] < 1.6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"interval": "1D"}, "must be a number"),
        ({"interval": 2, "shift": 2}, "one of them"),
        ({"gross_error": 0}, "gross_error"),
    ],
)
def test_refused(options, message):
    background, observations, _ = enslm.twin(Lorenz96(n=6), [0.1, 0.2], 1.0)
    with pytest.raises(enslm.InputError, match=message):
        cycle(Lorenz96(n=6), background, observations, **options)
