"""Maps that keep fields positive or bounded. The background is Gaussian in the transformed values."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy.special import expit

from ..core.errors import InputError
from ..core.runs import Array
from ..grids.layout import Layout

Limits: TypeAlias = str | Sequence[float | None] | None
"""Of one field: "log", a pair (low, high), or None."""
TransformSpec: TypeAlias = Limits | Mapping[Any, Limits]
"""As users give it: for all fields, or for some by name."""

LARGEST_EXPONENT = 300
"""Keeps exp(u), and its square too, finite in double precision."""
QUADRATURE_NODES = 24
"""Of the Gauss-Hermite rule, which is exact for polynomials up to twice this degree, less one."""


@dataclass(frozen=True)
class Transform:
    """The limits of each transformed span of the flat state: a logit between two, a logarithm from one.

    The transformed value is u = log(x - low) - log(high - x), without the term of an infinite limit.
    """

    limits: tuple[tuple[slice, float, float], ...] = ()

    @classmethod
    def parse(cls, spec: TransformSpec, layout: Layout) -> "Transform":
        """From None, "log", a pair (low, high), or a dict with one of those for some fields."""
        if isinstance(spec, Mapping):
            layout.check_names(spec, "transform")
        limits = []
        for field in layout.fields:
            part = spec.get(field.name) if isinstance(spec, Mapping) else spec
            low, high = _limits(part)
            if math.isfinite(low) or math.isfinite(high):
                limits.append((field.span, low, high))
        return cls(tuple(limits))

    def __bool__(self) -> bool:
        return bool(self.limits)

    def to_latent(self, x: Array, what: str) -> Array:
        """The transformed values of physical ones."""
        latent = x.copy() if self else x
        for span, low, high in self.limits:
            part = x[..., span]
            if not ((part > low) & (part < high)).all():
                raise InputError(
                    f"{what} must lie strictly between {low:g} and {high:g} for its transform, but spans "
                    f"{part.min():g} to {part.max():g}. Widen the limits, or move those values inside."
                )
            above = np.log(part - low) if math.isfinite(low) else 0
            latent[..., span] = above - (np.log(high - part) if math.isfinite(high) else 0)
        return latent

    def to_physical(self, latent: Array) -> Array:
        """The inverse of `to_latent`."""
        x = latent.copy() if self else latent
        for span, low, high in self.limits:
            part = np.clip(latent[..., span], -LARGEST_EXPONENT, LARGEST_EXPONENT)
            if math.isinf(high):
                x[..., span] = low + np.exp(part)
            elif math.isinf(low):
                x[..., span] = high - np.exp(-part)
            else:
                x[..., span] = np.minimum(low + (high - low) * expit(part), high)
        return x

    def slope(self, latent: Array) -> Array:
        """The derivative of `to_physical`: (x - low) (high - x) / (high - low), or the distance to a lone limit."""
        slope, x = np.ones_like(latent), self.to_physical(latent)
        for span, low, high in self.limits:
            factors = [gap for gap, limit in ((x[span] - low, low), (high - x[span], high)) if math.isfinite(limit)]
            slope[span] = factors[0] if len(factors) == 1 else factors[0] * factors[1] / (high - low)
        return slope

    def spread(self, latent: Array, std: Array) -> Array:
        """The physical standard deviation of a Gaussian in the transformed values, by quadrature."""
        if not self:
            return std
        centre = self.to_physical(latent)
        nodes, weights = np.polynomial.hermite_e.hermegauss(QUADRATURE_NODES)
        first, second = np.zeros((2, latent.size))
        for node, weight in zip(nodes, weights / weights.sum()):
            offset = self.to_physical(latent + node * std) - centre
            first += weight * offset
            second += weight * offset**2
        return np.sqrt(np.maximum(second - first**2, 0))


def _limits(given: Limits) -> tuple[float, float]:
    """One field's limits, infinite where it has none."""
    if given is None:
        return -math.inf, math.inf
    if not isinstance(given, str):
        with contextlib.suppress(TypeError, ValueError):
            low, high = given
            low, high = -math.inf if low is None else float(low), math.inf if high is None else float(high)
            if low < high:
                return low, high
    elif given == "log":
        return 0.0, math.inf
    raise InputError(f"transform must be 'log' or a pair (low, high) with low < high, not {given!r}.")
