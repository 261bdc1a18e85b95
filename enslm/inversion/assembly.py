"""The parts that each route puts together: its controls, its lineariser, its background term and its posterior."""

import contextlib
import dataclasses
import functools
import math

import numpy as np

from ..background.composite import leading
from ..background.roots import Root
from ..background.unknown import Plain, Pooled
from ..core.errors import warn
from ..core.memory import require_memory
from ..core.runs import Runs, succeeded
from ..core.status import Halt, Status
from ..linearise.columns import EveryColumn
from ..linearise.directions import THRIFTY, FreshDirections, Pace
from ..linearise.footprints import Footprints, cell_points
from ..linearise.format1 import Format1Prober
from ..linearise.intervals import EachInterval
from ..linearise.lineariser import Lineariser
from ..linearise.local import AtSites
from ..linearise.probing import ROUNDED, SHORTEST, Prober, Stencil
from ..linearise.supplied import SparingDerivatives, SuppliedDerivatives
from ..localisation.sites import interpolation_sites
from ..problem.controls import PathControls, RootControls, SiteControls
from ..problem.flat import FlatProblem
from . import lookahead
from .archive import OWN_VARIANCE
from .descent import descend, first_point, tolerance_of
from .estimator import AdjointEstimator, MapEstimator
from .learning import FORMED, LearntTerm
from .parts import Analysis, Parts, Request
from .posteriors import path_posterior, root_posterior, site_posterior
from .survey import BEYOND, Survey, survey
from .wishart import WishartTerm

ROUGH, ROUGH_FOR_MANY = 1e-3, 1e-2
"""The roughness, as a length in observation errors, above which a regression is taken. With many controls it
learns more slowly than aimed differences do, and the weaker modes can be given long steps."""
FINE_GRAIN = 0.15
"""With many controls, long differences beat a regression on rounding or noise up to this share of each error."""
GRAINS = 5.0
"""Such differences cannot place the minimum closer than this many times the grain."""
ACROSS = 2.0
"""Its differences are then this long, in background standard deviations, so as to span the jumps as members do."""
FAIR_SHARE = 0.62
"""The default tolerance of `directions` on a nonlinear black box. That last step is taken, and each batch's is about
half of the one before, so what remains adds less than 0.1 to the cost."""
FULL = 0.85
"""Differences that fill this share of the user's `members` are run with their trial. That takes more runs in all."""
SKETCHED_BATCHES = 12
"""`directions` finds as many leading modes as this many batches could measure."""


def with_root(request: Request, root: Root) -> Request:
    """The request with another root of its covariance."""
    prior = dataclasses.replace(request.problem.prior, root=root)
    return dataclasses.replace(request, problem=dataclasses.replace(request.problem, prior=prior))


def is_learnt(request: Request) -> bool:
    """Whether the covariance comes from pooled draws."""
    return isinstance(request.problem.prior.unknown, Pooled)


def is_rough(request: Request) -> bool:
    """Whether a survey found more roughness than differences can stand, and than random noise explains."""
    found = request.survey
    if found is None or found.roughness is None or (not request.may_regress and not request.problem.noisy):
        return False
    limit = ROUGH if request.problem.prior.root.rank <= OWN_VARIANCE else ROUGH_FOR_MANY
    if found.grainy and request.problem.prior.root.rank > OWN_VARIANCE:
        limit = FINE_GRAIN * math.sqrt(request.problem.data.values.size)
    return found.roughness > max(limit, BEYOND * (found.noise or 0))


def _prober(request: Request) -> Prober:
    problem, context = request.problem, request.context
    if request.replaying:
        return Format1Prober(problem, context, request.step)
    prober = Prober(problem, context, request.step, certain=problem.linear and request.survey is None)
    prober.stalls = request.policy.thrifty and request.may_regress and problem.prior.root.rank <= OWN_VARIANCE
    prober.stencil = _stencil(request)
    return prober


def _stencil(request: Request) -> Stencil:
    """Where a survey has lengthened the step of a model in time, there is no regression to turn to."""
    surveyed = request.settings.difference_step is None and (request.step or 0) > SHORTEST
    return ROUNDED if surveyed and request.problem.leg is not None else Stencil()


def _in_root_controls(
    request: Request, lineariser: Lineariser, step_solver: str = "exact", estimator: type[MapEstimator] | None = None
) -> Runs[Analysis]:
    prior = request.problem.prior
    posterior = functools.partial(root_posterior, prior)
    parts = Parts(request.problem, RootControls(prior), lineariser, posterior, request.term, step_solver, estimator)
    if isinstance(prior.unknown, Plain):
        term = WishartTerm(prior, request.context, tolerance_of(request, lineariser.tolerance))
        parts = parts._replace(term=term, posterior=term.posterior, step_solver="exact")
    elif prior.unknown is not None:
        learnt = LearntTerm(prior, request.context, request.settings.tolerance)
        parts = parts._replace(term=learnt, posterior=learnt.posterior, step_solver="exact")
    return (yield from descend(request, parts, (yield from first_point(request, prior))))


def _require_matrix(problem: FlatProblem, row_length: int) -> None:
    rank, width = problem.prior.root.rank, problem.data.values.size
    require_memory(
        3 * rank * row_length,
        f"A full Jacobian of {rank:,} controls and {width:,} observations",
        "Leave route unset, or use fewer members.",
    )


