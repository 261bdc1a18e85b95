"""Errors that are Gaussian but for some gross ones.

With t the misfit at which the core ends, an observation's term and its share of its stated precision are

    d^2 / 2                   and 1            for |d| <= t,
    t^2 - t^4 / (2 d^2)       and (t / d)^4    beyond.

So clean data get all but the Gaussian answer, and the term levels off as that of a Gaussian mixed with a flat
distribution does. Outliers are a minority: where the typical misfit is itself too large, t grows with it.
"""

import numpy as np

from ..core.runs import Array
from .errors import ErrorModel

CORE = 2.5
"""In errors. 99% of Gaussian ones lie within it, and a mean of them keeps over 99% of its efficiency."""
MEDIAN_SIZE = 0.6745
"""The median of |d| for a unit Gaussian."""
TRUSTED = 4
"""The stated errors count as this many well-fitted observations, so that a few wild ones cannot set the scale."""
LEAST_WEIGHT = 1e-100
"""Keeps a weight from underflowing, so that it can be divided by."""
OUTLIER = 0.25
"""An observation with less than this share of its precision, which is 3.5 errors off, is reported as an outlier."""


def typical_size(misfit: Array) -> float:
    """The standard deviation of the bulk of the misfits, or 1 if that is more."""
    sizes = np.concatenate([np.abs(misfit), np.zeros(TRUSTED)])
    return max(float(np.median(sizes)) / MEDIAN_SIZE, 1.0)


class RobustErrors(ErrorModel):
    """A Gaussian core with tails that level off."""

    def cost(self, misfit: Array) -> float:
        edge, sizes = CORE * typical_size(misfit), np.abs(misfit)
        with np.errstate(over="ignore", invalid="ignore"):
            core, tails = np.minimum(sizes, edge) ** 2, 1 - (edge / np.maximum(sizes, edge)) ** 2
            return 0.5 * float(core.sum() + edge * edge * tails.sum())

    def weights(self, misfit: Array) -> Array:
        return weights_beyond(CORE * typical_size(misfit), misfit)


def weights_beyond(edge: float, misfit: Array) -> Array:
    """The weights for a core that ends at `edge`."""
    return np.maximum((edge / np.maximum(np.abs(misfit), edge)) ** 2, LEAST_WEIGHT)
