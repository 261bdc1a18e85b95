"""Read a table of observations, as people and spreadsheets save them."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...core.errors import InputError
from ...core.runs import Array
from ...execution.files import PathLike
from ...grids.coordinates import plain, role_of_name
from ..netcdf.opening import decode_times
from ..records import Reading, Records, judge_flags
from ..text import read_text
from .cells import BLANKS, is_number, read_dates, read_numbers
from .columns import assign, role_of, split_units

SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
COMMENTS = ("#", "%", "//", "!")
SENTINELS = (-999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -32767, -32768)
"""Values that stand for a missing one."""


@dataclass
class Table:
    """The cells of a file as text, a column at a time."""

    path: PathLike
    separator: str
    header: list[str]
    roles: dict[str, int]
    units: dict[int, str] = field(default_factory=dict)
    cells: list[Array] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)

    def where(self, row: int) -> str:
        """The file and line of a row."""
        return f"{self.path}, line {self.lines[row]}"


def _rows(text: str, separator: str) -> Any:
    if separator == " ":
        text = re.sub(r"(?m)^[ \t]+|[ \t]+$", "", text).replace("\t", " ")
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=separator != "\t")


def _header_cells(line: str, separator: str) -> list[str]:
    if separator == " " or not line.startswith("#" + separator):  # "#" alone can head a column of row numbers
        line = re.sub(r"^\s*(#+|%+|//|!)\s*", "", line)
    if separator == " ":
        line = re.sub(r"\s+(?=[(\[])", "", line)
    cells: list[str] = next(_rows(line, separator), [])
    return [cell.strip().strip("'") for cell in cells]


def _find_header(lines: Sequence[str], own: Sequence[str], reading: Reading) -> tuple[int, str, list[str]] | None:
    """The line and the separator that give the most known column names. Of equals, the one nearest the data wins."""
    named, best, most = {plain(name) for name in reading.columns.values()}, None, 0.0
    for number, line in enumerate(lines):
        if (
            best
            and most >= 12
            and not line.lstrip().startswith(COMMENTS)
            and sum(map(is_number, _header_cells(line, best[1]))) > 1
        ):
            break  # the data have begun, and a header further down is a repeat
        for separator in SEPARATORS if len(line) < 10**5 else ():
            cells = _header_cells(line, separator)
            roles = {
                plain(c) if {plain(c), plain(split_units(c)[0])} & named else role_of(c, own)[0] for c in cells
            } - {None}
            if separator == " " and re.search(r"[,;|\t]", line) and best and best[0] == number:
                continue
            following = [
                row for row in lines[number + 1 : number + 40] if row.strip() and not row.lstrip().startswith(COMMENTS)
            ]
            fits = any(
                abs(len(row) - len(cells)) <= 1 and any(map(is_number, row))
                for row in _rows("\n".join(following[:4]), separator)
            )
            score = len(roles) + 10 * fits - 0.5 * sum(map(is_number, cells))
            if (
                roles
                and (len(roles) > 1 or fits)
                and (score > most or (score == most and best and best[0] < number and best[1] == separator))
            ):
                best, most = (number, separator, cells), score
    return best


def split_table(path: PathLike, own: Sequence[str], reading: Reading) -> Table:
    """Find the header, and gather the rows under it. `own` holds the background's names."""
    text = read_text(path, reading.encoding).replace("\u00a0", " ").replace("\u200b", "")
    head = text[: 2**18].split("\n")[:300]
    try:
        found = _find_header(head, own, reading)
        if found is None and reading.columns and all(name.isdigit() for name in reading.columns.values()):
            first = next((k for k, line in enumerate(head) if is_number(line)), 0)
            separator = next((mark for mark in ";\t|," if mark in head[first]), " ")
            found = first - 1, separator, [f"column {k + 1}" for k, _ in enumerate(next(_rows(head[first], separator)))]
        if found is None:
            start = next((line.strip() for line in head if line.strip()), "")[:60]
            raise InputError(
                f"{path} has no header such as lat,lon,value,std. It starts {start!r}. "
                "Name the columns with --column ROLE=NAME, or ROLE=NUMBER."
            )
        number, separator, header = found
        table = Table(path, separator, header, assign(header, own, reading.columns, path))
        table.units = {k: unit for k, cell in enumerate(header) if (unit := role_of(cell, own)[1])}
        body = "".join(text.split("\n", number + 1)[number + 1 :])
        rows = list(_data_rows(table, _rows(body, separator), number + 1, ends_cleanly=body.rstrip(" ").endswith("\n")))
    except csv.Error as error:
        raise InputError(f"{path} cannot be read as a table ({error}). Check for an unclosed quote.") from None
    table.cells = list(np.array(rows, object).reshape(-1, len(header)).T)
    return table


