"""What an analysis is asked, what it is put together from, and what it gives."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..core.errors import InputError, check_number
from ..core.runs import Array, Context
from ..core.settings import LoopSettings
from ..core.status import Stop
from ..linearise.jacobians import Jacobian
from ..linearise.lineariser import Lineariser
from ..problem.controls import Controls
from ..problem.flat import FlatProblem, Point
from .survey import Survey
from .terms import BackgroundTerm

if TYPE_CHECKING:
    from .centre import Centre
    from .estimator import MapEstimator


@dataclass(frozen=True)
class AnalysisSettings(LoopSettings):
    """The user's options, beside those of the loop."""

    tolerance: float | None = None
    """Stop when the remaining step is this many posterior standard deviations. None lets the route choose."""
    route: str | None = None
    """How the model is linearised. None chooses from the problem."""
    difference_step: float | None = None
    """The step of finite differences, in background standard deviations. None measures what the model needs."""
    check_members: bool | None = None
    """Run the posterior members, and correct those that miss the data. None does so for a nonlinear black box."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.tolerance is not None:
            check_number("tolerance", self.tolerance, closed=True)
        if self.difference_step is not None:
            check_number("difference_step", self.difference_step)
        if self.check_members not in (None, True, False):
            raise InputError(f"check_members must be True, False or None, not {self.check_members!r}.")


class Policy(NamedTuple):
    """How `solve`, `smooth` and `cycle` differ in what they want of an analysis."""

    reuse: bool = True
    """Keep a Jacobian after an accepted step for as long as it predicts well, and bend poor trials."""
    confirm: bool = True
    """Only a fresh Jacobian declares convergence. False suits a caller that linearises again anyway."""
    least_tolerance: float = 0.0
    """Raises the route's default tolerance."""
    few_controls: int = 0
    """Up to this many controls each get a run of their own, even if there are fewer members."""
    thrifty: bool = False
    """The model is a black box whose runs are dear: choose the route by a survey, and start with small batches."""
    whole_batches: bool = False
    """The user has sized `members` for the workers, so no batch should be much smaller."""
    most_members: float = math.inf
    """More members than this are not run unasked."""


