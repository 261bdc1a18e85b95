"""The table of file formats. A file's content picks its reader, whatever the file is called.

A new format is one file with the functions that a `Format` lists, and one entry in `FORMATS`.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import xarray as xr

from ..core.errors import InputError, nearest
from ..core.runs import Array
from ..execution.files import PathLike
from .netcdf.opening import is_netcdf, open_netcdf
from .netcdf.point_files import read_point_file
from .netcdf.restarts import write_revised
from .netcdf.survey import survey_netcdf
from .records import Reading, Records, Survey, Wanted
from .tables.observations import read_table
from .text import check_input

HEAD_BYTES = 4096
"""How much of a file's start is offered to `Format.recognises`."""


@dataclass(frozen=True)
class Format:
    """What can be done with one kind of file. Leave out what does not apply to it."""

    name: str
    """For messages."""
    recognises: Callable[[Path, bytes], bool]
    """From the path and the file's first bytes. A folder has none."""
    read_records: Callable[[Path, Wanted, Reading], Records] | None = None
    """Observations, a row each."""
    read_fields: Callable[[Path, Sequence[str] | None], xr.Dataset] | None = None
    """The named variables, or all, with their coordinates, in memory and with NaN where masked. If the dataset calls
    them something else, `encoding["fields"]` lists those names in the same order."""
    write_revised: Callable[[Path, Path, Mapping[str, Callable[[xr.Variable], Array]]], None] | None = None
    """Copy a source to a target, with each named variable passed through its function."""
    survey: Callable[[Path], Survey] | None = None
    """What a file holds, without reading it. Where this is left out, `enslm inspect` reads the whole file."""


NETCDF = Format("netCDF", is_netcdf, read_point_file, open_netcdf, write_revised, survey_netcdf)
TABLE = Format("table", lambda path, head: False, read_table)  # no bytes mark it, so it is only ever the default

FORMATS = [NETCDF, TABLE]
"""The first that recognises a file reads it."""


def format_of(path: PathLike, default: Format = TABLE) -> Format:
    """The format of a file. One that nothing recognises goes to `default`, whose reader says what is wrong."""
    path, head = Path(path), b""
    if not path.is_dir():
        with check_input(path).open("rb") as file:
            head = file.read(HEAD_BYTES)
    return next((candidate for candidate in FORMATS if candidate.recognises(path, head)), default)


def read_records(path: PathLike, wanted: Wanted, reading: Reading) -> Records:
    """The observations in a file of any format."""
    found = format_of(path)
    if found.read_records is None:
        raise InputError(f"{path} is in the format {found.name}, from which observations are not read. Convert it.")
    return found.read_records(Path(path), wanted, reading)


def read_fields(path: PathLike, names: Sequence[str] | None) -> xr.Dataset:
    """Some or all variables of a file of any format. `encoding["fields"]` has their names in the dataset."""
    found = format_of(path, default=NETCDF)
    if found.read_fields is None:
        raise InputError(f"{path} is in the format {found.name}, from which fields are not read. Convert it to netCDF.")
    dataset = found.read_fields(Path(path), names)
    for name in dataset.encoding.setdefault("fields", list(names or dataset.data_vars)):
        if name not in dataset.variables:
            raise InputError(f"{path} has no variable {name!r}. {nearest(name, dataset.variables)}")
    return dataset
