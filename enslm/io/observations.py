"""Read observations from a file, and place them on a background."""

import re
import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..background.ensemble import Ensemble
from ..background.prior import Background
from ..core.errors import EnslmWarning, InputError, check_integer, check_number
from ..core.runs import Array, Context
from ..execution.files import PathLike
from ..problem import coordinates
from ..problem.layout import Field, Layout
from ..problem.observations import Observations
from ..problem.points import MISSING, OFF_GRID, OUTSIDE_TIME, USED, PointOperator, locate, resolve, seconds
from .backgrounds import SELECTED
from .netcdf import is_netcdf
from .point_files import read_point_file
from .records import Reading, Records
from .tables import read_table
from .units import converter

FLAGGED, UNWANTED, THINNED, GROSS = "flagged", "another variable", "thinned", "gross error"


class Placed(NamedTuple):
    """The observations that can be used, their operator, and a table of them all with each one's `status`."""

    operator: PointOperator
    observations: Observations
    table: pd.DataFrame


def read_records(path: PathLike, fields: Sequence[Field], names: Sequence[str] | None, reading: Reading) -> Records:
    """The observations of some fields, from a file that calls them `names`."""
    own = {
        str(name): field.labels[name].dtype.kind in "fiu"
        for field in fields
        for name in (*field.labels.dims, *field.labels.coords)
        if field.labels[name].size > 1 or SELECTED in field.labels[name].encoding
        if name in field.labels.coords or coordinates.role_of_name(name) != "time"
    }
    levels = [
        (f.labels[name].attrs.get("units"), name) for f in fields if (name := coordinates.find(f.labels, "depth"))
    ]
    pressure = next((str(name) for units, name in levels if units in ("Pa", "hPa", "mbar", "millibars", "dbar")), None)
    wanted = {
        str(name): field.labels.attrs.get("standard_name")
        for name, field in zip(names or [str(f.name) for f in fields], fields)
    }
    if not is_netcdf(path):
        records = read_table(path, list(wanted), own | ({"pressure": True} if pressure in own else {}), reading)
        if pressure is not None and "pressure" in records.places and not {pressure, "depth"} & set(records.places):
            records.rows[pressure], records.units[pressure] = (
                records.rows["pressure"],
                records.units.get("pressure", ""),
            )
            records.places[records.places.index("pressure")] = pressure
        return records
    return read_point_file(path, wanted, names is None, list(own), reading)


