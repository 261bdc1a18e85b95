"""netCDF backgrounds and observations with the quirks of real files, and the outputs made from them."""

from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import enslm
from enslm import InputError, read_background, read_observations
from references import kalman

COMMAND = "assimilate {} obs.csv --var t --localization none -o out.nc --overwrite"


@pytest.fixture
def members(rng, cli):
    coords = {"member": np.arange(6), "lat": [0.0, 10, 30], "lon": [0.0, 90, 180, 270]}
    field = xr.DataArray(280 + rng.integers(0, 80, (6, 3, 4)) / 8, coords, name="t", attrs={"units": "K"})
    field[2, 0, 1] = np.nan
    Path("obs.csv").write_text("lat,lon,value,std,id\n20,-45,299,0.5,=1+1\n10,180,283,0.5,b\n0,90,283,0.5,@c\n")
    return field


def expected(members):
    X = members.values.reshape(6, -1)
    sea, H = ~np.isnan(X).any(0), np.zeros((2, 12))
    H[0, [4, 7, 8, 11]], H[1, 6] = 0.25, 1
    analysis = np.full(12, np.nan)
    analysis[sea] = kalman(X.mean(0)[sea], np.cov(X[:, sea].T), H[:, sea], np.array([299, 283]), 0.25 * np.eye(2))[0]
    return members[0].copy(data=analysis.reshape(3, 4)).drop_vars("member")


