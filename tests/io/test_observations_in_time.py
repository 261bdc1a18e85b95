"""Dated files of observations, read for `cycle`."""

import pickle
import warnings

import cftime
import numpy as np
import pytest
import xarray as xr

import enslm
from enslm import Ensemble, InputError

DAY = np.datetime64("2024-03-01", "ns")
HEADER = "time,variable,lat,lon,depth,value,std\n"
GOOD = "2024-03-03,temp,1,1.5,10,0.4,0.3\n2024-03-02,ssh,2,2,,-0.2,0.1\n2024-03-02 06:00,temp,1,1,5,0.7,0.2\n"
BAD = "2024-03-02,temp,0,0,0,1,1\n2024-03-02,ssh,50,1,,1,1\n2024-03-02,temp,1,1,900,1,1\n2024-03-02,wind,1,1,0,1,1\n"


def decay(state, start, stop):
    return state * 0.5 ** (stop - start)


@pytest.fixture
def members(rng):
    fields = {
        "temp": (("member", "depth", "lat", "lon"), rng.standard_normal((8, 2, 3, 3))),
        "ssh": (("member", "lat", "lon"), rng.standard_normal((8, 3, 3))),
    }
    members = xr.Dataset(fields, {"depth": [0.0, 10], "lat": [0.0, 1, 2], "lon": [0.0, 1, 2], "time": DAY})
    return members.where(members.lat + members.lon > 0)


def kalman(members, days=(2, 1, 1.25)):
    """The final state given GOOD, from the dense equations."""
    temp, ssh = members.temp.sel(lat=1), members.ssh
    seen = [temp.sel(depth=10, lon=[1, 2]).mean("lon"), ssh.sel(lat=2, lon=2), temp.sel(lon=1).mean("depth")]
    seen = np.array(seen) * 0.5 ** np.array(days)[:, None]
    spread = np.cov(seen) + np.diag([0.3, 0.1, 0.2]) ** 2
    weights = (seen.T - seen.mean(axis=1)) @ np.linalg.solve(spread, [0.4, -0.2, 0.7] - seen.mean(axis=1)) / 7
    return (members * xr.DataArray(1 / 8 + weights, dims="member")).sum("member", skipna=False) * 0.5 ** max(days)


def final(background, observations, **options):
    run = enslm.cycle(decay, background, observations, inflation=None, **options)
    return run.analysis.isel(time=-1, drop=True)


def test_several_fields_and_depths_give_the_kalman_filter(members, tmp_path):
    (tmp_path / "o.csv").write_text(HEADER + BAD + GOOD + "2024-02-29,temp,1,1,0,1,1\n,temp,1,1,0,1,1\n")
    background = Ensemble(members, localization=None)
    with warnings.catch_warnings():
        warnings.simplefilter("error", enslm.EnslmWarning)
        _, observations, table = enslm.read_observations(tmp_path / "o.csv", background, in_time=True)
    dropped = ["on land", "off the grid", "off the grid", "another variable"]
    assert table.status.tolist() == [*dropped, "used", "used", "used", "outside the time span", "missing"]
    xr.testing.assert_allclose(final(background, observations), kalman(members).drop_vars("time"), atol=1e-7)


@pytest.mark.filterwarnings("ignore:.*over a day")
def test_observations_read_for_one_analysis_cycle_too(members, tmp_path):
    (tmp_path / "o.csv").write_text(HEADER + GOOD + BAD)
    background = Ensemble(members.expand_dims("time"), localization=None)
    operator, observations, _ = pickle.loads(pickle.dumps(enslm.read_observations(tmp_path / "o.csv", background)))
    assert isinstance(observations.values, np.ndarray)
    for given in (operator, None):
        analysis = final(background, observations, operator=given)
        xr.testing.assert_allclose(analysis, kalman(members).drop_vars("time"), atol=1e-7)


def test_the_backgrounds_calendar_counts_the_days(members, tmp_path):
    (tmp_path / "o.csv").write_text(HEADER + GOOD.replace("03-02 06", "02-30 06") + "2024-03-31,temp,1,1,0,1,1\n")
    background = Ensemble(members.assign_coords(time=cftime.Datetime360Day(2024, 2, 29)), localization=None)
    _, observations, table = enslm.read_observations(tmp_path / "o.csv", background, in_time=True)
    assert table.status.iloc[-1] == "missing"
    expected = kalman(members, (4, 3, 1.25)).drop_vars("time")
    xr.testing.assert_allclose(final(background, observations), expected, atol=1e-7)


def test_times_may_be_the_models_own_numbers(members, tmp_path):
    text = GOOD.replace("2024-03-02 06:00", "1.25").replace("2024-03-02", "1").replace("2024-03-03", "2")
    (tmp_path / "o.csv").write_text(HEADER + text)
    background = Ensemble(members.drop_vars("time"), localization=None)
    observations = enslm.read_observations(tmp_path / "o.csv", background, in_time=True).observations
    xr.testing.assert_allclose(final(background, observations), kalman(members).drop_vars("time"), atol=1e-7)


def test_what_cannot_be_cycled_says_why(members, tmp_path):
    (tmp_path / "undated.csv").write_text("variable,lat,lon,value,std\nssh,1,1,0,1\n")
    background = Ensemble(members)
    with pytest.raises(InputError, match=r"undated\.csv a `time`"):
        final(background, enslm.read_observations(tmp_path / "undated.csv", background).observations)
    (tmp_path / "o.csv").write_text(HEADER + GOOD)
    with pytest.raises(InputError, match="gross_error to the cycle"):
        enslm.read_observations(tmp_path / "o.csv", background, in_time=True, gross_error=3)

    xr.concat([members, members.assign_coords(time=DAY + np.timedelta64(3, "D"))], "time").to_netcdf(tmp_path / "b.nc")
    background = enslm.read_background(tmp_path / "b.nc", ["temp", "ssh"], select={"time": "2024-03-01"})
    with pytest.raises(InputError, match="in_time=True"):  # the last row is nearer to the other record, and dropped
        final(background, enslm.read_observations(tmp_path / "o.csv", background).observations)
