"""Background, analysis, increment and spread: as maps, lines or named values."""

from collections.abc import Hashable

import numpy as np
import xarray as xr
from matplotlib.figure import Figure, SubFigure

from ..core.runs import Array
from ..grids import coordinates
from ..results import netcdf
from ..results.result import Result
from .drawing import COLOURS, label, plain

MOST = 12
"""Fields drawn in one figure."""


def draw_state(figure: Figure, result: Result) -> None:
    """A row for each field, and one for all the single values."""
    background, analysis, spread = (netcdf.to_dataset(s) for s in (result.background, result.analysis, result.spread))
    rows = []
    named: list[tuple[str, float, float, float]] = []
    for name in netcdf.describe(result.analysis)["fields"]:
        trio = [state[name].squeeze() for state in (background, analysis, spread)]
        if trio[0].ndim == 0:
            named.append((label(trio[1], name), float(trio[0]), float(trio[1]), float(trio[2])))
        elif trio[0].ndim == 1 and trio[0].size <= 40 and trio[0][trio[0].dims[0]].dtype.kind in "OSU":
            if not coordinates.is_date(names := trio[0][trio[0].dims[0]].values):
                named += zip(map(plain, names), *(part.values for part in trio))
                continue
            rows.append((name, trio))
        else:
            rows.append((name, trio))
    rows = rows[:MOST]
    heights = [5.2 if trio[0].ndim > 1 else 3.0 for _, trio in rows] + [1 + 0.35 * len(named)] * bool(named)
    figure.set_size_inches(11, sum(heights))
    panels = figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0]
    for panel, (name, trio) in zip(panels, rows):
        (_maps if trio[0].ndim > 1 else _lines)(panel, label(trio[1], name), *trio)
    if named:
        _named(panels[-1], named)


def _axis(field: xr.DataArray, dim: Hashable) -> tuple[Array, str]:
    values = field[dim].values
    if values.dtype.kind in "fiuM" and ((values[1:] > values[:-1]).all() or (values[1:] < values[:-1]).all()):
        return values, label(field[dim], dim)
    return np.arange(values.size), f"{plain(dim)} (index)"


def _lines(
    panel: SubFigure, title: str, background: xr.DataArray, analysis: xr.DataArray, spread: xr.DataArray
) -> None:
    x, name = _axis(analysis, analysis.dims[0])
    pick = slice(None, None, 1 + x.size // 5000)
    x, before, after, band = x[pick], background.values[pick], analysis.values[pick], spread.values[pick]
    left, right = panel.subplots(1, 2)
    left.plot(x, before, color=COLOURS["background"], label="background")
    left.plot(x, after, color=COLOURS["analysis"], label="analysis")
    left.fill_between(x, after - 2 * band, after + 2 * band, alpha=0.2, linewidth=0, label="± 2 spread")
    right.plot(x, after - before, color="tab:green", label="increment")
    right.plot(x, band, color="tab:purple", label="spread")
    for axis in (left, right):
        axis.set(xlabel=name, ylabel=title)
        axis.legend(ncols=3, frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1))


def _maps(panel: SubFigure, title: str, *trio: xr.DataArray) -> None:
    """The two horizontal dimensions, at the first index of any other."""
    field = trio[0]
    places = [coordinates.find(field, role) for role in ("lat", "lon")]
    dims = list(dict.fromkeys(dim for name in places if name is not None for dim in field[name].dims))
    dims = dims if len(dims) == 2 else list(field.dims[-2:])
    others = {dim: 0 for dim in field.dims if dim not in dims}
    thin = {dim: slice(None, None, 1 + field.sizes[dim] // 800) for dim in dims}
    background, analysis, spread = (part.isel(others | thin).transpose(*dims) for part in trio)
    panel.suptitle(title + "".join(f", first {plain(dim)}" for dim in others))
    (y, y_name), (x, x_name) = (_axis(analysis, dim) for dim in dims)
    increment, both = analysis.values - background.values, np.ma.masked_invalid([background, analysis])
    shared, reach = {"vmin": both.min(), "vmax": both.max()}, np.abs(np.nan_to_num(increment)).max() or 1.0
    maps = {
        "background": (background.values, shared),
        "analysis": (analysis.values, shared),
        "increment": (increment, {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}),
        "spread": (spread.values, {"cmap": "magma"}),
    }
    for axis, (name, (values, style)) in zip(panel.subplots(2, 2, sharex=True, sharey=True).flat, maps.items()):
        mesh = axis.pcolormesh(x, y, values, rasterized=True, **style)
        panel.colorbar(mesh, ax=axis, label=plain(field.attrs.get("units", "")))
        axis.set(title=name, xlabel=x_name, ylabel=y_name, facecolor="0.8")
        axis.label_outer()


def _named(panel: SubFigure, rows: list[tuple[str, float, float, float]]) -> None:
    """Parameters have their own units, so each is drawn in units of its own spread, and written out beside."""
    axis = panel.subplots()
    names, before, after, spread = (np.array(column) for column in zip(*rows))
    y, scale = np.arange(len(rows)), np.where(spread > 0, spread, 1)
    axis.errorbar(0 * y, y, xerr=2, fmt="o", color=COLOURS["analysis"], label="analysis ± 2 spread")
    axis.plot((before - after) / scale, y, "s", color=COLOURS["background"], label="background")
    axis.set_xscale("symlog", linthresh=2)
    axis.set_yticks(y, names)
    axis.set(ylim=(len(rows) - 0.5, -0.5), xlabel="distance from the analysis, in posterior standard deviations")
    axis.secondary_yaxis("right").set_yticks(y, [f"{b:.4g} → {a:.4g} ± {s:.2g}" for _, b, a, s in rows])
    axis.legend(ncols=2, frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1))