@dataclass(frozen=True)
class Request:
    """One analysis to make."""

    problem: FlatProblem
    settings: AnalysisSettings
    context: Context
    policy: Policy = field(default_factory=Policy)
    term: BackgroundTerm = field(default_factory=BackgroundTerm)
    guess: Array | None = None
    """The first entries of the first iterate, from the analysis of a shorter window."""
    first: Point | None = None
    """The background's run, if it has been made."""
    start: Array | None = None
    """The transformed state to start from, where that is not the background."""
    survey: Survey | None = None
    """What is known of the model, from this analysis or from an earlier window's."""

    @property
    def replaying(self) -> bool:
        """Whether the runs must be those of the release that wrote a checkpoint of format 1."""
        return self.context.checkpoint_format == 1

    @property
    def needs_survey(self) -> bool:
        """Whether nobody has said what differences the model can stand."""
        told = self.settings.difference_step is not None and not self.problem.noisy
        return not (self.survey or told or self.problem.linear or self.replaying)

    @property
    def step(self) -> float | None:
        """The step of finite differences. None leaves it to the prober."""
        surveyed = self.survey.step if self.survey and not self.problem.linear else None
        return self.settings.difference_step or surveyed

    @property
    def grain(self) -> float:
        """The length of the rounding or noise in the whitened outputs."""
        return self.survey.grain if self.survey else 0.0

    @property
    def may_regress(self) -> bool:
        """Whether the user has left it to the analysis how to linearise a black box."""
        problem, settings = self.problem, self.settings
        black_box = problem.derivatives is None and problem.matrix is None and problem.leg is None
        return black_box and settings.route is None and (settings.difference_step is None or problem.noisy)

    def why_unchecked(self) -> str | None:
        """Why the members are not to be run, whatever the budget."""
        wanted, problem = self.settings.check_members, self.problem
        if wanted is not None:
            return None if wanted else "check_members is False"
        if problem.linear or (self.survey is not None and self.survey.nearly_linear):
            return "the model is linear"
        if self.replaying or problem.noisy or not (self.may_regress or self.settings.route == "regression"):
            return "this route runs them only with check_members=True"
        if problem.members > self.policy.most_members:
            return f"{problem.members} are run only with check_members=True"
        return None

    def reserve(self, rounds: int) -> int:
        """The runs to keep for so many rounds of the members. The estimate keeps at least half of the budget."""
        budget, members = self.context.budget, self.problem.members
        if (
            budget is None
            or self.why_unchecked()
            or (self.settings.tolerance is not None and not self.settings.check_members)
        ):
            return 0
        least_budget = members + 2 if self.settings.check_members else 3 * members
        return members * max(min(rounds, budget // (2 * members)), 1) if budget >= least_budget else 0


class Minimum(NamedTuple):
    """Where the loop ended."""

    point: Point
    jacobian: Jacobian | None
    """The latest one, with the error model's weights. None if the run ended before the first."""
    precision: float = 1.0
    """The curvature of the background term there."""


class Posterior(NamedTuple):
    """The uncertainty of an analysis. Under the weak constraint, each array has the window's times first."""

    anomalies: Array
    """Members less the analysis."""
    spread: Array
    signal: float
    """The degrees of freedom for signal."""
    controls: Array | None = None
    """The members' controls less the analysis's, where the controls are a root's."""
    images: Array | None = None
    """Else the change in the whitened misfits that the Jacobian predicts for each member."""
    physical_spread: Array | None = None
    """Set where the posterior is not Gaussian in the transformed values, so that `spread` does not give it."""
    roots: Array | None = None
    """Under the weak constraint: rows whose outer products sum to the covariance, largest first."""

    def widened(self, error: float) -> "Posterior":
        """With the variance of an estimate that is off by this many standard deviations, in the RMS."""
        factor = math.sqrt(1 + error**2) if error < math.inf else 1.0
        controls = None if self.controls is None else factor * self.controls
        return self._replace(anomalies=factor * self.anomalies, spread=factor * self.spread, controls=controls)


PosteriorRule = Callable[[Minimum, int, np.random.Generator], Posterior]
"""From a minimum, the posterior with that many members."""


class Parts(NamedTuple):
    """What the loop minimises, and how. The observation term is the problem's `data.errors`."""

    problem: FlatProblem
    """With the root that the controls belong to."""
    controls: Controls
    lineariser: Lineariser
    posterior: PosteriorRule
    term: BackgroundTerm
    step_solver: str = "exact"
    estimator: "type[MapEstimator] | None" = None
    """In place of the plain one."""


class Members(NamedTuple):
    """Posterior members and their runs, with NaN misfits for those that failed."""

    latents: Array
    controls: Array
    misfits: Array
    outputs: list[object]
    """The model's whole outputs."""


class Steering(NamedTuple):
    """How to correct members."""

    targets: Array
    """The whitened misfit that each should have."""
    bend: Callable[[Array], Array]
    """From a member's misfit less its target, the change in its transformed state that should remove that."""


class Analysis(NamedTuple):
    """The estimate, and the means to its uncertainty."""

    minimum: Minimum
    first: Point
    cost: float
    stop: Stop
    rule: PosteriorRule
    notes: dict[str, object]
    """The route, and the choices made along it."""
    steering: Callable[[Minimum, Posterior], Steering] | None = None
    emulated: bool = False
    """Whether the estimate's prediction comes from a regression, and not from a run."""
    centre: "Centre | None" = None
    """The regression, which more runs can revise."""
    request: Request | None = None
    """As the route took it: with its root, and what the survey found."""

    def posterior(self, size: int, rng: np.random.Generator) -> Posterior:
        """The posterior at the estimate, with `size` members."""
        return self.rule(self.minimum, size, rng)
