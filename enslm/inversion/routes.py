"""The table of routes: which parts make an analysis, by the problem's size and what is known about the model."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..background.composite import leading, localised_root
from ..background.roots import DENSE, EnsembleRoot, Root, root_of_covariance
from ..background.unknown import Plain, Pooled
from ..core.errors import InputError, check_choice, warn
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
from .centre import find_centre
from .descent import descend, first_point, tolerance_of
from .estimator import AdjointEstimator, MapEstimator
from .learning import FORMED, LearntTerm
from .noisy import descend_through_noise
from .parts import Analysis, Parts, Request
from .posteriors import path_posterior, root_posterior, site_posterior
from .survey import BEYOND, Survey, survey
from .wishart import WishartTerm

SMALL = 200
"""Up to this many unknowns, a run for each is affordable, and a localised covariance is used exactly."""
SMALL_MATRIX = 2**25
"""The most entries of a Jacobian that is formed unasked."""
ROUGH, ROUGH_FOR_MANY = 1e-3, 1e-2
"""The roughness, as a length in observation errors, above which a regression is taken. With many controls it
learns more slowly than aimed differences do, and the weaker modes can be given long steps."""
FINE_GRAIN = 0.15
"""With many controls, long differences beat a regression on rounding or noise up to this share of each error."""
GRAINS = 5.0
"""Such differences cannot place the minimum closer than this many times the grain."""
MOST_REGRESSED = 500
"""A rough, localised problem with more observations than this needs the sites more than a regression."""
ACROSS = 2.0
"""Its differences are then this long, in background standard deviations, so as to span the jumps as members do."""
FAIR_SHARE = 0.62
"""The default tolerance of `directions` on a nonlinear black box. That last step is taken, and each batch's is about
half of the one before, so what remains adds less than 0.1 to the cost."""
FULL = 0.85
"""Differences that fill this share of the user's `members` are run with their trial. That takes more runs in all."""
MANY_CELLS = 100
SKETCHED_BATCHES = 12
"""`directions` finds as many leading modes as this many batches could measure."""


def _with_root(request: Request, root: Root) -> Request:
    prior = dataclasses.replace(request.problem.prior, root=root)
    return dataclasses.replace(request, problem=dataclasses.replace(request.problem, prior=prior))


def _taper_in_root(request: Request) -> Request:
    """The request with any localisation multiplied into the covariance's root."""
    root, localisation = request.problem.prior.root, request.problem.localisation
    if localisation.kernel is None or not isinstance(root, EnsembleRoot):
        return request
    return _with_root(request, localised_root(root, localisation.kernel))


def _spanned(request: Request) -> Request:
    """An ensemble with more members than cells, as the fewer controls that span it. Its members are still updated."""
    problem, prior, root = request.problem, request.problem.prior, request.problem.prior.root
    if not (request.policy.thrifty and isinstance(root, EnsembleRoot) and root.size < min(root.rank - 1, DENSE)):
        return request
    modes = root.modes_at(slice(None))
    anomalies = math.sqrt(root.rank - 1) * modes if problem.members == root.rank else None
    prior = dataclasses.replace(prior, root=root_of_covariance(modes.T @ modes), anomalies=anomalies)
    return dataclasses.replace(request, problem=dataclasses.replace(problem, prior=prior))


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


def _differences(request: Request) -> Runs[Analysis]:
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


def _directions(request: Request) -> Runs[Analysis]:
    prior = request.problem.prior
    if not isinstance(prior.unknown, Plain):
        request = _with_root(request, leading(prior.root, SKETCHED_BATCHES * request.problem.members))
    lineariser = FreshDirections(_prober(request), THRIFTY if request.policy.thrifty else Pace(), request.grain)
    if (
        request.policy.thrifty
        and request.may_regress
        and not (request.problem.linear or isinstance(prior.unknown, Plain))
    ):
        lineariser.tolerance = max(FAIR_SHARE, GRAINS * request.grain)
    return _in_root_controls(request, lineariser)


