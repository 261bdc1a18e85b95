"""Read observations from a file, and place them on a background."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..background.prior import Background
from ..core.errors import InputError, check_integer, check_number
from ..core.runs import Array
from ..execution.files import PathLike
from ..forward.clock import Moment
from ..forward.points import PointOperator
from ..grids.interpolation import MISSING, OFF_GRID, OUTSIDE_TIME, USED, locate
from ..grids.layout import Layout
from ..observations.placed import PlacedObservations
from ..observations.values import Observations
from .conversion import convert_points, convert_values
from .matching import UNWANTED, name_fields, records_for
from .options import Option
from .records import Flag, Reading, Records
from .screening import background_std, elsewhere, outside_window, too_deep, warn_of_offsets
from .timing import along_one_dimension, before, date_of, times_of

FLAGGED, THINNED, GROSS = "flagged", "thinned", "gross error"


class Placed(NamedTuple):
    """The observations that can be used, their operator, and a table of them all with each one's `status`."""

    operator: PointOperator
    observations: Observations
    table: pd.DataFrame


def read_observations(
    path: PathLike,
    background: Background,
    *,
    variable: str | Sequence[str] | None = None,
    std: float | Mapping[str, float] | None = None,
    units: str | None = None,
    columns: Mapping[str, str | int] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    good_flags: Sequence[Flag] | None = None,
    time_window: float | None = None,
    max_depth: float | None = None,
    thin: int = 1,
    gross_error: float | None = None,
    robust: bool = False,
    in_time: bool = False,
    start: Moment | None = None,
) -> Placed:
    """Read a table or a netCDF file of observations, and interpolate the background to them.

    Returns the `operator`, the `observations`, and a `table` of every row with its `status`. The observations of a
    file with times also serve `cycle` and `smooth`, which need no operator for them.

    Args:
        path: the file.
        background: a background with coordinates.
        variable: what the file calls the background's fields, in their order, where the names differ.
        std: the error, in the file's units, in place of the file's own. A dict gives one for each field.
        units: of the values, in place of what the file states.
        columns: the column or variable for roles such as "lat", "value" or "std", by name or number.
        encoding: of a table.
        decimal: a table's decimal mark.
        date_order: "dmy", "mdy" or "ymd".
        good_flags: the quality flags that pass.
        time_window: for a background of one time, drop observations more than this many hours from it.
        max_depth: drop observations below this depth.
        thin: use every so many of the usable observations.
        gross_error: drop observations further from the background than this many standard deviations.
        robust: as for `Observations`.
        in_time: read for `cycle` or `smooth`. The background is then only where the run starts: observations before
            it are dropped, and no later one is judged against it. The values come as a Dataset with their coordinates.
        start: with `in_time`, the time of the background, in place of its own date.
    """
    _check_purpose(in_time, start, time_window, gross_error)
    layout, names = background._layout, [variable] if isinstance(variable, str) else variable
    if not layout.labelled or (names is not None and len(names) != len(layout.fields)):
        raise InputError(f"The background needs coordinates, and {Option.OBS_VARIABLE} a name for each of its fields.")
    check_integer("thin", thin, 1)
    by_role = {role: str(column) for role, column in (columns or {}).items()}
    records = records_for(path, layout.fields, names, Reading(by_role, encoding, decimal, date_order, good_flags))
    rows = records.rows
    if rows.empty:
        raise InputError(f"{path} holds no observations.")
    status = name_fields(records, layout, names)

    def drop(which: Array | pd.Series, reason: str) -> None:
        status[np.asarray(which) & (status == USED)] = reason

    _set_errors(records, std)
    drop(~np.isfinite(rows["value"]) | rows["std"].isna(), MISSING)
    drop(rows.pop("flagged"), FLAGGED)
    if (wrong := (status == USED) & ~(rows["std"].to_numpy() > 0)).any():
        kind = "zero" if rows["std"].iloc[wrong.argmax()] == 0 else "negative"
        raise InputError(
            f"{records.where(wrong.argmax())}: the error is {kind}. Errors must be positive: "
            f"mend it, or give {Option.OBS_STD}."
        )
    convert_values(records, layout, status, units)

    points = convert_points(records, layout)
    if in_time:
        date = date_of(layout)
        times = times_of(records, date)
        drop(pd.isna(times), MISSING)
        drop(before(times, start, date), OUTSIDE_TIME)
    else:
        drop(outside_window(records, background, time_window), OUTSIDE_TIME)
    drop(elsewhere(points, layout, len(rows)), OFF_GRID)
    drop(too_deep(records, layout, max_depth, status), OFF_GRID)
    fields = rows["variable"].where(status != UNWANTED, str(layout.fields[0].name)).to_numpy(object)
    try:
        matrix, located = locate(layout, points or {"row": np.zeros(len(rows))}, fields)
    except InputError as error:
        raise InputError(f"{path}: {error} See {Option.COLUMNS} and {Option.SELECT}.") from None
    status = np.where(status == USED, located, status)
    mean = background._transform.to_physical(background._mean)
    rows["background"] = np.where((located == USED) & (status != UNWANTED), matrix @ mean, np.nan)
    drop((np.cumsum(status == USED) - 1) % thin != 0, THINNED)

    departures = (rows["value"] - rows["background"]).to_numpy()
    expected = np.hypot(rows["std"].to_numpy(), background_std(background, matrix))
    judged = status == USED
    if in_time and judged.any():  # the state moves on, so only the first observations can be held against it
        judged &= times == times[judged].min()
        rows["time"], rows["background"] = times, np.nan
    warn_of_offsets(rows["variable"][judged], departures[judged], expected[judged], layout)
    if gross_error is not None:
        check_number("gross_error", gross_error)
        drop(np.abs(departures) > gross_error * expected, GROSS)
    rows["status"], used = status, np.flatnonzero(status == USED)
    if used.size == 0:
        raise InputError(f"There are no observations to use in {path}: {counts(rows)}.")
    operator = PointOperator._located(layout, {name: values[used] for name, values in points.items()}, matrix[used])
    if in_time:
        values, errors = along_one_dimension(rows, used, times, points, layout)
        observations = PlacedObservations(values, std=errors, robust=robust)
        observations._timed = Observations(values, std=errors, robust=robust)
    else:
        observations = PlacedObservations(
            rows["value"].to_numpy()[used], std=rows["std"].to_numpy()[used], robust=robust
        )
        observations._timed = _timed(records, used, points, layout, time_window, robust)
    observations._operator = operator
    return Placed(operator, observations, rows)


