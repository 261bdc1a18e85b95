"""Read a program's predictions, and the observations that they are compared with."""

from collections.abc import Sequence
from pathlib import Path

import xarray as xr
from numpy.typing import ArrayLike

from ..core.errors import InputError
from ..core.runs import Array
from ..grids.labels import LABEL
from ..grids.layout import field_names
from ..io.formats import format_of, read_fields, read_records
from ..io.options import Option
from ..io.records import Reading, Wanted
from ..io.tables.predictions import LABEL_HEADERS, read_printed_table
from ..observations.values import Observations

Predictions = Array | xr.DataArray | xr.Dataset


def read_predictions(path: Path, variable: str | None) -> Predictions:
    """A file's variable, or a table's numbers: all of them, or one column."""
    if format_of(path).read_fields is None:
        return read_printed_table(path, variable)
    dataset = read_fields(path, None if variable is None else [variable])
    names = dataset.encoding["fields"] if variable else field_names(dataset)
    return dataset[names[0]] if len(names) == 1 else dataset


def read_observed_outputs(
    path: Path,
    variable: str | Sequence[str] | None,
    std: ArrayLike | dict[str, float] | None,
    reading: Reading,
    robust: bool = False,
) -> Observations:
    """Observations of a model's outputs: a file's variables, or a table in their order or with labels."""
    if format_of(path).read_fields is not None:
        if std is None:
            raise InputError(f"The observations in {path} need their error. Give {Option.OBS_STD}.")
        if variable is None or isinstance(variable, str):
            return Observations(read_predictions(path, variable), std=std, robust=robust)
        return Observations(read_fields(path, variable), std=std, robust=robust)
    rows = read_records(path, Wanted({}, dict.fromkeys(LABEL_HEADERS, False)), reading).rows
    values = rows["value"].mask(rows["flagged"]).to_numpy()
    if std is None and rows["std"].isna().all():
        raise InputError(f"{path} has no column `std`. Add one, or give {Option.OBS_STD}.")
    name = next((name for name in LABEL_HEADERS if name in rows and rows[name].is_unique), None)
    labelled = values if name is None else xr.DataArray(values, {LABEL: rows[name].to_numpy(str)})
    return Observations(labelled, std=rows["std"].to_numpy() if std is None else std, robust=robust)
