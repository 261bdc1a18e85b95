"""Members with a given covariance, turned at random."""

import math

import numpy as np

from ..core.runs import Array


def members_from(modes: Array, size: int, rng: np.random.Generator) -> Array:
    """Centred anomalies whose sample covariance is that of the leading `size` - 1 modes."""
    mix = rng.standard_normal((size, min(size - 1, len(modes))))
    return math.sqrt(size - 1) * np.linalg.qr(mix - mix.mean(axis=0))[0] @ modes[: size - 1]


def rotations(size: int, count: int, rng: np.random.Generator) -> list[Array]:
    """Random turns of members about their mean, which keep outliers from building up (Sakov and Oke 2008)."""
    identity, scale = np.eye(size - 1), math.sqrt(size - 1)
    basis = members_from(identity, size, rng) / scale
    return [basis @ members_from(identity, size, rng).T / scale + 1 / size for _ in range(count)]
