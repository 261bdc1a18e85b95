"""Find the observations that do not belong with a background: by label, time, depth or departure."""

import warnings

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from ..background.ensemble import Ensemble
from ..background.prior import Background
from ..core.errors import EnslmWarning, InputError
from ..core.runs import Array, Context
from ..grids import coordinates
from ..grids.interpolation import USED, resolve, seconds
from ..grids.layout import Layout
from .backgrounds import SELECTED
from .options import Option, Spelling, spelling
from .records import Records


def elsewhere(points: dict[str, Array], layout: Layout, count: int) -> Array:
    """The observations that lie nearer to another label than to one that was selected."""
    away = np.zeros(count, bool)
    for field in layout.fields:
        for own, values in resolve(field.labels, points).items():
            if (span := field.labels[own].encoding.get(SELECTED)) is not None and not coordinates.is_date(span):
                away |= (values < span[0]) | (values > span[1]) if span.dtype.kind == "f" else values != span[0]
    return away


def outside_window(records: Records, background: Background, hours: float | None) -> Array:
    """A background of one time spans its bounds or `hours`. With neither, far times only draw a warning."""
    none = np.zeros(len(records.rows), bool)
    labels = background._layout.fields[0].labels
    name = coordinates.find(labels, "time")
    if name is None or labels[name].size > 1 or records.times is None or not coordinates.is_date(labels[name].values):
        if hours is not None:
            raise InputError(f"{Option.TIME_WINDOW} needs dated observations and a background of one dated time.")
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
        cycled = " To cycle through them, pass `in_time=True`." if spelling() is Spelling.KEYWORDS else ""
        warnings.warn(f"{message} {Option.TIME_WINDOW} drops them.{cycled}", EnslmWarning, stacklevel=3)
    return none


def too_deep(records: Records, layout: Layout, limit: float | None, status: Array) -> Array:
    """Whole profiles must not pass for observations of a single level."""
    rows = records.rows
    name = next((name for name in records.places if coordinates.role_of_name(name) == "depth"), None)
    if limit is not None:
        if name is None:
            raise InputError(f"{Option.MAX_DEPTH} needs depths, and {records.path} has none.")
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
                f"{records.path} holds profiles, but the background has one level. "
                f"Keep their tops with {Option.MAX_DEPTH}."
            )
    return np.zeros(len(rows), bool)


def background_std(background: Background, matrix: sparse.csr_array) -> Array:
    """The background's standard deviation at the observations."""
    transform = background._transform
    if not isinstance(background, Ensemble):
        return matrix @ transform.spread(background._mean, background._prior(Context(0)).root.std)
    mean = matrix @ transform.to_physical(background._mean)
    squares = sum((matrix @ transform.to_physical(member) - mean) ** 2 for member in background._members)
    return background.inflation * np.sqrt(squares / (len(background._members) - 1))


def warn_of_offsets(names: pd.Series, departures: Array, expected: Array, layout: Layout) -> None:
    """A large offset that a field's observations share suggests other units."""
    with_units = {str(field.name) for field in layout.fields if field.labels.attrs.get("units")}
    for name, which in names.groupby(names.to_numpy()).indices.items():
        offset = float(np.median(departures[which]))
        kelvin = abs(abs(offset) - 273.15) < 40
        if abs(offset) > (3 if kelvin else 10) * np.median(expected[which]):
            cause = "One may be in Celsius and the other in kelvin" if kelvin else "Their units may differ"
            message = f"The observations of {name} differ from the background by about {offset:.4g}."
            remedy = (
                f"state the file's with {Option.OBS_UNITS}"
                if name in with_units
                else "the background states none, so give it a `units` attribute, or convert the observations"
            )
            warnings.warn(f"{message} {cause}: {remedy}.", EnslmWarning, stacklevel=3)
