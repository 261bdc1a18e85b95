"""What an analysis is asked, what it is put together from, and what it gives."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..core.errors import check_number
from ..core.runs import Array, Context
from ..core.settings import LoopSettings
from ..core.status import Stop
from ..linearise.jacobians import Jacobian
from ..linearise.lineariser import Lineariser
from ..problem.controls import Controls
from ..problem.flat import FlatProblem, Point
from .terms import BackgroundTerm


@dataclass(frozen=True)
class AnalysisSettings(LoopSettings):
    """The user's options, beside those of the loop."""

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
    roots: Array | None = None
    """Under the weak constraint: rows whose outer products sum to the covariance, largest first."""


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


class Analysis(NamedTuple):
    """The estimate, and the means to its uncertainty."""

    minimum: Minimum
    first: Point
    cost: float
    stop: Stop
    rule: PosteriorRule
    notes: dict[str, object]
    """The route, and the choices made along it."""

    def posterior(self, size: int, rng: np.random.Generator) -> Posterior:
        """The posterior at the estimate, with `size` members."""
        return self.rule(self.minimum, size, rng)
