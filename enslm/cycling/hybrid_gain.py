"""The Kalman update of one time, for a forecast covariance that is an ensemble's, tapered, plus the model error's.

With the members' anomalies X and their predictions Y, each over sqrt(N - 1), and a taper C,

    S = C o (Y'Y) + H Q H' + R,    increment = (C o (X'Y) + Q H') inv(S) innovation.

Q is used whole, so it has no sampling error. S is never formed: conjugate gradients need only its products.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..background.roots import Root
from ..core.memory import require_memory
from ..core.runs import Array, Matrix
from ..localisation.kernels import Kernel, Tiles
from ..observations.data import Data

ITERATIONS = 3000
"""The most of conjugate gradients, which is enough for errors a thousandth of the forecast's spread."""


class Noise(NamedTuple):
    """The model error of one interval, and how the observations see it."""

    root: Root
    observe: Matrix
    """H, with a column for each of the state's cells. Parameters follow those, and have no error."""

    def seen(self, errors: Array) -> Array:
        """H q for each row q."""
        return (self.observe @ errors[:, : self.observe.shape[1]].T).T

    def spread(self, weights: Array) -> Array:
        """Q H' w for each row w."""
        pulled = np.zeros((len(weights), self.root.size))
        pulled[:, : self.observe.shape[1]] = (self.observe.T @ weights.T).T
        return self.root.apply(self.root.adjoint(pulled))


class Innovations:
    """The covariance of one time's innovations, in whitened observations.

    Args:
        slopes: Y, with a row for each member.
        noise: None if no time has passed.
        data: the observations.
        taper: between the observations, or None.
    """

    def __init__(self, slopes: Array, noise: Noise | None, data: Data, taper: Tiles | None) -> None:
        self.slopes, self.noise, self.data, self.blocks = slopes, noise, data, None
        if taper is not None:
            what = f"A weak-constraint analysis of {data.values.size:,} observations with this reach"
            require_memory(taper.entries, what, "Shorten the localization, or thin the observations.")
            self.blocks = [(i, j, values * (slopes[:, i].T @ slopes[:, j])) for i, j, values in taper]

    def forecast(self, white: Array) -> Array:
        """The product of each row with the forecast's part of S."""
        weights = self.data.whiten_adjoint(white)
        total = np.zeros_like(weights) if self.noise is None else self.noise.seen(self.noise.spread(weights))
        if self.blocks is None:
            total += weights @ self.slopes.T @ self.slopes
        for rows, columns, block in self.blocks or ():
            total[:, rows] += weights[:, columns] @ block.T
        return self.data.whiten(total)

    def solve(self, targets: Array, shares: Array, variance: Array, tolerance: float) -> tuple[Array, bool]:
        """The weights inv(S) target for each row, and whether they were reached.

        Args:
            targets: whitened innovations.
            shares: the factor on each whitened observation, from a robust error model.
            variance: about the diagonal of the forecast's part, to precondition with.
            tolerance: the length of a residual that may be left. It bounds the error in posterior standard deviations.
        """

        def product(rows: Array) -> Array:
            return rows + shares * self.forecast(shares * rows)

        solved, reached = _conjugate_gradients(product, shares * targets, 1 + shares**2 * variance, tolerance)
        return shares * solved, reached


def _conjugate_gradients(
    product: Callable[[Array], Array], targets: Array, diagonal: Array, tolerance: float
) -> tuple[Array, bool]:
    """Preconditioned, for each row at once."""
    solved, residuals = np.zeros_like(targets), targets.copy()
    directions, sizes = np.zeros_like(targets), np.ones(len(targets))
    for _ in range(ITERATIONS):
        rows = np.flatnonzero(np.linalg.norm(residuals, axis=1) > tolerance)
        if rows.size == 0:
            return solved, True
        eased = residuals[rows] / diagonal
        size = np.einsum("ij,ij->i", eased, residuals[rows])
        directions[rows] = eased + (size / sizes[rows])[:, None] * directions[rows]
        images, sizes[rows] = product(directions[rows]), size
        lengths = (size / np.einsum("ij,ij->i", directions[rows], images))[:, None]
        solved[rows] += lengths * directions[rows]
        residuals[rows] -= lengths * images
    return solved, False


class Weights(NamedTuple):
    """inv(S) times innovations: the mean's, and those of the members' offsets."""

    mean: Array
    offsets: Array
    folds: list[tuple[Array, Array]]
    """Groups of members, each with those whose gain it takes."""


def split(size: int, count: int) -> list[tuple[Array, Array]]:
    """So many groups of members, each with the others. One group, or too few members, keep their own gain."""
    everyone = np.arange(size)
    if not 1 < count < size:
        return [(everyone, everyone)]
    return [(group, np.delete(everyone, group)) for group in np.array_split(everyone, count)]


def anomalies(rows: Array) -> Array:
    """Members less their mean, over sqrt(N - 1)."""
    return (rows - rows.mean(axis=0)) / np.sqrt(len(rows) - 1)


def increments(
    members: Array, outputs: Array, weights: Weights, kernel: Kernel | None, positions: Array
) -> tuple[Array, float]:
    """(C o (X'Y)) w for each member, and the share of the squared correlations in it that is not sampling noise.

    N members show a squared correlation of 1 / (N - 1) where there is none.
    """
    X, Y = anomalies(members), anomalies(outputs)
    parts = [(group, anomalies(members[rest]), anomalies(outputs[rest])) for group, rest in weights.folds]
    if kernel is None:
        offsets = np.vstack([weights.offsets[group] @ seen.T @ states for group, states, seen in parts])
        return weights.mean @ Y.T @ X + offsets - offsets.mean(axis=0), 1.0
    variances = [np.sum(rows**2, axis=0) for rows in (X, Y)]
    inverses = [np.divide(1, variance, out=np.zeros_like(variance), where=variance > 0) for variance in variances]
    mean, offsets, squares, pairs = np.zeros(members.shape[1]), np.zeros_like(members), 0.0, 0.0
    for cells, near, taper in Tiles(kernel, kernel.points, positions):
        cross = taper * (X[:, cells].T @ Y[:, near])
        mean[cells] = cross @ weights.mean[near]
        squares += inverses[0][cells] @ cross**2 @ inverses[1][near]
        pairs += (inverses[0][cells] > 0) @ taper**2 @ (inverses[1][near] > 0)
        for group, states, seen in parts:
            cross = cross if len(parts) == 1 else taper * (states[:, cells].T @ seen[:, near])
            offsets[np.ix_(group, cells)] = weights.offsets[np.ix_(group, near)] @ cross.T
    clarity = max(1 - pairs / (len(members) - 1) / squares, 0.0) if squares > 0 else 0.0
    return mean + offsets - offsets.mean(axis=0), clarity
