"""Time-stepping models, and their clocks.

A model is either a function `model(state, start, stop)` of one state, or an object with a method
`advance(members, start, stop)` that takes members first. `advance` is given plain arrays unless the
state is a Dataset. The object may also have `tangent` and `adjoint`, both `(state, dstate, start, stop)`,
a `template` with the state's coordinates, and `initial_state(rng)`.
"""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..core.errors import InputError
from ..core.runs import Array
from ..grids.coordinates import is_date
from ..grids.interpolation import seconds
from ..grids.layout import MEMBER, Layout, State

TIME = "time"


def is_batched(model: Any) -> bool:
    """Whether the model takes members first. Anything that is not a model is refused."""
    if not hasattr(model, "advance") and not callable(model):
        raise InputError(
            "The model must be a function model(state, start, stop), or have a method "
            f"advance(members, start, stop). It is a {type(model).__name__}."
        )
    return hasattr(model, "advance")


def like(state: State, values: Any) -> State:
    """A model's plain output with the labels of its input."""
    if isinstance(state, xr.DataArray) and not isinstance(values, xr.DataArray):
        return state.copy(deep=False, data=np.asarray(values))
    return values


def bare(state: State) -> State:
    """What a model's methods are given."""
    return state.values if isinstance(state, xr.DataArray) else state


def advance(model: Any, state: State, start: float, stop: float) -> State:
    """The state, or for a batched model the members, at `stop`."""
    if stop == start:
        return state
    state = state.copy(deep=True) if isinstance(state, xr.DataArray | xr.Dataset) else np.array(state, subok=True)
    return like(state, model.advance(bare(state), start, stop) if is_batched(model) else model(state, start, stop))


def model_times(times: Any, start: Any, time_unit: str) -> tuple[float, Array]:
    """The start and the times as the model's numbers. Dates count from `start`, in units of `time_unit`."""
    times = np.atleast_1d(np.asarray(times))
    if times.ndim != 1 or times.size == 0:
        raise InputError("The times must be a list of at least one number or date.")
    if is_date(times) or times.dtype.kind == "m":
        try:
            unit = pd.Timedelta(time_unit).total_seconds()
        except ValueError:
            raise InputError(f"time_unit must be a duration such as '1D' or '6h', not {time_unit!r}.") from None
        if times.dtype.kind == "m":
            offsets = times / np.timedelta64(1, "s") - pd.Timedelta(start or 0).total_seconds()
        elif start is None or isinstance(start, int | float):
            raise InputError("The times are dates, so start= must give the date of the background.")
        else:
            origin = times[0]
            start = np.asarray(start)[()]
            offsets = seconds(times, origin) - seconds(np.array([start], object), origin)
        begin, numbers = 0.0, offsets / unit
    else:
        try:
            begin, numbers = float(start or 0), times.astype(float)
        except (TypeError, ValueError):
            raise InputError("The times and start= must all be numbers, or all be dates.") from None
    if not (np.isfinite(numbers).all() and (np.diff(numbers) > 0).all()):
        raise InputError("The times must increase, with none repeated or missing. Sort them with sortby('time').")
    if numbers[0] < begin:
        raise InputError(
            f"The first time, {times[0]}, is before the background's. Set start=, or drop the early times."
        )
    return begin, numbers


def series(layout: Layout, rows: Array, times: Array) -> State:
    """Flat states along time, or members of them, as an xarray object. Parameters after a state are left out."""
    lead = (MEMBER, TIME)[3 - rows.ndim :]
    state = layout.unpack(rows[..., : layout.size], lead=lead)
    if not layout.labelled:
        state = xr.DataArray(np.ma.filled(state, np.nan), dims=(*lead, *layout.fields[0].labels.dims))
    return state.assign_coords({TIME: times})
