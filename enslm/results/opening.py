"""Open a stored result of any kind."""

from typing import Any

from ..execution.files import PathLike
from . import netcdf
from .result import Result
from .run import Run


def open_result(path: PathLike, *, lazy: bool = False) -> Any:
    """Read back the `Result` or `Run` that was stored. With `lazy`, a long run's series stay on disk until used."""
    # The type is left open: the caller knows which kind the file holds, and a union would make every use check.
    kind, record, groups = netcdf.read(path, lazy)
    return (Run if kind == "cycle" else Result)._from_groups(record, groups)