def _check_purpose(in_time: bool, start: Moment | None, time_window: float | None, gross_error: float | None) -> None:
    if start is not None and not in_time:
        raise InputError("start= is the beginning of a run in time, so it needs in_time=True.")
    if in_time and time_window is not None:
        raise InputError(f"{Option.TIME_WINDOW} is for one analysis. A run in time uses each observation at its time.")
    if in_time and gross_error is not None:
        raise InputError("A run in time checks for gross errors as it goes. Give gross_error to the cycle instead.")


def _timed(
    records: Records, used: Array, points: Mapping[str, Array], layout: Layout, time_window: float | None, robust: bool
) -> Observations | str:
    """The used rows as a run in time takes them, or why it cannot. One analysis may never need their times."""
    try:
        times = times_of(records, date_of(layout))
    except InputError as error:
        return str(error)
    cut_off = time_window is None and (records.rows["status"] == OUTSIDE_TIME).any()
    if cut_off or pd.isna(times[used]).any():
        return "These observations were chosen for the background's own time. Read them with in_time=True."
    values, errors = along_one_dimension(records.rows, used, times, points, layout)
    return Observations(values, std=errors, robust=robust)


def counts(table: pd.DataFrame) -> str:
    """How many observations have each status."""
    return ", ".join(f"{count:,} {reason}" for reason, count in table["status"].value_counts().items())


def _set_errors(records: Records, std: float | Mapping[str, float] | None) -> None:
    rows = records.rows
    for name, value in std.items() if isinstance(std, Mapping) else [] if std is None else [(None, std)]:
        check_number("The observation std", value)
        if name is not None and not (rows["variable"] == name).any():
            raise InputError(f"{Option.OBS_STD} names {name!r}, which {records.path} does not observe.")
        rows["std"] = rows["std"].mask((rows["variable"] == name) | (name is None), float(value))
        records.units.pop("std", None)
    if rows["std"].isna().all() and rows["value"].notna().any():
        raise InputError(
            f"{records.path} gives no observation errors. "
            f"Give one with {Option.OBS_STD}, or name the column with {Option.COLUMNS.entry('std', 'NAME')}."
        )
