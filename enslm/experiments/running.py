"""Run what an experiment file describes."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..api.ask_tell import AskTell
from ..api.solve import solve
from ..core.errors import InputError, nearest
from ..core.settings import parse_settings
from ..grids.layout import Layout, State
from ..methods import METHODS
from ..programs.program import RunFiles
from ..results.result import Result
from ..results.run import Run
from .build import Setup
from .compare import DEFAULT, compare
from .cycles import run_cycles
from .schema import MethodTable


def method_keywords(setup: Setup, max_evaluations: int | None) -> dict[str, Any]:
    """[method] and the seed, as keywords of `solve`."""
    table = setup.experiment.method
    options = dict(table.model_extra or {})
    if table.name in METHODS:
        known = [*MethodTable.model_fields, *METHODS[table.name].Settings.__dataclass_fields__]
        for key in options.keys() - known:
            raise InputError(f"Unknown key {key!r} in [method]. {nearest(key, known)}")
        parse_settings(METHODS[table.name].Settings, options, "[method]")
    common = {"method": table.name, "members": table.members, "seed": setup.experiment.seed, "noisy": table.noisy}
    return options | common | {"max_evaluations": max_evaluations or table.max_evaluations}


def run_experiment(
    setup: Setup, max_evaluations: int | None, output: Path, workers: int | str | None, checkpoint: Path | None
) -> tuple[Result | Run, State | None]:
    """The result, which is in `output` once this returns, and any truth that it has yet to be scored against."""
    experiment, keywords = setup.experiment, method_keywords(setup, max_evaluations)
    keywords.update(workers=workers, checkpoint=checkpoint)
    if experiment.cycle is None:
        problem, truth = setup.problem(experiment.seed)
        result = solve(problem, **keywords)
        result.to_netcdf(output)
        return result, truth
    return run_cycles(setup, output, keywords), None


def ask_tell(setup: Setup, checkpoint: Path, max_evaluations: int | None) -> tuple[AskTell, RunFiles]:
    """The experiment as a job whose runs are made elsewhere, and the files of a run."""
    experiment, table = setup.experiment, setup.experiment.model
    if experiment.cycle is not None or table is None:
        raise InputError("ask and tell need a [model] with its `input` and `output` files, and no [cycle].")
    background, truth = setup.background(experiment.seed)
    files = RunFiles(table.template, table.input, table.output, table.variable)
    files.check(background._layout)
    observations, keywords = setup.observations(experiment.seed, truth), method_keywords(setup, max_evaluations)
    return AskTell(background, observations, checkpoint, linear=table.linear, **keywords), files


def score(result: Result | Run, truth: State | None) -> list[str]:
    """Lines on the errors of a twin experiment."""
    if truth is None or not isinstance(result, Result):
        return []
    layout = Layout(truth, "The truth")
    before, after = (
        layout.pack(state, "The result") - layout.pack(truth, "The truth")
        for state in (result.background, result.analysis)
    )
    return [
        f"RMS error of {field.name or 'the state'} against the simulated truth: "
        f"{np.sqrt(np.mean(before[field.span] ** 2)):.4g} before, {np.sqrt(np.mean(after[field.span] ** 2)):.4g} after"
        for field in layout.fields
    ]


def compare_methods(setup: Setup, max_evaluations: int | None, workers: int | str | None) -> xr.Dataset:
    """The comparison of [compare]. The options of [method] go to that method."""
    table = setup.experiment.compare
    if setup.experiment.cycle is not None:
        raise InputError("compare takes one window. Drop [cycle], or run the experiment once for each method.")
    own = method_keywords(setup, max_evaluations or table.max_evaluations)
    name, members, seed, budget = (own.pop(key) for key in ("method", "members", "seed", "max_evaluations"))
    methods = table.methods if isinstance(table.methods, dict) else {label: {} for label in table.methods or DEFAULT}
    methods = {label: (own if label == name else {}) | options for label, options in methods.items()}
    seeds = table.seeds if isinstance(table.seeds, list) else range(seed, seed + table.seeds)
    problem = setup.problem if setup.experiment.twin else setup.problem(seed)[0]
    return compare(problem, methods, seeds=seeds, max_evaluations=budget or 500, members=members, workers=workers)