PACKED = {"dtype": "int16", "scale_factor": 1 / 2048, "add_offset": 285.0, "_FillValue": -32768}
LAYOUTS = {
    "classic": lambda m: (
        m.astype("f4").assign_coords(member=m.member.astype("i4")).to_netcdf("in.nc", format="NETCDF3_CLASSIC")
    ),
    "group": lambda m: m.to_netcdf("in.nc", group="ocean/surface"),
    "packed": lambda m: m.to_netcdf("in.nc", encoding={"t": PACKED}),
    "members last": lambda m: m.rename(member="realization").transpose("lon", "lat", ...).to_netcdf("in.nc"),
    "descending": lambda m: m.isel(lat=slice(None, None, -1)).assign_coords(lon=m.lon - 360).to_netcdf("in.nc"),
    "repeated column": lambda m: xr.concat([m, m[..., :1].assign_coords(lon=[360.0])], "lon").to_netcdf("in.nc"),
    "valid_range": lambda m: m.fillna(-5).assign_attrs(valid_range=[0.0, 291]).to_netcdf("in.nc"),
    "missing_value": lambda m: (
        m.fillna(-5).assign_attrs(missing_value=-5.0).to_netcdf("in.nc", encoding={"t": {"_FillValue": 1e20}})
    ),
    "unwritten": lambda m: m.fillna(netCDF4.default_fillvals["f8"]).to_netcdf(
        "in.nc", encoding={"t": {"_FillValue": None}}
    ),
    "year zero": lambda m: (
        m.expand_dims(time=[3])
        .assign_coords(time=("time", [3], {"units": "months since 0000-01-01", "calendar": "360_day"}))
        .to_netcdf("in.nc")
    ),
    "a file each": lambda m: [one.drop_vars("member").to_netcdf(f"in{8 + k}.nc") for k, one in enumerate(m)],
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_clean_analysis_and_restart_files(layout, members, cli):
    LAYOUTS[layout](members)
    inputs = {path: path.read_bytes() for path in Path().glob("in*.nc")}
    status, out, _ = cli(COMMAND.format("in*.nc"), "--members-out", "restart")
    assert status == 0 and "2 used, 1 on land" in out and all(path.read_bytes() == old for path, old in inputs.items())

    def tidy(field):
        return (
            field.squeeze(drop=True)
            .assign_coords(lon=field.lon % 360)
            .drop_duplicates("lon")
            .sortby("lat")
            .transpose(..., "lat", "lon")
        )

    result = enslm.open_result("out.nc")
    xr.testing.assert_allclose(tidy(result.analysis), expected(members))
    restarted = read_background("restart/in*.nc", "t")
    np.testing.assert_allclose(restarted._members, enslm.Ensemble(result.ensemble)._members, atol=1e-3)
    assert result.analysis.units == "K" and result.analysis.max() > 301.1, "beyond the input's packing and valid range"


def test_the_table_lists_every_observation_and_keeps_text_as_text(members, cli):
    members.to_netcdf("in.nc")
    assert cli(COMMAND.format("in.nc"), "--table", "fit.csv")[0] == 0
    table = pd.read_csv("fit.csv")
    assert table.status.tolist() == ["used", "used", "on land"] and table.id.tolist() == ["'=1+1", "b", "'@c"]
    assert table.analysis[1] == pytest.approx(expected(members)[1, 2]) and table.lon[0] == -45
    assert table.background[1] == pytest.approx(members[:, 1, 2].mean())
    assert cli("report out.nc")[0] == 0 and "a result in format 1" in cli("inspect out.nc")[1]
    for flags in ("--table obs.csv", "--members-out .", "--table out.nc"):
        assert cli(COMMAND.format("in.nc"), *flags.split())[0] == 2


def test_several_variables_with_levels_on_a_projected_grid(cli, rng):
    coords = {"depth": [0.0, 100], "y": [0.0, 1000], "x": [0.0, 1000]}
    t = xr.DataArray(rng.standard_normal((9, 2, 2, 2)), coords, ("ens", *coords))
    xr.Dataset({"t": t, "h": 2 * t.isel(depth=1, drop=True)}).to_netcdf("in.nc")
    Path("obs.csv").write_text("variable,x,y,depth,value,std\nt,0,1000,100,0.7,1e-5\nh,1000,0,,-1,1e-5\n")
    assert cli(COMMAND.format("in.nc"), "--var", "h")[0] == 0
    out = xr.load_dataset("out.nc")
    np.testing.assert_allclose([out.h[1, 0], out.t[1, 0, 1]], [1.4, -0.5], atol=1e-6)


@pytest.mark.parametrize("kind", ["contiguous", "indexed", "grid"])
def test_ragged_and_gridded_observations_with_flags(kind, members):
    flags = {"flag_values": [1, 2, 4], "flag_meanings": "good probably_good bad"}
    values = ("obs", [10.0, 11, 12], {"units": "degC", "ancillary_variables": "mark error", "coordinates": "lat lon"})
    dataset = xr.Dataset(
        {
            "sst": values,
            "mark": ("obs", [1, 4, 2], flags),
            "error": ("obs", [0.1, 0.2, 0.3], {"standard_name": "x standard_error"}),
        }
    )
    dataset = dataset.assign(lat=("station", [10.0, 30]), lon=("station", [180.0, 180]))
    if kind == "contiguous":
        dataset["count"] = "station", [2, 1], {"sample_dimension": "obs"}
    elif kind == "indexed":
        dataset["index"] = "obs", [0, 0, 1], {"instance_dimension": "station"}
    else:
        dataset = (
            dataset.drop_dims("station").rename(obs="lat").assign_coords(lat=[10.0, 20, 30]).expand_dims(lon=[180.0])
        )
    dataset.to_netcdf("obs.nc")
    _, observations, table = read_observations("obs.nc", enslm.Ensemble(members))
    assert table.status.tolist() == ["used", "flagged", "used"]
    np.testing.assert_allclose([observations.values, observations._data.std], [[283.15, 285.15], [0.1, 0.3]])
    np.testing.assert_allclose(table.background[[0, 2]], members.mean("member")[1:, 2])


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT"])
@pytest.mark.parametrize("keep", [0, 30, -8])
def test_a_truncated_file_is_named(format, keep, members, cli):
    members.drop_vars("member").to_netcdf("whole.nc", format=format)
    Path("in.nc").write_bytes(Path("whole.nc").read_bytes()[:keep])
    status, _, err = cli(COMMAND.format("in.nc"))
    assert status == 2 and "in.nc" in err and err.count("\n") == 1


def test_wrong_files_and_absurd_sizes(members, cli):
    with netCDF4.Dataset("huge.nc", "w") as file:
        file.createDimension("x", 10**6)
        file.createDimension("y", 10**6)
        file.createVariable("t", "f4", ("x", "y"))
    members[0].to_netcdf("a1.nc")
    members[1].assign_coords(lat=members.lat + 1).to_netcdf("a2.nc")
    for name, message in {
        "huge.nc": "GiB of memory",
        "obs.csv": "not a netCDF file",
        "a1.nc": "--background-std",
        "a?.nc": "coordinate 'lat'",
        "b*.nc": "No file matches",
    }.items():
        assert message in cli(COMMAND.format(name))[2]
    assert "too many to look at" in cli("inspect huge.nc")[1] and "--member-dim" in cli("inspect a1.nc")[1]
    with pytest.raises(InputError, match="Did you mean 'lat'"):
        read_background("a1.nc", "latt")


def test_a_curvilinear_grid_that_is_repeated_for_each_time(cli):
    lat, lon = np.broadcast_arrays(np.arange(40.0, 44)[:, None], np.arange(5.0), np.zeros((2, 1, 1)))[:2]
    dims = ("Time", "south_north", "west_east")
    coords = {
        "XLAT": (dims, lat),
        "XLONG": (dims, lon),
        "XTIME": ("Time", [0.0, 60], {"units": "minutes since 2020-01-01"}),
    }
    xr.DataArray(lat + np.array([0, 10])[:, None, None], coords, dims, "T2").to_netcdf("wrf.nc")
    Path("obs.csv").write_text("lat,lon,time,value,std\n42,3,2020-01-01 00:00,42,1\n42.5,3.5,2020-01-01 00:30,47,1\n")
    table = read_observations("obs.csv", read_background("wrf.nc", "T2", std=1, length=100)).table
    np.testing.assert_allclose(table.background, [42, 47.5], atol=0.01)


def test_a_selected_level_takes_only_its_own_observations(members, cli):
    levels = members.expand_dims(plev=[85000.0, 50000]).assign_coords(plev=("plev", [85000.0, 50000], {"units": "Pa"}))
    for k, member in enumerate(levels.transpose("member", ...)):
        Path(f"m{k}").mkdir()
        member.drop_vars("member").to_netcdf(f"m{k}/in.nc")
    Path("obs.csv").write_text("lat,lon,pressure (hPa),value,std\n10,180,840,283,1\n10,180,500,283,1\n")
    status, out, _ = cli(COMMAND.format("m*/in.nc"), "--select", "plev=85000", "--members-out", "new")
    assert status == 0 and "1 used, 1 off the grid" in out
    np.testing.assert_array_equal(
        (xr.load_dataarray("new/m0/in.nc") != levels[:, 0].drop_vars("member")).any(["lat", "lon"]), [True, False]
    )


def test_argo_flags_on_pressure_and_position_and_errors_in_their_own_units(members):
    def marks(text):
        return np.array(list(text), "S1")

    with netCDF4.Dataset("argo.nc", "w") as file:
        file.createDimension("N_PROF", 2)
        file.createDimension("N_LEVELS", 2)
        for name, values, attrs in [
            ("TEMP", np.full((2, 2), 10.0), {"units": "degree_Celsius"}),
            ("TEMP_error", np.full((2, 2), 100.0), {"units": "mK"}),
            ("PRES", np.array([[3.0, 900]] * 2), {"units": "decibar", "axis": "Z"}),
            ("PRES_QC", marks("1411").reshape(2, 2), {}),
            ("POSITION_QC", marks("14"), {}),
            ("LATITUDE", np.full(2, 10.0), {}),
            ("LONGITUDE", np.full(2, 180.0), {}),
        ]:
            variable = file.createVariable(name, values.dtype, ("N_PROF", "N_LEVELS")[: values.ndim])
            variable[:] = values
            variable.setncatts(attrs)
    table = read_observations("argo.nc", enslm.Ensemble(members), variable="TEMP").table
    assert table.status.tolist() == ["used", "flagged", "flagged", "flagged"] and table["std"][0] == pytest.approx(0.1)
