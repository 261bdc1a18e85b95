"""The one parser of text tables: separators, quotes, comments and headers. It knows nothing of what columns mean.

`text.read_text` decodes a file, a `Heading` is found by name or by position, `split_rows` cuts what lies under it
into cells, and `Table` holds those by column. `cells` reads them as numbers and dates.
"""

import contextlib
import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...core.errors import InputError
from ...core.runs import Array
from .cells import starts_like_number

SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
"""A space stands for any run of spaces and tabs."""


class Dialect(NamedTuple):
    """The marks that a kind of author uses."""

    separators: str
    """Those that a row may show, the surest first. A row with none of them is separated by spaces."""
    comments: tuple[str, ...]

    def is_comment(self, text: str) -> bool:
        """Whether a line, or its first cell, starts a comment."""
        return text.lstrip().startswith(self.comments)

    def separator_of(self, line: str) -> str:
        """The separator that a row shows outside its quotes, or inside them if it is quoted whole."""
        unquoted = re.sub(r'"[^"]*"', "", line) or line
        return next((mark for mark in self.separators if mark in unquoted), " ")


TYPED = Dialect(";\t|,", ("#", "%", "//", "!"))
"""Of people and spreadsheets."""
PRINTED = Dialect(";,", ("#", "!"))
"""Of programs, which pad with tabs, and may name an output "%RH"."""


class Heading(NamedTuple):
    """Where a table's rows start, and how they are cut."""

    skipped: int
    """The number of lines above the first row."""
    separator: str
    names: list[str]
    """Empty if there is no header."""


Row = tuple[int, list[str]]
"""The number of the line on which a row ends, and its cells."""


@dataclass
class Table:
    """The cells of a file as text, a column at a time."""

    path: Path
    heading: Heading
    columns: list[Array]
    lines: list[int]

    @classmethod
    def of(cls, path: Path, heading: Heading, rows: Iterable[Row]) -> "Table":
        """From rows that are as wide as the header."""
        lines, cells = [], []
        for line, row in rows:
            lines.append(line)
            cells += row
        return cls(path, heading, list(np.array(cells, object).reshape(-1, len(heading.names)).T), lines)

    def where(self, row: int) -> str:
        """The file and line of a row."""
        return f"{self.path}, line {self.lines[row]}"


@contextlib.contextmanager
def parsing(path: Path) -> Iterator[None]:
    """Within the block, a fault in the quoting becomes one line that names the file."""
    try:
        yield
    except csv.Error as error:
        raise InputError(f"{path} cannot be read as a table ({error}). Check for an unclosed quote.") from None


def split_rows(text: str, separator: str, skipped: int = 0) -> Iterator[Row]:
    """Cut text into cells, with the quotes of RFC 4180. `skipped` lines of the file lie above it."""
    if separator == " ":
        text = "\n".join(line.strip(" ") for line in text.replace("\t", " ").split("\n"))
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=separator != "\t")
    for cells in reader:
        yield skipped + reader.line_num, cells


def split_line(line: str, separator: str) -> list[str]:
    """The cells of one line, without the space around them."""
    _, cells = next(split_rows(line, separator), (0, []))
    return [cell.strip() for cell in cells]


def _split_plainly(line: str, separator: str) -> list[str]:
    """As `split_line` for a line without quotes, and much quicker."""
    return line.split() if separator == " " else [cell.strip() for cell in line.split(separator)]


def split_printed(text: str, is_number: Callable[[str], bool]) -> tuple[Heading, list[Row]]:
    """A program's table, a row to a line. Comments and blank lines alone are passed over.

    A first row with no number is the header.
    """
    stripped = enumerate(map(str.strip, text.splitlines()), 1)
    lines = [(number, line) for number, line in stripped if line and not line.startswith(PRINTED.comments)]
    separator = PRINTED.separator_of(lines[0][1]) if lines else " "
    rows = [(number, _printed_cells(line.removesuffix(separator), separator)) for number, line in lines]
    if rows and not any(map(is_number, rows[0][1])):
        number, names = rows.pop(0)
        return Heading(number, separator, names), rows
    return Heading(0, separator, []), rows


def _printed_cells(line: str, separator: str) -> list[str]:
    if '"' not in line:
        return _split_plainly(line, separator)
    cells = split_line(" ".join(line.split()) if separator == " " else line, separator)
    if len(cells) == 1:  # it may be a whole row in one pair of quotes
        cells = _split_plainly(line, separator)
    return [cell.strip('"') for cell in cells]


def heading_by_position(lines: Sequence[str]) -> Heading:
    """A typed table without a header starts at the first line that starts like a number. Its columns are numbered."""
    first = next((k for k, line in enumerate(lines) if starts_like_number(line)), 0)
    separator = TYPED.separator_of(lines[first])
    width = len(split_line(lines[first], separator))
    return Heading(first, separator, [f"column {k + 1}" for k in range(width)])


FIT_SCORE = 10
"""What a candidate header gains if the rows under it are as wide and hold numbers. A known name gains 1."""
NUMBER_PENALTY = 0.5
"""What it loses for each cell that looks like a number."""
SURE_SCORE = FIT_SCORE + 2
"""A header that fits and has two known names ends the search at the first row of data."""
LONGEST_HEADER = 10**5
"""In characters. It is below the limit of the csv module on one cell."""


def heading_by_names(lines: Sequence[str], meaning: Callable[[str], str | None]) -> Heading | None:
    """The line and separator that give the most names with a `meaning`. Of equals, the one nearest the data wins."""
    best, best_score = None, 0.0
    for number, line in enumerate(lines, 1):
        if best and best_score >= SURE_SCORE and _is_data(line, best.separator):
            break  # a header further down is a repeat
        for separator in SEPARATORS if len(line) < LONGEST_HEADER else ():
            if separator == " " and re.search(r"[,;|\t]", line) and best and best.skipped == number:
                continue
            names = _header_cells(line, separator)
            known = {meaning(name) for name in names} - {None}
            if not known:
                continue
            fits = _rows_fit(lines[number : number + 39], separator, len(names))
            score = len(known) + FIT_SCORE * fits - NUMBER_PENALTY * sum(map(starts_like_number, names))
            nearer = best is not None and best.skipped < number and best.separator == separator
            if (len(known) > 1 or fits) and (score > best_score or (score == best_score and nearer)):
                best, best_score = Heading(number, separator, names), score
    return best


def _is_data(line: str, separator: str) -> bool:
    return not TYPED.is_comment(line) and sum(map(starts_like_number, _header_cells(line, separator))) > 1


def _rows_fit(lines: Sequence[str], separator: str, width: int) -> bool:
    """Whether one of the first four rows holds a number, and is within a cell of `width`."""
    first = [line for line in lines if line.strip() and not TYPED.is_comment(line)][:4]
    return any(
        abs(len(cells) - width) <= 1 and any(map(starts_like_number, cells))
        for _, cells in split_rows("\n".join(first), separator)
    )


def _header_cells(line: str, separator: str) -> list[str]:
    """A line's names, without any comment mark before them. Units in brackets stay with their name."""
    if separator == " " or not line.startswith("#" + separator):  # "#" alone can head a column of row numbers
        line = re.sub(r"^\s*(#+|%+|//|!)\s*", "", line)
    if separator == " ":
        line = re.sub(r"\s+(?=[(\[])", "", line)
    return [cell.strip("'") for cell in split_line(line, separator)]
