"""The stochastic Levenberg-Marquardt method: choose a route, run the loop, form the posterior."""

from dataclasses import dataclass

from ..core.errors import check_choice, check_number
from ..core.loop import minimise
from ..core.runs import Context, Runs
from ..core.settings import LoopSettings
from ..core.status import Halt
from ..inversion.estimator import KnownTerm, MapEstimator
from ..inversion.noisy import solve_noisy
from ..inversion.posteriors import posterior
from ..inversion.routes import ROUTES, Localisation, choose_source, localise, member_outputs, start, wants_innovations
from ..inversion.wishart import WishartTerm
from ..problem.flat import Solution, Task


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


def run(task: Task, settings: Settings, context: Context) -> Runs[Solution]:
    """Minimise the MAP cost."""
    first = None
    try:
        if wants_innovations(task):
            first = yield from start(task)
        localisation = localise(task, (yield from member_outputs(task)))
    except Halt:  # the budget is too small to choose a width, and the loop will say so
        localisation = Localisation(None, "none, since the budget ended first")
    notes = {"covariance": task.prior.description, **localisation.notes()}
    if task.noisy:
        tolerance = 0.05 if settings.tolerance is None else settings.tolerance
        solution = yield from solve_noisy(task, localisation.kernel, settings, tolerance, context)
        return solution._replace(notes=solution.notes | notes)

    source = choose_source(task, localisation.kernel, settings.route, settings.difference_step, context)
    prior = source.task.prior
    tolerance = source.tolerance if settings.tolerance is None else settings.tolerance
    term = WishartTerm(prior, context, tolerance) if prior.draws and prior.draws.first is not None else KnownTerm()
    estimator = MapEstimator(source, term, tolerance, first)
    _, stop = yield from minimise(estimator, source.origin(), settings, context)

    point, first, linear = estimator.point, estimator.first, estimator.linear
    assert point is not None and first is not None
    rng = context.rng("posterior")
    if linear is not None and isinstance(term, WishartTerm):
        members, spread, signal = term.posterior(linear, task.members, rng)
    elif linear is not None:
        members, spread, signal = source.posterior(linear, point, rng)
    else:
        members, spread, signal = posterior(prior, linear, task.members, rng)
    members += point.latent
    cost = context.history[-1]["cost"] if context.history else 0.5 * float(point.misfit @ point.misfit)
    notes = {"route": source.name, **notes, "degrees_of_freedom": signal}
    return Solution(point.latent, members, spread, cost, first.prediction, point.prediction, stop, notes)
