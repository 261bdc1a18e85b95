"""The stochastic Levenberg-Marquardt method: choose a route, run the loop, form the posterior."""

from dataclasses import dataclass

from ..core.errors import InputError, check_choice, check_number
from ..core.loop import minimise
from ..core.runs import Context, Runs
from ..core.settings import LoopSettings
from ..estimates.jacobians import Differences, Source, Supplied
from ..estimates.map_cost import KnownTerm, MapEstimator
from ..estimates.posterior import posterior
from ..estimates.task import Solution, Task
from ..estimates.wishart import WishartTerm

ROUTES = ("differences", "jacobian", "adjoint")


@dataclass(frozen=True)
class Settings(LoopSettings):
    """The options of `method="slm"`, beside those of the loop."""

    tolerance: float | None = None
    """Stop when the remaining step is this many posterior standard deviations. None lets the route choose."""
    route: str | None = None
    """How the model is linearised. None chooses from the problem."""
    difference_step: float | None = None
    """The step of finite differences, in background standard deviations. None sets it from the output's rounding."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.tolerance is not None:
            check_number("tolerance", self.tolerance, closed=True)
        if self.difference_step is not None:
            check_number("difference_step", self.difference_step)
        if self.route is not None:
            check_choice("route", self.route, ROUTES)


def choose_source(task: Task, settings: Settings, context: Context) -> Source:
    """The cheapest way to linearise this problem."""
    route = settings.route
    known = task.derivatives is not None or task.matrix is not None
    if route is None:
        route = "jacobian" if known else "differences"
    if route in ("jacobian", "adjoint"):
        if not known:
            raise InputError(f"route={route!r} needs derivatives: give Forward a jacobian, or jvp and vjp.")
        return Supplied(task, context, explicit=route == "jacobian")
    return Differences(task, context, settings.difference_step)


def run(task: Task, settings: Settings, context: Context) -> Runs[Solution]:
    """Minimise the MAP cost."""
    source = choose_source(task, settings, context)
    tolerance = 0.01 if settings.tolerance is None else settings.tolerance
    draws = task.prior.draws
    term = WishartTerm(task.prior, context, tolerance) if draws and draws.first is not None else KnownTerm()
    estimator = MapEstimator(source, term, tolerance)
    _, stop = yield from minimise(estimator, source.origin(), settings, context)

    point, first, linear = estimator.point, estimator.first, estimator.linear
    assert point is not None and first is not None
    rng = context.rng("posterior")
    if isinstance(term, WishartTerm) and linear is not None:
        members, spread, signal = term.posterior(linear, task.members, rng)
    else:
        members, spread, signal = posterior(task.prior, linear, task.members, rng)
    members += point.latent
    cost = context.history[-1]["cost"] if context.history else 0.5 * float(point.misfit @ point.misfit)
    notes = {"route": source.name, "degrees_of_freedom": signal}
    return Solution(point.latent, members, spread, cost, first.prediction, point.prediction, stop, notes)
