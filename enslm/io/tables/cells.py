"""Numbers and dates in cells. What could be read two ways is refused, with the option that settles it."""

import contextlib
import re
import warnings
from collections.abc import Callable, Mapping
from datetime import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd
from dateutil import parser

from ...core.errors import InputError
from ...core.runs import Array
from ..options import Option

Where = Callable[[int], str]
"""Names the file and line of a row."""

BLANKS = {"", "na", "n/a", "n.a.", "nan", "nat", "null", "none", "nil", "missing", "?", ".", "\\n"}
BLANKS |= {"-", "--", "---", "\u2013", "\u2014"}
BLANKS |= {"#n/a", "#na", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
_GROUPED = r"[+-]?[1-9]\d{0,2}(%s\d{3})+"
_ANGLE = re.compile(
    r"([NSEW])?\s*([+-])?([\d.]+)\s*(?:[°ºd: ]\s*"
    r"(?:([\d.]+)\s*['\u2032m:]?\s*(?:([\d.]+)\s*(?:\"|''|\u2033)?)?)?)?\s*([NSEW])?",
    re.I,
)
_BARE_EXPONENT = re.compile(r"(.*[\d.])([+-]\d{3})")


def parse_number(text: str, bare_exponent: bool = False) -> float | None:
    """A number with a decimal point, or None. Fortran's 1.5D+01 is one.

    Fortran drops the letter from an exponent of three digits, as in 1.5-100. From a person that is a range, so it
    counts only with `bare_exponent`.
    """
    try:
        return float(text.replace("D", "e").replace("d", "e"))
    except ValueError:
        if bare_exponent and (found := _BARE_EXPONENT.fullmatch(text)):
            return parse_number(f"{found[1]}e{found[2]}")
        return None


def starts_like_number(cell: str) -> bool:
    """Whether a cell starts like a number."""
    return bool(re.match(r"\s*[+\-\u2212]?[.,]?\d", cell))


def _marks(cells: Array) -> set[str]:
    """The decimal marks that some cell proves. "1,234" proves none, and "0,234" or "1.234,5" proves the comma."""
    found = set()
    for cell in cells:
        marks = [mark for mark in ".," if mark in cell]
        if len(marks) == 2:
            found.add(max(marks, key=cell.rindex))
        elif marks and cell.count(marks[0]) > 1:
            found.add(",."[".,".index(marks[0])])
        elif marks and not re.fullmatch(_GROUPED % re.escape(marks[0]), cell):
            found.add(marks[0])
    return found


def read_numbers(
    columns: Mapping[str, Array], where: Where, decimal: str | None, separator: str
) -> tuple[dict[str, Array], str]:
    """Columns of text as numbers, with NaN for blanks, and the decimal mark. "lat" and "lon" may be angles."""
    commas = {name for name, cells in columns.items() if "," in "".join(cells.tolist())}
    proved = (
        {name: _marks(pd.unique(cells[: 10**5])) for name, cells in columns.items()} if commas and not decimal else {}
    )
    shared = set().union(*proved.values())
    numbers, used = {}, decimal or "."
    for name, cells in columns.items():
        marks = proved.get(name) or shared or ({","} if separator == ";" else set())
        mark = decimal or ("." if not proved else next(iter(marks)) if len(marks) == 1 else None)
        used = mark if mark == "," else used
        if mark is not None and {".": ",", ",": "."}[mark] not in (text := "\0".join(cells.tolist())):
            with contextlib.suppress(ValueError):  # the usual case, all at once
                plain = re.sub(r"(?<![^\0])(NA|)(?![^\0])", "nan", text) if "" in cells or "NA" in text else text
                numbers[name] = np.array(plain.replace(",", ".").split("\0"), float)[: len(cells)]
                continue
        codes, distinct = pd.factorize(cells)
        values = np.empty(len(distinct))
        for k, cell in enumerate(distinct):
            try:
                values[k] = _number(cell, mark, name)
            except ValueError as error:
                raise InputError(f"{where(int(np.argmax(codes == k)))}: the {name} {cell!r} {error}") from None
        numbers[name] = values[codes]
    return numbers, used


def _number(cell: str, mark: str | None, role: str) -> float:
    text = re.sub("[\uff01-\uff5e]", lambda wide: chr(ord(wide[0]) - 0xFEE0), cell)
    text = text.strip().lstrip("'").replace("\u2212", "-").replace("\u2013", "-")
    if text.casefold() in BLANKS:
        return np.nan
    text = re.sub(r"(?<=\d)[ '\u2019\u00a0\u202f\u2009](?=\d{3}(?!\d))", "", text)
    if mark is None:
        if re.fullmatch(_GROUPED % ",", text):
            raise ValueError(f"could be a whole number or a fraction. Give the decimal mark with {Option.DECIMAL}.")
        text = text.replace(",", ".")
    else:
        other = "," if mark == "." else "."
        if other in text and not re.fullmatch(_GROUPED % re.escape(other), text.partition(mark)[0]):
            raise ValueError(f"does not fit the decimal mark {mark!r}. Mend it, or set {Option.DECIMAL}.")
        text = text.replace(other, "").replace(mark, ".")
    if (number := parse_number(text)) is not None:
        return number
    angle = _ANGLE.fullmatch(text) if role in ("lat", "lon") else None
    side = (angle[1] or angle[6] or "").upper() if angle else ""
    if angle is None or side not in ("NS" if role == "lat" else "EW") or (side and angle[2]):
        raise ValueError("is not a number. Mend it, or leave it empty.")
    size = float(angle[3]) + float(angle[4] or 0) / 60 + float(angle[5] or 0) / 3600
    return -size if angle[2] == "-" or side in ("S", "W") else size


class Date(NamedTuple):
    """A date that only some calendars have, such as 30 February."""

    year: int
    month: int
    day: int
    hour: int = 0
    minute: int = 0
    second: int = 0
    microsecond: int = 0


_NUMERIC = re.compile(r"(\d{1,4})\s*[-/.年]\s*(\d{1,2})\s*[-/.月]\s*(\d{1,4})[.日]?(?:[T_ ,]+(.*))?", re.I)
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)[T_ ]?(\d\d(?::?\d\d){0,2}Z?)?")
_ZONES = {"UTC": 0, "GMT": 0, "Z": 0}


