"""Check an analysis at the scale of its own uncertainty, by running its members."""

import math
from typing import NamedTuple

import numpy as np

from ..core.errors import warn
from ..core.quadratic import half_square
from ..core.runs import Runs, succeeded
from ..core.status import Status
from ..linearise.jacobians import ColumnJacobian
from ..linearise.roughness import NODES
from ..linearise.statistical import Belief, likely_limit
from ..problem.flat import Point
from .archive import OWN_VARIANCE
from .centre import FEW, POOR_FIT, Centre
from .members import Aim, corrected, excess, figures, misses, run_members
from .parts import Analysis, Members, Posterior, Request
from .regression import FEWEST, FLOOR
from .survey import jumps_between

CURVED = 1.0
"""The RMS error in the members' costs above which a Gaussian is not the posterior of a few controls."""
REDRAWS = 2
"""The most times that members are drawn again because their own runs have changed the posterior."""
BEATEN = 1.0
"""A run whose cost is this much below a minimum's shows that it is only a local one."""
ALARMING = 2.5
"""Members that still miss the data by this many times the limits for a correction draw a warning."""
USABLE = (Status.MAX_EVALUATIONS, Status.STALLED)
"""Besides success, the ends after which members are still worth their runs."""


class Checked(NamedTuple):
    """An analysis with its posterior, and the members' runs if they were made."""

    analysis: Analysis
    posterior: Posterior
    members: Members | None = None


def check(analysis: Analysis) -> Runs[Checked]:
    """Draw the members. If they are to be run, let their runs revise the analysis, and then correct them."""
    request = analysis.request
    assert request is not None
    problem, context = request.problem, request.context
    context.reserved = int(analysis.emulated)  # for the centre's own run
    posterior = analysis.posterior(problem.members, context.rng("posterior"))
    if reason := _why_unchecked(request, analysis):
        centred, analysis = analysis, (yield from _with_its_run(analysis, request))
        if analysis is not centred:  # the members stay around the centre, whichever state is the estimate
            offset = centred.minimum.point.latent - analysis.minimum.point.latent
            posterior = posterior._replace(anomalies=posterior.anomalies + offset)
        return Checked(analysis._replace(notes=analysis.notes | {"members": f"unchecked, since {reason}"}), posterior)

    members = yield from run_members(problem, analysis, posterior, context)
    aim, drawn_from = _aim(analysis, posterior), analysis
    for redraw in range(REDRAWS + 1):
        analysis, changed = yield from _revised(request, analysis, members, aim)
        if analysis is not drawn_from:
            context.reserved = int(analysis.emulated)
            posterior = analysis.posterior(problem.members, context.rng("posterior", redraw))
        if not changed or redraw == REDRAWS or context.remaining - context.reserved < problem.members:
            break
        members = yield from run_members(problem, analysis, posterior, context)
        aim, drawn_from = _aim(analysis, posterior), analysis

    members = yield from corrected(problem, members, aim, context)
    analysis = yield from _with_its_run(analysis, request)
    notes = figures(members, aim)
    _warn_of(members, aim, notes)
    return Checked(analysis._replace(notes=analysis.notes | notes), posterior, members)


def _why_unchecked(request: Request, analysis: Analysis) -> str | None:
    if reason := request.why_unchecked():
        return reason
    if analysis.minimum.jacobian is None or not (analysis.stop.status.success or analysis.stop.status in USABLE):
        return "the run ended early"
    if request.context.remaining - request.context.reserved < request.problem.members:
        return f"max_evaluations leaves no room for their {request.problem.members} runs"
    return None


def _aim(analysis: Analysis, posterior: Posterior) -> Aim:
    assert analysis.steering is not None and analysis.request is not None
    targets, bend = analysis.steering(analysis.minimum, posterior)
    if analysis.centre is not None:
        return Aim(targets, bend, analysis.centre.estimator.fit.weights)
    # The Jacobian has the weights already, and the misfit that its images are added to has not.
    misfit = analysis.minimum.point.misfit
    weights = np.sqrt(analysis.request.problem.data.errors.shares(misfit))
    return Aim(targets - (1 - weights) * misfit, bend, weights)


def _revised(request: Request, analysis: Analysis, members: Members, aim: Aim) -> Runs[tuple[Analysis, bool]]:
    """The analysis with the members' runs taken in, and whether they no longer describe it."""
    alive, centre = succeeded(members.misfits), analysis.centre
    if alive.sum() < FEWEST:
        return analysis, False
    if isinstance(centre, Centre):
        revised = centre.revised(analysis, members)
        if centre.estimator.fit.shift > FLOOR and analysis.stop.status.success:
            revised = yield from _go_on(centre, request)
            return _minimum_or(analysis, revised, centre), True
        return _minimum_or(analysis, revised, centre), centre.estimator.fit.shift > FLOOR

    errors = np.sum((aim.weights * members.misfits[alive]) ** 2 - aim.targets[alive] ** 2, axis=1) / 2
    curved = math.sqrt(np.mean(np.minimum(errors, 1e100) ** 2)) > CURVED
    # A poor fit may be a local minimum, so that too is explored.
    unexplained = _chi_squared(request, analysis) > POOR_FIT * likely_limit(aim.targets.shape[1])
    prior = request.problem.prior
    if not ((curved or unexplained) and request.may_regress and prior.root.rank <= FEW and prior.unknown is None):
        return analysis, False
    return (yield from _explored(request, analysis, members, aim)), True


