"""Cycling and smoothing, against the Kalman smoother and published scores."""

import tracemalloc
from types import SimpleNamespace

import cftime
import numpy as np
import pytest
import scipy.linalg
import xarray as xr

import enslm
from enslm import Gaussian, Observations, cycle, smooth
from enslm_models import Linear, Lorenz63, Lorenz96
from references import Counted, kalman, random_covariance, rms

TIMES = np.array([1.0, 2, 4, 5, 6, 9, 10])


def linear_system(weak, n=4):
    """Irregular times, a changing network and a time without data, with the joint Gaussian of all the states."""
    rng = np.random.default_rng(3)
    M, B = 0.95 * np.linalg.qr(rng.standard_normal((n, n)))[0], random_covariance(rng, n)
    Q = 0.2 * random_covariance(rng, n) if weak else None
    b, y = rng.standard_normal(n), rng.standard_normal((7, n))
    y[rng.random(y.shape) < 0.4], y[3] = np.nan, np.nan
    steps = np.r_[0, TIMES].astype(int)
    carry = np.block([[np.linalg.matrix_power(M, t - s) if t >= s else 0 * M for s in steps] for t in steps])
    mean, joint = carry[:, :n] @ b, carry @ scipy.linalg.block_diag(B, *[Q if weak else 0 * B] * 7) @ carry.T

    def exact(upto):
        seen = n + np.flatnonzero(~np.isnan(y[:upto]))
        x, P = kalman(mean, joint, np.eye(8 * n)[seen], y.ravel()[seen - n], 0.25 * np.eye(seen.size))
        return x.reshape(8, n), np.sqrt(P.diagonal()).reshape(8, n)

    observations = Observations(xr.DataArray(y, {"time": TIMES}, ("time", "x")), std=0.5)
    return SimpleNamespace(M=M, Q=Q, y=y, exact=exact, inputs=(Linear(M), Gaussian(b, B), observations))


@pytest.mark.parametrize("weak", [False, True])
@pytest.mark.parametrize(("window", "shift"), [(1, 1), (3, 1), (3, 2), (3, 3), (1, 2), (9, 1), (0, 1)])
def test_cycling_is_the_kalman_filter_and_smoother(window, shift, weak):
    case = linear_system(weak)
    run = cycle(*case.inputs, window, shift, members=8, inflation=None, model_error=case.Q)
    assert run.success and run.analysis.dims == ("time", "x")
    span = run.settings["window"]
    ends = [min(end, 7) for end in range(shift, 7 + shift, shift)]
    for k in range(1, 8):
        np.testing.assert_allclose([run.analysis[k - 1], run.spread[k - 1]], np.array(case.exact(k))[:, k], atol=1e-6)
        last = max(end for end in ends if end - span <= k)
        np.testing.assert_allclose(
            [run.smoothed[k - 1], run.smoothed_spread[k - 1]], np.array(case.exact(last))[:, k], atol=1e-6
        )


@pytest.mark.parametrize("weak", [False, True])
def test_smooth_is_the_kalman_smoother_for_a_black_box(weak):
    case = linear_system(weak)
    result = smooth(
        lambda x, t0, t1: np.linalg.matrix_power(case.M, round(t1 - t0)) @ x,
        *case.inputs[1:],
        members=3000,
        model_error=case.Q,
    )
    mean, sd = case.exact(7)
    assert result.success and result.analysis.time.values.tolist() == [0, *TIMES]
    np.testing.assert_allclose([result.analysis, result.spread], [mean, sd], atol=1e-5)
    np.testing.assert_allclose(result.ensemble.std("member"), sd, rtol=0.06)


@pytest.mark.parametrize(
    ("method", "error"), [("etkf", 1e-8), ("esmda", 0.1), ("adaptive-eki", 0.1), ("lm-enrml", 0.1)]
)
def test_baselines_cycle(method, error):
    case = linear_system(False)
    run = cycle(*case.inputs, 2, members=1000, method=method, inflation=None)
    np.testing.assert_allclose(run.analysis, [case.exact(k)[0][k] for k in range(1, 8)], atol=error)


