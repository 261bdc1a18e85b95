"""Write posterior members in their input's own layout, and the table of observations."""

import dataclasses
import functools
import re
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from ..core.errors import InputError
from ..core.runs import Array
from ..execution.files import PathLike, atomic
from ..forward.clock import TIME
from ..forward.points import PointOperator
from ..grids.interpolation import USED
from ..grids.layout import MEMBER
from ..results.diagnostics import OBSERVATION
from ..results.fates import counts_of
from ..results.result import Result
from ..results.run import Run
from .backgrounds import BackgroundFiles
from .formats import NETCDF, format_of
from .records import Records
from .timing import ROW


def check_restarts(files: BackgroundFiles) -> None:
    """Before any work, refuse a background whose files cannot be written back."""
    for path in files.paths:
        if (found := format_of(path, default=NETCDF)).write_revised is None:
            raise InputError(f"Members cannot be written in the format of {path}, {found.name}. Convert it to netCDF.")


def write_members(files: BackgroundFiles, states: xr.Dataset, targets: list[Path]) -> None:
    """Copy each input file, with the analysed cells replaced. All else stays, so a model can restart from it."""
    first = 0
    for source, target, count in zip(files.paths, targets, files.counts):
        members = slice(first, first + count)
        revisions = {
            given: functools.partial(_revise, files, states[name].variable, members)
            for given, name in zip(files.variables, files.names)
        }
        write = format_of(source, default=NETCDF).write_revised
        assert write is not None, "check_restarts comes first"
        write(source, target, revisions)
        first += count


def _revise(files: BackgroundFiles, new: xr.Variable, members: slice, old: xr.Variable) -> Array:
    """A file's variable with its own `members` of `new` put in, where they were read from and are not masked."""
    if MEMBER in new.dims:
        new = new.isel({MEMBER: members if files.dim in old.dims else members.start})
        new = xr.Variable([files.dim if dim == MEMBER else dim for dim in new.dims], new.values)
    window = tuple(slice(k, k + 1) if (k := files.picked.get(dim)) is not None else slice(None) for dim in old.dims)
    values = old.values.astype(float)
    part = new.set_dims(old.dims).transpose(*old.dims).values
    values[window] = np.where(np.isnan(part), values[window], part)
    return values


def _as_text(cell: object) -> object:
    """A spreadsheet runs a cell that starts like a formula. An apostrophe makes it text."""
    if not isinstance(cell, str) or re.fullmatch(r"[+-]?[\d.]+([eE][+-]?\d+)?", cell):
        return cell
    return f"'{cell}" if cell.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r", "\n")) else cell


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


def run_with_every_row(run: Run, table: pd.DataFrame, operator: PointOperator) -> Run:
    """The run with a row for each of `table`, in its order. Those dropped in reading never reached the cycles."""
    taken, rows = run.observations, xr.Dataset()
    for name in ("value", "std", "background", "analysis", "weight", "status"):
        unseen = np.full(len(table), 0.0 if name == "weight" else np.nan)
        column = table[name].to_numpy(taken[name].dtype, copy=True) if name in table else unseen
        column[taken[ROW].values] = taken[name].values
        rows[name] = OBSERVATION, column, taken[name].attrs
    for name in (TIME, "variable", "line", *map(str, operator._points)):
        if name in table:
            labels = table[name].to_numpy()
            storable = labels.dtype.kind in "fiuM" or (name == TIME and table[name].notna().all())
            rows.coords[name] = OBSERVATION, labels if storable else labels.astype(str)
    return dataclasses.replace(run, observations=rows, diagnostics=run.diagnostics | counts_of(rows))
