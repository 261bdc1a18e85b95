"""The predictions in a table that a program wrote. Every row counts, and a cell that is no number is an error."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from ...core.errors import InputError, nearest
from ...core.runs import Array
from ...grids.labels import LABEL
from ..text import read_text
from .cells import parse_number
from .parser import Table, parsing, split_printed

LABEL_HEADERS = ("name", "label", "id", "station", "site", "well")
"""Headers of a column that labels the rows of a table, where its entries all differ."""
_SPOILT_NUMBER = re.compile(r"\*+|[+-]?\d+,\d+([eEdD][+-]?\d+)?")
"""Fortran's mark of an overflow, or a decimal comma."""


def read_printed_table(path: Path, variable: str | None) -> Array | xr.DataArray:
    """Without a header, all the numbers in order. With one, the column `variable`, labelled if the rows are."""
    with parsing(path):
        heading, rows = split_printed(read_text(path), _is_number)
    if not rows:
        raise InputError(f"{path.name} holds no numbers.")
    if not heading.names and variable is None:
        return _numbers([cell for _, cells in rows for cell in cells], path)
    if any(len(cells) != len(heading.names) for _, cells in rows):
        raise InputError(f"{path.name} needs a header and rows of the same length, to pick a column from.")

    columns = dict(zip(heading.names, Table.of(path, heading, rows).columns))
    labels = [name for name in heading.names if name.lower() in LABEL_HEADERS and name != variable]
    labels += [name for name, cells in columns.items() if not any(map(_is_number, cells))]
    numeric = [name for name in heading.names if name not in labels]
    variable = variable or _default_column(columns, numeric)
    if variable is None or variable not in columns:
        raise InputError(
            f"Say which column of {path.name} holds the predictions, with the program's `variable`. "
            f"{nearest(variable, numeric)}"
        )
    values = _numbers(columns[variable].tolist(), path)
    label = next((name for name in labels if len(set(columns[name])) == len(rows)), None)
    return values if label is None else xr.DataArray(values, {LABEL: columns[label].tolist()})


def _default_column(columns: Mapping[str, Array], numeric: list[str]) -> str | None:
    """The column "value", or the only one of numbers. Unreadable predictions must not leave another in their place."""
    if "value" in columns:
        return "value"
    others = [cells for name, cells in columns.items() if name.lower() not in LABEL_HEADERS and name not in numeric]
    spoilt = any(all(map(_SPOILT_NUMBER.fullmatch, cells)) for cells in others)
    return numeric[0] if len(numeric) == 1 and not spoilt else None


def _is_number(cell: str) -> bool:
    return parse_number(cell, bare_exponent=True) is not None


def _numbers(cells: Sequence[str], path: Path) -> Array:
    numbers = [parse_number(cell, bare_exponent=True) for cell in cells]
    if None in numbers:
        raise InputError(f"{path.name} holds {cells[numbers.index(None)]!r} where a number should be.")
    return np.array(numbers)