def test_static_covariance_is_classic_4dvar():
    case = linear_system(False)
    model, background, observations = case.inputs
    run = cycle(model, background, observations, window=2, shift=2, static=1)
    later = Observations(observations.values[2:4], std=0.5)
    restarted = Gaussian(run.analysis[1].values, background._root.modes.T @ background._root.modes)
    np.testing.assert_allclose(run.analysis[1], case.exact(2)[0][2], atol=1e-8)
    np.testing.assert_allclose(run.analysis[3], smooth(model, restarted, later, start=2).analysis[-1], atol=1e-8)


def test_weak_constraint_costs_are_linear_in_the_window():
    def calls(count):
        model = Counted(lambda x, t0, t1: 0.9 * np.roll(x, 1))
        observations = Observations(np.ones((count, 5)), std=1)
        smooth(
            model, Gaussian(np.zeros(5), std=1), observations, times=np.arange(1, count + 1), model_error=0.1, stages=[]
        )
        return model.calls

    assert calls(80) < 5 * calls(20)


@pytest.mark.parametrize(
    ("model", "every", "std", "options", "score"),
    [
        (Lorenz96(), 0.2, 1, {"window": 4}, 0.29),
        (Lorenz96(), 0.6, 1, {"members": 25}, 0.46),
        (Lorenz96(), 0.4, 1, {"members": 10, "localization": 12}, 0.42),
        (Lorenz96(), 0.4, 1, {"members": 10, "localization": "auto"}, 0.43),
        (Lorenz96(), 0.05, 1, {"members": 7, "localization": 7.3, "method": "etkf", "window": 0}, 0.22),
        (Lorenz63(), 0.25, 2**0.5, {"members": 10, "inflation": 1.0}, 0.31),
    ],
)
def test_short_runs_are_near_the_published_scores(model, every, std, options, score):
    twin = enslm.twin(model, every * np.arange(1, 501), std)
    run = cycle(model, twin.background, twin.observations, truth=twin.truth, **options)
    errors = np.sqrt(((run.analysis - twin.truth) ** 2).mean(run.analysis.dims[1]))[50:]
    assert run.success and run.diagnostics["rmse"] == pytest.approx(errors.mean()) and errors.mean() < 1.15 * score
    assert (
        0.8 < run.diagnostics["spread"] / errors.mean() < 1.5 and sum(run.diagnostics["ranks"]) == twin.truth[50:].size
    )


@pytest.fixture(scope="module")
def twin():
    return enslm.twin(Lorenz96(), 0.2 * np.arange(1, 151), 1.0)


def error_of(twin, model, background=None, **options):
    return cycle(model, background or twin.background, twin.observations, truth=twin.truth, **options).diagnostics[
        "rmse"
    ]


def test_a_hybrid_rescues_a_small_ensemble(twin):
    background = Gaussian(twin.background.mean, std=0.7)
    with pytest.warns(enslm.EnslmWarning, match="diverged"):
        assert (
            cycle(Lorenz96(), background, twin.observations, localization="none", members=6).status
            is enslm.Status.DIVERGED
        )
    assert error_of(twin, Lorenz96(), background, members=6, static=0.4) < 0.65


def test_a_wrong_forcing_is_better_met_by_the_weak_constraint_or_estimated(twin):
    wrong = Lorenz96(forcing=6.0)
    assert error_of(twin, wrong, window=3, members=41, model_error=0.15) < 0.9 * error_of(
        twin, wrong, window=3, members=41
    )
    run = cycle(
        wrong,
        twin.background,
        twin.observations,
        3,
        members=25,
        parameters={"forcing": Gaussian(6.0, std=0.3, transform="log")},
    )
    assert run.parameters.forcing[-30:].mean() == pytest.approx(8, abs=0.1)
    ahead = enslm.forecast(wrong, run, [30.2, 30.4])
    assert ahead.dims == ("member", "time", "x")
    assert rms(ahead.mean("member")[-1] - Lorenz96().advance(twin.truth[-1], 0, 0.4)) < 1


