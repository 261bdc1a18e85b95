"""Small things that every plot needs."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes

COLOURS = {"background": "tab:orange", "analysis": "tab:blue", "observations": "black"}


def plain(text: object) -> str:
    """A user's text as a label, which matplotlib will not read as mathematics."""
    return " ".join(str(text).split())[:80].replace("$", r"\$")


def label(variable: xr.DataArray, name: object) -> str:
    """A variable's name with its units."""
    units = variable.attrs.get("units")
    return plain(variable.attrs.get("long_name", name)) + (f" [{plain(units)}]" if units not in (None, "", "1") else "")


def log_if_wide(axis: "Axes", values: ArrayLike) -> None:
    """A logarithmic y axis for positive values that span more than a decade."""
    values = np.asarray(values, float)
    values = values[np.isfinite(values)]
    if values.size and values.min() > 0 and values.max() > 10 * values.min():
        axis.set_yscale("log")
