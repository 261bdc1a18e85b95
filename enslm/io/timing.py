"""Give a file's observations their times and places as coordinates, for `cycle` and `smooth`."""

import datetime
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from ..core.errors import InputError
from ..core.runs import Array
from ..forward.clock import TIME, Moment
from ..grids import coordinates
from ..grids.interpolation import seconds
from ..grids.layout import Layout
from ..results.diagnostics import OBSERVATION
from .records import Records

ROW = "row"
"""The coordinate that gives each observation's position in the table of `read_observations`."""


def date_of(layout: Layout) -> Moment | None:
    """The date of a state of one time, if it has one."""
    labels = layout.fields[0].labels
    name = coordinates.find(labels, "time")
    if name is not None and labels[name].size > 1:
        raise InputError(f"A run in time starts from one state, but the background has several along {name!r}.")
    return labels[name].values.flat[0] if name is not None and coordinates.is_date(labels[name].values) else None


def times_of(records: Records, date: Moment | None) -> Array:
    """Each row's time, in the calendar of the background's `date`. A date that this calendar lacks is missing."""
    if records.times is None:
        raise InputError(f"A run in time needs to know when each observation was made. Give {records.path} a `time`.")
    times = records.times()
    if date is None or times.dtype.kind in "fiu":
        return times
    if isinstance(date, np.datetime64):
        if times.dtype.kind == "M":
            return times
        return date.astype("datetime64[us]") + (1e6 * seconds(times, date)).round().astype("timedelta64[us]")
    codes, offsets = pd.factorize(seconds(times, date))
    return np.array([*(date + datetime.timedelta(seconds=offset) for offset in offsets), None])[codes]


def before(times: Array, start: Moment | None, date: Moment | None) -> Array:
    """Which times are before a run that begins at `start`, or else at the background's `date`, or else at 0."""
    known = ~pd.isna(times)
    early = np.zeros(times.size, bool)
    if times.dtype.kind in "fiu":
        if not isinstance(start or 0, int | float | np.number):
            raise InputError("The run starts at a date, but the observations' times are plain numbers. Give dates.")
        early = times < (start or 0)
    elif (first := date if start is None else start) is not None and known.any():
        if isinstance(first, int | float):
            raise InputError("The observations' times are dates, so `start` must be the date of the background.")
        origin = times[known][0]
        try:
            begin = seconds(np.array([np.asarray(first)[()]], object), origin)
        except ValueError:
            raise InputError(f"`start` must be a date such as 2024-01-31T12:00, not {first!r}.") from None
        early[known] = seconds(times[known], origin) < begin
    return early


def along_one_dimension(
    rows: pd.DataFrame, used: Array, times: Array, points: Mapping[str, Array], layout: Layout
) -> tuple[xr.Dataset, xr.Dataset]:
    """The values and the errors of some rows. Each observed field is a variable, with NaN in the others' rows."""
    places = {name: values for name, values in points.items() if coordinates.role_of_name(name) != "time"}
    labels = {name: (OBSERVATION, values[used]) for name, values in {TIME: times, **places}.items()}
    labels[ROW] = (OBSERVATION, used)
    observed, values, errors = (rows[column].to_numpy()[used] for column in ("variable", "value", "std"))
    fields = {}
    for field in layout.fields:
        if (own := observed == str(field.name)).any():
            units = {key: field.labels.attrs[key] for key in ("units",) if key in field.labels.attrs}
            fields[field.name or "state"] = (OBSERVATION, np.where(own, values, np.nan), units)
    return xr.Dataset(fields, labels), xr.Dataset(dict.fromkeys(fields, (OBSERVATION, errors)), labels)
