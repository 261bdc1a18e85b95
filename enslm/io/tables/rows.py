"""Tell the rows of a typed table that hold data from its comments, units, repeated headers and closing remarks."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from ...core.errors import InputError
from ...grids.coordinates import plain
from .cells import BLANKS, starts_like_number
from .parser import TYPED, Heading, Row

_RULE = r"[-=:|+ ]{6,}"
_TOTAL = r"(?i)(grand )?(totals?|sum|mean|average|count):?"


@dataclass
class RowFilter:
    """Judges each row by the columns that have a role."""

    path: Path
    heading: Heading
    roles: Mapping[str, int]
    units: dict[int, str] = field(default_factory=dict)
    """By column, from the rows of units that `data` has passed over."""

    def __post_init__(self) -> None:
        self.width, self.used = len(self.heading.names), sorted(self.roles.values())
        self.value_column = self.roles.get("value", self.used[-1])
        texts = [k for role, k in self.roles.items() if role in ("variable", "units") or role.endswith(("flag", "_qc"))]
        self.numeric = [k for k in self.used if k not in texts]

    def data(self, rows: Iterable[Row], ends_cleanly: bool) -> Iterator[Row]:
        """The rows that hold data, each as wide as the header. `ends_cleanly` says that the last line has its end."""
        last: int | None = None  # the line of the latest row of data
        complete = True
        doubtful: int | None = None  # the line of a remark that looks like a row, which only the table's end may have
        for line, row in rows:
            if last is None or doubtful is not None or not self._is_usual(row):
                cells = [cell.strip() for cell in row]
                if self._is_decoration(cells):
                    continue
                self._check_quotes(line, row)
                if [plain(cell) for cell in cells[: self.width]] == [plain(name) for name in self.heading.names]:
                    continue
                if last is None and not self._has_data(cells):
                    if len(cells) > 1:
                        self.units |= {k: cell.strip("()[]") for k, cell in enumerate(cells[: self.width]) if cell}
                    continue
                numeric = [cells[k] for k in self.numeric if k < len(cells)]
                if self._is_remark(cells, numeric):
                    if sum(map(bool, numeric)) > 1 and not starts_like_number("".join(numeric[1:])):
                        doubtful = doubtful or line
                    continue
                if doubtful is not None:
                    raise InputError(
                        f"{self.path}, line {doubtful}: this is neither data nor the header. "
                        "Remove it, or start it with #."
                    )
                self._check_width(line, cells)
            last, complete = line, len(row) > self.used[-1]
            yield line, row if len(row) == self.width else (row + [""] * self.width)[: self.width]
        if not complete and not ends_cleanly:
            raise InputError(f"{self.path} is cut short: its last line, {last}, is incomplete.")

    def _is_usual(self, cells: list[str]) -> bool:
        """A quick test that most rows of data pass."""
        return (
            len(cells) == self.width
            and cells[self.value_column][-1:].isdigit()
            and cells[0][-1:].isdigit()
            and cells[0][0] not in "#%/!"
        )

    def _is_decoration(self, cells: list[str]) -> bool:
        """A blank row, a ruled line or a comment. A full row of a station such as "#7" is no comment."""
        if not any(cells) or re.fullmatch(_RULE, "".join(cells)):
            return True
        if not TYPED.is_comment(cells[0]) or cells[0].casefold() in BLANKS:
            return False
        full = len(cells) == self.width and starts_like_number(cells[self.value_column])
        return not (full and 0 not in self.used and re.fullmatch(r"#\w+", cells[0]))

    def _has_data(self, cells: list[str]) -> bool:
        """Units such as 1 or 1e-3 look like numbers, but never in every column."""
        wanted = [
            cells[k]
            for role, k in self.roles.items()
            if role not in ("variable", "units", "flag", "time", "clock") and k < len(cells)
        ]
        numbers = [starts_like_number(cell.lstrip("NSEW' ")) for cell in wanted if cell.casefold() not in BLANKS]
        return any(numbers) and (2 * sum(numbers) > len(numbers) or not re.search(r"(?i)deg|°", "".join(cells)))

    def _is_remark(self, cells: list[str], numeric: list[str]) -> bool:
        """A total, a row with no number where one belongs, or words in a single cell."""
        has_number = any(starts_like_number(cell) or cell.casefold() in BLANKS - {""} for cell in numeric)
        lone_words = sum(map(bool, cells)) == 1 and re.search("[A-Za-z]{3}", "".join(cells))
        return bool(re.fullmatch(_TOTAL, cells[0]) or not has_number or lone_words)

    def _check_quotes(self, line: int, row: list[str]) -> None:
        if any("\n" in cell and cell.count(self.heading.separator) >= self.width - 1 for cell in row):
            raise InputError(f"{self.path} has an unclosed quote before line {line}. Close it.")

    def _check_width(self, line: int, cells: list[str]) -> None:
        """Spare cells must be a comment. Between spaces, nothing shows which cell a short row lacks."""
        extra = [cell for cell in cells[self.width :] if cell]
        if (extra and not TYPED.is_comment(extra[0])) or (len(cells) < self.width and self.heading.separator == " "):
            raise InputError(
                f"{self.path}, line {line}: there are {len(cells)} cells under a header of {self.width}. "
                "Quote cells that hold the separator, and mark missing ones with NA."
            )
