"""Choose the half-width of localisation from the innovations, never from the truth.

Under a width whose taper is C, whitened innovations d are Gaussian with the covariance
S = C o (Y'Y) + R, for the members' predicted anomalies Y. The width's score is the negative log
likelihood, (d' inv(S) d + log det S) / 2.
"""

import math

import numpy as np
import scipy.linalg
from scipy.spatial.distance import cdist

from ..core.runs import Array
from ..observations.data import Data
from .kernels import Kernel, Shape, neighbourhoods

WHOLE, PATCH = 1000, 800
"""The most observations that are judged together, and the size of a part where there are more. The cost is cubic."""
RATIO, CANDIDATES = 1.4, 24
"""The step from one candidate width to the next, and the most candidates."""
EVIDENCE = 2.0
"""The log likelihood that a width must gain over none, since a few observations cannot tell widths apart."""


def _patches(positions: Array) -> list[Array]:
    """Many observations are judged in parts: three compact ones for short widths, and a thinned whole for long ones."""
    whole = np.arange(len(positions))
    if whole.size <= WHOLE:
        return [whole]
    groups = neighbourhoods(positions, PATCH)
    return [*groups[:: math.ceil(len(groups) / 3)], whole[:: math.ceil(whole.size / PATCH)]]


class WidthScores:
    """Candidate half-widths, from the observations' spacing to twice their extent. The last is infinite."""

    def __init__(self, positions: Array, shape: Shape) -> None:
        self.shape = shape
        gaps = [cdist(positions[patch], positions[patch]) for patch in _patches(positions)]
        extent = max(gap.max() for gap in gaps)
        self.widths = np.array([math.inf])
        if extent > 0:
            spacing = min(np.median(np.where(gap > 0, gap, extent).min(axis=1)) for gap in gaps)
            count = min(math.ceil(math.log(2 * extent / spacing, RATIO)) + 1, CANDIDATES)
            self.widths = np.append(np.geomspace(spacing, 2 * extent, count), math.inf)

    def __call__(self, positions: Array, data: Data, outputs: Array, inflation: float, others: Kernel) -> Array:
        """The score of each width, from the members' predictions. `others` is their taper along the other axes."""
        mean = outputs.mean(axis=0)
        innovations = (mean - data.values) / data.std
        scale = inflation / math.sqrt(len(outputs) - 1) / data.std
        scores = np.zeros(self.widths.size)
        for patch in _patches(positions):
            anomalies = (outputs[:, patch] - mean[patch]) * scale[patch]
            distances = cdist(positions[patch], positions[patch])
            signal, error = anomalies.T @ anomalies, data.correlation(patch)
            points = others.points[patch]
            signal *= others.across_layers(points, points)
            beside = others.spatial(points)
            aside = cdist(beside, beside) if beside.any() else None
            for k, width in enumerate(self.widths):
                apart = distances / width if aside is None else np.hypot(distances / width, aside)
                covariance = self.shape(apart) * signal + error
                covariance.flat[:: len(covariance) + 1] *= 1 + 1e-12  # positive definite despite rounding
                factor = np.linalg.cholesky(covariance)
                white = scipy.linalg.solve_triangular(factor, innovations[patch], lower=True)
                scores[k] += white @ white / 2 + np.log(factor.diagonal()).sum()
        return scores

    def best(self, scores: Array) -> float | None:
        """The likeliest width, to three digits, or None if localising has not earned its place."""
        return float(f"{self.widths[scores.argmin()]:.3g}") if scores.min() < scores[-1] - EVIDENCE else None
