"""Linearise across the posterior, and not at a point (García-Fernández, Svensson, Morelande and Särkkä 2015).

For z drawn from the current posterior N(m, C), the misfits are f0 + A (z - m) + e. A is the mean
slope, and e has a covariance W: curvature, jumps, noise, and the regression's own error. With I + W
for the observation error, the linear problem gives the next m and C. At first W is large, which
tempers the steps. It then falls to the model's roughness. The averages are taken on an `Emulator`.
"""

import math
from typing import NamedTuple

import numpy as np

from ..core.quadratic import half_square, thin_svd
from ..core.runs import Array
from .emulator import Emulator
from .widening import Residuals, Widening

SHRINKAGE, CURVATURE_SHRINKAGE = 0.2, 0.02
"""A few dozen runs do not show every direction of their residuals. The emulator's many points nearly do."""
WIDER_SHARES = (0.003, 0.03, 0.3, 1.0)
"""The shares of all the runs' residuals that may be added to W where the data are not fitted."""
UNLIKELY, EVIDENCE = 3.0, 6.0
"""The standard deviations by which chi-squared must be high for that, and the gain in deviance that it must bring."""
HALVINGS, KEPT = 6, 0.3
"""A move is halved up to so many times, until it gains this share of its promise."""


class Belief(NamedTuple):
    """N(mean, C) in the controls, with inv(C) = I + V diag(sigma^2) V' for the columns V of `vectors`."""

    mean: Array
    vectors: Array
    sigma: Array

    @classmethod
    def as_wide_as_the_prior(cls, mean: Array) -> "Belief":
        """Unit variance around a control."""
        return cls(mean, np.zeros((mean.size, 0)), np.zeros(0))

    @property
    def signal(self) -> float:
        """The degrees of freedom for signal."""
        return float(np.sum(self.sigma**2 / (1 + self.sigma**2)))

    @property
    def information(self) -> float:
        """The logarithm of the factor by which the prior's volume has shrunk."""
        return 0.5 * float(np.sum(np.log1p(self.sigma**2)))

    def shaped(self, normals: Array) -> Array:
        """Rows of unit Gaussians, given the covariance C by its symmetric root."""
        shrink = 1 - 1 / np.sqrt(1 + self.sigma**2)
        return normals - (normals @ self.vectors * shrink) @ self.vectors.T

    def precision_root(self) -> Array:
        """The symmetric root of inv(C), as a matrix."""
        return np.eye(self.mean.size) + (self.vectors * (np.sqrt(1 + self.sigma**2) - 1)) @ self.vectors.T

    def distances(self, controls: Array) -> Array:
        """The squared Mahalanobis distance of each row, along the directions that the data see."""
        return ((controls - self.mean) @ self.vectors) ** 2 @ (1 + self.sigma**2)


class Regression(NamedTuple):
    """The linear problem in widened misfits, and its posterior.

    The misfits that the controls can change lie along the rows of `basis`, and `images` (k, r) and
    `at_zero` (r) are the slopes and the misfit at z = 0 along those. `rest` is the length of the remainder.
    """

    widening: Widening
    basis: Array
    images: Array
    at_zero: Array
    rest: float
    belief: Belief
    chi_squared: float
    """Twice the cost at the posterior's mean."""
    excess: float = 1.0
    """The factor by which the misfit is too large even for the widened errors. The belief is that much wider."""

    @property
    def deviance(self) -> float:
        """Minus twice the log likelihood of the data under this linear problem."""
        return self.chi_squared + self.widening.log_determinant + 2 * self.belief.information

    def misfit(self, z: Array) -> Array:
        """The widened misfit along the basis."""
        return self.at_zero + z @ self.images

    def centred_at(self, mean: Array) -> "Regression":
        """With a mean that lies short of the linear problem's minimum."""
        chi_squared = float(mean @ mean + np.sum(self.misfit(mean) ** 2) + self.rest**2)
        return self._replace(belief=self.belief._replace(mean=mean), chi_squared=chi_squared)


