"""Interpolation to points."""

import numpy as np
import pytest
import xarray as xr
from scipy.interpolate import RegularGridInterpolator

from enslm import InputError, PointOperator


def grid(lat, lon, fn):
    lat, lon = np.asarray(lat, float), np.asarray(lon, float)
    return xr.DataArray(fn(lat[:, None], lon) + 0 * lat[:, None] + 0 * lon, {"latitude": lat, "longitude": lon})


def test_uneven_descending_axes_agree_with_scipy(rng):
    axes = {"depth": np.array([0.0, 5, 20]), "lat": np.sort(rng.uniform(-40, 40, 7))[::-1], "lon": np.arange(5.0)}
    field = xr.DataArray(rng.standard_normal((3, 7, 5)), axes)
    points = {name: rng.uniform(axis.min(), axis.max(), 50) for name, axis in axes.items()}
    expected = RegularGridInterpolator(tuple(axes.values()), field.values)(tuple(points.values()))
    np.testing.assert_allclose(PointOperator(field, points)(field), expected)


@pytest.mark.parametrize(
    "lon", [np.arange(0, 360, 2), np.arange(-180, 181, 2), np.arange(20, 380, 2)[::-1], np.r_[340:360:2, 0:22:2]]
)
def test_longitudes_in_any_range_and_across_the_seam(lon):
    field = grid([-10, 10], lon, lambda lat, lon: np.sin(np.radians(lon)))
    at = np.array([-1.0, 359.0, 0.5, 379.0, -19.0])
    np.testing.assert_allclose(PointOperator(field, {"lat": 0, "lon": at})(field), np.sin(np.radians(at)), atol=1e-4)


def test_a_regional_grid_does_not_wrap():
    field = grid([-10, 10], np.r_[340:360:2, 0:22:2], lambda lat, lon: lat)
    with pytest.raises(InputError, match="1 off the grid"):
        PointOperator(field, {"lat": 0, "lon": 180})


def test_a_global_grid_covers_the_poles():
    field = grid(np.arange(-89, 90, 2), np.arange(0, 360, 2), lambda lat, lon: lat)
    np.testing.assert_allclose(PointOperator(field, {"lat": [90, -89.5], "lon": 7})(field), [89, -89])


def test_coast_uses_sea_cells_only():
    field = xr.DataArray([[1.0, 3], [5, np.nan]], {"lat": [0.0, 1], "lon": [0.0, 1]})
    assert PointOperator(field, {"lat": 0.5, "lon": 0.5})(field) == pytest.approx(3)
    with pytest.raises(InputError, match="1 on land"):
        PointOperator(field, {"lat": 0.9, "lon": 0.8})


def test_curvilinear_grid_reproduces_a_smooth_field(rng):
    def place(i, j):
        return 40 + 0.2 * i + 0.15 * j, 178 + 0.3 * j - 0.1 * i

    i, j = np.mgrid[:20, :20]
    lat, lon = place(i, j)
    coords = {"nav_lat": (("y", "x"), lat), "nav_lon": (("y", "x"), (lon + 180) % 360 - 180)}
    field = xr.DataArray(2.0 * i - j, coords, ("y", "x"))
    a, b = rng.uniform(0.1, 18.9, (2, 200))
    np.testing.assert_allclose(
        PointOperator(field, dict(zip(("lat", "lon"), place(a, b))))(field), 2 * a - b, atol=0.01
    )
    with pytest.raises(InputError, match="off the grid"):
        PointOperator(field, dict(zip(("lat", "lon"), place(-0.5, 3))))


def test_an_unplaced_dimension_is_named():
    field = grid([0, 1], [0, 1], lambda lat, lon: lat).expand_dims(level=[1, 2])
    with pytest.raises(InputError, match="'level' column"):
        PointOperator(field, {"lat": 0, "lon": 0})
