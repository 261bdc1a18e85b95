"""The user's times as the model's numbers, and states labelled with their times."""

from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from ..core.errors import InputError
from ..core.runs import Array
from ..grids.coordinates import is_date
from ..grids.interpolation import seconds
from ..grids.layout import MEMBER, Layout, State

TIME = "time"

Moment: TypeAlias = Any
"""A number, a duration, or a date: as text, or of NumPy, pandas, `datetime` or cftime."""


def model_times(times: ArrayLike, start: Moment | None, time_unit: str) -> tuple[float, Array]:
    """The start and the times as the model's numbers. Dates count from `start`, in units of `time_unit`."""
    times = np.atleast_1d(np.asarray(times))
    if times.ndim != 1 or times.size == 0:
        raise InputError("The times must be a list of at least one number or date.")
    if is_date(times) or times.dtype.kind == "m":
        unit = _seconds_in(time_unit)
        begin, numbers = 0.0, _seconds_since(start, times) / unit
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


def _seconds_in(time_unit: str) -> float:
    try:
        return pd.Timedelta(time_unit).total_seconds()
    except ValueError:
        raise InputError(f"time_unit must be a duration such as '1D' or '6h', not {time_unit!r}.") from None


def _seconds_since(start: Moment | None, times: Array) -> Array:
    """For dates or durations."""
    if times.dtype.kind == "m":
        return times / np.timedelta64(1, "s") - pd.Timedelta(start or 0).total_seconds()
    if start is None or isinstance(start, int | float):
        raise InputError("The times are dates, so start= must give the date of the background.")
    origin = times[0]  # it sets the calendar in which `start` is read
    first = np.array([np.asarray(start)[()]], object)
    return seconds(times, origin) - seconds(first, origin)


def series(layout: Layout, rows: Array, times: Array) -> State:
    """Flat states along time, or members of them, as an xarray object. Parameters after a state are left out."""
    lead = (MEMBER, TIME) if rows.ndim == 3 else (TIME,)
    state = layout.unpack(rows[..., : layout.size], lead=lead)
    if not layout.labelled:
        state = xr.DataArray(np.ma.filled(state, np.nan), dims=(*lead, *layout.fields[0].labels.dims))
    return state.assign_coords({TIME: times})
