"""The linear analysis in the space of an ensemble's members: one for the whole state, or one for each place.

With anomalies A, a row for each of N members over sqrt(N - 1), a state is mean + w A, and its whitened misfit is about
d + w Y. For a prior precision p, the weights and the members' transform are

    H = p I + Y Y',    w = -inv(H) Y d,    T = H^(-1/2).

Localised, each place has its own H and w, in which each observation counts by the taper of its distance. That is the
LETKF of Hunt, Kostelich and Szunyogh (2007). An accurate observation would reach too far, so one of whitened variance
v counts by t / (1 + v (1 - t)), which tapers its gain by t (Nerger, Janjić, Schröter and Hiller 2012).
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..core.quadratic import half_square
from ..core.runs import Array
from ..localisation.kernels import Tiles
from ..observations.data import Data

PRODUCTS = 2**22
"""The most numbers, 32 MB, in the outer products of the observations that are summed at once."""
MOST_INFLATION = 3.0
"""Of the members within one analysis. More would throw them far from any state that the model can take."""
REWEIGHTINGS, SETTLED_WEIGHTS = 20, 0.01
"""The linear problem is solved again, with no runs, until a robust error model's weights move by less than this."""


class Linear(NamedTuple):
    """Whitened misfits as a linear function of the weights."""

    slopes: Array
    """Y, with a row for each member."""
    misfit: Array
    """d, at the prior mean."""

    def weighted(self, weights: Array | None) -> "Linear":
        """With each observation's misfit scaled."""
        return self if weights is None else Linear(self.slopes * weights, self.misfit * weights)


class Spectra(NamedTuple):
    """Y Y' by its eigenvalues and vectors, and Y d along those. Each array has the places first."""

    values: Array
    vectors: Array
    pulls: Array

    def along(self, weights: Array) -> Array:
        """Weights in the basis of the vectors."""
        return (weights[:, None] @ self.vectors)[:, 0]

    def weights(self, precision: float) -> Array:
        """Those of the minimum."""
        return -(self.vectors @ (self.pulls / (precision + self.values))[..., None])[..., 0]

    def transform(self, precision: float, power: float = -0.5) -> Array:
        """H to a power."""
        return (self.vectors * (precision + self.values[:, None]) ** power) @ self.vectors.swapaxes(1, 2)


def _spectra(grams: Array, pulls: Array) -> Spectra:
    values, vectors = np.linalg.eigh(grams)
    return Spectra(np.maximum(values, 0), vectors, (pulls[:, None] @ vectors)[:, 0])


def everywhere(linear: Linear) -> Spectra:
    """Of one place that sees every observation in full."""
    return _spectra((linear.slopes @ linear.slopes.T)[None], (linear.slopes @ linear.misfit)[None])


def by_place(linear: Linear, tiles: Tiles) -> Iterator[tuple[Array, Spectra]]:
    """The places of each tile that any observation reaches, with their spectra."""
    size, variances = len(linear.slopes), np.sum(linear.slopes**2, axis=0)
    for places, observations, taper in tiles:
        reached = taper.any(axis=1)
        places, taper = places[reached], taper[reached]
        taper = taper / (1 + variances[observations] * (1 - taper))
        grams = np.zeros((places.size, size * size))
        for part in np.array_split(np.arange(observations.size), 1 + observations.size * size**2 // PRODUCTS):
            near = linear.slopes[:, observations[part]]
            grams += taper[:, part] @ (near[:, None] * near).reshape(size**2, -1).T
        pulls = (taper * linear.misfit[observations]) @ linear.slopes[:, observations].T
        yield places, _spectra(grams.reshape(-1, size, size), pulls)


def mixtures(weights: Array, transforms: Array) -> Array:
    """For each place, the matrix that makes the new members, less the old mean, of the old members' offsets."""
    return transforms + weights[:, None] / math.sqrt(weights.shape[1] - 1)


def mixed(members: Array, mixture: Array) -> Array:
    """Members, as (..., member, cell), mixed by one matrix, or by one for each cell."""
    mean = members.mean(axis=-2, keepdims=True)
    if len(mixture) == 1:
        return mean + mixture[0] @ (members - mean)
    by_cell = np.moveaxis(members - mean, -1, 0).reshape(len(mixture), -1, members.shape[-2])
    return mean + np.moveaxis((by_cell @ mixture.swapaxes(1, 2)).reshape(-1, *members.shape[:-1]), 0, -1)


class Local(NamedTuple):
    """The taper from the observations to each other, and to the cells."""

    among: Tiles
    state: Tiles


class Analysed(NamedTuple):
    """The solution of a linear problem at the observations' places, or unlocalised at its one place."""

    linear: Linear
    """With any weights of the error model."""
    spectra: Spectra
    precision: float
    weights: Array
    misfit: Array
    """What the weights leave, without the error model's."""

    @property
    def signal(self) -> float:
        """The degrees of freedom for signal: the sum of each observation's posterior variance."""
        if len(self.weights) == 1:
            return float(np.sum(self.spectra.values / (self.precision + self.spectra.values)))
        return float(np.sum(self.spectra.along(self.linear.slopes.T) ** 2 / (self.precision + self.spectra.values)))


def along_slopes(weights: Array, slopes: Array) -> Array:
    """The change in each misfit, by the weights at its own place."""
    return weights[0] @ slopes if len(weights) == 1 else np.einsum("ji,ij->j", weights, slopes)


def analysed(linear: Linear, data: Data, local: Local | None, freedom: float, inflation: float = 1.0) -> Analysed:
    """Minimise over the weights, with a finite-size background term (freedom / 2) log(1 + |w|^2 / freedom).

    With infinite freedom the term is Gaussian, and unlocalised members may be given an `inflation`.
    """
    shares = None if data.gaussian else data.errors.weights_within(linear.misfit, np.sum(linear.slopes**2, axis=0))
    for _ in range(REWEIGHTINGS):
        weighted, precision = linear.weighted(shares), inflation**-2
        spectra = everywhere(weighted) if local is None else _at_the_observations(weighted, local)
        for _ in range(4 if freedom < math.inf else 0):  # the fixed point is reached from above, and soon
            weights = spectra.pulls / (precision + spectra.values)
            precision = max(freedom / (freedom + 2 * half_square(weights)), MOST_INFLATION**-2)
        weights = spectra.weights(precision)
        misfit = linear.misfit + along_slopes(weights, linear.slopes)
        before, shares = shares, data.errors.weights(misfit)
        if shares is None or before is None or np.abs(shares - before).max() < SETTLED_WEIGHTS:
            break
    return Analysed(weighted, spectra, precision, weights, misfit)


def _at_the_observations(linear: Linear, local: Local) -> Spectra:
    places, parts = zip(*by_place(linear, local.among))
    order = np.argsort(np.concatenate(places))
    return Spectra(*(np.concatenate(arrays)[order] for arrays in zip(*parts)))


def updated(members: Array, solution: Analysed, local: Local | None) -> Array:
    """Prior members, as (..., member, cell), after a linear analysis."""
    if local is None:
        return mixed(members, mixtures(solution.weights, solution.spectra.transform(solution.precision)))
    members = members.copy()
    for cells, spectra in by_place(solution.linear, local.state):
        if cells.size:
            members[..., cells] = mixed(members[..., cells], mixtures(spectra.weights(1.0), spectra.transform(1.0)))
    return members
