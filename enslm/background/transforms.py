"""Maps that keep fields positive or bounded. The background is Gaussian in the transformed values."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from ..core.errors import InputError
from ..core.runs import Array
from ..grids.layout import Layout


@dataclass(frozen=True)
class Transform:
    """The limits of each transformed span of the flat state: a logit between two, a logarithm from one."""

    limits: tuple[tuple[slice, float, float], ...] = ()

    @classmethod
    def parse(cls, spec: Any, layout: Layout) -> "Transform":
        """From None, "log", a pair (low, high), or a dict with one of those for some fields."""
        if isinstance(spec, Mapping):
            layout.check_names(spec, "transform")
        limits = []
        for field in layout.fields:
            part = spec.get(field.name) if isinstance(spec, Mapping) else spec
            if part is None:
                continue
            try:
                low, high = (0.0, math.inf) if isinstance(part, str) and part == "log" else part
                low, high = (-math.inf if low is None else float(low), math.inf if high is None else float(high))
            except (TypeError, ValueError):
                low = high = math.nan
            if (isinstance(part, str) and part != "log") or not low < high:
                raise InputError(f"transform must be 'log' or a pair (low, high) with low < high, not {part!r}.")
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
            part = np.clip(latent[..., span], -300, 300)
            if math.isinf(high):
                x[..., span] = low + np.exp(part)
            elif math.isinf(low):
                x[..., span] = high - np.exp(-part)
            else:
                x[..., span] = np.minimum(low + (high - low) * expit(part), high)
        return x

    def slope(self, latent: Array) -> Array:
        """The derivative of `to_physical`."""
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
        nodes, weights = np.polynomial.hermite_e.hermegauss(24)
        first, second = np.zeros((2, latent.size))
        for node, weight in zip(nodes, weights / weights.sum()):
            offset = self.to_physical(latent + node * std) - centre
            first += weight * offset
            second += weight * offset**2
        return np.sqrt(np.maximum(second - first**2, 0))
