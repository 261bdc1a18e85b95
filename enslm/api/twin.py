"""Twin experiments: a simulated truth, and simulated observations of it."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..background.gaussian import Gaussian
from ..core.errors import InputError, ModelError, check_integer, check_number
from ..core.runs import stream
from ..forward.clock import TIME
from ..forward.operator import Forward, Operator
from ..forward.stepping import Stepper, TimeModel
from ..forward.window import Window
from ..grids.layout import Layout, State, is_labelled
from ..observations.values import Observations


class Twin(NamedTuple):
    """What `cycle` and `smooth` need, and the truth to score them against."""

    background: Gaussian
    observations: Observations
    truth: State
    """The true state at each observation time."""


def twin(
    model: TimeModel,
    times: ArrayLike,
    std: float,
    *,
    seed: int = 0,
    state: State | None = None,
    background_std: float | None = None,
    operator: Operator | None = None,
    stride: int = 1,
) -> Twin:
    """Run a truth from time 0, and simulate noisy observations of it.

    Args:
        model: as for `cycle`.
        times: the observation times.
        std: the error of the observations.
        seed: the same seed gives the same experiment.
        state: the true state at time 0. The default is the model's own `initial_state`.
        background_std: the error of the background, independent between cells. The default is `std`.
        operator: as for `cycle`, but without a `time` parameter.
        stride: observe only every so many values of each time.
    """
    check_integer("seed", seed, 0)
    check_integer("stride", stride, 1)
    check_number("std", std)
    rng = stream(seed, "twin")
    if state is None:
        draw_state = Stepper.of(model).initial_state
        if draw_state is None:
            raise InputError("The model has no initial_state(rng), so give the truth's first state as state=.")
        state = draw_state(rng)
    error = std if background_std is None else background_std
    background = Gaussian(Gaussian(state, std=error).draw(rng), std=error)
    truth = in_time(Window(model, times)(state), times)
    if Layout(truth, "The truth").size < np.size(times) * background._layout.size:
        raise ModelError("The truth became NaN. Shorten the model's time step.")
    exact = truth
    if operator is not None:
        forward = operator if isinstance(operator, Forward) else Forward(operator)
        states = (
            truth.isel({TIME: k}, drop=True) if is_labelled(state) else truth.values[k] for k in range(np.size(times))
        )
        parts = [forward._single(one) for one in states]
        exact = in_time(xr.concat(parts, TIME) if is_labelled(parts[0]) else np.array(parts), times)
    return Twin(background, simulate(exact, std, stride, rng, np.size(times)), truth)


def in_time(values: State, times: ArrayLike) -> State:
    """Values with time first, labelled with their times."""
    if not is_labelled(values):
        values = xr.DataArray(values, dims=(TIME, *(f"dim_{k}" for k in range(np.ndim(values) - 1))))
    return values.assign_coords({TIME: np.atleast_1d(times)})


def simulate(exact: State, std: float, stride: int, rng: np.random.Generator, count: int = 1) -> Observations:
    """Observations of every `stride`-th value at each of `count` times, with Gaussian noise."""
    layout = Layout(exact, "The model's output")
    values = layout.pack(exact, "The model's output") + std * rng.standard_normal(layout.size)
    for field in layout.fields:
        by_time = values[field.span].reshape(count, -1)
        skipped = np.arange(by_time.shape[1]) % stride != 0
        by_time[:, skipped] = np.nan
    return Observations(layout.unpack(values), std=std)
