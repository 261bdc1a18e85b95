"""Adaptive inflation, on two time scales.

Within a window, the background term allows for a sample covariance being too small, as in the
finite-size EnKF of Bocquet (2011): it is a Student's t, which yields to a large increment. Between
windows, a factor follows the likelihood of the innovations, whose slope is |z|^2 less its
expectation, the degrees of freedom for signal.
"""

import math

import numpy as np

from ..core.runs import Array
from ..inversion.terms import BackgroundTerm
from ..linearise.jacobians import Jacobian
from .figures import Figures

UNSEEN, UNSEEN_LOCALISED = 1.05, 1.15
"""Error outside the members' span never shows in the loop's |z|^2, which is weighed up by these. Found by trial."""
FIRST_RATE, LAST_RATE, SETTLING = 0.2, 0.01, 3
"""The rate of learning halves in the first SETTLING cycles, and ends with a memory of a hundred."""
MOST_SURPRISE = 5.0
"""Keeps one bad window from raising the factor much."""
LEAST, MOST = 0.93, 3.0
"""The limits of the factor. It may take back some of the finite-size term's inflation, but not all."""
MARGIN = 1.01
"""The inflation that is left where the factor takes back all that it may."""
INFORMED = 0.5
"""A cell whose spread the analysis lowers by this share of the observations' own fall gets the whole inflation."""


class FiniteSizeTerm(BackgroundTerm):
    """(nu / 2) log(1 + |z|^2 / nu). Its quadratic is the one that touches it from above."""

    def __init__(self, nu: float) -> None:
        self.nu = nu

    def precision(self, z: Array, jacobian: Jacobian) -> float:
        return self.nu / (self.nu + jacobian.dot(z, z))

    def costs(self, controls: list[Array], jacobian: Jacobian, j: int) -> list[float]:
        return [0.5 * self.nu * math.log1p(jacobian.dot(z, z) / self.nu) for z in controls]


def shares_of_inflation(before: Array, after: Array, seen: float, signal: float, added: float) -> Array:
    """For each cell, as rows: the logarithm of the fall in its spread, its share of the inflation, and `added`.

    Inflation makes up for what an analysis takes away in error, so a cell that the observations hardly reach gets
    hardly any.

    Args:
        before: the members before the analysis.
        after: and after it.
        seen: the sum of the whitened observations' variances before it.
        signal: and after it.
        added: the logarithm of the inflation that the finite-size term has applied to every cell.
    """
    variances = [np.var(members, axis=0) + 1e-300 for members in (before, after)]
    fall = np.maximum(0.5 * np.log(variances[0] / variances[1]) + added, 0)
    typical = max(0.5 * math.log(max(seen, 1e-300) / max(signal, 1e-300)) + added, 1e-9)
    return np.array([fall, np.minimum(fall / (INFORMED * typical), 1), np.full(fall.size, added)])


def factors(inflation: float, shares: Array) -> Array:
    """On each cell's anomalies. Short of the whole share, a cell is at most relaxed to its prior spread."""
    fall, share, added = shares
    growth = share * (math.log(inflation) + added)
    return np.exp(np.where(share < 1, np.minimum(growth, fall), growth) - added)


def widened(members: Array, factor: Array | float) -> Array:
    """Members, as (..., member, cell), with their offsets from their mean scaled."""
    mean = members.mean(axis=-2, keepdims=True)
    return mean + factor * (members - mean)


def adapt(factor: float, figures: Figures, cycles: int) -> float:
    """The next factor on the anomalies, from the figures of the latest of so many analyses."""
    weight = 1.0 if figures.freedom == math.inf else UNSEEN_LOCALISED if figures.localization else UNSEEN
    surprise = (weight * figures.length - figures.signal) / max(figures.signal, 1.0)
    rate = max(LAST_RATE, FIRST_RATE / (1 + cycles / SETTLING))
    factor *= math.exp(0.5 * rate * min(surprise, MOST_SURPRISE))
    finite_size_inflation = math.sqrt(1 + figures.signal / figures.freedom)
    least = min(max(MARGIN / finite_size_inflation, LEAST), 1.0)
    return min(max(factor, least), MOST)
