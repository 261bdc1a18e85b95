"""How well the stated errors explain the data."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import chdtrc

from ..core.runs import Array
from ..grids.layout import Layout
from ..observations.data import Data
from ..observations.robust import OUTLIER

OBSERVATION = "observation"
UNLIKELY, EXCESS = 1e-5, 1.5
"""A warning needs a p-value this low and a chi-squared this high for each observation. With many observations,
a slight excess is significant and yet harmless."""
MANY_OUTLIERS = 1 / 3
"""Robust errors that set aside more than this share of the observations draw a warning."""
WEIGHT = {"long_name": "share of its stated precision that the observation was given"}


def observation_table(layout: Layout, data: Data, background: Array, analysis: Array) -> xr.Dataset:
    """A row for each observation, with its labels where it has any."""
    columns = {"value": data.values, "std": data.std, "background": background, "analysis": analysis}
    copies = {name: values.copy() for name, values in columns.items()}
    return labelled_table(layout, copies, data.errors.shares(data.misfit(analysis)))


def labelled_table(layout: Layout, columns: Mapping[str, Array], weight: Array) -> xr.Dataset:
    """Columns in the observations' own units, and their weights, with the coordinates that all fields have."""
    fields, first = layout.fields, layout.fields[0]
    attrs = {} if first.template is None or len(fields) > 1 else first.template.attrs
    units = {"units": attrs["units"]} if "units" in attrs else {}
    table = xr.Dataset({name: (OBSERVATION, values, units) for name, values in columns.items()})
    table["weight"] = OBSERVATION, weight, WEIGHT
    for name, coordinate in first.labels.coords.variables.items():
        plain = coordinate.dtype != object or not isinstance(coordinate.values.flat[0], tuple)
        shared = all(name in field.labels.coords for field in fields)
        if coordinate.ndim and plain and shared and name not in table.data_vars:
            table.coords[name] = OBSERVATION, np.concatenate([f.coordinate(name) for f in fields]), coordinate.attrs
    if len(fields) > 1:
        table.coords["variable"] = OBSERVATION, np.repeat([str(f.name) for f in fields], [f.size for f in fields])
    return table


def fit_statistics(data: Data, background: Array, analysis: Array, cost: float) -> dict[str, float]:
    """Innovations and residuals in units of the observation error, and the chi-squared test of the cost."""
    statistics: dict[str, float] = {"observations": data.values.size}
    for name, prediction in (("innovation", background), ("residual", analysis)):
        misfit = -data.misfit(prediction)
        statistics[f"{name}_mean"] = float(misfit.mean())
        statistics[f"{name}_rms"] = math.sqrt(misfit @ misfit / misfit.size)
    # With the right errors, twice the minimum is chi-squared with a degree of freedom for each observation.
    chi_squared = data.chi_squared(misfit, cost)
    if not data.gaussian:
        statistics["outliers"] = int(np.sum(data.errors.shares(misfit) < OUTLIER))
    freedom = max(data.values.size - statistics.get("outliers", 0), 1)
    return statistics | {"chi_squared": chi_squared, "p_value": float(chdtrc(freedom, chi_squared))}


def misfit_warning(diagnostics: Mapping[str, Any]) -> str | None:
    """What to tell the user if the cost is far too high, even with any roughness counted as error."""
    chi_squared = min(diagnostics["chi_squared"], diagnostics.get("widened_chi_squared", math.inf))
    count, outliers = diagnostics["observations"], diagnostics.get("outliers", 0)
    if outliers > MANY_OUTLIERS * count:
        return (
            f"{outliers} of the {count} observations were set aside as outliers, which is too many to trust the rest. "
            "Check their errors and units, and the background."
        )
    ratio = chi_squared / (count - outliers)
    if chdtrc(count - outliers, chi_squared) > UNLIKELY or ratio < EXCESS:
        return None
    return (
        f"The stated errors cannot explain the data: chi-squared is {ratio:.3g} per observation, and should be near 1. "
        "The errors may be too small, the ensemble too small or unlocalised, the units different, "
        "or the estimate short of the minimum."
    )
