"""An inverse problem in flat vectors, as every method sees it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from ..background.prior import Prior
from ..core.runs import Array, Batch, Key, Runs
from ..core.status import Stop
from ..forward.derivatives import Derivatives
from ..observations.data import Data


@dataclass(frozen=True)
class Task:
    """The prior, the data, and what is known about the forward operator."""

    prior: Prior
    data: Data
    members: int
    linear: bool = False
    noisy: bool = False
    derivatives: Derivatives | None = None
    matrix: Any = None
    """The operator itself, where it is a sparse interpolation."""
    positions: Array | None = None
    """Where the observations lie, in the prior's geometry."""
    reports: bool = True
    """Whether the exact cost and spread are wanted, or only the members, as in cycling."""
    sites: Any = None
    """The observations' places in the taper, where they are known from an earlier analysis."""
    job: Any = None
    """Passed to the model with each batch."""

    def batch(self, latent: Array, key: Key, **options: Any) -> Batch:
        """A request to run these transformed states."""
        return Batch(self.prior.transform.to_physical(latent), key, self.data.values.size, job=self.job, **options)

    def first_run(self, latent: Array) -> Runs[Array]:
        """The prediction at the starting point, which must succeed."""
        learn = self.derivatives.learn_labels if self.derivatives and self.derivatives.needs_labels else None
        retries = 2 if self.reports else 6  # a long cycled run has many starting points to be unlucky at
        outputs = yield self.batch(latent[None], (0, "start"), retries=retries, first=True, inline=learn)
        return outputs[0]


class Point(NamedTuple):
    """An iterate at which the model has run."""

    control: Array
    latent: Array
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
    notes: dict[str, Any]
    """The route taken, the choices made along it, and the degrees of freedom for signal."""