def read_observations(
    path: PathLike,
    background: Background,
    *,
    variable: str | Sequence[str] | None = None,
    std: float | Mapping[str, float] | None = None,
    units: str | None = None,
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    good_flags: Sequence[Any] | None = None,
    time_window: float | None = None,
    max_depth: float | None = None,
    thin: int = 1,
    gross_error: float | None = None,
) -> Placed:
    """Read a table or a netCDF file of observations, and interpolate the background to them.

    Returns the `operator`, the `observations`, and a `table` of every row with its `status`.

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
    """
    layout, names = background._layout, [variable] if isinstance(variable, str) else variable
    if not layout.labelled or (names is not None and len(names) != len(layout.fields)):
        raise InputError("The background needs coordinates, and --obs-var a name for each of its fields.")
    check_integer("thin", thin, 1)
    records = read_records(
        path, layout.fields, names, Reading(columns or {}, encoding, decimal, date_order, good_flags)
    )
    rows = records.rows
    if rows.empty:
        raise InputError(f"{path} holds no observations.")
    status = _name_fields(records, layout, names)

    def drop(which: Any, reason: str) -> None:
        status[np.asarray(which) & (status == USED)] = reason

    _set_errors(records, std)
    drop(~np.isfinite(rows["value"]) | rows["std"].isna(), MISSING)
    drop(rows.pop("flagged"), FLAGGED)
    if (wrong := (status == USED) & ~(rows["std"].to_numpy() > 0)).any():
        kind = "zero" if rows["std"].iloc[wrong.argmax()] == 0 else "negative"
        raise InputError(
            f"{records.where(wrong.argmax())}: the error is {kind}. Errors must be positive: "
            f"mend it, or give --obs-std."
        )
    _convert(records, layout, status, units)

    points = _points(records, layout)
    drop(_outside_window(records, background, time_window), OUTSIDE_TIME)
    drop(_elsewhere(points, layout, len(rows)), OFF_GRID)
    drop(_too_deep(records, layout, max_depth, status), OFF_GRID)
    fields = rows["variable"].where(status != UNWANTED, str(layout.fields[0].name)).to_numpy(object)
    try:
        matrix, located = locate(layout, points or {"row": np.zeros(len(rows))}, fields)
    except InputError as error:
        raise InputError(f"{path}: {error} The flags are --column and --select.") from None
    status = np.where(status == USED, located, status)
    mean = background._transform.to_physical(background._mean)
    rows["background"] = np.where((located == USED) & (status != UNWANTED), matrix @ mean, np.nan)
    drop((np.cumsum(status == USED) - 1) % thin != 0, THINNED)

    departures = (rows["value"] - rows["background"]).to_numpy()
    expected = np.hypot(rows["std"].to_numpy(), _background_std(background, matrix))
    _warn_of_offsets(rows["variable"][status == USED], departures[status == USED], expected[status == USED])
    if gross_error is not None:
        check_number("gross_error", gross_error)
        drop(np.abs(departures) > gross_error * expected, GROSS)
    rows["status"], used = status, np.flatnonzero(status == USED)
    if used.size == 0:
        raise InputError(f"There are no observations to use in {path}: {counts(rows)}.")
    operator = PointOperator._located(layout, {name: values[used] for name, values in points.items()}, matrix[used])
    return Placed(operator, Observations(rows["value"].to_numpy()[used], std=rows["std"].to_numpy()[used]), rows)


def counts(table: pd.DataFrame) -> str:
    """How many observations have each status."""
    return ", ".join(f"{count:,} {reason}" for reason, count in table["status"].value_counts().items())


def _name_fields(records: Records, layout: Layout, names: Sequence[str] | None) -> Array:
    """Put the background's own names in the column `variable`. Returns each row's first status."""
    rows, own = records.rows, [str(field.name) for field in layout.fields]
    lookup = {str(f.labels.attrs.get("standard_name")): str(f.name) for f in layout.fields} | {
        n.casefold(): n for n in own
    }
    lookup |= {name.casefold(): field for name, field in zip(names or (), own)} | (
        {"": own[0]} if len(own) == 1 else {}
    )
    found = {
        name: name if name in own and not names else lookup.get(name.casefold()) for name in rows["variable"].unique()
    }
    if not any(found.values()):
        remedy = (
            "It needs a `variable` column, or a column for each."
            if "" in found
            else f"It has {list(found)[:8]}: map them with --obs-var."
        )
        raise InputError(f"{records.path} does not say which observations are of {' or '.join(own)}. {remedy}")
    mapped = rows["variable"].map(found)
    rows["variable"] = mapped.fillna(rows["variable"])
    return np.where(mapped.isna(), UNWANTED, USED).astype(object)


def _set_errors(records: Records, std: float | Mapping[str, float] | None) -> None:
    rows = records.rows
    for name, value in std.items() if isinstance(std, Mapping) else [] if std is None else [(None, std)]:
        check_number("The observation std", value)
        if name is not None and not (rows["variable"] == name).any():
            raise InputError(f"--obs-std names {name!r}, which {records.path} does not observe.")
        rows["std"] = rows["std"].mask((rows["variable"] == name) | (name is None), float(value))
        records.units.pop("std", None)
    if rows["std"].isna().all() and rows["value"].notna().any():
        raise InputError(
            f"{records.path} gives no observation errors. "
            f"Give one with --obs-std, or name the column with --column std=NAME."
        )


