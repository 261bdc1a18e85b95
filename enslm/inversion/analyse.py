"""The one analysis behind `solve`, `smooth` and each window of `cycle`."""

import dataclasses
import math

import numpy as np

from ..background.composite import has_localised_root
from ..background.roots import EnsembleRoot
from ..core.errors import InputError, warn
from ..core.runs import Array, Runs, succeeded
from ..core.status import Halt, Status
from ..linearise.jacobians import ColumnJacobian
from ..localisation.choice import settled
from ..localisation.taper import Localisation
from ..localisation.unplaced import by_correlation, why_untapered
from ..problem.flat import FlatProblem
from .descent import at_the_start, first_point
from .parts import Analysis, Request
from .routes import REGRESSION, Route, choose_route
from .survey import LINE_NODES, repeats, survey

STRAIGHT = 1e-6
"""A model that was taken for linear must hit its prediction to this share of the change."""
FEW_OBSERVATIONS = 0.5
"""Any ensemble can explain fewer observations than this for each member, so no runs are spent to test that."""
LEAST_BATCHES, LEAST_UNPLACED = 6, 12
"""The runs of the members that a budget must allow for observations to be placed by their correlations, and for
a taper without that, whose many more controls take more runs."""
SMALL_BUDGET = "none, since the observations have no positions and the budget is too small to do without"


def analyse(request: Request) -> Runs[Analysis]:
    """Settle the localisation, survey the model, and follow the route that suits both to the estimate."""
    if request.problem.localisation.undecided:
        request = yield from _with_width(request)
    notes = {"covariance": request.problem.prior.description, **request.problem.localisation.notes()}
    route, request = choose_route(request)
    for name in route.ignores:
        if getattr(request.settings, name) is not None:
            warn(f"{name} has no effect, since this analysis takes the route {route.name!r}.")
    if request.start is not None and route.name in ("local", "noisy"):
        warn(f"start has no effect on the route {route.name!r}, whose controls cannot hold a given state.")
        request = dataclasses.replace(request, start=None)
    probes = route.probes and (request.problem.matrix is None or request.settings.route is not None)
    analysis = yield from (_surveyed(route, request) if probes and request.needs_survey else _follow(route, request))
    taken = analysis.request
    assert taken is not None
    if (
        analysis.stop.status is Status.STALLED
        and taken.may_regress
        and analysis.notes["route"] in ("differences", "footprints", "directions")
    ):
        request.context.branch("stalled")
        retried = yield from _follow(REGRESSION, dataclasses.replace(taken, first=analysis.first))
        analysis = analysis if retried.minimum.jacobian is None else retried
    return analysis._replace(notes={"route": None, **notes, **analysis.notes})


def _follow(route: Route, request: Request) -> Runs[Analysis]:
    request.context.reserved = int(route is REGRESSION)
    analysis = yield from route.analyse(request)
    request.context.reserved = 0
    notes: dict[str, object] = {"route": route.name, "estimate": "MAP"}
    if request.survey is not None and request.survey.roughness is not None:
        notes["roughness"] = request.survey.roughness / math.sqrt(request.problem.data.values.size)
    if request.survey is not None and request.survey.noise is not None:
        notes["model_noise"] = request.survey.noise / math.sqrt(request.problem.data.values.size)
    return analysis._replace(notes=notes | analysis.notes, request=analysis.request or request)


def _surveyed(route: Route, request: Request) -> Runs[Analysis]:
    """Follow the route that a survey suggests. A model that only seemed linear is surveyed again."""
    problem, context = request.problem, request.context
    start = yield from first_point(request, problem.prior)
    request = dataclasses.replace(request, first=start)
    together = request.policy.whole_batches and problem.prior.root.rank >= LINE_NODES.size
    curved = False
    for shortcut in (request.policy.thrifty and not problem.noisy, False):
        try:
            found = yield from survey(problem, start, context, shortcut, together)
            found = (yield from repeats(problem, start, found)) if problem.noisy else found
        except Halt as halt:
            return at_the_start(request, start, halt.stop)._replace(notes={"route": route.name, "estimate": "start"})
        found = found._replace(nearly_linear=False) if curved else found
        known = dataclasses.replace(problem, linear=found.linear, noisy=bool(found.noise))
        surveyed = dataclasses.replace(request, problem=known, survey=found)
        analysis = yield from _follow(*_chosen_again(route, surveyed))
        if not found.linear or _was_straight(analysis):
            break
        curved = True
        context.branch("curved")
    return analysis


