"""Observations sorted by time."""

import numpy as np
import pytest
import xarray as xr

from enslm import InputError, Observations
from enslm.grids.geometry import Geometry
from enslm.grids.layout import Layout
from enslm.observations.schedule import Schedule

STATES = Layout(xr.DataArray(np.zeros(4), {"x": [0.0, 1.0, 2.0, 3.0]}), "The state")


def schedule(values, times=None, **errors):
    return Schedule(Observations(values, **errors or {"std": 1}), STATES, None, times, None, "1D")


def test_moving_points_are_sorted_by_time_and_interpolated():
    coords = {"time": ("row", [2.0, 1.0, 2.0]), "x": ("row", [0.5, 3.0, 1.25])}
    found, line = schedule(xr.DataArray([7.0, 8.0, 9.0], coords, "row")), np.array([[0.0, 10, 20, 30]])
    assert found.times == [0, 1, 2]
    assert found.data((1, 2)).values.tolist() == [8, 7, 9]
    np.testing.assert_allclose(found.reader(line, 1), [[30]])
    np.testing.assert_allclose(found.reader(line, 2), [[5, 12.5]])


def test_each_time_keeps_its_own_correlated_errors(rng):
    values, blocks = rng.standard_normal((2, 4)), [np.eye(4) + 1, np.eye(4) + 3]
    misfit = schedule(values, [1, 2], cov=blocks).data((2,)).misfit(np.zeros(4))
    assert misfit @ misfit == pytest.approx(values[1] @ np.linalg.solve(blocks[1], values[1]))


REFUSALS = {
    "need a `time` coordinate": lambda: schedule(np.zeros((2, 4))),
    "There are 3 times": lambda: schedule(np.zeros((2, 4)), [1, 2, 3]),
    "correlated between times": lambda: schedule(np.zeros((2, 4)), [1, 2], cov=np.eye(8) + 1),
    "No observation can be used: 1 are off the grid": lambda: schedule(
        xr.DataArray([[0.0]], {"time": [1], "x": [4.5]})
    ),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refused(message):
    with pytest.raises(InputError, match=message):
        REFUSALS[message]()


def test_an_operators_observations_lie_at_their_labels():
    def positions(values, states):
        found = Schedule(Observations(values, std=1), states, lambda x: x[1::2], None, None, "1D")
        return found.positions(Geometry(states.fields, indices=True))

    y = xr.DataArray(np.zeros((2, 2)), {"time": [1, 2], "x": [1.0, 3.0]})
    assert positions(y, STATES).ravel().tolist() == [1, 3, 1, 3]
    assert positions(y.drop_vars("x"), Layout(xr.DataArray(np.zeros(4), dims="x"), "The state")) is None
