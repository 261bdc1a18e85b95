"""Adaptive inflation, on two time scales.

Within a window, the background term allows for a sample covariance being too small, as in the
finite-size EnKF of Bocquet (2011): it is a Student's t, which yields to a large increment. Between
windows, a factor follows the likelihood of the innovations, whose slope is |z|^2 less its
expectation, the degrees of freedom for signal.
"""

import math
from collections.abc import Mapping
from typing import Any

from ..core.runs import Array
from ..inversion.estimator import KnownTerm


class FiniteSizeTerm(KnownTerm):
    """(nu / 2) log(1 + |z|^2 / nu). Its model is the quadratic that touches it from above."""

    def __init__(self, nu: float) -> None:
        self.nu = nu

    def precision(self, z: Array, linear: Any) -> float:
        return self.nu / (self.nu + linear.dot(z, z))

    def costs(self, controls: list[Array], linear: Any, j: int) -> list[float]:
        return [0.5 * self.nu * math.log1p(linear.dot(z, z) / self.nu) for z in controls]


def adapt(factor: float, figures: Mapping[str, float], cycles: int) -> float:
    """The next factor on the anomalies, from the figures of an analysis.

    Error outside the members' span never shows in the increment's squared whitened `length`, so the
    loop's is weighed up, by amounts found by trial. For the same reason the factor may take back
    some of the finite-size term's inflation, but not all.
    """
    signal, nu = figures["signal"], figures.get("nu", math.inf)
    weight = 1.0 if nu == math.inf else 1.15 if figures["localization"] else 1.05
    surprise = (weight * figures["length"] - signal) / max(signal, 1.0)
    rate = max(0.01, 0.2 / (1 + cycles / 3))
    least = min(max(1.01 / math.sqrt(1 + signal / nu), 0.93), 1.0)
    return min(max(factor * math.exp(0.5 * rate * min(surprise, 5.0)), least), 3.0)
