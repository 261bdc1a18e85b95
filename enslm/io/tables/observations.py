"""Read a table of observations, as people and spreadsheets save them."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ...core.errors import InputError
from ...core.runs import Array
from ...grids.coordinates import plain, role_of_name
from ..netcdf.opening import decode_times
from ..options import Option
from ..records import Reading, Records, Wanted, judge_flags
from ..text import read_text
from .cells import read_dates, read_numbers
from .columns import assign, role_of, split_units
from .parser import SEPARATORS, Table, heading_by_names, heading_by_position, parsing, split_rows
from .rows import RowFilter

SENTINELS = (-999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -32767, -32768)
"""Values that stand for a missing one."""
HEAD_LINES, HEAD_CHARACTERS = 300, 2**18
"""How far down a file its header is looked for."""


class _Columns(NamedTuple):
    """A table, the column of each role, and the stated units of each column."""

    table: Table
    roles: dict[str, int]
    units: dict[int, str]


def _find_columns(path: Path, own: Sequence[str], reading: Reading) -> _Columns:
    """Find the header, and gather the rows of data under it. `own` holds the background's names."""
    text = read_text(path, reading.encoding).replace("\u00a0", " ").replace("\u200b", "")
    head = text[:HEAD_CHARACTERS].split("\n")[:HEAD_LINES]
    named = {plain(name) for name in reading.columns.values()}

    def meaning(cell: str) -> str | None:
        return plain(cell) if {plain(cell), plain(split_units(cell)[0])} & named else role_of(cell, own)[0]

    with parsing(path):
        heading = heading_by_names(head, meaning)
        if heading is None and reading.columns and all(name.isdigit() for name in reading.columns.values()):
            heading = heading_by_position(head)
        if heading is None:
            start = next((line.strip() for line in head if line.strip()), "")[:60]
            raise InputError(
                f"{path} has no header such as lat,lon,value,std. It starts {start!r}. "
                f"Give the columns by name or number, as in {Option.COLUMNS.entry('value', '3')}."
            )
        roles = assign(heading.names, own, reading.columns, path)
        body = "".join(text.split("\n", heading.skipped)[heading.skipped :])
        rows, row_filter = split_rows(body, heading.separator, heading.skipped), RowFilter(path, heading, roles)
        table = Table.of(path, heading, row_filter.data(rows, ends_cleanly=body.rstrip(" ").endswith("\n")))
    in_header = {k: unit for k, name in enumerate(heading.names) if (unit := role_of(name, own)[1])}
    return _Columns(table, roles, in_header | row_filter.units)


