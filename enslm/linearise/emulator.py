"""A Gaussian-process regression of the whitened misfits on the controls, over all the runs so far.

Every output has the same kernel, up to a factor of its own:

    k(z, z') = z' D z' + sum_l a_l Matern(|z - z'| / l) + noise.

D has a variance for each group of controls, since a few groups often matter far more than the rest.
The Matérn terms let runs far from the estimate inform it without bending its slopes. The noise is
what no smooth function explains, and may be larger in each older batch. All these variances
maximise the marginal likelihood, by the fixed-point rule of MacKay (1992):

    theta <- theta (alpha' K_theta alpha) / trace(inv(K) K_theta),    alpha = inv(K) f.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..core.runs import Array

LENGTHS = (3.0, 0.7)
"""Of the Matérn terms, in radii of the prior. The first is nearly a quadratic. A shorter one would chase jumps."""
FINE_LENGTH = 2.0
"""Of one more term that may be asked for, in radii of the posterior. It resolves roughness at that scale."""
FIRST_CURVED, FIRST_NOISE = 0.3, 0.01
"""Where the variances start, beside linear ones of one."""
ROUNDS = 8
"""Of the fixed-point rule, from the last fit's variances. A first fit takes twice as many."""
REVIVED, LEAST_SLOPE = 1e-3, 1e-6
"""The rule multiplies, so a variance that has died is revived before each fit, and no group's falls to nothing."""
JITTER = 1e-11
"""The least noise, as a share of the kernel's diagonal, that keeps its Cholesky factor sound."""


class Features(NamedTuple):
    """What is expected of the controls before any run."""

    scale: Array
    """The size of each control's slope, with a length of one in each group."""
    group: Array
    """The number of each control's group."""


class Variances(NamedTuple):
    """The kernel's factors."""

    linear: Array
    """For each group of controls."""
    curved: Array
    """For each Matérn term."""
    noise: Array
    """For each batch, from the newest back: what it and all older ones add."""


def _matern(squared: Array) -> tuple[Array, Array]:
    """The Matérn 5/2 correlation at squared distances, and its derivative with respect to half of them."""
    t = np.sqrt(5 * squared)
    decay = np.exp(-t)
    return (1 + t + t * t / 3) * decay, -5 / 3 * (1 + t) * decay


def _stretched(points: Array, metric: Array) -> Array:
    """Rows times a symmetric matrix, or times a vector that stands for its diagonal."""
    return points @ metric if metric.ndim == 2 else points * metric


