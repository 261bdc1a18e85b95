"""Open a stored result of any kind."""

from typing import Any

from . import netcdf
from .files import PathLike
from .result import Result


def open_result(path: PathLike) -> Any:
    """Read back, whole and in memory, what `to_netcdf` wrote."""
    kind, record, groups = netcdf.read(path)
    return {"analysis": Result}[kind]._from_groups(record, groups)
