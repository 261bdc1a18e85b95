"""The flat form that every background takes for the solvers."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from ..core.errors import InputError
from ..core.runs import Array, Context
from ..core.shortcuts import some
from ..grids.layout import Layout, State
from ..localisation.taper import NO_LOCALISATION, Localisation
from .norms import BackgroundCost
from .roots import EnsembleRoot, Root
from .transforms import Transform, TransformSpec

if TYPE_CHECKING:
    from .unknown import Unknown


@dataclass(frozen=True)
class Prior:
    """The state is transform.to_physical(mean + root z), and the control z is a unit Gaussian."""

    mean: Array
    root: Root
    transform: Transform = field(default_factory=Transform)
    description: str = "known"
    """Where the covariance comes from, as the result reports it."""
    unknown: "Unknown | None" = None
    """Set where the covariance is still being drawn. Before its first draw, the root is only a placeholder."""
    anomalies: Array | None = None
    """Members, less the mean, to update in place of random ones."""
    fingerprint: object = None
    """What a checkpoint must agree with, besides the mean and the root."""

    def latent(self, z: Array) -> Array:
        """The transformed state at a control."""
        if z.ndim == 1 and not some(z):
            return self.mean.copy()
        offset = self.root.apply(z)
        offset += self.mean
        return offset

    def controls(self, size: int, rng: np.random.Generator) -> Array:
        """The controls of `size` members, centred. A fixed ensemble of that size gives its own members."""
        rank = self.root.rank
        if self.anomalies is not None:
            return BackgroundCost(self.root).controls(self.anomalies)
        if isinstance(self.root, EnsembleRoot) and size == rank:
            return math.sqrt(size - 1) * (np.eye(size) - 1 / size)
        z = rng.standard_normal((size, rank))
        z -= z.mean(axis=0)
        if size > rank:  # enough members to have the exact covariance too
            q, r = np.linalg.qr(z)
            return math.sqrt(size - 1) * q * np.sign(r.diagonal())
        return z


class Background(ABC):
    """What is known about the state before the observations."""

    _layout: Layout
    _transform: Transform
    _mean: Array
    """Flat and transformed."""
    _default_members = 50

    @property
    def mean(self) -> State:
        """The background state, with its coordinates and mask."""
        return self._layout.unpack(self._transform.to_physical(self._mean).copy())

    @abstractmethod
    def _prior(self, context: Context, name: str = "background") -> Prior:
        """The flat form for one run. `name` keeps its draws apart from those of the run's other priors."""

    def _localisation(self) -> Localisation:
        """The localisation that the covariance asks for, before the observations are placed."""
        return NO_LOCALISATION

    def _set_mean(self, mean: State, transform: TransformSpec) -> None:
        self._layout = Layout(mean, "The background")
        if self._layout.size == 0:
            raise InputError("The background is empty or all NaN, so there is nothing to estimate.")
        self._transform = Transform.parse(transform, self._layout)
        self._mean = self._transform.to_latent(self._layout.pack(mean, "The background").copy(), "The background")

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._layout.size} unknowns>"
