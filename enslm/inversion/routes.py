"""The table of routes: which parts make an analysis, by the problem's size and what is known about the model."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

from ..background.composite import localised_root
from ..background.roots import DENSE, EnsembleRoot, root_of_covariance
from ..background.unknown import Plain
from ..core.errors import InputError, check_choice
from ..core.runs import Runs
from . import assembly
from .assembly import is_learnt, is_rough, with_root
from .centre import find_centre
from .noisy import descend_through_noise
from .parts import Analysis, Request

SMALL = 200
"""Up to this many unknowns, a run for each is affordable, and a localised covariance is used exactly."""
SMALL_MATRIX = 2**25
"""The most entries of a Jacobian that is formed unasked."""
MOST_REGRESSED = 500
"""A rough, localised problem with more observations than this needs the sites more than a regression."""
MANY_CELLS = 100
"""Above this many controls, the runs that it takes to look for footprints are few beside them."""


def _taper_in_root(request: Request) -> Request:
    """The request with any localisation multiplied into the covariance's root."""
    root, localisation = request.problem.prior.root, request.problem.localisation
    if localisation.kernel is None or not isinstance(root, EnsembleRoot):
        return request
    return with_root(request, localised_root(root, localisation.kernel))


def _spanned(request: Request) -> Request:
    """An ensemble with more members than cells, as the fewer controls that span it. Its members are still updated."""
    problem, prior, root = request.problem, request.problem.prior, request.problem.prior.root
    if not (request.policy.thrifty and isinstance(root, EnsembleRoot) and root.size < min(root.rank - 1, DENSE)):
        return request
    modes = root.modes_at(slice(None))
    anomalies = math.sqrt(root.rank - 1) * modes if problem.members == root.rank else None
    prior = dataclasses.replace(prior, root=root_of_covariance(modes.T @ modes), anomalies=anomalies)
    return dataclasses.replace(request, problem=dataclasses.replace(problem, prior=prior))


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


def _may_have_footprints(request: Request) -> bool:
    """A term that is estimated from plain draws needs a matrix of columns."""
    return not isinstance(request.problem.prior.unknown, Plain)


def _worth_footprints(request: Request) -> bool:
    """For a learnt covariance or a model in time, if the runs that it takes to look are few beside the controls."""
    likely = is_learnt(request) or (request.problem.leg is not None and not request.replaying)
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
    if is_rough(request) and problem.data.values.size <= MOST_REGRESSED:
        return False
    return root.size > SMALL and problem.derivatives is None and root.rank <= problem.members


def _may_be_regressed(request: Request) -> bool:
    return request.problem.leg is None


def _is_noisy(request: Request) -> bool:
    return request.problem.noisy and not is_rough(request)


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
    "regression", find_centre, _may_be_regressed, is_rough, "solve: cycle and smooth lack it", ignores=_STEP
)
ROUTES = (
    Route(
        "weak constraint",
        assembly.by_weak,
        lambda r: r.problem.model_errors is not None,
        forced=True,
        ignores=("route",),
    ),
    Route("noisy", descend_through_noise, _is_noisy, forced=True, probes=True, ignores=("route", *_STEP)),
    Route("local", assembly.by_local, _has_sites, _needs_sites, _POSITIONS, tapers=True, probes=True, guesses=False),
    REGRESSION,
    Route("jacobian", assembly.by_jacobian, _has_derivatives, _has_small_jacobian, _DERIVATIVES, ignores=_STEP),
    Route("adjoint", assembly.by_adjoint, _has_derivatives, needs=_DERIVATIVES, ignores=_STEP),
    Route("differences", assembly.by_differences, preferred=_has_few_controls, probes=True),
    Route("footprints", assembly.by_footprints, _may_have_footprints, _worth_footprints, _POOLED, probes=True),
    Route("directions", assembly.by_directions, probes=True, guesses=False),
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
