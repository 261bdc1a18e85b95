"""`enslm demo`: Lorenz-96 4D-Var with a background covariance known only through fresh draws."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from .outputs import Overwrite, Seed, claim, conclude

if TYPE_CHECKING:
    import xarray as xr

    from ..results.result import Result


def demo(
    output: Annotated[Path, typer.Option("--output", "-o", help="The netCDF file. A PNG goes beside it.")] = Path(
        "demo.nc"
    ),
    seed: Seed = 0,
    overwrite: Overwrite = False,
) -> None:
    """Run a small 4D-Var twin experiment, and write its result and a picture."""
    import numpy as np

    import enslm

    from ..core.errors import check_integer
    from ..experiments.plugins import find_model

    check_integer("seed", seed, 0)
    picture = output.with_suffix(".png")
    claim([output, picture], [], overwrite)
    rng = np.random.default_rng(seed)
    model = find_model("lorenz96")(n=40, forcing=8.0, dt=0.05)
    truth = model.initial_state(rng)
    gap = np.abs(np.subtract.outer(np.arange(40), np.arange(40)))
    covariance = np.exp(-np.minimum(gap, 40 - gap) / 2)
    background = enslm.Gaussian(enslm.Gaussian(truth, covariance).draw(rng), covariance).sampler()

    window = enslm.Window(model, [0.1, 0.2, 0.3, 0.4], adjoint=False)
    seen = window(truth).isel(x=slice(0, None, 2))
    observations = enslm.Observations(seen + 0.5 * rng.standard_normal(seen.shape), std=0.5)
    result = enslm.solve(enslm.Problem(window, background, observations), seed=seed)

    print(f"Lorenz-96 4D-Var: 40 unknowns, {seen.size} simulated observations, fresh background members each iteration")
    for name, state in (("before", result.background), ("after", result.analysis)):
        print(f"  RMS error {name + ':':7} {float(np.sqrt(((state - truth) ** 2).mean())):.3f}")
    print(f"  {result.history.sizes['iteration']} iterations, {result.evaluations} model runs. {result.message}")
    result.to_netcdf(output)
    _draw(result, truth, picture)
    conclude(result, [output, picture])


def _draw(result: "Result", truth: "xr.DataArray", path: Path) -> None:
    from matplotlib.figure import Figure

    from ..execution.files import atomic

    figure = Figure(figsize=(11, 3.6), layout="constrained")
    errors, costs = figure.subplots(1, 2, width_ratios=[2, 1])
    error, history = result.analysis - truth, result.history
    errors.axhline(0, color="black", linewidth=0.8)
    errors.plot(truth.x, result.background - truth, color="tab:orange", label="background")
    errors.plot(truth.x, error, color="tab:blue", label="analysis")
    band = 2 * result.spread
    errors.fill_between(truth.x, error - band, error + band, alpha=0.2, linewidth=0, label="analysis ± 2 sd")
    errors.set(xlabel="site", ylabel="estimate minus truth", title="Lorenz-96 initial state")
    errors.legend(ncols=3, frameon=False)
    costs.semilogy([1, *history.evaluations.values], [history.f0[0], *history.cost.values], "o-")
    costs.set(xlabel="model runs", ylabel="cost", title="Convergence")
    with atomic(path) as temporary:
        figure.savefig(temporary, format="png", dpi=100)
