"""Match the names in a file of observations to a background's fields and coordinates, whatever the file's format."""

from collections.abc import Sequence

import numpy as np

from ..core.errors import InputError
from ..core.runs import Array
from ..execution.files import PathLike
from ..grids import coordinates
from ..grids.interpolation import USED
from ..grids.layout import Field, Layout
from .backgrounds import SELECTED
from .formats import read_records
from .options import Option
from .records import Reading, Records, Wanted

UNWANTED = "another variable"
PRESSURE_UNITS = ("Pa", "hPa", "mbar", "millibars", "dbar")


def records_for(path: PathLike, fields: Sequence[Field], names: Sequence[str] | None, reading: Reading) -> Records:
    """The observations of some fields, from a file that calls them `names`."""
    own = {
        str(name): field.labels[name].dtype.kind in "fiu"
        for field in fields
        for name in (*field.labels.dims, *field.labels.coords)
        if field.labels[name].size > 1 or SELECTED in field.labels[name].encoding
        if name in field.labels.coords or coordinates.role_of_name(name) != "time"
    }
    variables = {
        str(name): field.labels.attrs.get("standard_name")
        for name, field in zip(names or [str(field.name) for field in fields], fields)
    }
    synonyms = {synonym: name for synonym, name in _vertical_synonyms(fields).items() if name in own}
    undated = not any(coordinates.is_date(c.values) for field in fields for c in field.labels.coords.values())
    wanted = Wanted(variables, own | dict.fromkeys(synonyms, True), names is None, undated)
    records = read_records(path, wanted, reading)
    for synonym, name in synonyms.items():
        if synonym in records.places and not {name, "depth"} & set(records.places):
            records.rows[name], records.units[name] = records.rows[synonym], records.units.get(synonym, "")
            records.places[records.places.index(synonym)] = name
    return records


def _vertical_synonyms(fields: Sequence[Field]) -> dict[str, str]:
    """Names that mean the vertical coordinate only on this background, with what the background calls it.

    "pressure" is not among the usual names in `coordinates.NAMES`, since it is as often the quantity observed.
    """
    for field in fields:
        name = coordinates.find(field.labels, "depth")
        if name is not None and field.labels[name].attrs.get("units") in PRESSURE_UNITS:
            return {"pressure": str(name)}
    return {}


def name_fields(records: Records, layout: Layout, names: Sequence[str] | None) -> Array:
    """Put the background's own names in the column `variable`. Returns each row's first status."""
    rows, own = records.rows, [str(field.name) for field in layout.fields]
    lookup = {str(field.labels.attrs.get("standard_name")): str(field.name) for field in layout.fields}
    lookup |= {name.casefold(): name for name in own}
    lookup |= {name.casefold(): field for name, field in zip(names or (), own)}
    if len(own) == 1:
        lookup[""] = own[0]
    found = {
        name: name if name in own and not names else lookup.get(name.casefold()) for name in rows["variable"].unique()
    }
    if not any(found.values()):
        remedy = (
            "It needs a `variable` column, or a column for each."
            if "" in found
            else f"It has {list(found)[:8]}: map them with {Option.OBS_VARIABLE}."
        )
        raise InputError(f"{records.path} does not say which observations are of {' or '.join(own)}. {remedy}")
    mapped = rows["variable"].map(found)
    rows["variable"] = mapped.fillna(rows["variable"])
    return np.where(mapped.isna(), UNWANTED, USED).astype(object)
