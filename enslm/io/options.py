"""Name a reading option as the user would give it: as a keyword, a flag, or a key of an experiment file.

A message never spells an option itself. It writes `f"Give {Option.DECIMAL}."`, and the caller that took the user's
options says, with `given_as`, which spelling applies. Without that, it is Python's.
"""

import contextlib
import enum
from collections.abc import Iterator
from contextvars import ContextVar


class Spelling(enum.Enum):
    """How the user gives options."""

    KEYWORDS = enum.auto()
    FLAGS = enum.auto()
    KEYS = enum.auto()


_SPELLING = ContextVar("spelling", default=Spelling.KEYWORDS)


def spelling() -> Spelling:
    """The one that applies now."""
    return _SPELLING.get()


@contextlib.contextmanager
def given_as(spelling: Spelling) -> Iterator[None]:
    """Within the block, errors and warnings spell options this way."""
    token = _SPELLING.set(spelling)
    try:
        yield
    finally:
        _SPELLING.reset(token)


class Option(enum.Enum):
    """An option's table in an experiment file, its key there, and its flag in `enslm assimilate`.

    The key is also the keyword of `read_background` or `read_observations`.
    """

    VARIABLE = "background", "variable", "--var"
    MEMBER_DIM = "background", "member_dim", "--member-dim"
    SELECT = "background", "select", "--select"
    COORDS = "background", "coords", "--coord"
    BACKGROUND_STD = "background", "std", "--background-std"
    LENGTH = "background", "length", "--length"
    LOCALIZATION = "background", "localization", "--localization"
    INFLATION = "background", "inflation", "--inflation"
    OBS_VARIABLE = "observations", "variable", "--obs-var"
    OBS_STD = "observations", "std", "--obs-std"
    OBS_UNITS = "observations", "units", "--obs-units"
    COLUMNS = "observations", "columns", "--column"
    DECIMAL = "observations", "decimal", "--decimal"
    DATE_ORDER = "observations", "date_order", "--date-order"
    GOOD_FLAGS = "observations", "good_flags", "--good-flags"
    TIME_WINDOW = "observations", "time_window", "--time-window"
    MAX_DEPTH = "observations", "max_depth", "--max-depth"

    def __init__(self, table: str, keyword: str, flag: str) -> None:
        self.table, self.keyword, self.flag = table, keyword, flag

    def __str__(self) -> str:
        match _SPELLING.get():
            case Spelling.KEYWORDS:
                return f"`{self.keyword}=`"
            case Spelling.FLAGS:
                return self.flag
            case Spelling.KEYS:
                return f"`{self.keyword}` in [{self.table}]"

    def entry(self, key: object, value: str) -> str:
        """One entry of an option that is a mapping, such as the column that holds "std"."""
        match _SPELLING.get():
            case Spelling.KEYWORDS:
                return f'`{self.keyword}={{"{key}": "{value}"}}`'
            case Spelling.FLAGS:
                return f"{self.flag} {key}={value}"
            case Spelling.KEYS:
                return f'`{self.keyword} = {{ "{key}" = "{value}" }}` in [{self.table}]'