def test_stages_find_the_minimum_of_a_long_chaotic_window():
    twin = enslm.twin(Lorenz96(), 0.1 * np.arange(1, 31), 0.5, seed=1)
    staged, direct = (smooth(Lorenz96(), *twin[:2], stages=stages, max_iterations=40) for stages in (None, []))
    assert staged.success and rms(staged.analysis[1:] - twin.truth) < 0.2 and direct.cost > 3 * staged.cost


def test_large_states_use_the_adjoint_or_a_reduced_basis():
    model = Lorenz96(400)
    twin = enslm.twin(model, [0.1, 0.2, 0.3], 0.5)
    strong = smooth(model, *twin[:2])
    assert strong.success and strong.diagnostics["route"] == "adjoint" and rms(strong.analysis[1:] - twin.truth) < 0.3
    weak = smooth(model, *twin[:2], members=150, model_error=0.01)
    assert rms(weak.analysis[1:] - twin.truth) < 0.8 * rms(weak.background[1:] - twin.truth)


@pytest.mark.parametrize("calendar", ["numpy", "360_day"])
def test_dates_moving_stations_and_a_dataset(calendar, tmp_path):
    def date(day):
        return np.datetime64(f"2020-02-{day:02}", "ns") if calendar == "numpy" else cftime.Datetime360Day(2020, 2, day)

    state = xr.Dataset({"level": ("x", [0.0, 0, np.nan, 0], {"units": "m"})}, {"x": [0.0, 1, 2, 3], "time": date(1)})
    rows = xr.DataArray(
        [3.0, 1.0, 3.0], {"time": ("row", [date(4), date(2), date(4)]), "x": ("row", [0, 0.5, 3])}, "row", "level"
    )
    run = cycle(lambda s, t0, t1: s + (t1 - t0), Gaussian(state, std=1), Observations(rows, std=1), inflation=None)
    np.testing.assert_allclose(run.analysis.level, [[1, 1, np.nan, 1], [3, 3, np.nan, 3]], atol=1e-8)
    np.testing.assert_allclose(run.spread.level[0], np.sqrt([5 / 6, 5 / 6, np.nan, 1]))
    assert enslm.forecast(lambda s, t0, t1: s + t1, run, [date(5)]).level.mean() == pytest.approx(7)
    run.to_netcdf(tmp_path / "run.nc")
    xr.testing.assert_identical(enslm.open_result(tmp_path / "run.nc").smoothed, run.smoothed)


def test_an_operator_that_changes_with_time():
    observations = Observations(np.array([[2.0], [6.0]]), cov=np.eye(1) * 1e-8)
    run = cycle(
        lambda x, t0, t1: x, Gaussian([0.0], std=9), observations, times=[1, 3], operator=lambda x, time: time * x
    )
    np.testing.assert_allclose(run.analysis, 2, atol=1e-4)


def test_streaming_gives_the_same_run_in_bounded_memory(tmp_path):
    n, count = 4000, 300
    observations = Observations(np.ones((count, 1)), std=1)

    def run(**options):
        return cycle(
            Shift(),
            Gaussian(np.zeros(n), std=1),
            observations,
            2,
            members=4,
            times=np.arange(1, count + 1),
            operator=lambda x: x[:1],
            localization="none",
            **options,
        )

    class Shift:
        def advance(self, x, t0, t1):
            return np.roll(x, round(t1 - t0), axis=1)

    kept = run()
    tracemalloc.start()
    streamed = run(output=tmp_path / "run.nc")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.4 * 4 * kept.analysis.nbytes
    for name in ("analysis", "spread", "smoothed", "smoothed_spread", "history"):
        xr.testing.assert_identical(getattr(streamed, name), getattr(kept, name))
    np.testing.assert_array_equal(streamed.ensemble, kept.ensemble)


def test_a_budget_ends_the_run_with_what_it_has(twin):
    run = cycle(Lorenz96(), *twin[:2], window=2, max_evaluations=500)
    assert run.status is enslm.Status.MAX_EVALUATIONS and run.evaluations <= 500
    xr.testing.assert_identical(
        run.analysis, cycle(Lorenz96(), *twin[:2], window=2).analysis[: run.analysis.sizes["time"]]
    )
