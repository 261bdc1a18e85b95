"""Cycled data assimilation."""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from threadpoolctl import threadpool_limits

from ..background.prior import Background
from ..core.errors import InputError, ModelError
from ..core.runs import Context, Record
from ..core.status import Halt, Status, Stop
from ..cycling.cycler import Cycler
from ..cycling.divergence import divergence
from ..cycling.journal import Journal, journalled
from ..cycling.logbook import Logbook
from ..cycling.problem import TimeProblem
from ..cycling.restart import Restart
from ..cycling.settings import Carried, checked_settings
from ..execution.checkpoint import stored_format
from ..execution.files import PathLike
from ..execution.progress import Progress
from ..forward.stepping import TimeModel
from ..grids.layout import State
from ..localisation.axes import Widths
from ..observations.values import Observations
from ..problem.problem import check_inputs
from ..results.run import Run
from .solve import check_run


def cycle(
    model: TimeModel,
    background: Background | Run,
    observations: Observations,
    window: int = 1,
    shift: int = 1,
    members: int | None = None,
    method: str = "slm",
    seed: int = 0,
    *,
    operator: Any = None,
    times: Any = None,
    start: Any = None,
    time_unit: str = "1D",
    interval: Any = None,
    gross_error: float | None = 5.0,
    inflation: float | str | None = "auto",
    localization: Widths = None,
    static: float = 0.0,
    model_error: Any = None,
    parameters: Mapping[str, Background] | None = None,
    truth: State | None = None,
    output: PathLike | None = None,
    max_evaluations: int | None = None,
    workers: Any = None,
    checkpoint: PathLike | None = None,
    callback: Callable[[Record], object] | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Run:
    """Assimilate observations window by window, using each once.

    Args:
        model: a function `model(state, start, stop)`, or an object with `advance(members, start, stop)`.
        background: the state at `start`. A `Gaussian` or a `Sampler` gives the first members.
            An earlier `Run` gives its last members and parameters, its clock and its inflation.
        observations: with a `time` coordinate of numbers or dates, which need not be regular.
            Those on land or off the grid are dropped and counted.
        window: how many observation intervals a window spans, and at least `shift`. 0 is a plain filter.
        shift: how many observation times each cycle takes in.
        members: the ensemble's size. The default is 20, or the size of a fixed `Ensemble`.
        method: as for `solve`. "etkf" with a localization is the LETKF.
        seed: the same seed gives the same run.
        operator: from a state to one time's observations, as a callable or a `Forward`. It is given
            the time if it has a parameter named `time`. The default observes the state itself, at
            the observations' own coordinates.
        times: the times of observations that are a plain array with time first.
        start: the background's time. The default is 0, or for dates its own `time` coordinate.
        time_unit: for dates, the duration of one unit of model time.
        interval: in place of `shift`, the length of a cycle: a number, or for dates a duration such as "1D".
            All the observations in it share one analysis, and `window` counts such intervals.
        gross_error: reject an observation that is this many standard deviations from the members'
            prediction, unless others confirm it. None rejects none.
        inflation: "auto" adapts it. Else a factor on the anomalies in each cycle, or None for none.
        localization: a half-width, "auto", "none", or a dict by axis, as for `Ensemble`. The default is the
            `Ensemble`'s own, else "auto" where there are over 1.5 to 2 unknowns for each member.
        static: the share of the background's covariance in every window. 1 is classic 4D-Var, 0 carries
            the covariance by the ensemble, and a value between is a hybrid. A `Sampler` draws in each window.
        model_error: Q, the covariance of the error that the model gains from one observation time
            to the next, in any form that `Gaussian` takes as `cov`. It makes the constraint weak.
        parameters: keywords of the model to estimate with the state, each with its prior.
        truth: the true states of a twin experiment, which are only used to score the run.
        output: a netCDF file to stream the estimates to, so that memory stays bounded.
        max_evaluations: a hard limit on runs of the model over a window.
        workers: as for `solve`.
        checkpoint: as for `solve`. The same call with later observations added goes on from the last,
            to the result of an unbroken run.
        callback: called after each cycle with a dict of its last history row, its `time` and its
            `analysis`. A true return value stops the run, which a checkpoint can resume.
        progress: as for `solve`.
        **options: the method's own.
    """
    check_run(seed, max_evaluations)
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of one dict, not a {type(callback).__name__}.")
    context = Context(int(seed), budget=max_evaluations, checkpoint_format=stored_format(checkpoint))
    restart = None
    if isinstance(background, Run):
        restart = Restart(background, start, time_unit, static)
        background, parameters = restart.background, restart.parameters(parameters)
        start, time_unit, context.seed = restart.start, restart.time_unit, restart.seed(context.seed)
    check_inputs(background, observations)
    whole = TimeProblem(
        model,
        background,
        observations._for_method(method),
        context,
        operator=operator,
        times=times,
        start=start,
        time_unit=time_unit,
        parameters=parameters,
        model_error=model_error,
    )
    whole.schedule.labels_place = context.checkpoint_format > 1
    if restart is not None:
        restart.check(whole)
    settings = checked_settings(
        whole, method, window, shift, members, static, inflation, localization, options, interval, gross_error
    )
    record = {
        **{name: getattr(settings, name) for name in ("window", "shift", "members", "static", "localization")},
        "method": method,
        "seed": int(seed),
        "inflation": settings.inflation or "auto",
        "weak_constraint": model_error is not None,
        "start": None if whole.start is None else str(whole.start if restart is None else restart.start.label),
        "interval": None if interval is None else str(interval),
        "gross_error": settings.gross_error,
        "time_unit": time_unit,
        "max_evaluations": max_evaluations,
        **dataclasses.asdict(settings.options),
    }
    cycler = Cycler(whole, settings)
    with contextlib.ExitStack() as stack:
        logbook = stack.enter_context(Logbook(whole, settings.members, truth, output))
        journal = stack.enter_context(journalled(cycler, logbook, record, checkpoint, workers))
        bar = stack.enter_context(contextlib.closing(Progress(progress, "times", cycler.count)))
        if whole.size * settings.members < 10**6:  # threads only slow such small matrices down
            stack.enter_context(threadpool_limits(1, "blas"))
        carried, stop = _run(journal, _first(journal, restart), callback, bar)
        return logbook.finish(carried, _verdict(logbook, stop), record, _widths(cycler))


def _first(journal: Journal, restart: Restart | None) -> Carried:
    """The state before any observation, or where the checkpoint stands."""
    cycler, driver, sampled = journal.cycler, journal.driver, journal.cycler.whole.sampled
    if sampled:
        driver.run(cycler.draw(0))
    carried = cycler.first()
    carried = journal.restored(carried if restart is None else restart.carried(carried, cycler))
    for done in cycler.settings.ends if sampled else ():
        if done < carried.done:
            driver.run(cycler.draw(done))  # these come from the checkpoint
    return carried


def _run(
    journal: Journal, carried: Carried, callback: Callable[[Record], object] | None, bar: Progress
) -> tuple[Carried, Stop | None]:
    """Cycle to the last time, or to a stop."""
    cycler, driver, logbook = journal.cycler, journal.driver, journal.logbook
    while carried.done < cycler.count:
        try:
            if cycler.whole.sampled and carried.done:
                driver.run(cycler.draw(carried.done))
            journal.begin(carried)
            following, estimates, settled = driver.run(cycler.cycle(carried))
        except (Halt, ModelError) as error:
            status = error.stop.status if isinstance(error, Halt) else Status.MODEL_FAILED
            if carried.done == 0 and status is not Status.MAX_EVALUATIONS:
                raise ModelError(str(error)) from error.__cause__
            return carried, Stop(status, f"Stopped after {carried.done} of {cycler.count} times. {error}")
        page, carried = logbook.page(carried.done, estimates, settled), following
        news = journal.end(page, carried)
        bar.update(carried.done)
        if callback is not None and news and _stops(callback, logbook.latest(page)) and carried.done < cycler.count:
            return carried, Stop(
                Status.CALLBACK, f"The callback stopped the run after {carried.done} of {cycler.count} times."
            )
    return carried, None


def _stops(callback: Callable[[Record], object], record: Record) -> bool:
    try:
        return bool(callback(record))
    except StopIteration:
        return True


def _widths(cycler: Cycler) -> Record:
    """The last window's half-width along each axis, where there are several."""
    tracker = cycler.analyser.tracker
    notes = {} if tracker is None else tracker.latest.notes()
    return {name: value for name, value in notes.items() if name == "localization_widths"}


def _verdict(logbook: Logbook, stop: Stop | None) -> Stop | None:
    """A divergence comes before whatever else ended the run, but for the user's own wish."""
    failed = stop is not None and stop.status in (Status.MODEL_FAILED, Status.DIVERGED)
    lost = divergence(logbook.figures, logbook.labels, failed) if logbook.statuses else None
    if lost is None or stop is None:
        return stop or lost
    if stop.status is Status.CALLBACK:
        return stop._replace(message=f"{stop.message} {lost.message}")
    return lost._replace(message=f"{lost.message} {stop.message}")