def _chosen_again(route: Route, request: Request) -> tuple[Route, Request]:
    """The route for what the survey found. The sites stay where the localised root would be too large to form."""
    try:
        return choose_route(request)
    except InputError:
        if not route.tapers:
            raise
        return route, request


def _was_straight(analysis: Analysis) -> bool:
    """Whether the first step landed where it was meant to. Its Jacobian then needed no second."""
    (point, jacobian, _), first = analysis.minimum, analysis.first
    if jacobian is None or analysis.stop.status in (Status.MAX_EVALUATIONS, Status.CALLBACK):
        return True
    step = point.control - first.control
    if isinstance(jacobian, ColumnJacobian) and not np.array_equal(jacobian.expand(jacobian.project(step)), step):
        return analysis.stop.status is not Status.STALLED  # fresh draws have led off the columns that were measured
    assert analysis.request is not None
    weights = np.sqrt(analysis.request.problem.data.errors.shares(point.misfit))  # the Jacobian has them
    change = weights * (point.misfit - first.misfit)
    error = change - jacobian.apply(step)
    return analysis.stop.status is not Status.STALLED and bool(
        np.linalg.norm(error) <= STRAIGHT * (np.linalg.norm(change) + 1)
    )


def _with_width(request: Request) -> Runs[Request]:
    """Choose the widths of an "auto" localisation."""
    problem, first = request.problem, request.first
    asked, root, data = problem.localisation, problem.prior.root, problem.data
    if not isinstance(root, EnsembleRoot):
        localisation = asked.without(None)
    elif asked.positions is None and (reason := _why_untapered(request, root)):
        localisation = settled(asked, data, root.members, None, False) if asked.given else asked.without(reason)
    else:
        try:
            if request.start is None:
                first = yield from problem.first_run(np.empty(0), problem.prior.mean.copy())
            members, outputs = yield from _member_predictions(problem, root)
        except Halt:  # the loop will find the same, and say so
            localisation = asked.without("none, since the budget ended first")
        else:
            if problem.linear and not request.replaying and outputs is not None and len(outputs) == root.rank:
                problem = dataclasses.replace(problem, member_outputs=outputs.copy())
            if outputs is not None:
                outputs += (root.inflation - 1) * (outputs - outputs.mean(axis=0))
            if asked.positions is None and outputs is not None:
                localisation = _affordable(by_correlation(asked, data, members, outputs, gain=False), request)
            else:
                localisation = settled(asked, data, members, outputs, direct=problem.matrix is not None)
    return dataclasses.replace(request, problem=dataclasses.replace(problem, localisation=localisation), first=first)


def _why_untapered(request: Request, root: EnsembleRoot) -> str | None:
    """Why the members are not to be run for observations without positions."""
    problem = request.problem
    if request.replaying:
        return "none, since the observations have no positions"
    if problem.data.values.size < FEW_OBSERVATIONS * root.rank:
        return "none, since the observations have no positions and are few beside the members"
    if problem.matrix is None and request.context.remaining < LEAST_BATCHES * problem.members:
        return SMALL_BUDGET
    return why_untapered(root.members[: problem.members], problem.data.values.size)


def _affordable(localisation: Localisation, request: Request) -> Localisation:
    """Without positions a taper has to go into the covariance's root, for which a chosen one may be too narrow."""
    problem, kernel = request.problem, localisation.kernel
    if kernel is None or localisation.positions is not None or problem.localisation.given or problem.matrix is not None:
        return localisation
    if problem.derivatives is None and request.context.remaining < LEAST_UNPLACED * problem.members:
        return Localisation(note=SMALL_BUDGET)
    if not has_localised_root(problem.prior.root.size, kernel):
        return Localisation(note="none, since the observations have no positions and the state is too large without")
    return localisation


def _member_predictions(problem: FlatProblem, root: EnsembleRoot) -> Runs[tuple[Array, Array | None]]:
    """Members and their predictions: all for an interpolation, else those of `members` runs that succeed."""
    members = root.members
    if problem.matrix is not None:
        outputs = np.stack([problem.matrix @ problem.prior.transform.to_physical(member) for member in members])
    else:
        members = members[: problem.members]
        outputs = yield problem.batch(members, (0, "width"), retries=1)
        if not (alive := succeeded(outputs)).all():
            members, outputs = members[alive], outputs[alive]
    return (root.members, None) if len(outputs) < 2 else (members, outputs)
