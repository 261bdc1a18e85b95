"""Plots of results."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ..core.errors import InputError, check_choice
from ..results.fit import Fit
from ..results.result import Result
from ..results.run import Run
from .comparison import draw_comparison
from .drawing import COLOURS, label, log_if_wide
from .runs import draw_errors, draw_hovmoller, draw_ranks
from .states import draw_state


def draw_convergence(figure: Figure, result: Result | Fit) -> None:
    """The cost against model runs, and the damping with the fate of each step."""
    history = result.history
    figure.set_size_inches(11, 3.2)
    costs, dampings = figure.subplots(1, 2)
    runs, cost = history["evaluations"].values, history["cost"].values
    if "f0" in history:
        runs, cost = np.append(0, runs), np.append(history["f0"][0], cost)
    costs.plot(runs, cost, "o-", markersize=4)
    costs.set(xlabel="model runs", ylabel="cost", title="Convergence")
    log_if_wide(costs, cost)
    dampings.locator_params(axis="x", integer=True)
    if "mu" in history:
        dampings.semilogy(history["iteration"], history["mu"], color="0.7")
        accepted, tried = history["accepted"].values, history["fs"].notnull().values
        fates = {"accepted": (accepted, "go"), "rejected": (tried & ~accepted, "rx"), "not run": (~tried, "k.")}
        for name, (which, style) in fates.items():
            steps = history.isel(iteration=which)
            dampings.plot(steps["iteration"], steps["mu"], style, label=name)
        dampings.set(xlabel="iteration", ylabel="μ", title="Damping and acceptance")
        dampings.legend(frameon=False)
    elif "alpha" in history:
        dampings.plot(history["iteration"], history["alpha"], "o-")
        dampings.set(xlabel="iteration", ylabel="factor on R", title="Damping")
        log_if_wide(dampings, history["alpha"])


def draw_observations(figure: Figure, result: Result) -> None:
    """Predictions against observations, and the departures in units of their errors."""
    rows = result.observations.dropna("observation", subset=["analysis"])
    figure.set_size_inches(11, 3.6)
    scatter, histogram = figure.subplots(1, 2)
    some = rows.isel(observation=slice(None, None, 1 + rows.sizes["observation"] // 5000))
    bins = np.linspace(-5, 5, 41 if rows.sizes["observation"] > 200 else 21)
    for name in ("background", "analysis"):
        scatter.plot(some["value"], some[name], ".", color=COLOURS[name], label=name, rasterized=True)
        departures = np.clip((rows["value"] - rows[name]) / rows["std"], -5, 5)
        histogram.hist(departures, bins, density=True, alpha=0.55, color=COLOURS[name], label=name)
    scatter.axline((float(some["value"][0]),) * 2, slope=1, color="black", linewidth=0.8)
    scatter.set(xlabel=label(rows["value"], "observed"), ylabel=label(rows["value"], "predicted"), title="Fit")
    histogram.plot(bins, np.exp(-(bins**2) / 2) / np.sqrt(2 * np.pi), "k", linewidth=0.8, label="unit Gaussian")
    histogram.set(xlabel="(observed - predicted) / error, clipped at ±5", title="Departures")
    histogram.legend(frameon=False)
    scatter.legend(frameon=False)


Plottable = Result | Run | Fit | xr.Dataset
"""The dataset is what `compare` returns."""


def views(result: Plottable) -> dict[str, Callable[[Figure], None]]:
    """The plots that a result has, by kind, each ready to draw on a figure. The first is the default."""
    kinds: dict[str, Callable[..., None]] = {}
    if isinstance(result, Result):
        kinds = {"state": draw_state, "convergence": draw_convergence, "observations": draw_observations}
    elif isinstance(result, Run):
        ranks = {"ranks": draw_ranks} if "ranks" in result.diagnostics else {}
        kinds = {"state": draw_hovmoller, "errors": draw_errors, **ranks}
    elif isinstance(result, Fit):
        kinds = {"convergence": draw_convergence}
    elif isinstance(result, xr.Dataset) and "cost_curve" in result:
        kinds = {"comparison": draw_comparison}
    if not kinds:
        raise InputError(f"Only the package's own results can be plotted, not a {type(result).__name__}.")

    def ready(draw: Callable[..., None]) -> Callable[[Figure], None]:
        return lambda figure: draw(figure, result)

    return {kind: ready(kinds[kind]) for kind in kinds}


def plot(result: Plottable, kind: str | None = None) -> Figure:
    """Draw a result on a new matplotlib figure, and return the figure.

    Args:
        result: what `solve`, `smooth`, `cycle`, `least_squares` or `compare` returned.
        kind: for a `Result`, "state" (the default), "convergence" or "observations". For a `Run`,
            "state" (the default), "errors" or "ranks".
    """
    from matplotlib import pyplot

    choices = views(result)
    kind = kind or next(iter(choices))
    check_choice("kind of plot", kind, choices)
    figure = pyplot.figure(layout="constrained")
    choices[kind](figure)
    return figure
