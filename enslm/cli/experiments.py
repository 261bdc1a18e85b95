"""`enslm run` and `enslm compare`: work described by an experiment file."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..core.errors import InputError
from .outputs import Overwrite, Receipts, claim, conclude, destination

if TYPE_CHECKING:
    from ..experiments.build import Setup
    from ..experiments.schema import Experiment
    from ..results.result import Result
    from ..results.run import Run

Output = Annotated[Path | None, typer.Option("--output", "-o", help="The netCDF file, in place of the experiment's.")]
Workers = Annotated[str | None, typer.Option(help="A number of local processes, or a dask scheduler's address.")]
Budget = Annotated[int | None, typer.Option(help="The limit on model runs, in place of the experiment's.")]


def open_experiment(path: Path, load_model: bool = True) -> "tuple[Experiment, Setup]":
    """The checked file, and its parts."""
    from ..experiments.build import Setup
    from ..experiments.schema import load

    experiment = load(path)
    return experiment, Setup(experiment, path.parent, load_model)


def result_paths(path: Path, experiment: "Experiment", output: Path | None) -> tuple[Path, Path | None]:
    """Where the result and any report go."""
    table = experiment.output
    result = destination(output, table.result, path.with_name(f"{path.stem}-result.nc"))
    return result, None if table.report is None else destination(table.report)


def _workers(flag: str | None, experiment: "Experiment") -> int | str | None:
    return experiment.execution.workers if flag is None else int(flag) if flag.isdigit() else flag


def run(
    experiment: Path,
    output: Output = None,
    workers: Workers = None,
    max_evaluations: Budget = None,
    checkpoint: Annotated[Path | None, typer.Option(help="A file that keeps finished runs, to resume from.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Run an experiment file, and write its result. A cycled run with a checkpoint goes on through new observations."""
    from ..experiments.running import run_experiment, score

    spec, setup = open_experiment(experiment)
    output, report = result_paths(experiment, spec, output)
    checkpoint = checkpoint or spec.execution.checkpoint
    receipts = Receipts(checkpoint) if spec.cycle is not None and checkpoint is not None else None
    claim([output, report], [experiment, *setup.inputs], overwrite, receipts)
    if checkpoint is not None and destination(checkpoint).resolve() == output.resolve():
        raise InputError("The checkpoint and the result need different names.")
    result, truth = run_experiment(
        setup, max_evaluations, output, workers=_workers(workers, spec), checkpoint=checkpoint
    )
    try:
        deliver(result, report)
    finally:
        if receipts is not None:
            receipts.keep([output, report])
    for line in score(result, truth):
        print(line)
    conclude(result, [output, report])


def deliver(result: "Result | Run", report: Path | None) -> None:
    """Print a result, and write its page if one is wanted."""
    import enslm

    if report is not None:
        enslm.write_report(result, report)
    print(result)


def compare(
    experiment: Path,
    output: Output = None,
    workers: Workers = None,
    max_evaluations: Budget = None,
    overwrite: Overwrite = False,
) -> None:
    """Compare methods on an experiment. Writes the scores, and a PNG beside them."""
    from matplotlib.figure import Figure

    from ..execution.files import NETCDF_LOCK, atomic
    from ..experiments.running import compare_methods
    from ..report.comparison import draw_comparison
    from ..results.netcdf import FORMAT

    spec, setup = open_experiment(experiment)
    output = destination(output, spec.output.comparison, experiment.with_name(f"{experiment.stem}-comparison.nc"))
    picture = output.with_suffix(".png")
    claim([output, picture], [experiment, *setup.inputs], overwrite)
    scores = compare_methods(setup, max_evaluations, _workers(workers, spec))
    with atomic(output) as temporary, NETCDF_LOCK:
        scores.assign_attrs(enslm_format=FORMAT, enslm_kind="comparison").to_netcdf(temporary, engine="netcdf4")
    figure = Figure(layout="constrained")
    draw_comparison(figure, scores)
    with atomic(picture) as temporary:
        figure.savefig(temporary, format="png", dpi=100)
    print(f"Wrote {output}, {picture}")
