"""Read a background from a netCDF file."""

import xarray as xr

from ..core.errors import InputError, nearest
from ..execution.files import NETCDF_LOCK, PathLike


def read_members(path: PathLike, variable: str) -> xr.DataArray:
    """One variable of a file, in memory."""
    try:
        with NETCDF_LOCK, xr.open_dataset(path, engine="netcdf4") as dataset:
            if variable not in dataset.data_vars:
                raise InputError(f"{path} has no variable {variable!r}. {nearest(variable, dataset.data_vars)}")
            return dataset[variable].load()
    except OSError as error:
        raise InputError(f"{path} cannot be read as netCDF ({error.strerror}).") from None