def _data_rows(table: Table, reader: Any, skipped: int, ends_cleanly: bool) -> Iterator[list[str]]:
    """The rows that hold data. Blank rows, comments, units, repeated headers and closing remarks are passed over."""
    width, used = len(table.header), sorted(table.roles.values())
    texts = [k for role, k in table.roles.items() if role in ("variable", "units") or role.endswith(("flag", "_qc"))]
    probe = table.roles.get("value", used[-1])
    remark, short = None, None
    for row in reader:
        line = skipped + reader.line_num
        usual = len(row) == width and row[probe][-1:].isdigit() and row[0][-1:].isdigit() and row[0][0] not in "#%/!"
        if not (usual and table.lines and remark is None):
            cells = [cell.strip() for cell in row]
            commented = cells and cells[0].startswith(COMMENTS) and cells[0].casefold() not in BLANKS
            labelled = (
                commented
                and 0 not in used
                and len(row) == width
                and re.fullmatch(r"#\w+", cells[0])
                and is_number(cells[probe])
            )
            if not any(cells) or (commented and not labelled) or re.fullmatch(r"[-=:|+ ]{6,}", "".join(cells)):
                continue
            if any("\n" in cell and cell.count(table.separator) >= width - 1 for cell in row):
                raise InputError(f"{table.path} has an unclosed quote before line {line}. Close it.")
            numeric = [cells[k] for k in used if k < len(cells) and k not in texts]
            if [plain(cell) for cell in cells[:width]] == [plain(cell) for cell in table.header]:
                continue
            if not table.lines and not _has_data(cells, table):
                table.units |= {
                    k: cell.strip("()[]") for k, cell in enumerate(cells[:width]) if cell and len(cells) > 1
                }
                continue
            if (
                re.fullmatch(r"(?i)(grand )?(totals?|sum|mean|average|count):?", cells[0])
                or not any(is_number(cell) or cell.casefold() in BLANKS - {""} for cell in numeric)
                or (sum(map(bool, cells)) == 1 and re.search("[A-Za-z]{3}", "".join(cells)))
            ):
                remark = remark or (
                    line if sum(map(bool, numeric)) > 1 and not is_number("".join(numeric[1:])) else None
                )
                continue
            if remark is not None:
                raise InputError(
                    f"{table.path}, line {remark}: this is neither data nor the header. Remove it, or start it with #."
                )
            extra = [cell for cell in cells[width:] if cell]
            if (extra and not extra[0].startswith(COMMENTS)) or (len(row) < width and table.separator == " "):
                raise InputError(
                    f"{table.path}, line {line}: there are {len(row)} cells under a header of {width}. "
                    "Quote cells that hold the separator, and mark missing ones with NA."
                )
        short = line if len(row) <= used[-1] else None
        table.lines.append(line)
        yield row if len(row) == width else (row + [""] * width)[:width]
    if short is not None and not ends_cleanly:
        raise InputError(f"{table.path} is cut short: its last line, {short}, is incomplete.")


def _has_data(cells: list[str], table: Table) -> bool:
    """Whether a row below the header is data. Units such as 1 or 1e-3 look like numbers, but never in every column."""
    wanted = [
        k
        for role, k in table.roles.items()
        if role not in ("variable", "units", "flag", "time", "clock") and k < len(cells)
    ]
    numbers = [is_number(cells[k].lstrip("NSEW' ")) for k in wanted if cells[k].casefold() not in BLANKS]
    return any(numbers) and (2 * sum(numbers) > len(numbers) or not re.search(r"(?i)deg|°", "".join(cells)))