def _convert(records: Records, layout: Layout, status: Array, stated: str | None) -> None:
    """Values and errors into the background's units."""
    rows, targets = records.rows, {str(field.name): str(field.labels.attrs.get("units", "")) for field in layout.fields}
    values, errors, shown = (
        rows[name].to_numpy(kind, copy=True) for name, kind in (("value", float), ("std", float), ("units", object))
    )
    for (name, units), which in rows.groupby(["variable", "units"]).indices.items():
        if name in targets and (status[which] == USED).any():
            remedy = "If the label is wrong, give the true units with --obs-units."
            convert = converter(stated or units, targets[name], f"The values of {records.path}", remedy)
            source = records.units.get("std") or stated or units
            scale = converter(
                source, targets[name], f"The errors of {records.path}", "Convert them, or give --obs-std."
            )
            values[which], shown[which] = convert(values[which]), targets[name] or stated or units
            errors[which] *= np.diff(scale(np.array([0.0, 1.0])))[0]
    rows["value"], rows["std"], rows["units"] = values, errors, shown


def _points(records: Records, layout: Layout) -> dict[str, Array]:
    """The coordinates that place the observations, in the background's units and sense."""
    points = {name: records.rows[name].to_numpy() for name in records.places if name in records.rows}
    for field in layout.fields:
        time = coordinates.find(field.labels, "time")
        if time is not None and field.labels[time].size > 1 and time not in points and records.times is not None:
            points[str(time)] = records.times()
    done: set[str] = set()
    for field in layout.fields:
        for name in set(points) - done:
            own = next(iter(resolve(field.labels, {name: points[name]})), None)
            if own is None or points[name].dtype.kind not in "fiu":
                continue
            variable = field.labels[own].variable
            if variable.size > 1 or SELECTED in variable.encoding:
                points[name] = _in_its_terms(records, name, points[name], own, variable)
                done.add(name)
    latitude = next((values for name, values in points.items() if coordinates.role_of_name(name) == "lat"), np.zeros(1))
    if latitude.dtype.kind == "f" and np.mean((np.abs(latitude) > 90) & (np.abs(latitude) <= 360)) > 0.2:
        raise InputError(
            f"Many latitudes in {records.path} are beyond 90. If the columns are swapped, say so with --column."
        )
    return points


def _in_its_terms(records: Records, name: str, values: Array, own: Hashable, variable: xr.Variable) -> Array:
    """One of the observations' coordinates, in the units and sense of the background's."""
    role, source, target = (
        coordinates.role(own, variable),
        records.units.get(name, ""),
        str(variable.attrs.get("units", "")),
    )
    if role in ("lat", "lon", "time"):
        backwards = re.fullmatch(r"(?i)(deg(rees?)?|°)?[ _.]*(w(est)?|s(outh)?)", source) and role != "time"
        if backwards and (values < 0).any():
            raise InputError(
                f"{records.path}: {name} is in {source!r}, yet some are negative. Give degrees east and north."
            )
        return np.degrees(values) if source.startswith("rad") else -values if backwards else values
    if (
        name != own
        and ("formula_terms" in variable.attrs or "_coordinate" in str(variable.attrs.get("standard_name")))
        and role == "depth"
    ):
        raise InputError(
            f"The levels {own!r} are not depths. Give {records.path} a column {own!r}, or interpolate the background."
        )
    if name != own and not source and target.lower() in ("cm", "centimeters", "km", "pa", "hpa"):
        message = (
            f"The {name} values of {records.path} have no units, and are taken to be in the background's {target!r}."
        )
        warnings.warn(message, EnslmWarning, stacklevel=4)
    convert = converter(source, target, f"The {name} values of {records.path}", "Convert them.")
    downward = variable.attrs.get("positive", "down" if "depth" in str(own).lower() else "").lower()
    sense = {"depth": "down", "height": "up", "altitude": "up"}.get(records.vertical, "") if name == "depth" else ""
    return convert(values.astype(float)) * (-1 if {sense, downward} == {"up", "down"} else 1)


