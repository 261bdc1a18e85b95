"""Control spaces: the variables that the loop steps in. In each, the background term is half a squared length."""

import itertools
from abc import ABC, abstractmethod

import numpy as np

from ..background.prior import Prior
from ..background.roots import EnsembleRoot, Root
from ..core.runs import Array
from ..localisation.sites import Sites
from .flat import ModelErrors


class Controls(ABC):
    """A map from `size` controls to what the model is run on. Zero is the background."""

    size: int

    @abstractmethod
    def latent(self, z: Array) -> Array:
        """The transformed state at a control."""


class RootControls(Controls):
    """x = b + L z, for a root L of the background covariance."""

    def __init__(self, prior: Prior) -> None:
        self.prior, self.size = prior, prior.root.rank

    def latent(self, z: Array) -> Array:
        return self.prior.latent(z)


class SiteControls(Controls):
    """Weights at a few sites, for a covariance with local support.

    With B = C o (X'X), for a correlation kernel C and modes X (an ensemble's anomalies, or the one
    mode `std`), every step is a combination of the columns of B at the sites:

        x = b + sum_e X_e o (C c_e),    with the squared length  sum_e c_e' C c_e.

    A control holds c and C c side by side, so that inner products need no pass over C.
    """

    def __init__(self, prior: Prior, sites: Sites) -> None:
        self.prior, self.sites = prior, sites
        self.modes = prior.root.rank if isinstance(prior.root, EnsembleRoot) else 1
        self.size = 2 * self.modes * len(sites.points)

    def modes_at(self, cells: Array) -> Array:
        """X at some cells."""
        root = self.prior.root
        return root.modes_at(cells) if isinstance(root, EnsembleRoot) else root.std[None, cells]

    def latent(self, z: Array) -> Array:
        latent = self.prior.mean.copy()
        if z.any():
            weights = z[: z.size // 2].reshape(self.modes, -1).T.copy()
            for cells, columns, taper in self.sites.state:
                latent[cells] += np.einsum("ij,ji->i", taper @ weights[columns], self.modes_at(cells))
        return latent


class PathControls(Controls):
    """The whitened first state, and a whitened model error q for each interval: x_t = M(x_(t-1)) + Q^(1/2) q_t.

    The model is run on the first state and the errors, side by side.
    """

    def __init__(self, prior: Prior, errors: ModelErrors) -> None:
        self.prior, self.errors = prior, errors
        self.roots: list[Root] = [prior.root, *[errors.root] * (len(errors.times) - 1)]
        cuts = [0, *itertools.accumulate(root.rank for root in self.roots)]
        self.size, self.spans = cuts[-1], [slice(*ends) for ends in itertools.pairwise(cuts)]

    def latent(self, z: Array) -> Array:
        parts = [z[span] for span in self.spans]
        offsets = [elapses * root.apply(part) for elapses, root, part in zip(self.errors.elapses, self.roots, parts)]
        offsets[0] += self.prior.mean
        return np.concatenate(offsets)
