"""Nine public files, against values read with netCDF4 and analyses in closed form."""

from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import enslm
from enslm import read_background, read_observations
from references import kalman


@pytest.fixture
def files(real_data):
    return lambda start: next((real_data / "netcdf").glob(f"{start}*"))


def raw(path, name):
    with netCDF4.Dataset(path) as file:
        return np.ma.filled(file[name][:].astype(float), np.nan)


def observe(**columns):
    pd.DataFrame(columns).to_csv("obs.csv", index=False)


@pytest.mark.parametrize(
    ("start", "name", "lat", "lon", "cell"),
    [("era5", "t2m", "latitude", "longitude", (30, 100)), ("nemo", "tos", "nav_lat", "nav_lon", (150, 107))],
)
def test_one_observation_on_a_single_field(start, name, lat, lon, cell, files, cli):
    path = files(start)
    field, lats, lons = raw(path, name).squeeze(), raw(path, lat), raw(path, lon)
    lats, lons = (lats, lons) if lats.ndim == 2 else np.meshgrid(lats, lons, indexing="ij")
    observe(lat=[lats[cell]], lon=[lons[cell] % 360], value=[field[cell] + 2], std=[1])
    assert cli(f"assimilate --var {name} --background-std 1 --length 300 -o out.nc", path, "obs.csv")[0] == 0
    p, q = np.radians(lats), np.radians(lons)
    chord = (
        2
        * 6371
        * np.sqrt(np.sin((p - p[cell]) / 2) ** 2 + np.cos(p) * np.cos(p[cell]) * np.sin((q - q[cell]) / 2) ** 2)
    )
    correlation = (1 + 3**0.5 * chord / 300) * np.exp(-(3**0.5) * chord / 300)
    np.testing.assert_allclose(raw("out.nc", name).squeeze(), field + correlation, atol=1e-4)
    np.testing.assert_allclose(
        raw("out.nc", f"{name}_spread").squeeze(), np.sqrt(1 - correlation**2 / 2) + 0 * field, atol=1e-4
    )


@pytest.mark.parametrize(
    ("start", "name", "flags", "axis", "where", "cell"),
    [
        ("hgt", "HGT", "--member-dim time", 0, {"lat": 50, "lon": -2.5}, (56, 143)),
        ("MPIESM", "SST", "", 2, {"lead": 2, "init": 1970}, (1, 9)),
        ("filter_input", "state", "", 1, {"location": 0.1}, (0, 4)),
    ],
)
def test_one_observation_on_an_ensemble(start, name, flags, axis, where, cell, files, cli):
    members = np.moveaxis(raw(files(start), name), axis, 0)
    seen = members[(slice(None), *cell)]
    observe(**where, value=[seen[0]], std=[seen.std()])
    assert (
        cli(
            f"assimilate --var {name} {flags} --localization none -o out.nc --members-out new", files(start), "obs.csv"
        )[0]
        == 0
    )
    covariance = np.tensordot(seen - seen.mean(), members, 1) / (seen.size - 1)
    analysis = members.mean(0) + covariance / (seen.var(ddof=1) + seen.var()) * (seen[0] - seen.mean())
    np.testing.assert_allclose(raw("out.nc", name), analysis, rtol=1e-9)
    np.testing.assert_allclose(raw(Path("new") / files(start).name, name).mean(axis), analysis, rtol=1e-6)


def test_months_since_are_calendar_months(files):
    state = read_background(files("hgt"), "HGT", select={"time": "1959-02"}, std=10, length=5000).mean
    np.testing.assert_array_equal(state[0], raw(files("hgt"), "HGT")[2])


def plane(units, name="t", **more):
    """A field whose value is its latitude."""
    coords = {**more, "lat": [-90.0, 90], "lon": [0.0, 120, 240]}
    state = xr.DataArray(np.zeros([len(v) for v in coords.values()]), coords, name=name)
    return enslm.Gaussian((state + state.lat).rename(name).assign_attrs(units=units), std=100)


def test_oisst_as_gridded_observations(files):
    table = read_observations(files("sst"), plane("K"), std=0.3, thin=1000).table
    sst = raw(files("sst"), "sst").ravel()
    np.testing.assert_array_equal(table.status == "missing", np.isnan(sst))
    used = table.status == "used"
    np.testing.assert_allclose(table.value[used], sst[used] + 273.15)
    np.testing.assert_allclose(table.background[used], np.repeat(raw(files("sst"), "lat"), 1440)[used], atol=1e-9)


def test_ioda_with_its_quality_marks(files):
    path, background = files("sfc_tv"), plane("degC")
    operator, observations, table = read_observations(path, background)
    good = raw(path, "PreQC/virtualTemperature") < 4
    np.testing.assert_array_equal(table.status == "used", good)
    assert 0 < good.sum() < 39
    lat, y = raw(path, "MetaData/latitude")[good], raw(path, "ObsValue/virtualTemperature")[good] - 273.15
    np.testing.assert_allclose(operator(background.mean), lat, atol=1e-9)
    mean, _ = kalman(background._mean, 1e4 * np.eye(6), operator._matrix.toarray(), y, 6.25 * np.eye(y.size))
    np.testing.assert_allclose(
        enslm.solve(enslm.Problem(operator, background, observations)).analysis.values.ravel(), mean
    )


def test_bering_sea_profiles(files):
    path, state = files("full"), plane("degC", depth=[0.0, 50]).mean
    table = read_observations(path, enslm.Gaussian(state + state.depth, std=100), variable="temperature", std=0.1).table
    t, z, lat = raw(path, "temperature"), raw(path, "z"), raw(path, "latitude")
    used = ~np.isnan(t) & (z <= 50.05)
    np.testing.assert_array_equal(table.status == "used", used.ravel())
    np.testing.assert_allclose(
        table[["value", "background"]][used.ravel()].T, [t[used], (lat[:, None] + z)[used]], atol=1e-4
    )


def test_canadian_stations_in_a_calendar_without_leap_days(files):
    state = plane("K", "tasmax", time=pd.to_datetime(["2012-02-28", "2012-03-02"])).mean
    table = read_observations(
        files("ahccd"), enslm.Gaussian(state.copy(data=state + np.array([0, 3])[:, None, None]), std=100), std=1
    ).table
    used, first = table[table.status == "used"], 62 * 365 + 58
    values = raw(files("ahccd"), "tasmax")[:, first : first + 3]
    days = raw(files("ahccd"), "lat")[:, None] + [0, 2, 3]
    np.testing.assert_allclose(
        used[["value", "background"]].T, [values[~np.isnan(values)] + 273.15, days[~np.isnan(values)]]
    )
