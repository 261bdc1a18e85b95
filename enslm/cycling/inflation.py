"""Adaptive inflation, on two time scales.

Within a window, the background term allows for a sample covariance being too small, as in the
finite-size EnKF of Bocquet (2011): it is a Student's t, which yields to a large increment. Between
windows, a factor follows the likelihood of the innovations, whose slope is |z|^2 less its
expectation, the degrees of freedom for signal.
"""

import math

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


class FiniteSizeTerm(BackgroundTerm):
    """(nu / 2) log(1 + |z|^2 / nu). Its quadratic is the one that touches it from above."""

    def __init__(self, nu: float) -> None:
        self.nu = nu

    def precision(self, z: Array, jacobian: Jacobian) -> float:
        return self.nu / (self.nu + jacobian.dot(z, z))

    def costs(self, controls: list[Array], jacobian: Jacobian, j: int) -> list[float]:
        return [0.5 * self.nu * math.log1p(jacobian.dot(z, z) / self.nu) for z in controls]


def adapt(factor: float, figures: Figures, cycles: int) -> float:
    """The next factor on the anomalies, from the figures of the latest of so many analyses."""
    weight = 1.0 if figures.freedom == math.inf else UNSEEN_LOCALISED if figures.localization else UNSEEN
    surprise = (weight * figures.length - figures.signal) / max(figures.signal, 1.0)
    rate = max(LAST_RATE, FIRST_RATE / (1 + cycles / SETTLING))
    factor *= math.exp(0.5 * rate * min(surprise, MOST_SURPRISE))
    finite_size_inflation = math.sqrt(1 + figures.signal / figures.freedom)
    least = min(max(MARGIN / finite_size_inflation, LEAST), 1.0)
    return min(max(factor, least), MOST)
