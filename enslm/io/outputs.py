"""Write posterior members in their input's own layout, and the table of observations."""

import dataclasses
import re
import shutil
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr

from ..core.runs import Array
from ..execution.files import NETCDF_LOCK, PathLike, atomic
from ..forward.points import PointOperator
from ..grids.interpolation import USED
from ..grids.layout import MEMBER, STALE_ATTRIBUTES
from ..results.diagnostics import OBSERVATION
from ..results.result import Result
from .netcdf.backgrounds import BackgroundFiles
from .netcdf.opening import decode, resolve_name, variables_of
from .records import Records


def write_members(files: BackgroundFiles, states: xr.Dataset, targets: list[Path]) -> None:
    """Copy each input file, with the analysed cells replaced. All else stays, so a model can restart from it."""
    done = 0
    for source, target in zip(files.paths, targets):
        with atomic(target) as temporary, NETCDF_LOCK:
            shutil.copyfile(source, temporary)
            with netCDF4.Dataset(temporary, "a") as file:
                file.set_auto_maskandscale(False)
                everything, count = variables_of(file), 1
                for given, name in zip(files.variables, files.names):
                    variable = everything[resolve_name(source, everything, given)]
                    old, new = decode(variable), states[name].variable
                    if MEMBER in new.dims:
                        count = old.sizes.get(files.dim, 1)
                        new = new.isel({MEMBER: slice(done, done + count) if files.dim in old.dims else done})
                        new = xr.Variable([files.dim if dim == MEMBER else dim for dim in new.dims], new.values)
                    window = tuple(
                        slice(k, k + 1) if (k := files.picked.get(dim)) is not None else slice(None) for dim in old.dims
                    )
                    values = old.values.astype(float)
                    part = new.set_dims(old.dims).transpose(*old.dims).values
                    values[window] = np.where(np.isnan(part), values[window], part)
                    _store(variable, values)
                done += count


def _store(variable: Any, values: Array) -> None:
    """Write in the variable's own type. Packing that cannot hold the new values is widened, and never left to wrap."""
    raw, known, attrs = np.array(variable[...]), ~np.isnan(values), variable.__dict__
    fill = np.ravel(attrs.get("_FillValue", attrs.get("missing_value", netCDF4.default_fillvals[raw.dtype.str[1:]])))[0]
    unsigned = str(attrs.get("_Unsigned")).lower() == "true"
    stored = raw.view(raw.dtype.str.replace("i", "u")) if unsigned else raw
    numbers = (values[known] - attrs.get("add_offset", 0)) / attrs.get("scale_factor", 1)
    if stored.dtype.kind != "f":
        info, numbers = np.iinfo(stored.dtype), numbers.round()
        marks = np.array([fill, *np.ravel(attrs.get("missing_value", []))]).astype(raw.dtype).view(stored.dtype)
        edges = np.unique([info.min - 1, *marks.tolist(), info.max + 1])
        low, high = edges[np.diff(edges).argmax() :][:2] + np.array([1, -1])  # the longest run of codes without a fill
        if numbers.min() < info.min or numbers.max() > info.max or np.isin(numbers, marks).any():
            kind = np.asarray(attrs.get("scale_factor", 1.0)).dtype.type
            variable.scale_factor = kind((np.ptp(values[known]) or 1) / (0.99 * (high - low)))
            variable.add_offset = kind(
                (values[known].min() + values[known].max() - float(variable.scale_factor) * (low + high)) / 2
            )
            numbers = ((values[known] - variable.add_offset) / variable.scale_factor).round()
    stored[known] = numbers
    variable[...] = raw
    if (
        not np.array_equal(decode(variable).isnull(), ~known) or "actual_range" in attrs
    ):  # a stale range would mask new values
        raw[~known] = fill
        variable[...] = raw
        for name in set(STALE_ATTRIBUTES) & set(attrs):
            variable.delncattr(name)


def _as_text(cell: Any) -> Any:
    """A spreadsheet runs a cell that starts like a formula. An apostrophe makes it text."""
    risky = isinstance(cell, str) and cell.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r", "\n"))
    return f"'{cell}" if risky and not re.fullmatch(r"[+-]?[\d.]+([eE][+-]?\d+)?", cell) else cell


def write_table(table: pd.DataFrame, path: PathLike) -> None:
    """As CSV, with the mark that tells spreadsheets it is UTF-8."""
    safe = table.apply(lambda column: column if column.dtype.kind in "fiubM" else column.map(_as_text))
    with atomic(path) as temporary:
        safe.rename(columns=_as_text).to_csv(temporary, index=False, encoding="utf-8-sig")


def with_every_row(result: Result, table: pd.DataFrame, operator: PointOperator) -> Result:
    """Add the analysis to the table of `read_observations`, and give the result that whole table."""
    used = (table["status"] == USED).to_numpy()
    analysis = np.full(len(table), np.nan)
    analysis[used] = result.observations["analysis"].values
    table.insert(table.columns.get_loc("status"), "analysis", analysis)
    names = [name for name in table if name in (*Records.RESERVED, "line", *operator._points) and name != "units"]
    rows = xr.Dataset(
        {name: (OBSERVATION, table[name].to_numpy(None if table[name].dtype.kind in "fiu" else str)) for name in names}
    )
    for name in ("value", "std", "background", "analysis"):
        if len(units := table["units"][used].unique()) == 1 and units[0]:
            rows[name].attrs["units"] = units[0]
    dropped = {f"dropped as {reason}": int(count) for reason, count in table["status"][~used].value_counts().items()}
    return dataclasses.replace(result, observations=rows, diagnostics=result.diagnostics | dropped)