def _footprints(request: Request) -> Runs[Analysis]:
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
    analysis = yield from _directions(
        dataclasses.replace(request, guess=None, first=first if request.guess is None else None)
    )
    return analysis._replace(notes=analysis.notes | {"route": "directions"})


def _jacobian(request: Request) -> Runs[Analysis]:
    _require_matrix(request.problem, request.problem.data.values.size)
    formed = not _is_learnt(request)  # each new root multiplies the matrix out for itself
    return _in_root_controls(request, SuppliedDerivatives(request.problem, request.context, formed))


def _adjoint(request: Request) -> Runs[Analysis]:
    problem, unknown = request.problem, request.problem.prior.unknown
    if problem.derivatives and unknown is None and request.settings.step_solver is None and not request.replaying:
        tolerance = tolerance_of(request, Lineariser.tolerance)
        lineariser = SparingDerivatives(problem, request.context, tolerance, final=not request.policy.least_tolerance)
        return _in_root_controls(request, lineariser, estimator=AdjointEstimator)
    small = problem.prior.root.size * problem.data.values.size <= FORMED
    formed = isinstance(unknown, Plain) or (unknown is not None and small)  # once, and not for each new root
    return _in_root_controls(request, SuppliedDerivatives(problem, request.context, formed), "cg")


def _local(request: Request) -> Runs[Analysis]:
    problem = request.problem
    kernel = problem.localisation.kernel or problem.prior.root.kernel
    if problem.matrix is None or kernel is None:
        sites = problem.localisation.sites(problem.data)
    else:
        sites = interpolation_sites(kernel, problem.matrix, problem.data)
    controls = SiteControls(problem.prior, sites)
    prober = _prober(request)
    prober.stalls = False
    if _is_rough(request) and not problem.cycled:
        prober.step = ACROSS
    lineariser = AtSites(problem, controls, EveryColumn(prober))
    parts = Parts(problem, controls, lineariser, functools.partial(site_posterior, problem, controls), request.term)
    return descend(request, parts)


def _weak(request: Request) -> Runs[Analysis]:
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


def _has_derivatives(request: Request) -> bool:
    return request.problem.derivatives is not None or request.problem.matrix is not None


def _has_small_jacobian(request: Request) -> bool:
    problem = request.problem
    rank, width = problem.prior.root.rank, problem.data.values.size
    cheap = problem.matrix is not None or (problem.derivatives is not None and problem.derivatives.cheap)
    small = min(rank, width) <= DENSE and rank * width <= SMALL_MATRIX
    return isinstance(problem.prior.unknown, Plain) or (cheap and small)


def _has_few_controls(request: Request) -> bool:
    return request.problem.prior.root.rank <= max(request.problem.members, request.policy.few_controls)


def _is_learnt(request: Request) -> bool:
    return isinstance(request.problem.prior.unknown, Pooled)


def _may_have_footprints(request: Request) -> bool:
    """A term that is estimated from plain draws needs a matrix of columns."""
    return not isinstance(request.problem.prior.unknown, Plain)


def _worth_footprints(request: Request) -> bool:
    """For a learnt covariance or a model in time, if the runs that it takes to look are few beside the controls."""
    likely = _is_learnt(request) or (request.problem.leg is not None and not request.replaying)
    return likely and request.problem.prior.root.rank > MANY_CELLS


def _has_sites(request: Request) -> bool:
    problem, localisation = request.problem, request.problem.localisation
    if problem.matrix is None:
        return localisation.kernel is not None and localisation.positions is not None
    kernel = localisation.kernel or problem.prior.root.kernel
    return kernel is not None and bool(kernel.placed[problem.matrix.indices].all())


def _needs_sites(request: Request) -> bool:
    """They are exact for an interpolation. For another model they are an approximation, to use only where needed."""
    problem, root = request.problem, request.problem.prior.root
    if problem.matrix is not None or problem.cycled:
        return True
    if _is_rough(request) and problem.data.values.size <= MOST_REGRESSED:
        return False
    return root.size > SMALL and problem.derivatives is None and root.rank <= problem.members