def read_table(path: Path, wanted: Wanted, reading: Reading) -> Records:
    """A row for each observation."""
    variables, coordinates = list(wanted.variables), wanted.coordinates
    errors = {f"{name}_{suffix}": name for name in variables for suffix in ("std", "sd", "error", "err")}
    marks = {f"{name}_{suffix}": name for name in variables for suffix in ("flag", "qc")}
    found = _find_columns(path, [*coordinates, *variables, *errors, *marks], reading)
    table, roles, stated = found
    header, cells = table.heading.names, {role: table.columns[k] for role, k in roles.items()}
    values = ["value"] if "value" in roles else [name for name in variables if name in roles]
    if not values:
        remedy = f"Name it with {Option.COLUMNS.entry('value', 'NAME')}."
        raise InputError(f"{path} has no column of values among {header}. {remedy}")
    places = [role for role in roles if role in coordinates or role in ("lat", "lon", "depth")]
    dated = [role for role in roles if role_of_name(role) == "time" and not coordinates.get(role, False)]
    numeric = [
        role
        for role in roles
        if role in (*values, *errors, "std", "variance")
        or (role in places and coordinates.get(role, True) and role not in dated)
    ]
    keys = {role: role_of_name(role) if role_of_name(role) in ("lat", "lon") else role for role in numeric}
    parsed, decimal = read_numbers(
        {str(keys[role]): cells[role] for role in numeric}, table.where, reading.decimal, table.heading.separator
    )
    numbers = {role: parsed[str(keys[role])] for role in numeric}
    for role in (*values, *errors, "std", "variance"):
        if role in numbers:
            numbers[role] = np.where(
                np.isin(numbers[role], SENTINELS) | (np.abs(numbers[role]) >= 1e20), np.nan, numbers[role]
            )

    common = pd.DataFrame(
        {role: numbers[role] if role in numbers else _stripped(cells[role]) for role in places if role not in dated}
    )
    common["line"] = table.lines
    for k, name in enumerate(header):
        if k not in roles.values() or k in [
            roles.get(role) for role in (*dated, *marks, "year", "month", "day", "hour", "minute", "clock", "flag")
        ]:
            common[
                name if name and name not in (*common, *Records.RESERVED) else f"{name} (column {k + 1})".strip()
            ] = table.columns[k]
    frames = []
    for name in values:
        own = next((key for key, variable in errors.items() if key in roles and name in (variable, "value")), "std")
        variance = numbers.get("variance", np.full(len(common), np.nan))
        frame = common.assign(value=numbers[name], std=numbers.get(own, np.sign(variance) * np.sqrt(np.abs(variance))))
        frame["variable"] = name if name != "value" else _stripped(cells["variable"]) if "variable" in roles else ""
        frame["units"] = _stripped(cells["units"]) if "units" in roles else stated.get(roles[name], "")
        flag = next((key for key, variable in marks.items() if key in roles and name in (variable, "value")), "flag")
        what = f"{path}: the column of flags"
        frame["flagged"] = flag in roles and ~judge_flags(_stripped(cells[flag]), reading.good_flags, what)
        frames.append(frame)

    def times() -> Array:
        try:
            return np.tile(_times(found, dated, reading), len(values))
        except InputError as error:
            if not (wanted.undated and dated):
                raise
            try:
                plain = read_numbers({"time": cells[dated[0]]}, table.where, reading.decimal, table.heading.separator)
            except InputError:
                raise error from None
            return np.tile(plain[0]["time"], len(values))

    notes = {"separator": SEPARATORS[table.heading.separator], "decimal mark": decimal}
    notes |= {f"column {header[k]!r}": role for role, k in sorted(roles.items(), key=lambda item: item[1])}
    timed = bool(dated) or {"year", "month"} <= roles.keys()
    units = {role: stated[roles[role]] for role in places if roles[role] in stated}
    for role in (*errors, "variance", "std"):
        if roles.get(role) in stated:
            units["std"] = re.sub(r"(\^|\*\*)?2$" if role == "variance" else "$", "", stated[roles[role]])
    vertical = plain(split_units(header[roles["depth"]])[0]) if "depth" in roles else ""
    return Records(path, pd.concat(frames, ignore_index=True), places, times if timed else None, units, notes, vertical)


def _stripped(cells: Array) -> Array:
    codes, distinct = pd.factorize(cells)
    return np.array([cell.strip() for cell in distinct], object)[codes]


def _times(found: _Columns, dated: list[str], reading: Reading) -> Array:
    """From one column, a date beside a time of day, or columns of year, month and so on."""
    table, roles, stated = found

    def part(role: str, default: str) -> pd.Series:
        if role not in roles:
            return pd.Series([default] * len(table.lines))
        return pd.Series(table.columns[roles[role]]).str.strip().str.removesuffix(".0").str.zfill(2)

    if dated:
        text, units = table.columns[roles[dated[0]]], stated.get(roles[dated[0]], "")
        if " since " in units:
            numbers = read_numbers({"time": text}, table.where, reading.decimal, table.heading.separator)[0]["time"]
            return decode_times(xr.Variable("row", numbers, {"units": units})).values
        if "clock" in roles:
            text = (part(dated[0], "").replace("00", "") + " " + part("clock", "")).to_numpy(object)
        elif "hour" in roles and not any(":" in cell for cell in text):
            text = (part(dated[0], "") + " " + part("hour", "") + ":" + part("minute", "00")).to_numpy(object)
        units = stated.get(roles.get("clock", -1), units)
        if zone := re.fullmatch(r"(?i)(?:UTC|GMT) ?([+-])(\d\d?)(?::?(\d\d))?", units):
            ahead = np.timedelta64(int(zone[1] + "1") * (60 * int(zone[2]) + int(zone[3] or 0)), "m")
            return read_dates(text, table.where, reading.date_order).astype("datetime64[us]") - ahead
        if re.fullmatch(r"(?i)local.*|lst|lt", units) or re.fullmatch("(?!GMT)[A-Z]{1,3}[ESD]T", units):
            raise InputError(f"{table.path}: the time zone {units!r} is not known. Write it as (UTC+2), or convert.")
    else:
        day = part("year", "") + "-" + part("month", "") + "-" + part("day", "01")
        text = (day + " " + part("hour", "00") + ":" + part("minute", "00")).to_numpy(object)
    return read_dates(text, table.where, reading.date_order)
