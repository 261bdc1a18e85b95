"""Results to and from netCDF."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

import enslm
from references import bent_problem, two_field_problem


def scalar_problem(state):
    return enslm.Problem(lambda x: np.nansum(x), enslm.Gaussian(state, std=30), enslm.Observations(640.0, std=1))


PROBLEMS = {
    "array": bent_problem,
    "dataset": two_field_problem,
    "unnamed": lambda: scalar_problem(xr.DataArray([[300.0, np.nan, 290]], dims=("a", "b"))),
    "one member's day of onset": lambda: scalar_problem(
        xr.DataArray([300.0], {"member": 0}, "x", attrs={"units": "days since 2000-01-01"})
    ),
    "masked": lambda: scalar_problem(np.ma.masked_invalid([300, np.nan, 290])),
}


@pytest.mark.parametrize("kind", PROBLEMS)
def test_round_trip(kind, tmp_path):
    result = enslm.solve(PROBLEMS[kind](), seed=2**100)
    result.to_netcdf(tmp_path / "r.nc")
    back = enslm.open_result(tmp_path / "r.nc")
    for name, value in vars(result).items():
        other = getattr(back, name)
        assert type(other) is type(value), name
        if isinstance(value, xr.Dataset | xr.DataArray):
            xr.testing.assert_identical(other, value)
        else:
            np.testing.assert_equal(other, value)
    assert "enslm.Result" in repr(back) and "<table>" in back._repr_html_()


def test_packing_stale_ranges_and_odd_attributes_do_no_harm(tmp_path):
    state = xr.DataArray([290.0, 295], name="t", attrs={"valid_range": [280, 300], "ok": True, "note": None})
    state.encoding = {"dtype": "int16", "scale_factor": 0.001, "add_offset": 288.0}
    result = enslm.solve(scalar_problem(state))
    result.to_netcdf(tmp_path / "r.nc")
    with netCDF4.Dataset(tmp_path / "r.nc") as file:
        assert file.enslm_format == 1
        np.testing.assert_array_equal(file["t"][:].filled(0), result.analysis)
        np.testing.assert_allclose(file["t_increment"][:], result.analysis - state)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "r.nc"
    path.write_text("old")
    result = enslm.solve(bent_problem())
    result.history["bad"] = ("iteration", np.full(result.history.sizes["iteration"], object()))
    with pytest.raises(ValueError, match="dtype"):
        result.to_netcdf(path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_other_and_newer_files_are_named(tmp_path):
    xr.Dataset().to_netcdf(tmp_path / "plain.nc")
    xr.Dataset(attrs={"enslm_format": 99}).to_netcdf(tmp_path / "new.nc")
    (tmp_path / "text.nc").write_text("hello")
    for name, message in [
        ("plain", "not an enslm result"),
        ("new", "newer"),
        ("text", "not a netCDF"),
        ("no", "exist"),
    ]:
        with pytest.raises(enslm.InputError, match=message):
            enslm.open_result(tmp_path / f"{name}.nc")