def by_differences(request: Request) -> Runs[Analysis]:
    """A run for each control."""
    problem = request.problem
    if not problem.cycled:
        _require_matrix(problem, problem.data.values.size + problem.prior.root.size)
    fills = problem.prior.root.rank >= FULL * problem.members
    ahead = request.policy.whole_batches and fills and request.may_regress and not problem.linear
    lineariser = EveryColumn(_prober(request))
    if not ahead or problem.prior.unknown:
        return _in_root_controls(request, lineariser)
    lineariser.tolerance = lookahead.TOLERANCE
    return _in_root_controls(request, lineariser, estimator=lookahead.LookaheadEstimator)


def by_directions(request: Request) -> Runs[Analysis]:
    """Runs along the leading modes, a batch at a time."""
    prior = request.problem.prior
    if not isinstance(prior.unknown, Plain):
        request = with_root(request, leading(prior.root, SKETCHED_BATCHES * request.problem.members))
    lineariser = FreshDirections(_prober(request), THRIFTY if request.policy.thrifty else Pace(), request.grain)
    if (
        request.policy.thrifty
        and request.may_regress
        and not (request.problem.linear or isinstance(prior.unknown, Plain))
    ):
        lineariser.tolerance = max(FAIR_SHARE, GRAINS * request.grain)
    return _in_root_controls(request, lineariser)


def by_footprints(request: Request) -> Runs[Analysis]:
    """A model whose outputs turn out to sense many cells goes on by `directions`."""
    problem, pooled = request.problem, request.problem.prior.unknown
    first = yield from first_point(request, problem.prior)
    if isinstance(pooled, Pooled):
        points = pooled.learner.neighbourhoods.lattice.points
    else:
        points = cell_points(problem.states, problem.prior.root.size)
    lineariser = Footprints(_prober(request), points)
    with contextlib.suppress(Halt):  # `directions` will find the same, and say so
        if (yield from lineariser.suits(first)):
            return (yield from _in_root_controls(dataclasses.replace(request, first=first), lineariser))
    if request.settings.route is not None:
        warn("The outputs sense too many cells for route='footprints', so the route 'directions' is taken.")
    if request.guess is not None:  # `directions` has other controls, and starts again from the background
        request.context.branch("directions")
    analysis = yield from by_directions(
        dataclasses.replace(request, guess=None, first=first if request.guess is None else None)
    )
    return analysis._replace(notes=analysis.notes | {"route": "directions"})


def by_jacobian(request: Request) -> Runs[Analysis]:
    """The user's matrix, or an interpolation's."""
    _require_matrix(request.problem, request.problem.data.values.size)
    formed = not is_learnt(request)  # each new root multiplies the matrix out for itself
    return _in_root_controls(request, SuppliedDerivatives(request.problem, request.context, formed))


def by_adjoint(request: Request) -> Runs[Analysis]:
    """The user's tangent and adjoint."""
    problem, unknown = request.problem, request.problem.prior.unknown
    if problem.derivatives and unknown is None and request.settings.step_solver is None and not request.replaying:
        tolerance = tolerance_of(request, Lineariser.tolerance)
        lineariser = SparingDerivatives(problem, request.context, tolerance, final=not request.policy.least_tolerance)
        return _in_root_controls(request, lineariser, estimator=AdjointEstimator)
    small = problem.prior.root.size * problem.data.values.size <= FORMED
    formed = isinstance(unknown, Plain) or (unknown is not None and small)  # once, and not for each new root
    return _in_root_controls(request, SuppliedDerivatives(problem, request.context, formed), "cg")


def by_local(request: Request) -> Runs[Analysis]:
    """The covariance at the sites of the observations."""
    problem = request.problem
    kernel = problem.localisation.kernel or problem.prior.root.kernel
    if problem.matrix is None or kernel is None:
        sites = problem.localisation.sites(problem.data)
    else:
        sites = interpolation_sites(kernel, problem.matrix, problem.data)
    controls = SiteControls(problem.prior, sites)
    prober = _prober(request)
    prober.stalls = False
    if is_rough(request) and not problem.cycled:
        prober.step = ACROSS
    lineariser = AtSites(problem, controls, EveryColumn(prober))
    parts = Parts(problem, controls, lineariser, functools.partial(site_posterior, problem, controls), request.term)
    return descend(request, parts)


def by_weak(request: Request) -> Runs[Analysis]:
    """A model error for each interval."""
    problem = request.problem
    assert problem.model_errors is not None
    controls = PathControls(problem.prior, problem.model_errors)
    if request.needs_survey and problem.data.values.size:
        request = dataclasses.replace(request, survey=(yield from _survey_without_errors(request)))
    step = request.step or (1.0 if problem.linear and not request.replaying else SHORTEST)
    lineariser = EachInterval(problem, controls, request.context, step, _stencil(request))
    analysis = yield from descend(request, Parts(problem, controls, lineariser, path_posterior, request.term))
    return analysis._replace(request=request)


def _survey_without_errors(request: Request) -> Runs[Survey]:
    """Of the model itself, from the background."""
    problem = request.problem
    assert problem.leg is not None
    strong = dataclasses.replace(problem, leg=problem.leg._replace(errors=False), model_errors=None)
    outputs = yield strong.batch(problem.prior.mean[None], (0, "survey-start"), retries=2)
    if not succeeded(outputs)[0]:
        return Survey()  # the loop will find the same, and say so
    start = strong.point(np.zeros(problem.prior.root.rank), problem.prior.mean, outputs[0])
    try:
        return (yield from survey(strong, start, request.context, shortcut=False))
    except Halt as halt:
        if halt.stop.status is not Status.INSENSITIVE:  # the observations may still see the model's errors
            raise
        return Survey()
