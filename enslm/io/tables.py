"""Read a table of observations."""

import pandas as pd

from ..core.errors import InputError
from ..execution.files import PathLike


def read_table(path: PathLike) -> pd.DataFrame:
    """A CSV file with the columns value and std beside the coordinates."""
    try:
        table = pd.read_csv(path, comment="#")
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read as a table ({error}).") from None
    for name in ("value", "std"):
        if name not in table:
            raise InputError(f"{path} has no column {name!r}. Its columns are {list(table)}.")
    return table
