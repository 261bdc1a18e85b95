"""An inverse problem in flat vectors, as every method sees it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import scipy.sparse

from ..background.prior import Prior
from ..background.roots import Root
from ..background.unknown import affordable
from ..core.runs import Array, Batch, Context, Key, Matrix, Observed, Runs
from ..core.status import Stop
from ..forward.operator import Ticket
from ..forward.trajectory import Leg
from ..grids.layout import Layout, State
from ..localisation.taper import NO_LOCALISATION, Localisation
from ..observations.data import Data


class KnownDerivatives(Protocol):
    """Derivatives of the forward operator that the user supplies."""

    @property
    def cheap(self) -> bool:
        """Whether a product costs little beside a model run."""

    @property
    def first_runner(self) -> Callable[[Array, Ticket], Array] | None:
        """If set, it makes the first run, and notes the order of the model's outputs."""

    def at(self, x: Array) -> Matrix:
        """The Jacobian at a physical state."""


class ModelErrors(NamedTuple):
    """What makes a window's constraint weak. Each sequence has an entry for each time, from the window's start."""

    root: Root
    """Of the covariance of the error that the model gains in one interval."""
    times: tuple[int, ...]
    elapses: tuple[bool, ...]
    """Whether any time has passed since the time before. True at the start."""
    observations: tuple[int, ...]
    """How many of the data belong to the time."""


@dataclass(frozen=True)
class FlatProblem:
    """The prior, the data, and what is known about the forward operator."""

    prior: Prior
    data: Data
    members: int
    linear: bool = False
    noisy: bool = False
    localisation: Localisation = NO_LOCALISATION
    derivatives: KnownDerivatives | None = None
    matrix: scipy.sparse.csr_array | None = None
    """The operator itself, where it is an interpolation."""
    leg: Leg | None = None
    """For a model in time, the part of the schedule that each run covers."""
    model_errors: ModelErrors | None = None
    start: Array | None = None
    """The transformed first iterate, where that is not the background."""
    sized: bool = False
    """Whether the user chose the number of members."""
    cycled: bool = False
    """One window of many, where the members matter and the exact cost and spread do not."""
    member_outputs: Array | None = None
    """For a linear model: its predictions for a fixed ensemble's members, if they have been run."""
    states: Layout | None = None
    """The fields that the first unknowns belong to."""

    def drawn(self, context: Context) -> Runs["FlatProblem"]:
        """With a root from a first draw, if the covariance is unknown. What is learnt needs no further taper."""
        if self.prior.unknown is None:
            return self
        prior = yield from self.prior.unknown.first(self.prior, context)
        return replace(self, prior=prior, localisation=NO_LOCALISATION)

    def settled(self, context: Context) -> Runs["FlatProblem"]:
        """With one fixed covariance. Where that is to be localised, it is an ensemble's."""
        prior, unknown = self.prior, self.prior.unknown
        if unknown is None:
            return self
        if self.localisation.undecided:
            return replace(self, prior=(yield from unknown.as_ensemble(prior, affordable(prior.mean.size), context)))
        return replace(self, prior=(yield from unknown.settled(prior, context)))

    def batch(self, latent: Array, key: Key, retries: int = 0, reserve: int = 0) -> Batch:
        """A request to run these transformed states."""
        states = self.prior.transform.to_physical(latent)
        observed = Observed(self.data.values, self.data.std)
        return Batch(states, key, self.data.values.size, retries, reserve, job=self.leg, observed=observed)

    def first_run(self, control: Array, latent: Array) -> Runs["Point"]:
        """Run the starting point, which must succeed."""
        learn = self.derivatives.first_runner if self.derivatives else None
        retries = 6 if self.cycled else 2  # a long cycled run has many starting points to be unlucky at
        outputs = yield self.batch(latent[None], (0, "start"), retries)._replace(first=True, inline=learn)
        return self.point(control, latent, outputs[0])

    def point(self, control: Array, latent: Array, prediction: Array) -> "Point":
        """A finished run."""
        return Point(control, latent, prediction, self.data.misfit(prediction))


class Point(NamedTuple):
    """An iterate at which the model has run."""

    control: Array
    latent: Array
    """The transformed state."""
    prediction: Array
    misfit: Array
    """R^(-1/2) (prediction - observations)."""


class Solution(NamedTuple):
    """What a method returns. States are flat and transformed."""

    analysis: Array
    ensemble: Array
    spread: Array
    cost: float
    first_prediction: Array
    prediction: Array
    stop: Stop
    notes: dict[str, object]
    """The route taken, the choices made along it, and the degrees of freedom for signal."""
    predictions: Sequence[State | None] | None = None
    """For each member of `ensemble`: the model's whole output, or None if its run failed."""
    physical_spread: Array | None = None
    """Set where the posterior is not Gaussian in the transformed values, so that `spread` does not give it."""
    without_effect: Array | None = None
    """The unknowns that no observation responds to."""