def read_table(path: PathLike, variables: Sequence[str], coordinates: dict[str, bool], reading: Reading) -> Records:
    """A row for each observation. `coordinates` says of each of the background's whether it is numeric."""
    errors = {f"{name}_{suffix}": name for name in variables for suffix in ("std", "sd", "error", "err")}
    marks = {f"{name}_{suffix}": name for name in variables for suffix in ("flag", "qc")}
    table = split_table(path, [*coordinates, *variables, *errors, *marks], reading)
    roles, cells = table.roles, {role: table.cells[k] for role, k in table.roles.items()}
    values = ["value"] if "value" in roles else [name for name in variables if name in roles]
    if not values:
        raise InputError(f"{path} has no column of values among {table.header}. Name it with --column value=NAME.")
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
        {str(keys[role]): cells[role] for role in numeric}, table.where, reading.decimal, table.separator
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
    for k, name in enumerate(table.header):
        if k not in roles.values() or k in [
            roles.get(role) for role in (*dated, *marks, "year", "month", "day", "hour", "minute", "clock", "flag")
        ]:
            common[
                name if name and name not in (*common, *Records.RESERVED) else f"{name} (column {k + 1})".strip()
            ] = table.cells[k]
    frames = []
    for name in values:
        own = next((key for key, variable in errors.items() if key in roles and name in (variable, "value")), "std")
        variance = numbers.get("variance", np.full(len(common), np.nan))
        frame = common.assign(value=numbers[name], std=numbers.get(own, np.sign(variance) * np.sqrt(np.abs(variance))))
        frame["variable"] = name if name != "value" else _stripped(cells["variable"]) if "variable" in roles else ""
        frame["units"] = _stripped(cells["units"]) if "units" in roles else table.units.get(roles[name], "")
        flag = next((key for key, variable in marks.items() if key in roles and name in (variable, "value")), "flag")
        what = f"{path}: the column of flags"
        frame["flagged"] = flag in roles and ~judge_flags(_stripped(cells[flag]), reading.good_flags, what)
        frames.append(frame)

    def times() -> Array:
        return np.tile(_times(table, dated, reading), len(values))

    notes = {"separator": SEPARATORS[table.separator], "decimal mark": decimal}
    notes |= {f"column {table.header[k]!r}": role for role, k in sorted(roles.items(), key=lambda item: item[1])}
    timed = bool(dated) or {"year", "month"} <= roles.keys()
    units = {role: table.units[roles[role]] for role in places if roles[role] in table.units}
    for role in (*errors, "variance", "std"):
        if roles.get(role) in table.units:
            units["std"] = re.sub(r"(\^|\*\*)?2$" if role == "variance" else "$", "", table.units[roles[role]])
    vertical = plain(split_units(table.header[roles["depth"]])[0]) if "depth" in roles else ""
    return Records(path, pd.concat(frames, ignore_index=True), places, times if timed else None, units, notes, vertical)


def _stripped(cells: Array) -> Array:
    codes, distinct = pd.factorize(cells)
    return np.array([cell.strip() for cell in distinct], object)[codes]


def _times(table: Table, dated: list[str], reading: Reading) -> Array:
    """From one column, a date beside a time of day, or columns of year, month and so on."""
    roles = table.roles

    def part(role: str, default: str) -> Any:
        return (
            pd.Series(table.cells[roles[role]]).str.strip().str.removesuffix(".0").str.zfill(2)
            if role in roles
            else default
        )

    if dated:
        text, units = table.cells[roles[dated[0]]], table.units.get(roles[dated[0]], "")
        if " since " in units:
            numbers = read_numbers({"time": text}, table.where, reading.decimal, table.separator)[0]["time"]
            return decode_times(xr.Variable("row", numbers, {"units": units})).values
        if "clock" in roles:
            text = (part(dated[0], "").replace("00", "") + " " + part("clock", "")).to_numpy(object)
        elif "hour" in roles and not any(":" in cell for cell in text):
            text = (part(dated[0], "") + " " + part("hour", "") + ":" + part("minute", "00")).to_numpy(object)
        units = table.units.get(roles.get("clock", -1), units)
        if zone := re.fullmatch(r"(?i)(?:UTC|GMT) ?([+-])(\d\d?)(?::?(\d\d))?", units):
            ahead = np.timedelta64(int(zone[1] + "1") * (60 * int(zone[2]) + int(zone[3] or 0)), "m")
            return read_dates(text, table.where, reading.date_order).astype("datetime64[us]") - ahead
        if re.fullmatch(r"(?i)local.*|lst|lt", units) or re.fullmatch("(?!GMT)[A-Z]{1,3}[ESD]T", units):
            raise InputError(f"{table.path}: the time zone {units!r} is not known. Write it as (UTC+2), or convert.")
    else:
        day = part("year", "") + "-" + part("month", "") + "-" + part("day", "01")
        text = (day + " " + part("hour", "00") + ":" + part("minute", "00")).to_numpy(object)
    return read_dates(text, table.where, reading.date_order)
