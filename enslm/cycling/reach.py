"""The half-width of localisation in cycling, from the members' own correlations.

One window's innovations say little about a width, and a filter whose width is too long is lost before they say more.
The members say much. For N of them, a sample correlation r of a true c has E[r^2] = c^2 + (1 - c^2) / (N - 1), near
enough. So the squared error of a taper t is known but for a constant, as the sum over pairs of cells of
t^2 r^2 - 2 t c^2, after Ménétrier, Montmerle, Michel and Berre (2015).
"""

import math

import numpy as np
from scipy.spatial.distance import cdist

from ..core.runs import Array
from ..localisation.kernels import Shape

ANCHORS, AT_ONCE = 48, 2**21
"""The cells whose correlations with all the others are taken, and the most correlations held at once."""
BINS, SPAN = 96, 10**4
"""Distances are counted in bins of equal ratio, down to this many times less than the domain."""
STRONG, WEAK = 0.9, 1.7
"""A filter's best width over the covariance's, with strong observations and with weak ones. With weak ones the
sampling error does less harm than the taper does to balances. Found by trial."""
HELD = 1.15
"""A width is kept until the best one is this factor away."""


class Reach:
    """For cells at `points`, which are compared only within one of their `layers`."""

    def __init__(self, points: Array, layers: Array, shape: Shape) -> None:
        self.cells = np.flatnonzero(np.isfinite(points[:, 0]))
        self.points, self.layers = points[self.cells], layers[self.cells]
        self.extent = float(np.linalg.norm(np.ptp(self.points, axis=0))) or 1.0
        self.distances = self.extent * float(SPAN) ** np.linspace(-1, 0, BINS)
        self.widths = np.append(self.distances[::2], 2 * self.extent * np.array([0.7, 1, math.inf]))
        self.tapers = shape(self.distances / self.widths[:, None])

    def errors(self, members: Array, rng: np.random.Generator) -> Array:
        """The squared error of each width, less a constant."""
        offsets = members[:, self.cells] - members[:, self.cells].mean(axis=0)
        lengths = np.linalg.norm(offsets, axis=0)
        varies, freedom = np.flatnonzero(lengths > 0), max(len(members) - 1, 2)
        offsets[:, varies] /= lengths[varies]
        anchors, (pairs, squares) = rng.permutation(varies)[:ANCHORS], np.zeros((2, BINS))
        for part in np.array_split(varies, 1 + ANCHORS * varies.size // AT_ONCE):
            alike = self.layers[anchors, None] == self.layers[part]
            shares = np.maximum(cdist(self.points[anchors], self.points[part])[alike] / self.extent, 1 / SPAN)
            bins = np.rint((BINS - 1) * (1 + np.log(shares) / math.log(SPAN))).astype(int).clip(0, BINS - 1)
            pairs += np.bincount(bins, minlength=BINS)
            squares += np.bincount(bins, (offsets[:, anchors].T @ offsets[:, part])[alike] ** 2, BINS)
        signal = (freedom * squares - pairs) / (freedom - 1)
        return self.tapers**2 @ squares - 2 * self.tapers @ signal

    def best(self, errors: Array, seen: float, last: float | None) -> float:
        """To three digits, or infinite. `seen` is the members' mean variance over that of the observations' errors."""
        width = (STRONG + (WEAK - STRONG) / (1 + 2 * seen)) * float(self.widths[errors.argmin()])
        return last if last is not None and last / HELD <= width <= last * HELD else float(f"{width:.3g}")
