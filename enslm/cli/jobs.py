"""`enslm ask` and `enslm tell`: an experiment whose model runs you schedule yourself."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..core.errors import InputError
from .experiments import Budget, Output, deliver, open_experiment, result_paths
from .outputs import Overwrite, claim, conclude, destination

if TYPE_CHECKING:
    from ..api.ask_tell import AskTell
    from ..experiments.build import Setup
    from ..grids.layout import State
    from ..programs.outputs import Predictions
    from ..programs.program import RunFiles


def _job(path: Path, max_evaluations: int | None = None) -> "tuple[Setup, AskTell, RunFiles, Path]":
    from ..experiments.running import ask_tell

    spec, setup = open_experiment(path, load_model=False)
    job, files = ask_tell(
        setup, destination(spec.execution.checkpoint, path.with_suffix(".checkpoint")), max_evaluations
    )
    return setup, job, files, setup.run_folder


def ask(experiment: Path, output: Output = None, max_evaluations: Budget = None, overwrite: Overwrite = False) -> None:
    """Make a folder for each run that is waiting, and print their names. When none is, write the result."""
    import contextlib
    import shutil
    import sys

    from ..core.runs import stream

    setup, job, files, root = _job(experiment, max_evaluations)
    waiting = job.ask()
    for run, state in waiting.items():
        folder = root / f"run{run:06}"
        if not folder.exists():  # a folder appears whole, and one that a job may be using is left alone
            draft = root / f".{folder.name}.part"
            shutil.rmtree(draft, ignore_errors=True)
            draft.mkdir(parents=True)
            files.prepare(draft, state, {"seed": int(stream(setup.experiment.seed, run, "run").integers(1, 2**31 - 1))})
            (draft / "state.digest").write_text(_digest(state))
            draft.rename(folder)
        elif not (folder / "state.digest").is_file() or (folder / "state.digest").read_text() != _digest(state):
            raise InputError(f"{folder} is left from another experiment. Remove it, or give [model] another `folder`.")
        print(folder)
    if not waiting:
        with contextlib.redirect_stdout(sys.stderr):  # standard output holds folders only, for scripts to loop over
            output, report = result_paths(experiment, setup.experiment, output)
            claim([output, report], [experiment, *setup.inputs], overwrite)
            result = job.result()
            result.to_netcdf(output)
            deliver(result, report)
            conclude(result, [output, report])


def _digest(state: "State") -> str:
    import numpy as np

    from ..execution.checkpoint import digest
    from ..programs.inputs import named_values

    return digest(*(np.float32(values) for values in named_values(state).values()))


def tell(
    experiment: Path,
    folders: Annotated[list[Path], typer.Argument(help="Folders that ask printed, whose runs have ended.")],
    failed: Annotated[bool, typer.Option("--failed", help="Count a run without usable output as failed.")] = False,
) -> None:
    """Read the outputs of finished runs into the experiment's checkpoint."""
    _, job, files, _ = _job(experiment)
    outputs: dict[int, Predictions | InputError] = {}
    for folder in folders:
        number = folder.resolve().name.removeprefix("run")
        if not number.isdigit() or not (folder / "state.digest").is_file():
            raise InputError(f"{folder} is not a folder that ask made.")
        try:
            outputs[int(number)] = files.collect(folder)
        except InputError as error:
            if not failed:
                raise InputError(f"{error} If that run has failed, pass --failed.") from None
            outputs[int(number)] = error
    job.tell(outputs)
    print(
        f"Told {len(outputs)} runs, {sum(isinstance(value, Exception) for value in outputs.values())} of them failed."
    )
