"""4D-Var over one window, with a strong or a weak constraint."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

from ..background.ensemble import Ensemble
from ..background.prior import Background
from ..core.errors import InputError, ModelError, check_integer, warn
from ..core.runs import Context
from ..core.settings import parse_settings
from ..core.status import Halt
from ..cycling.fingerprint import fingerprint_of
from ..cycling.problem import TimeProblem
from ..cycling.smoother import smooth_in_stages, sweeps
from ..execution.checkpoint import stored_format
from ..execution.driver import driving
from ..execution.files import PathLike
from ..forward.stepping import TimeModel
from ..localisation.taper import AUTO, Widths, check_localization
from ..methods import slm
from ..observations.values import Observations
from ..results.diagnostics import misfit_warning
from ..results.result import Result
from .solve import check_run

GROWTH = 4 / 3
"""By default, each stage's window is this much longer than the last."""


def smooth(
    model: TimeModel,
    background: Background,
    observations: Observations,
    members: int | None = None,
    seed: int = 0,
    *,
    model_error: Any = None,
    stages: Sequence[int] | None = None,
    localization: Widths = None,
    operator: Any = None,
    times: Any = None,
    start: Any = None,
    time_unit: str = "1D",
    parameters: Mapping[str, Background] | None = None,
    max_evaluations: int | None = None,
    workers: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Result:
    """Estimate the whole trajectory from all the observations at once.

    The states of the result have a `time` dimension: the background's time, then the observations'.
    Estimated parameters are in `diagnostics["parameters"]`.

    Args:
        stages: how many observation times each stage takes in, before the last takes all. Each stage
            starts from the one before, which keeps a long chaotic window in the right minimum. By
            default the window grows by a third at a stage. `[]` solves it in one.
        localization: a half-width, a dict of them, "auto" or "none". It tapers an `Ensemble`, whose own is the
            default, and the members that the weak constraint uses above 300 unknowns, by default with "auto".

    The other arguments are those of `cycle`, and the options those of `solve` with "slm".
    """
    check_run(seed, max_evaluations)
    settings = parse_settings(slm.Settings, options, "smooth")
    context = Context(int(seed), budget=max_evaluations, checkpoint_format=stored_format(checkpoint))
    whole = TimeProblem(
        model,
        background,
        observations,
        context,
        operator=operator,
        times=times,
        start=start,
        time_unit=time_unit,
        parameters=parameters,
        model_error=model_error,
    )
    members = background._default_members if members is None else members
    check_integer("members", members, 2)
    widths = _widths(localization, background, whole)
    if stages is not None and sweeps(whole):
        warn("stages has no effect, since the weak constraint takes a large state through one time after another.")
    if settings.check_members is not None:
        warn("check_members has no effect in smooth, which runs its members but does not correct them.")
    count = whole.schedule.count
    if stages is None:
        stages = [math.ceil(GROWTH**k) for k in range(math.ceil(math.log(count, GROWTH)))]
    for stage in stages:
        check_integer("Each of stages", stage, 1)
    ends = sorted({stage for stage in stages if stage < count} | {count})
    record = {"method": "slm", "members": int(members), "seed": int(seed), "stages": ends}
    record |= {"weak_constraint": model_error is not None, **dataclasses.asdict(settings)}
    record |= {} if widths is None else {"localization": widths}
    fingerprint = {"kind of run": "smooth", **record}
    with driving(
        whole.function, context, workers, progress, checkpoint, lambda: fingerprint | fingerprint_of(whole)
    ) as driver:
        try:
            result = driver.run(
                smooth_in_stages(
                    whole, int(members), ends, settings, widths, record | {"max_evaluations": max_evaluations}
                )
            )
        except Halt as halt:
            raise (ModelError if context.failures else InputError)(f"No trajectory was estimated. {halt}") from None
    result = result._vetted()
    if result.success and (warning := misfit_warning(result.diagnostics)):
        warn(warning)
    return result


def _widths(localization: Widths, background: Background, whole: TimeProblem) -> Widths:
    """The localisation that applies. Only members have use for one: an `Ensemble`'s, or those of a sweep."""
    ensemble = background if isinstance(background, Ensemble) else None
    if localization is not None:
        widths = check_localization(localization)
        if widths is None or ensemble or sweeps(whole):
            return widths
        warn("localization has no effect, since smooth uses this background's covariance whole.")
        return None
    widths = AUTO if ensemble is None else ensemble.localization
    if sweeps(whole):
        return widths
    spanned = whole.prior.root.rank > whole.size or whole.context.checkpoint_format == 1
    return None if ensemble is None or (widths == AUTO and spanned) else widths
