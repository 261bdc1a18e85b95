"""What a netCDF file holds, from its header alone."""

import math
from pathlib import Path

from ...results.opening import open_result
from ..records import Survey
from .opening import opened, variables_of
from .point_files import candidates, ioda_variables


def survey_netcdf(path: Path) -> Survey:
    """The kind of file, and the variables that could be analysed or observed."""
    with opened(path) as file:
        everything, attrs, model = variables_of(file), dict(file.__dict__), file.data_model
        names, ioda = candidates(everything), bool(ioda_variables(everything))
        sizes = {name: math.prod(everything[name].shape) for name in names if not ioda}
        remarks = {name: "packed integers" for name in sizes if "scale_factor" in everything[name].ncattrs()}
    if "enslm_record" in attrs:
        return Survey(f"a result in format {attrs['enslm_format']}\n{open_result(path, lazy=True)!r}", None)
    if ioda:
        return Survey(f"{model}, JEDI IODA observations", names, observations=True)
    if "featureType" in attrs:
        return Survey(f"{model}, CF {attrs['featureType']} observations", names, sizes, remarks, observations=True)
    return Survey(model, names, sizes, remarks)