def likely_limit(count: int) -> float:
    """The chi-squared of so many observations that chance seldom exceeds."""
    return count + UNLIKELY * math.sqrt(2 * count)


def solved(emulator: Emulator, slope_weights: Array, at_zero: Array, widening: Widening) -> Regression:
    """The posterior of the misfits `at_zero` + z `slope_weights` alpha, with widened errors."""
    basis, triangle = np.linalg.qr(widening(emulator.alpha).T)
    images, whole = slope_weights @ triangle.T, widening(at_zero)
    along = whole @ basis
    rest = float(np.linalg.norm(whole - basis @ along))
    vectors, sigma, left = thin_svd(images)
    mean = -vectors @ (sigma / (1 + sigma**2) * (left @ along))
    chi_squared = float(mean @ mean + np.sum((along + mean @ images) ** 2) + rest**2)
    return Regression(widening, basis.T, images, along, rest, Belief(mean, vectors, sigma), chi_squared)


class Slopes(NamedTuple):
    """The linear part of the emulator across a belief, and what is left of it and of the nearest runs."""

    weights: Array
    at_zero: Array
    curvature: Residuals
    roughness: Residuals


def slopes_across(emulator: Emulator, belief: Belief, normals: Array, near: Array) -> Slopes:
    """Average over the points that the centred unit Gaussians `normals` give. `near` picks the runs."""
    offsets = belief.shaped(normals)
    values = emulator.weights(belief.mean + offsets)
    centre, weights = values.mean(axis=0), emulator.slope_weights(belief.mean + offsets)
    curvature = (values - centre - offsets @ weights) @ emulator.alpha
    at_zero = emulator.constant + (centre - belief.mean @ weights) @ emulator.alpha
    roughness = Residuals(emulator.left_out[near], SHRINKAGE)
    return Slopes(weights, at_zero, Residuals(curvature, CURVATURE_SHRINKAGE), roughness)


def regression(emulator: Emulator, slopes: Slopes) -> Regression:
    """The next posterior.

    A narrow posterior can sit between two jumps, where the model looks smooth and yet misses the data.
    Such a misfit is evidence of roughness further out, so W then takes a share of all the runs' residuals.
    A misfit that this cannot explain either is the model's own error. As in any regression, the mean then
    stays that of the stated errors, and the width follows the misfit.
    """

    def with_parts(*more: Residuals) -> Regression:
        return solved(emulator, slopes.weights, slopes.at_zero, Widening([slopes.curvature, slopes.roughness, *more]))

    count = slopes.at_zero.size
    narrow, limit = with_parts(), likely_limit(count)
    if narrow.chi_squared < limit:
        return narrow
    wider = (with_parts(Residuals(math.sqrt(share) * emulator.left_out, SHRINKAGE)) for share in WIDER_SHARES)
    # The rival explanation is that all the errors are too small by one factor.
    rival = narrow.deviance - narrow.chi_squared + count * (1 + math.log(narrow.chi_squared / count))
    for candidate in wider:
        if candidate.chi_squared < limit and candidate.deviance < min(narrow.deviance - EVIDENCE, rival):
            return candidate
    excess = math.sqrt(narrow.chi_squared / limit)
    return narrow._replace(belief=narrow.belief._replace(sigma=narrow.belief.sigma / excess), excess=excess)


def downhill(emulator: Emulator, before: Belief, after: Regression, normals: Array) -> Regression:
    """Shorten the move from one belief's mean to the next until the emulator confirms it.

    Gauss-Newton leaves out the curvature that a large misfit brings, and would swing from side to side.
    """
    offsets = before.shaped(normals)

    def cost(mean: Array) -> float:
        return half_square(mean) + half_square(after.widening(emulator.mean_over(mean + offsets)))

    start, move = cost(before.mean), after.belief.mean - before.mean
    promised = start - after.chi_squared / 2
    for share in 0.5 ** np.arange(HALVINGS):
        if start - cost(before.mean + share * move) >= KEPT * share * promised:
            break
    return after if share == 1 else after.centred_at(before.mean + share * move)