def _elsewhere(points: dict[str, Array], layout: Layout, count: int) -> Array:
    """The observations that lie nearer to another label than to one that was selected."""
    away = np.zeros(count, bool)
    for field in layout.fields:
        for own, values in resolve(field.labels, points).items():
            if (span := field.labels[own].encoding.get(SELECTED)) is not None and not coordinates.is_date(span):
                away |= (values < span[0]) | (values > span[1]) if span.dtype.kind == "f" else values != span[0]
    return away


def _outside_window(records: Records, background: Background, hours: float | None) -> Array:
    """A background of one time spans its bounds or `hours`. With neither, far times only draw a warning."""
    none = np.zeros(len(records.rows), bool)
    labels = background._layout.fields[0].labels
    name = coordinates.find(labels, "time")
    if name is None or labels[name].size > 1 or records.times is None or not coordinates.is_date(labels[name].values):
        if hours is not None:
            raise InputError("--time-window needs dated observations and a background of one dated time.")
        return none
    origin, shell = labels[name].values.flat[0], background._layout.shell
    bounds = shell.get(labels[name].attrs.get("bounds")) if shell is not None else None
    bounds = (
        xr.DataArray(labels[name].encoding[SELECTED])
        if bounds is None and SELECTED in labels[name].encoding
        else bounds
    )
    try:
        offsets = seconds(records.times(), origin) / 3600
    except InputError:
        if hours is None and bounds is None:
            return none
        raise
    if hours is not None:
        return ~(np.abs(offsets) <= hours)
    if bounds is not None and coordinates.is_date(bounds.values):
        first, last = np.sort(seconds(bounds.values.ravel(), origin) / 3600)[[0, -1]]
        return (offsets < first) | (offsets > last)
    if (far := np.abs(offsets) > 24).any():
        message = f"{far.sum()} observations are over a day from the background's time, and are used all the same."
        warnings.warn(f"{message} --time-window drops them.", EnslmWarning, stacklevel=3)
    return none


def _too_deep(records: Records, layout: Layout, limit: float | None, status: Array) -> Array:
    """Whole profiles must not pass for observations of a single level."""
    rows = records.rows
    name = next((name for name in records.places if coordinates.role_of_name(name) == "depth"), None)
    if limit is not None:
        if name is None:
            raise InputError(f"--max-depth needs depths, and {records.path} has none.")
        return np.abs(rows[name].to_numpy()) > limit
    levels = [
        field.labels[own].size + (SELECTED in field.labels[own].encoding)
        for field in layout.fields
        if (own := coordinates.find(field.labels, "depth")) is not None
    ]
    if name is not None and max(levels, default=1) == 1 and len(records.places) > 1:
        used = rows[status == USED]
        depths = used.groupby([place for place in records.places if place != name])[name].nunique()
        if depths.max() > 1 and (records.vertical != "plev" or depths.mean() > 3):
            raise InputError(
                f"{records.path} holds profiles, but the background has one level. Keep their tops with --max-depth."
            )
    return np.zeros(len(rows), bool)


def _background_std(background: Background, matrix: Any) -> Array:
    """The background's standard deviation at the observations."""
    transform = background._transform
    if not isinstance(background, Ensemble):
        return matrix @ transform.spread(background._mean, background._prior(Context(0)).root.std)
    mean = matrix @ transform.to_physical(background._mean)
    squares = sum((matrix @ transform.to_physical(member) - mean) ** 2 for member in background._members)
    return background.inflation * np.sqrt(squares / (len(background._members) - 1))


def _warn_of_offsets(names: pd.Series, departures: Array, expected: Array) -> None:
    for name, which in names.groupby(names.to_numpy()).indices.items():
        offset = float(np.median(departures[which]))
        kelvin = abs(abs(offset) - 273.15) < 40
        if abs(offset) > (3 if kelvin else 10) * np.median(expected[which]):
            cause = "One may be in Celsius and the other in kelvin" if kelvin else "Their units may differ"
            message = f"The observations of {name} differ from the background by about {offset:.4g}."
            warnings.warn(f"{message} {cause}: state the file's with --obs-units.", EnslmWarning, stacklevel=3)
