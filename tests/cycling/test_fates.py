"""A run says what became of each observation and of each window."""

import numpy as np
import pytest
import xarray as xr

import enslm
from enslm import EnslmWarning, Gaussian, InputError, Observations, Status, cycle, smooth
from enslm_models import Lorenz96
from references import kalman

COAST = Gaussian(xr.DataArray([0, 0, 0, np.nan, np.nan], {"x": np.arange(5.0)}), std=1)


def still(state, start, stop):
    return state


def points(times, places, values):
    return xr.DataArray(
        np.array(values, float), {"time": ("row", times), "x": ("row", places)}, "row", attrs={"units": "K"}
    )


@pytest.mark.parametrize(
    "options", [{}, {"window": 2}, {"static": 1, "window": 3}, {"model_error": 1e-12}, {"localization": 1e4}]
)
def test_points_that_cannot_be_placed_are_dropped_and_counted(options):
    y = points([3, 1, 2, 2, 1, 3, 3], [0.5, 3.9, 7.0, -1.0, 1.0, 2.0, 0.0], [1, 9, 9, 9, 0.5, -1, 0.3])
    run = cycle(still, COAST, Observations(y, std=1), inflation=None, **options)
    H = np.array([[0.5, 0.5, 0], [0, 1, 0], [0, 0, 1], [1, 0, 0]])
    mean, _ = kalman(np.zeros(3), np.eye(3), H, y.values[[0, 4, 5, 6]], np.eye(4))
    np.testing.assert_allclose(run.analysis[-1, :3], mean, atol=1e-3)
    table = run.observations
    assert list(table.status.values) == ["used", "on land", "off the grid", "off the grid", "used", "used", "used"]
    assert table.x.values.tolist() == y.x.values.tolist() and table.analysis.units == "K"
    np.testing.assert_allclose(table.weight, [1, 0, 0, 0, 1, 1, 1])
    np.testing.assert_allclose(
        table.analysis[[0, 5, 6]], (H @ mean)[[0, 2, 3]], atol=1e-2
    )  # before the last refinement
    assert table.analysis[1:4].isnull().all() and table.analysis[4] == pytest.approx(0.25, abs=1e-2)
    if "static" not in options:  # whose background is that of the window's start
        np.testing.assert_allclose(table.background[[0, 4, 5]], [0.125, 0, 0], atol=1e-3)
    assert (run.diagnostics["observations_on_land"], run.diagnostics["observations_off_the_grid"]) == (1, 2)
    assert "Assimilated 4" in run.message and "2 off the grid, 1 on land" in run.message


def test_smooth_drops_gridded_values_on_land_with_their_correlations(rng):
    y, R = xr.DataArray(rng.standard_normal((1, 4)), {"time": [1], "x": [3.0, 0, 1, 2]}), np.eye(4) + 0.5
    result = smooth(still, COAST, Observations(y, cov=R))
    mean, _ = kalman(np.zeros(3), np.eye(3), np.eye(3), y.values[0, 1:], R[1:, 1:])
    np.testing.assert_allclose(result.analysis[-1, :3], mean, atol=1e-5)
    assert list(result.observations.status.values) == ["on land", "used", "used", "used"]
    assert result.diagnostics["observations_on_land"] == 1 and "1 on land" in result.message


@pytest.mark.parametrize("call", [cycle, smooth])
def test_most_dropped_is_a_warning_and_all_an_error(call):
    with pytest.warns(EnslmWarning, match="Most of the 3 observations are dropped: 2 are off the grid"):
        assert call(still, COAST, Observations(points([1, 2, 3], [50.0, 1.0, 60.0], [0, 0, 0]), std=1)).success
    with pytest.raises(InputError, match=r"No observation can be used.*units"):
        call(still, COAST, Observations(points([1, 2], [50.0, 3.9], [0, 0]), std=1))


@pytest.mark.parametrize("streamed", [False, True])
def test_the_table_and_the_statuses_are_stored(streamed, tmp_path):
    y = np.array([[0.1, np.nan, 0.2], [np.nan] * 3, [0.3, 50, 0.1]])
    path, observations = tmp_path / "run.nc", Observations(y, std=1, robust=True)
    arguments = (still, Gaussian(np.zeros(3), std=1), observations)
    run = cycle(*arguments, times=[1, 2, 4], gross_error=None)
    cycle(*arguments, times=[1, 2, 4], gross_error=None, output=path) if streamed else run.to_netcdf(path)
    stored = enslm.open_result(path)
    xr.testing.assert_identical(stored.observations, run.observations)
    xr.testing.assert_identical(stored.history, run.history)
    (bad,) = np.flatnonzero(run.observations.status == "outlier")
    assert (run.observations.time[bad], run.observations.dim_1[bad], run.observations.value[bad]) == (4, 1, 50)


def test_windows_that_were_cut_short_are_no_success():
    background, observations, _ = enslm.twin(Lorenz96(12), 0.3 * np.arange(1, 7), 0.1, background_std=1)
    with pytest.warns(EnslmWarning, match="windows did not converge") as said:
        run = cycle(Lorenz96(12), background, observations, static=1, max_iterations=2)
    count = int((run.history.status == "max_iterations").sum())
    assert count > 3 and run.diagnostics["unconverged_windows"] == count and f"{count} of the 6" in run.message
    assert not run.success and run.status in (Status.MAX_ITERATIONS, Status.DIVERGED)
    assert sum("did not converge" in str(warning.message) for warning in said) == 1


def test_any_labels_can_be_stored(tmp_path):
    odd = {"id": np.array([1, "b", None], object), "m/s": [1, 2, 3], "status": ["a", "b", "c"]}
    rows = points([1, 2, 2], [0.5, 1.0, 9.0], [0, 0, 0]).assign_coords({name: ("row", v) for name, v in odd.items()})
    table = cycle(still, COAST, Observations(rows, std=1), output=tmp_path / "run.nc").observations
    assert table.id[1] == "b" and table.m_s[2] == 3 and table.status[2] == "off the grid"
    stacked = xr.DataArray(np.zeros((2, 2)), {"time": [1, 2], "x": [0.0, 1.0]}).stack(row=["time", "x"])
    table = cycle(still, COAST, Observations(stacked, std=1), output=tmp_path / "run.nc").observations
    assert table.x.values.tolist() == [0, 1, 0, 1]


def test_a_gross_error_is_listed_as_rejected():
    background, observations, _ = enslm.twin(Lorenz96(12), 0.05 * np.arange(1, 11), 0.5)
    y = observations.values.copy()
    y[6, 3] += 30
    run = cycle(Lorenz96(12), background, Observations(y, std=0.5))
    row = run.observations.isel(observation=6 * 12 + 3)
    assert row.status == "rejected" and row.weight == 0 and abs(row.value - row.analysis) > 25
    assert run.diagnostics["observations_rejected"] == 1 and "1 rejected" in run.message