def _chi_squared(request: Request, analysis: Analysis) -> float:
    return request.problem.data.chi_squared(analysis.minimum.point.misfit, analysis.cost)


def _go_on(centre: Centre, request: Request) -> Runs[Analysis]:
    """Enter the loop again, after the members showed that it had stopped too soon."""
    request.context.branch("on")
    return (yield from centre.go_on())


def _explored(request: Request, minimum: Analysis, members: Members, aim: Aim) -> Runs[Analysis]:
    """Map the posterior around a minimum by regression, starting from its members' runs."""
    point, jacobian, _ = minimum.minimum
    assert isinstance(jacobian, ColumnJacobian)
    fits = _chi_squared(request, minimum) < likely_limit(point.misfit.size)
    values, vectors = jacobian.spectrum
    around = Belief(point.control, jacobian.expand(vectors).T, np.sqrt(values)) if fits else None

    context = request.context
    context.branch("exploring")
    rough = context.remaining > len(NODES) and (yield from _jumps_to_a_member(request, point, members, aim))
    context.reserved = 1
    history, callback, context.history, context.callback = (
        context.history,
        context.callback,
        list(context.history),
        None,
    )
    centre = Centre(request)
    try:
        explored = yield from centre.find(members, around)
    finally:
        history, context.history, context.callback = context.history, history, callback
    if centre.estimator.latest is None:
        return minimum
    chosen = _minimum_or(minimum._replace(emulated=rough), explored, centre)
    if chosen.emulated:
        context.history = history
    return chosen


def _jumps_to_a_member(request: Request, point: Point, members: Members, aim: Aim) -> Runs[bool]:
    """Look towards the member whose miss is largest for its distance, which curvature is least likely to explain."""
    errors = np.linalg.norm(aim.errors(members.misfits), axis=1)
    k = int(np.nanargmax(errors / np.sum((members.controls - point.control) ** 2, axis=1)))
    return jumps_between(request.problem, point, members.latents[k], members.misfits[k], 0)


def _minimum_or(old: Analysis, new: Analysis, centre: Centre) -> Analysis:
    """A minimum stays the estimate, with the regression's posterior around it, unless a run has beaten it."""
    new = new._replace(request=old.request, notes=old.notes | new.notes)
    if old.emulated or centre.best_run()[0] < old.cost - BEATEN or not centre.holds(old.minimum.point):
        return new
    notes = old.notes | {"roughness": new.notes["roughness"]}
    minimum = new.minimum._replace(point=old.minimum.point)
    return new._replace(minimum=minimum, cost=old.cost, stop=old.stop, notes=notes, emulated=False)


def _with_its_run(analysis: Analysis, request: Request) -> Runs[Analysis]:
    """The analysis with the model's own prediction, in place of an emulator's.

    The centre of a curved or broken posterior may be a state where the model fails, or one on the wrong
    side of a jump. Where all controls are regressed on, the best run then takes its place.
    """
    problem, context, point, centre = request.problem, request.context, analysis.minimum.point, analysis.centre
    if not analysis.emulated:
        return analysis
    assert centre is not None
    cost, notes = math.nan, analysis.notes
    if context.remaining >= 1:
        key = len(context.history), f"centre-at-{context.evaluations:.0f}"
        point = problem.point(point.control, point.latent, (yield problem.batch(point.latent[None], key))[0])
        cost = half_square(point.control) + problem.data.errors.cost(point.misfit)
        if point.control.size <= OWN_VARIANCE and not cost <= centre.fair_cost():
            cost, z, misfit = centre.best_run()
            point = Point(z, centre.problem.prior.latent(z), problem.data.values + problem.data.colour(misfit), misfit)
            notes = notes | {"estimate": "best run, since the posterior's centre fits poorly or cannot be run"}
    if not math.isfinite(cost):
        return analysis._replace(notes=notes | {"cost_note": "an estimate, since the analysis itself could not be run"})
    return analysis._replace(minimum=analysis.minimum._replace(point=point), cost=cost, notes=notes, emulated=False)


def _warn_of(members: Members, aim: Aim, notes: dict[str, object]) -> None:
    alive = succeeded(members.misfits)
    if not alive.all():
        warn(
            f"The runs of {np.sum(~alive)} of the {alive.size} posterior members failed, so their predictions are NaN."
        )
    if alive.any() and misses(excess(aim.weights * members.misfits[alive], aim.targets[alive]), ALARMING):
        warn(
            f"The posterior members miss the data: their chi-squared for each observation has a median of "
            f"{notes['members_chi_squared']:.3g}, and is over {notes['members_chi_squared_90']:.3g} for a tenth. "
            "The model is rough or far from linear across them, so their predictions are wider than the data allow."
        )
