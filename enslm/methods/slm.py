"""The stochastic Levenberg-Marquardt method: one analysis, and its members."""

import math
from dataclasses import dataclass

import numpy as np

from ..core.runs import Array, Context, Runs, succeeded
from ..inversion.analyse import analyse
from ..inversion.appeal import appealed
from ..inversion.checking import check
from ..inversion.effects import without_effect
from ..inversion.parts import AnalysisSettings, Policy, Request
from ..inversion.routes import check_route
from ..problem.flat import FlatProblem, Solution

MOST_MEMBERS = 100
"""A large `Ensemble` is not a request to run every member, nor a large `members` a number of workers."""
WORTH_FILLING = 16
"""From this many members, lone trials between the batches would leave most workers idle."""


@dataclass(frozen=True)
class Settings(AnalysisSettings):
    """The options of `method="slm"`."""

    def __post_init__(self) -> None:
        super().__post_init__()
        check_route(self.route)


def run(problem: FlatProblem, settings: Settings, context: Context) -> Runs[Solution]:
    """Find the estimate, and check it by running its members."""
    problem = yield from (problem.settled if settings.route == "local" else problem.drawn)(context)
    request = Request(problem, settings, context, _policy(problem, context), start=problem.start)
    found = yield from appealed((yield from analyse(request)))
    analysis, posterior, members = yield from check(found)
    point, first, notes = analysis.minimum.point, analysis.first.prediction, analysis.notes
    if problem.start is not None and not np.array_equal(analysis.first.latent, problem.prior.mean):
        first, notes = yield from _background_run(problem, context, first, notes)
    if context.history:  # the runs that follow the loop belong to its last iteration
        context.history[-1]["evaluations"] = context.evaluations

    if members is None:
        ensemble = posterior.anomalies
        ensemble += point.latent  # in place, since they may be most of the memory in use
    else:
        ensemble = members.latents
    assert analysis.request is not None
    probed = analysis.minimum.jacobian if analysis.stop.status.success else None
    return Solution(
        point.latent,
        ensemble,
        posterior.spread,
        analysis.cost,
        first,
        point.prediction,
        analysis.stop,
        notes | {"degrees_of_freedom": posterior.signal} | dict(context.derivative_calls),
        predictions=None if members is None else members.outputs,
        physical_spread=posterior.physical_spread,
        without_effect=without_effect(
            analysis.request.problem.prior.root, probed, regressed=analysis.centre is not None
        ),
    )


def _policy(problem: FlatProblem, context: Context) -> Policy:
    if context.checkpoint_format == 1:
        return Policy()
    return Policy(
        thrifty=True,
        whole_batches=problem.sized and WORTH_FILLING <= problem.members <= MOST_MEMBERS,
        most_members=math.inf if problem.sized else MOST_MEMBERS,
    )


def _background_run(
    problem: FlatProblem, context: Context, at_start: Array, notes: dict[str, object]
) -> Runs[tuple[Array, dict[str, object]]]:
    """The background's prediction, for the innovations. A start is often given because the model fails there."""
    if context.remaining >= 1:
        outputs = yield problem.batch(problem.prior.mean[None], (0, "background"))
        if succeeded(outputs)[0]:
            return outputs[0], notes
    return at_start, notes | {"innovation_note": "from the start, since the background could not be run"}
