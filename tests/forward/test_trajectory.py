"""The model along a leg of the schedule, and its derivative."""

import numpy as np
import pytest
import xarray as xr

from enslm import Observations
from enslm.forward.operator import Ticket
from enslm.forward.trajectory import Leg, Trajectory
from enslm.grids.layout import Layout
from enslm.observations.schedule import Schedule
from enslm_models import Lorenz96

MODEL = Lorenz96(n=8)


def trajectory(sites, model=MODEL, operator=None, parameters=()):
    values = xr.DataArray(np.zeros((3, len(sites))), {"time": [0.1, 0.2, 0.35], "x": sites})
    values[1, 0] = np.nan
    states = Layout(MODEL.template, "The state")
    schedule = Schedule(Observations(values, std=1), states, operator, None, None, "1D")
    return Trajectory(model, states, dict(parameters), schedule.times, schedule.reader)


@pytest.mark.parametrize("sites", [[1, 4, 6], [0.5, 7.25]], ids=["cells", "points"])
@pytest.mark.parametrize("leg", [Leg(0, (1, 2, 3)), Leg(0, (1, 3)), Leg(1, (1, 2)), Leg(2, (2,))], ids=str)
def test_the_jacobian_and_its_transpose_agree_with_differences(sites, leg, rng):
    function, x = trajectory(sites), MODEL.initial_state(rng).values
    ticket, steps = Ticket(0, (), np.arange(8), 0, leg), 1e-6 * np.eye(8)
    expected = (function(x + steps, ticket) - function(x - steps, ticket)).T / 2e-6
    jacobian = function.jacobian(x, leg)
    np.testing.assert_allclose(jacobian @ np.eye(8), expected, atol=1e-7)
    np.testing.assert_allclose(jacobian.T @ np.eye(len(expected)), expected.T, atol=1e-7)
