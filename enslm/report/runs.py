"""Plots of a cycled run."""

import numpy as np
from matplotlib.figure import Figure

from ..core.runs import Array
from ..core.status import Status
from ..results import netcdf
from ..results.run import Run
from .drawing import label, log_if_wide, plain


def _clock(run: Run) -> tuple[Array, str]:
    times = run.history["time"].values
    return (times, "time") if times.dtype.kind in "fiuM" else (np.arange(times.size), "time (index)")


def draw_hovmoller(figure: Figure, run: Run) -> None:
    """The last 200 times of the first field: lines for a few variables, else along its last dimension."""
    name, recent = netcdf.describe(run.analysis)["fields"][0], slice(-200, None)
    times, clock = _clock(run)
    figure.set_size_inches(11, 4)
    for axis, series in zip(figure.subplots(1, 2), ("analysis", "spread")):
        field = netcdf.to_dataset(getattr(run, series))[name].isel(time=recent)
        title = series + (f", mean over {', '.join(map(plain, field.dims[1:-1]))}" if field.ndim > 2 else "")
        field = field.mean(field.dims[1:-1], keep_attrs=True)
        if field.ndim == 1 or field.shape[1] <= 5 or field[field.dims[1]].dtype.kind not in "fiu":
            lines = axis.plot(times[recent], field.values)
            axis.set(xlabel=clock, ylabel=label(field, name), title=title)
            if field.ndim > 1 and field.shape[1] <= 10:
                axis.legend(lines, map(plain, field[field.dims[1]].values), frameon=False, ncols=5)
            continue
        dim = field.dims[1]
        mesh = axis.pcolormesh(field[dim], times[recent], field, cmap="viridis" if series == "analysis" else "magma")
        figure.colorbar(mesh, ax=axis, label=label(field, name))
        axis.set(xlabel=label(field[dim], dim), ylabel=clock, title=title, facecolor="0.8")


def _unconverged(run: Run) -> Array:
    """Which times' analyses did not converge. A file of an earlier release does not say."""
    failures = [status.value for status in Status if not status.success]
    return np.isin(run.history["status"], failures) if "status" in run.history else np.zeros(0, bool)


def draw_errors(figure: Figure, run: Run) -> None:
    """Error and spread, the fit to the observations, and any parameters, against time."""
    times, clock = _clock(run)
    history, names = run.history, [name for name in run.parameters if f"{name}_spread" in run.parameters][:4]
    figure.set_size_inches(11, 4.4 + 2 * len(names))
    errors, fit, *others = figure.subplots(2 + len(names), sharex=True)
    seen = history["observations"] > 0
    for axis, keys in ((errors, ("rmse", "spread")), (fit, ("innovation_rms", "residual_rms"))):
        shown = [history[key].where(seen | (axis is errors)) for key in keys if key in history]
        for values in shown:
            axis.plot(times, values, linewidth=0.9, label=values.attrs["long_name"])
        log_if_wide(axis, shown)
        if axis is errors and (marked := _unconverged(run)).any():
            foot = axis.get_xaxis_transform()
            axis.plot(times[marked], np.full(marked.sum(), 0.04), "|", c="red", transform=foot, label="not converged")
        axis.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    for axis, name in zip(others, names):
        value, band = (run.parameters[key].values.reshape(times.size, -1)[:, 0] for key in (name, f"{name}_spread"))
        axis.plot(times, value)
        axis.fill_between(times, value - 2 * band, value + 2 * band, alpha=0.2, linewidth=0)
        axis.set_ylabel(plain(name))
    figure.axes[-1].set_xlabel(clock)


def draw_ranks(figure: Figure, run: Run) -> None:
    """The rank of the truth among the members. Flat is well calibrated, and a U too narrow."""
    counts = np.array(run.diagnostics["ranks"])
    figure.set_size_inches(11, 2.8)
    axis = figure.subplots()
    axis.bar(np.arange(counts.size), counts / max(counts.sum(), 1))
    axis.axhline(1 / counts.size, color="black", linewidth=0.8)
    axis.locator_params(axis="x", integer=True)
    axis.set(xlabel="members below the truth", ylabel="share", title="Rank histogram")
