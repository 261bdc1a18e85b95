"""Choose the half-width of localisation from the innovations, never from the truth."""

import math

import numpy as np
import scipy.linalg
from scipy.spatial.distance import cdist

from ..core.runs import Array
from ..observations.data import Data
from .kernels import gaspari_cohn, neighbourhoods


def _patches(positions: Array) -> list[Array]:
    """Many observations are judged in parts: compact ones for short widths, and a thinned whole for long ones."""
    whole = np.arange(len(positions))
    if whole.size <= 1000:
        return [whole]
    groups = neighbourhoods(positions, 800)
    return [*groups[:: math.ceil(len(groups) / 3)], whole[:: math.ceil(whole.size / 800)]]


class WidthScores:
    """Candidate half-widths, from the observations' spacing to twice their extent. The last is infinite."""

    def __init__(self, positions: Array) -> None:
        gaps = [cdist(positions[patch], positions[patch]) for patch in _patches(positions)]
        widest = max(gap.max() for gap in gaps)
        self.widths = np.array([math.inf])
        if widest > 0:
            nearest = min(np.median(np.where(gap > 0, gap, widest).min(axis=1)) for gap in gaps)
            count = min(math.ceil(math.log(2 * widest / nearest, 1.4)) + 1, 24)
            self.widths = np.append(np.geomspace(nearest, 2 * widest, count), math.inf)

    def __call__(self, positions: Array, data: Data, outputs: Array, inflation: float = 1.0) -> Array:
        """The negative log likelihood of the innovations under each width, from the members' predictions."""
        mean = outputs.mean(axis=0)
        misfit, scale = (mean - data.values) / data.std, inflation / math.sqrt(len(outputs) - 1) / data.std
        scores = np.zeros(self.widths.size)
        for patch in _patches(positions):
            images = (outputs[:, patch] - mean[patch]) * scale[patch]
            gap, gram, error = cdist(positions[patch], positions[patch]), images.T @ images, data.correlation(patch)
            for k, width in enumerate(self.widths):
                matrix = gaspari_cohn(gap / width) * gram + error
                matrix.flat[:: len(matrix) + 1] *= 1 + 1e-12
                factor = np.linalg.cholesky(matrix)
                white = scipy.linalg.solve_triangular(factor, misfit[patch], lower=True)
                scores[k] += white @ white / 2 + np.log(factor.diagonal()).sum()
        return scores

    def best(self, scores: Array) -> float | None:
        """The likeliest width. Localising must earn its place, since a few observations cannot tell widths apart."""
        return float(f"{self.widths[scores.argmin()]:.3g}") if scores.min() < scores[-1] - 2 else None