class Emulator:
    """The regression of `misfits` (K, m) on `controls` (K, k).

    Args:
        controls: a row for each run.
        misfits: likewise.
        ages: of each run's batch, with 0 for the newest.
        features: what is expected of the controls.
        last: the variances of the fit before, to start from.
        fine: the symmetric root of the posterior's precision, for a Matérn term at that scale.
    """

    def __init__(
        self,
        controls: Array,
        misfits: Array,
        ages: Array,
        features: Features,
        last: Variances | None = None,
        fine: Array | None = None,
    ) -> None:
        self.controls, self.features = controls, features
        variances = _starting_variances(last, features.group.max() + 1, ages.max() + 1, fine is not None)
        # A control that has a small slope may still have a large curvature, so the metric favours none much.
        relevance = (variances.linear / variances.linear.max() + REVIVED) ** 0.25
        metric = features.scale * relevance[features.group]
        self.metrics = [metric / (length * np.linalg.norm(metric)) for length in LENGTHS]
        self.metrics += [] if fine is None else [fine / (FINE_LENGTH * math.sqrt(len(fine)))]

        curves = np.array([self._curve(controls, metric)[0] for metric in self.metrics])
        older = (ages >= np.arange(ages.max() + 1)[:, None]).astype(float)
        offsets = misfits - misfits[-1]
        for _ in range(2 * ROUNDS if last is None else ROUNDS):
            precision, _ = self._precision(variances, curves, older)
            variances = self._improved(variances, curves, older, precision, offsets)
        precision, kernel = self._precision(variances, curves, older)
        alpha = precision @ offsets
        # Without noise the kernel is nearly singular. One step of refinement wins back the digits that this costs.
        left = offsets - kernel @ alpha
        alpha += precision @ (left - left.mean(axis=0))

        self.variances = variances
        self.alpha = alpha
        """(K, m). Every value and slope of the emulator is a combination of these rows."""
        self.constant = misfits[-1] + (offsets - kernel @ alpha).mean(axis=0)
        self.left_out = self.alpha / precision.diagonal()[:, None]
        """Each run's misfit less what the others predict for it (Rasmussen and Williams 2006, section 5.4.2)."""

    def _slope_variances(self, variances: Variances) -> Array:
        return variances.linear[self.features.group] * self.features.scale**2

    def _curve(self, points: Array, metric: Array) -> tuple[Array, Array]:
        """`_matern` from each point to each run."""
        origin = self.controls[-1]  # near the points, so that short distances keep their digits
        these, runs = _stretched(points - origin, metric), _stretched(self.controls - origin, metric)
        squared = np.sum(these**2, axis=1)[:, None] + np.sum(runs**2, axis=1) - 2 * these @ runs.T
        return _matern(np.maximum(squared, 0))

    def _precision(self, variances: Variances, curves: Array, older: Array) -> tuple[Array, Array]:
        """inv(K) with an unknown constant projected out, and K."""
        scaled = self.controls * np.sqrt(self._slope_variances(variances))
        kernel = scaled @ scaled.T + np.tensordot(variances.curved, curves, 1)
        kernel.flat[:: len(kernel) + 1] += variances.noise @ older + JITTER * kernel.diagonal().mean()
        inverse = scipy.linalg.cho_solve(scipy.linalg.cho_factor(kernel), np.eye(len(kernel)))
        sums = inverse.sum(axis=0)
        return inverse - np.outer(sums, sums) / sums.sum(), kernel

    def _improved(self, old: Variances, curves: Array, older: Array, precision: Array, offsets: Array) -> Variances:
        """One round of the fixed-point rule, with each output's own factor at its likeliest value."""
        alpha = precision @ offsets
        factors = np.einsum("ij,ij->j", alpha, offsets) / (len(alpha) - 1)
        if not (factors > 0).any():
            return old
        alpha = alpha[:, factors > 0] / np.sqrt(factors[factors > 0])
        seen = alpha @ alpha.T / alpha.shape[1]

        def traces(matrix: Array) -> list[Array]:
            by_control = np.einsum("ij,ij->j", self.controls, matrix @ self.controls) * self.features.scale**2
            return [
                np.bincount(self.features.group, by_control),
                np.tensordot(curves, matrix),
                older @ matrix.diagonal(),
            ]

        ratios = [np.clip(a / np.maximum(b, 1e-300), 0.1, 10) for a, b in zip(traces(seen), traces(precision))]
        linear, curved, noise = (variance * ratio for variance, ratio in zip(old, ratios))
        unit = linear.mean()
        return Variances(np.maximum(linear / unit, LEAST_SLOPE), curved / unit, noise / unit)

    def weights(self, points: Array) -> Array:
        """The rows w for which the emulator is `constant` + w `alpha` at each point."""
        weights = (points * self._slope_variances(self.variances)) @ self.controls.T
        for variance, metric in zip(self.variances.curved, self.metrics):
            weights += variance * self._curve(points, metric)[0]
        return weights

    def slope_weights(self, points: Array) -> Array:
        """The (k, K) matrix that turns `alpha` into the mean slope over the points."""
        weights = self.controls * self._slope_variances(self.variances)
        for variance, metric in zip(self.variances.curved, self.metrics):
            pulls = variance * self._curve(points, metric)[1]
            offsets = (pulls.T @ points - pulls.sum(axis=0)[:, None] * self.controls) / len(points)
            weights += _stretched(_stretched(offsets, metric), metric)
        return weights.T

    def mean_over(self, points: Array) -> Array:
        """The mean misfit over rows of controls."""
        return self.constant + self.weights(points).mean(axis=0) @ self.alpha

    def __call__(self, points: Array) -> Array:
        """The misfits at rows of controls."""
        return self.constant + self.weights(points) @ self.alpha


def _starting_variances(last: Variances | None, groups: int, batches: int, fine: bool) -> Variances:
    if last is None:
        linear, curved, noise = np.ones(groups), np.full(len(LENGTHS), FIRST_CURVED), np.full(batches, FIRST_NOISE)
    else:
        # New batches take half of the noise that the newest had, and that one keeps the rest.
        halves = np.full(max(batches - last.noise.size, 0) + 1, last.noise[0] / 2)
        noise = np.maximum(np.concatenate([halves, last.noise[1:]])[:batches], REVIVED * halves[0])
        linear, curved = last.linear, np.maximum(last.curved[: len(LENGTHS)], REVIVED)
    if fine:
        curved = np.append(curved, max([noise[0], *(() if last is None else last.curved[len(LENGTHS) :])]))
    return Variances(linear, curved, noise)
