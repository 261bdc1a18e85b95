"""Cycled data assimilation."""

import contextlib
import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ..background.prior import Background
from ..core.errors import ModelError
from ..core.runs import Context
from ..core.status import Halt, Status, Stop
from ..cycling.cycler import Cycler
from ..cycling.divergence import divergence
from ..cycling.fingerprint import fingerprint_of
from ..cycling.logbook import Logbook
from ..cycling.problem import TimeProblem
from ..cycling.settings import Carried, checked_settings
from ..execution.checkpoint import sketch, stored_format
from ..execution.driver import Driver, driving
from ..execution.files import PathLike
from ..execution.progress import Progress
from ..forward.stepping import TimeModel
from ..grids.layout import State
from ..observations.values import Observations
from ..problem.problem import check_inputs
from ..results.run import Run
from .solve import check_run


def cycle(
    model: TimeModel,
    background: Background,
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
    localization: float | str | None = None,
    static: float = 0.0,
    model_error: Any = None,
    parameters: Mapping[str, Background] | None = None,
    truth: State | None = None,
    output: PathLike | None = None,
    max_evaluations: int | None = None,
    workers: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Run:
    """Assimilate observations window by window, using each once.

    Args:
        model: a function `model(state, start, stop)`, or an object with `advance(members, start, stop)`.
        background: the state at `start`. A `Gaussian` or a `Sampler` gives the first members.
        observations: with a `time` coordinate of numbers or dates, which need not be regular.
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
            prediction, unless many are. None rejects none.
        inflation: "auto" adapts it. Else a factor on the anomalies in each cycle, or None for none.
        localization: a half-width, "auto" or "none". The default is the `Ensemble`'s own, else none.
        static: the share of the background's covariance in every window. 1 is classic 4D-Var, 0 carries
            the covariance by the ensemble, and a value between is a hybrid. A `Sampler` draws in each window.
        model_error: Q, the covariance of the error that the model gains from one observation time
            to the next, in any form that `Gaussian` takes as `cov`. It makes the constraint weak.
        parameters: keywords of the model to estimate with the state, each with its prior.
        truth: the true states of a twin experiment, which are only used to score the run.
        output: a netCDF file to stream the estimates to, so that memory stays bounded.
        max_evaluations: a hard limit on runs of the model over a window.
        workers: as for `solve`.
        checkpoint: as for `solve`.
        progress: as for `solve`.
        **options: the method's own.
    """
    check_run(seed, max_evaluations)
    context = Context(int(seed), budget=max_evaluations, checkpoint_format=stored_format(checkpoint))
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
    settings = checked_settings(
        whole, method, window, shift, members, static, inflation, localization, options, interval, gross_error
    )
    record = {
        **{name: getattr(settings, name) for name in ("window", "shift", "members", "static", "localization")},
        "method": method,
        "seed": int(seed),
        "inflation": settings.inflation or "auto",
        "weak_constraint": model_error is not None,
        "start": None if whole.start is None else str(whole.start),
        "time_unit": time_unit,
        "max_evaluations": max_evaluations,
        **dataclasses.asdict(settings.options),
    }
    cycler = Cycler(whole, settings)
    with contextlib.ExitStack() as stack:
        logbook = stack.enter_context(Logbook(whole, settings.members, truth, output))
        scored = {"kind of run": "cycle", "truth": None if logbook.truth is None else sketch(logbook.truth)}
        driver = stack.enter_context(
            driving(
                whole.function, context, workers, False, checkpoint, lambda: scored | record | fingerprint_of(whole)
            )
        )
        bar = stack.enter_context(contextlib.closing(Progress(progress, "times", cycler.count)))
        if whole.size * settings.members < 10**6:  # threads only slow such small matrices down
            stack.enter_context(threadpool_limits(1, "blas"))
        carried, stop = _run(cycler, driver, logbook, bar)
        return logbook.finish(carried, stop or _verdict(logbook), record)


def _run(cycler: Cycler, driver: Driver, logbook: Logbook, bar: Progress) -> tuple[Carried, Stop | None]:
    """Cycle from the first time, or from where the checkpoint stands, to the last or to a stop."""
    store, context, sampled = driver.checkpoint, driver.context, cycler.whole.sampled
    if sampled:
        driver.run(cycler.draw(0))
    carried = cycler.first()
    if store is not None:
        for page in store.snapshots("page"):
            logbook.enter(page)
        for arrays in store.snapshots("carried"):
            carried, (context.evaluations, context.failures) = (
                Carried.of(arrays),
                (float(arrays["evaluations"]), int(arrays["failures"])),
            )
    for done in cycler.settings.ends if sampled else ():
        if done < carried.done:
            driver.run(cycler.draw(done))  # these come from the checkpoint
    while carried.done < cycler.count:
        try:
            if sampled and carried.done:
                driver.run(cycler.draw(carried.done))
            following, estimates, settled = driver.run(cycler.cycle(carried))
        except (Halt, ModelError) as error:
            status = error.stop.status if isinstance(error, Halt) else Status.MODEL_FAILED
            if carried.done == 0 and status is not Status.MAX_EVALUATIONS:
                raise ModelError(str(error)) from error.__cause__
            return carried, Stop(status, f"Stopped after {carried.done} of {cycler.count} times. {error}")
        page, carried = logbook.page(carried.done, estimates, settled), following
        logbook.enter(page)
        if store is not None:
            counts = {"evaluations": np.array(context.evaluations), "failures": np.array(context.failures)}
            store.advance(carried.done, page, carried.arrays() | counts)
        bar.update(carried.done)
    return carried, None


def _verdict(logbook: Logbook) -> Stop:
    """The end of a run that reached its last time."""
    counts, residuals = (np.array(logbook.figures[name]) for name in ("observations", "residual_rms"))
    completed = Stop(Status.COMPLETED, f"Assimilated {int(np.sum(logbook.new))} observations at {counts.size} times.")
    return divergence(counts, residuals, logbook.labels) or completed
