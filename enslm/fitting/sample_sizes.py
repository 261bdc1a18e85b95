"""How many rows a subsampled fit takes. Apart from the paper's powers of mu, the constants were found by trial."""

from typing import NamedTuple

import numpy as np

from ..core.runs import Array
from .bounded import BoundedQuadratic

FIRST_ROWS, FIRST_ROWS_PER_PARAMETER = 1000, 50

PAPER_MU = 0.25
"""The first and least mu of the paper's rule, at which the samples have their first size."""
PAPER_MOST_RATIO = 1e6
"""Caps mu / PAPER_MU, well after the samples have become the whole set."""

GROWTH = 8
"""The factor by which the rule "variance" enlarges the sample."""
LAST_GROWTH = 32
"""Where the whole set is within this factor, the next sample is the whole set."""
DAMPED_RATIO = 20
"""A step is near its sampling error below this ratio of their squares. Right after the sample has grown,
the old sample's error alone makes that ratio about GROWTH."""
UNDAMPED_RATIO, STUCK_MU = 100, 100
"""Damping alone can make a step small, so the undamped one must be within this ratio too, until mu is this large."""
SOLVED = 1e-6
"""A sample has nothing more to give once the remaining step is this small, relative to the residual or the scale."""


class SampleSizes(NamedTuple):
    """The rows for the model, and for the two estimates."""

    model: int
    estimates: int

    @classmethod
    def first(cls, parameters: int, total: int) -> "SampleSizes":
        """Out of `total` rows."""
        size = min(max(FIRST_ROWS, FIRST_ROWS_PER_PARAMETER * parameters), total)
        return cls(size, size)

    def grown(self, total: int) -> "SampleSizes":
        """The next sizes of the rule "variance"."""
        size = GROWTH * self.model if LAST_GROWTH * self.model < total else total
        return SampleSizes(size, size)

    def for_mu(self, mu: float, first: "SampleSizes", total: int) -> "SampleSizes":
        """The sizes of the rule "paper", which never shrink.

        The theory asks for a gradient accurate to 1 / mu and estimates accurate to 1 / mu^2. The
        error of a mean falls as the root of its sample, so the sizes grow as mu^2 and mu^4.
        """
        ratio = min(max(mu / PAPER_MU, 1), PAPER_MOST_RATIO)
        model = max(int(first.model * ratio**2), self.model)
        estimates = max(int(first.estimates * ratio**4), self.estimates)
        return SampleSizes(min(model, total), min(estimates, total))


def is_exhausted(model: BoundedQuadratic, covariance: Array, mu: float) -> bool:
    """Whether the step nears its sampling error, given the `covariance` C of the scaled gradient.

    With H = J'J + gamma I, a step has the squared size g' inv(H) g, which is twice its predicted
    decrease. Sampling error alone would give tr(inv(H) C).
    """
    if not model.gradient_norm > 0:
        return True
    gamma = mu * model.gradient_norm
    _, sigma, vt = model.svd
    variances = np.sum((vt @ covariance) * vt, axis=1)  # along the singular vectors

    damped_size = 2 * model.decrease(model.minimiser(gamma), gamma)
    damped = damped_size < DAMPED_RATIO * (variances @ (1 / (sigma**2 + gamma)))
    undamped = mu > STUCK_MU or model.distance**2 < UNDAMPED_RATIO * variances @ (1 / sigma**2)
    solved = model.distance < SOLVED * model.residual_norm or np.abs(model.newton_step).max() < SOLVED
    return bool((damped and undamped) or solved)
