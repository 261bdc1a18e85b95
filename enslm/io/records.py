"""What the reader of any format is given, and what it returns, before observations meet a background."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import pandas as pd

from ..core.errors import InputError, check_choice
from ..core.runs import Array
from ..execution.files import PathLike
from .options import Option

GOOD = r"(?i)(probably.?)?good.*|pass(ed)?|ok(ay)?|accept.*|best.*|valid|(qc.?)?not.?evaluated|no.?qc.*|quality.?good"
BAD = r"(?i)(probably.?)?bad.*|fail(ed)?|suspect.*|reject(ed)?|invalid|questionable|doubtful"

Flag = int | str
"""A quality flag."""


@dataclass(frozen=True)
class Wanted:
    """What a background asks of a file of observations."""

    variables: Mapping[str, str | None]
    """The names to look for, with their CF standard names."""
    coordinates: Mapping[str, bool]
    """The background's own, and whether each is numeric. "lat", "lon", "depth" and "time" are always wanted."""
    guess: bool = False
    """The user named no variable, so a file's only one may stand for the background's only one."""
    undated: bool = False
    """The background has no date, so times that are plain numbers are the model's own."""


@dataclass(frozen=True)
class Survey:
    """What a file holds."""

    summary: str
    variables: list[str] | None
    """Those that could be analysed or observed. None if the summary says all."""
    sizes: Mapping[str, int] = field(default_factory=dict)
    remarks: Mapping[str, str] = field(default_factory=dict)
    observations: bool = False
    """The variables are observations, and not fields."""


@dataclass(frozen=True)
class Reading:
    """What the user has settled about a file."""

    columns: Mapping[str, str] = field(default_factory=dict)
    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    good_flags: Sequence[Flag] | None = None

    def __post_init__(self) -> None:
        if self.decimal is not None:
            check_choice("decimal mark", self.decimal, (".", ","))
        if self.date_order is not None:
            check_choice("date order", self.date_order, ("dmy", "mdy", "ymd"))


@dataclass
class Records:
    """`rows` has the columns value, std, variable, units and flagged, those in `places`, and the user's own."""

    RESERVED: ClassVar = ("value", "std", "variable", "units", "flagged", "background", "analysis", "status", "time")

    path: PathLike
    rows: pd.DataFrame
    places: list[str]
    times: Callable[[], Array] | None
    """Reads the times. That is put off, so that an ambiguous date that is not needed does no harm."""
    units: dict[str, str]
    """Of the places and of the errors, where the file states them."""
    notes: dict[str, str]
    """What was understood."""
    vertical: str = ""
    """What the file calls its vertical coordinate."""

    def where(self, row: int) -> str:
        """The file, and the line or number of an observation."""
        return (
            f"{self.path}, line {self.rows['line'].iloc[row]}"
            if "line" in self.rows
            else f"{self.path}, observation {row + 1}"
        )


def judge_flags(flags: Array, good: Sequence[Flag] | None, what: str, known: Sequence[Flag] | None = None) -> Array:
    """Which flags pass: those in `good`, else in `known`, else those that say so. A missing flag passes."""
    codes, distinct = pd.factorize(flags.ravel())
    names = [_name(flag) for flag in distinct]
    given = set(names) - {""}
    if good is not None or known is not None:
        passing = {_name(flag) for flag in (good if good is not None else known or ())}
    elif all(re.fullmatch(GOOD, name) or re.fullmatch(BAD, name) for name in given):
        passing = {name for name in given if re.fullmatch(GOOD, name)}
    elif len(given) == 1:
        passing = given
    else:
        raise InputError(
            f"{what} holds {', '.join(sorted(given)[:8])}, and does not say which are good. "
            f"List those with {Option.GOOD_FLAGS}."
        )
    return np.array([name in passing or not name for name in names] + [True])[codes].reshape(flags.shape)


def _name(flag: object) -> str:
    return str(flag).strip().removesuffix(".0")