def _is_rough(request: Request) -> bool:
    """Whether a survey found more roughness than differences can stand, and than random noise explains."""
    found = request.survey
    if found is None or found.roughness is None or (not request.may_regress and not request.problem.noisy):
        return False
    limit = ROUGH if request.problem.prior.root.rank <= OWN_VARIANCE else ROUGH_FOR_MANY
    if found.grainy and request.problem.prior.root.rank > OWN_VARIANCE:
        limit = FINE_GRAIN * math.sqrt(request.problem.data.values.size)
    return found.roughness > max(limit, BEYOND * (found.noise or 0))


def _may_be_regressed(request: Request) -> bool:
    return request.problem.leg is None


def _is_noisy(request: Request) -> bool:
    return request.problem.noisy and not _is_rough(request)


def _always(request: Request) -> bool:
    return True


class Route(NamedTuple):
    """One way to an analysis."""

    name: str
    analyse: Callable[[Request], Runs[Analysis]]
    possible: Callable[[Request], bool] = _always
    preferred: Callable[[Request], bool] = _always
    needs: str = ""
    """What to tell a user who names it where it is not possible."""
    forced: bool = False
    """No other route can serve where this one is possible, so users do not name it."""
    tapers: bool = False
    """It applies a localisation itself. The others are given a root that includes it."""
    probes: bool = False
    """It takes differences, so it needs to know the model's roughness."""
    guesses: bool = True
    """It can start from the controls of a shorter window's analysis."""
    ignores: tuple[str, ...] = ()
    """The settings that it has no use for."""


_DERIVATIVES = "derivatives: give Forward a jacobian, or jvp and vjp"
_POSITIONS = "a localised Ensemble, and observations with the state's coordinates"
_POOLED = "a known covariance, or a Sampler whose draws are pooled"
_STEP = ("difference_step",)
REGRESSION = Route(
    "regression", find_centre, _may_be_regressed, _is_rough, "solve: cycle and smooth lack it", ignores=_STEP
)
ROUTES = (
    Route("weak constraint", _weak, lambda r: r.problem.model_errors is not None, forced=True, ignores=("route",)),
    Route("noisy", descend_through_noise, _is_noisy, forced=True, probes=True, ignores=("route", *_STEP)),
    Route("local", _local, _has_sites, _needs_sites, _POSITIONS, tapers=True, probes=True, guesses=False),
    REGRESSION,
    Route("jacobian", _jacobian, _has_derivatives, _has_small_jacobian, _DERIVATIVES, ignores=_STEP),
    Route("adjoint", _adjoint, _has_derivatives, needs=_DERIVATIVES, ignores=_STEP),
    Route("differences", _differences, preferred=_has_few_controls, probes=True),
    Route("footprints", _footprints, _may_have_footprints, _worth_footprints, _POOLED, probes=True),
    Route("directions", _directions, probes=True, guesses=False),
)
"""Unless the user names one, the first that is possible and preferred is taken."""


def check_route(name: str | None) -> None:
    """Refuse a name that users cannot choose."""
    if name is not None:
        check_choice("route", name, [route.name for route in ROUTES if not route.forced])


def choose_route(request: Request) -> tuple[Route, Request]:
    """The route that needs the fewest model runs unless the user has named one, and the request as it takes it."""
    named, rooted = request.settings.route, None
    for route in ROUTES:
        if not route.forced and named not in (None, route.name):
            continue
        if not route.possible(request):
            if route.name == named:
                raise InputError(f"route={named!r} needs {route.needs}.")
            continue
        if rooted is None and not route.tapers:
            rooted = _spanned(_taper_in_root(request))
        taken = request if route.tapers or rooted is None else rooted
        if route.name == named or route.preferred(taken):
            return route, taken if route.guesses or taken.guess is None else dataclasses.replace(taken, guess=None)
    raise AssertionError("The last route is always possible.")
