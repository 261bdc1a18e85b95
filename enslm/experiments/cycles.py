"""An experiment with a [cycle]."""

import sys
from pathlib import Path
from typing import Any

from ..api.cycle import cycle
from ..background.gaussian import Gaussian
from ..background.prior import Background
from ..core.errors import InputError, warn
from ..forward.clock import TIME
from ..grids.layout import is_labelled
from ..io.formats import format_of, read_fields
from ..io.observations import Placed, counts, read_observations
from ..io.options import Spelling, given_as
from ..io.outputs import run_with_every_row
from ..results.opening import open_result
from ..results.run import Run
from .build import Setup


def run_cycles(setup: Setup, output: Path, keywords: dict[str, Any]) -> Run:
    """The run, which is in `output` once this returns. `keywords` are those of [method] and [execution]."""
    experiment, table = setup.experiment, setup.experiment.cycle
    assert table is not None
    if keywords.pop("noisy"):
        raise InputError("noisy does not apply to [cycle]. Use model_error for a model with errors.")
    for key, value in table.model_dump(exclude={"parameters", "start"}, exclude_unset=True).items():
        keywords[key] = None if value == "none" else value
    keywords["localization"] = experiment.background.localization
    start = _start(setup)
    background, truth = setup.background(experiment.seed)
    placed = _placed(setup, background, start)
    observations = setup.observations(experiment.seed, truth) if placed is None else placed.observations
    run = cycle(
        setup.model,
        background,
        observations,
        **keywords,
        times=None if is_labelled(observations.values) else setup.times(),
        start=start,
        parameters={name: Gaussian(mean, std=std) for name, (mean, std) in table.parameters.items()},
        truth=None if truth is None else setup.forward(setup.true_model)(truth),
        output=output,
    )
    if placed is None:
        return run
    run_with_every_row(run, placed.table, placed.operator).to_netcdf(output)
    complete = open_result(output, lazy=True)
    assert isinstance(complete, Run)
    return complete


def _start(setup: Setup) -> float | str | None:
    """The background's time. None leaves it to the background's own date."""
    table, window = setup.experiment.cycle, setup.experiment.window
    assert table is not None
    if window is None:
        return table.start
    if table.start is not None:
        raise InputError("[window] has the times, so give their `start` there, and remove it from [cycle].")
    return window.start


def _placed(setup: Setup, background: Background, start: float | str | None) -> Placed | None:
    """The observations of a file that says when and where each was made. None for any other kind."""
    table, window = setup.experiment.observations, setup.experiment.window
    if table is None or table.file is None or not background._layout.labelled:
        return None
    if format_of(table.file).read_fields is None:
        if window is not None and background._layout.size == 1:  # a value for each time of [window]
            return None
    elif table.std is not None and _is_a_series(table.file, table.variable):
        return None
    if window is not None:
        warn(f"{table.file} has its own times, so [window] is not used. Remove it, and give any `start` in [cycle].")
        start = window.start if "start" in window.model_fields_set else None
    with given_as(Spelling.KEYS):
        keywords = table.model_dump(exclude={"file", "values"})
        placed = read_observations(table.file, background, **keywords, in_time=True, start=start)
    print(f"Observations: {counts(placed.table)}", file=sys.stderr)
    return placed


def _is_a_series(path: Path, variable: str | list[str] | None) -> bool:
    """Whether a file holds plain fields along `time`, and not points with the marks and flags of their convention."""
    dataset = read_fields(path, [variable] if isinstance(variable, str) else variable)
    return TIME in dataset.dims and "featureType" not in dataset.attrs