def read_dates(cells: Array, where: Where, order: str | None) -> Array:
    """Dates in UTC. The order of day and month comes from `order`, or from a date that fits only one."""
    codes, distinct = pd.factorize(cells)
    distinct = np.array([cell.strip() for cell in distinct], object)
    known = np.array([cell.casefold() not in BLANKS for cell in distinct], bool)
    if all(re.match(r"\d{4}-\d\d-\d\d", cell) for cell in distinct[known]):
        try:
            dates = pd.to_datetime(np.where(known, distinct, "NaT"), format="ISO8601", utc=True)
            return dates.tz_localize(None).to_numpy("datetime64[us]")[codes]
        except ValueError:
            pass
    parts = [_NUMERIC.fullmatch(cell) or _COMPACT.fullmatch(cell) for cell in distinct]
    short = [(k, found) for k, found in enumerate(parts) if found and len(found[1]) < 3]
    if short and order is None:
        fits = {"dmy": all(int(f[2]) <= 12 for _, f in short), "mdy": all(int(f[1]) <= 12 for _, f in short)}
        doubt = next((k for k, f in short if len(f[3]) < 3 or (all(fits.values()) and int(f[1]) != int(f[2]))), None)
        if doubt is not None or not any(fits.values()):
            row = int(np.argmax(codes == (short[0][0] if doubt is None else doubt)))
            raise InputError(
                f"{where(row)}: the date {cells[row]!r} can be read in more than one order. "
                f"Give the order, dmy, mdy or ymd, with {Option.DATE_ORDER}."
            )
        order = "dmy" if fits["dmy"] else "mdy"
    values: Array = np.full(len(distinct), None, object)
    for k in np.flatnonzero(known):
        try:
            values[k] = _date(distinct[k], parts[k], order)
        except (ValueError, OverflowError, Warning):
            row = int(np.argmax(codes == k))
            raise InputError(
                f"{where(row)}: {cells[row]!r} is not a date. Write it as 2024-01-31 12:00, or give "
                "the header units such as (days since 1899-12-30), which is how spreadsheets count."
            ) from None
    return (values if any(isinstance(value, Date) for value in values) else values.astype("datetime64[us]"))[codes]


def _date(cell: str, found: re.Match[str] | None, order: str | None) -> Date | datetime:
    if found:
        fields = dict(zip("ymd" if len(found[1]) > 2 or order is None else order, found.groups()))
        year, month, day = int(fields["y"]), int(fields["m"]), int(fields["d"])
        year += 0 if len(fields["y"]) > 2 else 1900 if year > 68 else 2000
        clock = re.sub(
            r"^(\d\d):?(\d\d)?:?(\d\d)?(Z?)$", lambda m: f"{m[1]}:{m[2] or '00'}:{m[3] or '00'}", found[4] or "00"
        )
        if month == 2 and day in (29, 30):
            time = parser.parse(clock)
            if day == 30 or not pd.Timestamp(year, 1, 1).is_leap_year:
                return Date(year, month, day, time.hour, time.minute, time.second)
        cell = f"{year:04}-{month:02}-{day:02} {clock}"
        pd.Timestamp(year, month, day)  # the parser below would swap a month above 12 with the day
    elif not re.search(r"[A-Za-z]{3}|^\d{4}-\d\d$", cell):
        raise ValueError
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # an unknown time zone would be ignored
        one, other = (
            parser.parse(cell, default=pd.Timestamp(year, 1, 1).to_pydatetime(), tzinfos=_ZONES)
            for year in (2000, 2004)
        )
    if one != other:
        raise ValueError
    return (one - one.utcoffset()).replace(tzinfo=None) if one.utcoffset() is not None else one  # type: ignore[operator]
