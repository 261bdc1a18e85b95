"""Safe access to files: one netCDF call at a time, and outputs that appear whole or not at all."""

import contextlib
import os
import threading
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import TypeAlias

from ..core.errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]

NETCDF_LOCK = threading.RLock()
"""netCDF4 crashes if two threads use it at once, even on separate files. Hold this from open to close."""


def check_output(path: PathLike) -> Path:
    """Refuse a path that cannot be written."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if not path.parent.is_dir():
        raise InputError(f"The folder of {path} does not exist. Create it, or choose another.")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"The folder of {path} is not writable. Choose another.")
    return path


@contextlib.contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """A temporary name beside `path`, which replaces it once the block has succeeded."""
    target = check_output(path)
    temporary = target.with_name(f".{target.stem}.{uuid.uuid4().hex[:8]}.part{target.suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)
