"""Forecasts from the end of a cycled run."""

import numpy as np
from numpy.typing import ArrayLike

from ..core.errors import InputError, ModelError
from ..core.runs import Array, Batch, Context, Runs, succeeded
from ..execution.driver import Workers, driving
from ..forward.clock import TIME, model_times, series
from ..forward.external import Course, on_course
from ..forward.stepping import TimeModel
from ..forward.trajectory import Leg, Trajectory
from ..grids.layout import MEMBER, Layout, State, is_labelled
from ..results.run import Run


def forecast(model: TimeModel, run: Run, times: ArrayLike, *, workers: Workers = None) -> State:
    """Run the final members of `run` on to later `times`, each with its own estimated parameters.

    Returns states with the dimensions `member` and `time` first. No model error is added.
    """
    if not isinstance(run, Run) or run.history.sizes[TIME] == 0:
        raise InputError("forecast needs the Run that cycle returned, with at least one time in it.")
    end, times, settings = run.history[TIME].values[-1:], np.atleast_1d(np.asarray(times)), run.settings
    times = times.astype(end.dtype) if end.dtype.kind == "M" else times
    begin = settings["elapsed"]  # the model's clock goes on from where the run left it
    start, numbers = model_times(times, end[0], settings["time_unit"])
    clock = [begin, *(numbers + (begin - start)).tolist()]

    members = run.ensemble
    size = members.sizes[MEMBER] if is_labelled(members) else len(members)
    layout = Layout(members.isel({MEMBER: 0}) if is_labelled(members) else members[0], "The run's state")
    names = [str(name) for name in run.parameters if MEMBER in run.parameters[name].dims]
    values = {name.removesuffix("_members"): run.parameters[name].values for name in names}
    parameters = {name: Layout(v[0], name) for name, v in values.items()}
    model = on_course(model, Course(clock, times[0], settings["time_unit"], layout, parameters))
    function = Trajectory(model, layout, parameters, clock, None)
    rows = np.hstack([layout.pack(members, "The members", size), *(v.reshape(size, -1) for v in values.values())])
    context = Context(settings["seed"])

    def request() -> Runs[Array]:
        leg = Leg(0, (), tuple(range(1, times.size + 1)))
        return (yield Batch(rows, (0, "forecast"), times.size * function.size, retries=2, job=leg))

    with driving(function, context, workers, None) as driver:
        outputs = driver.run(request())
    if not succeeded(outputs).all():
        raise ModelError(f"The forecast of {(~succeeded(outputs)).sum()} members failed. {context.last_failure}")
    return series(layout, outputs.reshape(size, times.size, -1), times)
