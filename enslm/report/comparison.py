"""The table and the plot of a comparison."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from ..core.status import Status
from .drawing import log_if_wide, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SCORES = {
    "cost": "MAP cost",
    "misfit": "data misfit",
    "error": "RMS error against the truth",
    "spread_ratio": "RMS spread over RMS error",
    "coverage": "share of 90% intervals that hold the truth",
    "evaluations": "model runs",
    "seconds": "wall-clock time",
    "status": "why the run ended",
}


def table(scores: xr.Dataset) -> str:
    """Medians over the seeds, a method a row."""
    names = [name for name in SCORES if name in scores and name != "status"]
    rows = pd.DataFrame({name: np.median(scores[name].values, axis=1) for name in names}, scores["solver"].values)
    rows["finished"] = [f"{sum(Status(s).success for s in row)}/{len(row)}" for row in scores["status"].values]
    return f"Medians over {scores.sizes['seed']} seeds\n" + rows.to_string(float_format="{:.4g}".format)


def draw_comparison(figure: "Figure", scores: xr.Dataset) -> None:
    """Medians against model runs, with the middle half of the seeds as a band."""
    names = [name for name in SCORES if f"{name}_curve" in scores]
    figure.set_size_inches(4.2 * len(names), 3.9)
    for axis, name in zip(figure.subplots(1, len(names)), names):
        quartiles = np.quantile(scores[f"{name}_curve"].values, [0.25, 0.5, 0.75], axis=1, method="nearest")
        lines = []
        for low, middle, high in quartiles.transpose(1, 0, 2):
            lines += axis.plot(scores["runs"], middle)
            axis.fill_between(scores["runs"], low, high, alpha=0.15, linewidth=0)
        axis.set(xlabel="model runs", title=SCORES[name])
        log_if_wide(axis, quartiles)
    labels = [plain(method) for method in scores["solver"].values]
    figure.legend(lines, labels, loc="outside lower center", ncols=min(len(labels), 6), frameon=False)
