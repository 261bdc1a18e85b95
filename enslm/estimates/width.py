"""Choose the half-width of localisation from the innovations, never from the truth."""

import math

import numpy as np
import scipy.linalg
from scipy.spatial.distance import cdist

from ..background.kernels import gaspari_cohn, neighbourhoods
from ..core.runs import Array
from .task import Task


def choose_width(task: Task, images: Array, misfit: Array) -> float | None:
    """The half-width under which the innovations are most likely. None if no localisation is likeliest.

    `images` are the whitened predictions of the scaled anomalies. Many observations are judged in patches.
    """
    positions, std = task.positions, task.data.std
    assert positions is not None
    images, misfit = task.data.colour(images) / std, task.data.colour(misfit) / std
    patches = [np.arange(len(positions))]
    if len(positions) > 1000:  # compact patches judge short widths, and a thinned whole judges long ones
        groups = neighbourhoods(positions, 800)
        patches = [*groups[:: math.ceil(len(groups) / 3)], patches[0][:: math.ceil(len(positions) / 800)]]
    gaps = [cdist(positions[patch], positions[patch]) for patch in patches]
    widest = max(gap.max() for gap in gaps)
    if not widest > 0:
        return None
    nearest = min(np.median(np.where(gap > 0, gap, widest).min(axis=1)) for gap in gaps)
    grams = [images[:, patch].T @ images[:, patch] for patch in patches]
    errors = [task.data.correlation(patch) for patch in patches]

    def surprise(width: float) -> float:
        total = 0.0
        for patch, gap, gram, error in zip(patches, gaps, grams, errors):
            matrix = gaspari_cohn(gap / width) * gram + error
            matrix.flat[:: len(matrix) + 1] *= 1 + 1e-12
            factor = np.linalg.cholesky(matrix)
            white = scipy.linalg.solve_triangular(factor, misfit[patch], lower=True)
            total += white @ white / 2 + np.log(factor.diagonal()).sum()
        return total

    count = math.ceil(math.log(2 * widest / nearest) / math.log(1.4))
    widths = np.geomspace(nearest, 2 * widest, min(count + 1, 24))
    scores = [surprise(width) for width in widths]
    # Localising must earn its place: a handful of observations cannot tell widths apart.
    return float(f"{widths[np.argmin(scores)]:.3g}") if min(scores) < surprise(math.inf) - 2 else None
