"""Distances between cells."""

import numpy as np
import pytest
import xarray as xr

from enslm.grids.geometry import geometry_of
from enslm.grids.layout import Layout


def test_distance_on_the_sphere_is_the_chord():
    state = xr.DataArray(np.zeros((1, 2)), {"lat": [60.0], "lon": [0.0, 180.0]})
    a, b = geometry_of(Layout(state, "The state")).points
    assert np.linalg.norm(a - b) == pytest.approx(6371)  # 60 degrees of arc, over the pole


def test_offsets_and_moves_cross_the_seam_of_a_periodic_axis():
    state = xr.DataArray(np.zeros(10), {"x": ("x", np.arange(10.0), {"period": 10})})
    geometry = geometry_of(Layout(state, "The state"))
    points = geometry.points
    np.testing.assert_allclose(geometry.offsets(points[[9, 2]], points[0]), [[-1], [2]])
    np.testing.assert_allclose(geometry.moved(points[[9]], np.array([[3.0]])), points[[2]])
