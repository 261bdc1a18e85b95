"""The Gaussian posterior of the problem as linearised at the analysis. It costs no model runs."""

import math
from typing import NamedTuple

import numpy as np

from ..background.prior import Prior
from ..background.roots import EnsembleRoot
from ..core.runs import Array
from ..linearise.jacobians import Explicit, Linearisation, MatrixFree


class Posterior(NamedTuple):
    """Members less the analysis, the standard deviation, and the degrees of freedom for signal."""

    anomalies: Array
    spread: Array
    signal: float


def sample_spread(anomalies: Array) -> Array:
    """The standard deviation of centred members."""
    variance = np.einsum("ij,ij->j", anomalies, anomalies)
    variance /= len(anomalies) - 1
    return np.sqrt(variance, out=variance)


def posterior(
    prior: Prior, linear: Linearisation | None, size: int, rng: np.random.Generator, precision: float = 1.0
) -> Posterior:
    """The posterior for a known covariance. Without a linearisation it is the prior."""
    root, controls = prior.root, prior.controls(size, rng)
    if linear is None:
        return Posterior(root.apply(controls), root.std.copy(), 0.0)
    if isinstance(linear, MatrixFree):
        width = linear.data.values.size
        if min(width, root.rank) > 30 * size or width * root.rank > 2**27:
            return _randomised(linear, controls, rng)
        linear = linear.explicit()
    assert isinstance(linear, Explicit)
    return _spectral(prior, linear, controls / math.sqrt(precision), precision)


def _spectral(prior: Prior, linear: Explicit, controls: Array, precision: float) -> Posterior:
    """Shrink prior members by the symmetric root of (I + A'A)^-1."""
    root = prior.root
    values, vectors = linear.spectrum
    values = values / precision
    signal = values / (1 + values)
    shrink = 1 - 1 / np.sqrt(1 + values)

    def transform(z: Array) -> Array:
        return z - linear.expand((linear.project(z) @ vectors.T * shrink) @ vectors)

    anomalies = root.apply(transform(controls))
    if len(controls) > root.rank or (isinstance(root, EnsembleRoot) and len(controls) == root.rank):
        spread = sample_spread(anomalies)  # these members have the exact covariance
    elif root.rank <= 1000 and values.max() > 1e8:  # the subtraction below would leave only rounding
        spread = np.sqrt(root.variance_of(transform(np.eye(root.rank))))
    else:
        variance = root.std**2
        for rows in np.array_split(vectors * np.sqrt(signal)[:, None], math.ceil(len(values) * root.rank / 2**24)):
            variance -= root.variance_of(linear.expand(rows))
        spread = np.sqrt(np.maximum(variance, 0))
    return Posterior(anomalies, spread, float(signal.sum()))


def _randomised(linear: MatrixFree, controls: Array, rng: np.random.Generator) -> Posterior:
    """Each member minimises a copy of the linearised problem with perturbed background and data."""
    noise = rng.standard_normal((len(controls), linear.data.values.size))
    members = np.stack([linear.step(-z, e, 1.0) for z, e in zip(controls, noise)])
    members -= members.mean(axis=0)
    images = linear.apply(members)
    anomalies = linear.root.apply(members)
    # The ratio to the same members' prior spread has less sampling error than the spread itself.
    before = sample_spread(linear.root.apply(controls))
    ratio = np.divide(sample_spread(anomalies), before, out=np.zeros_like(before), where=before > 0)
    return Posterior(anomalies, np.minimum(ratio, 1) * linear.root.std, float((images**2).sum() / (len(images) - 1)))
