"""The Jacobian of a window with model error, as a chain of one small linear model for each time.

In a basis of the state, with the whitened model error q_t,

    a_t = F_t a_(t-1) + G_t q_t,    whitened prediction change = H_t' a_t.

A step is one backward Riccati sweep and one forward sweep, as in linear-quadratic control, so its
cost is linear in the window's length.
"""

from typing import NamedTuple

import numpy as np

from ..core.runs import Array
from .jacobians import Jacobian


class TimeStep(NamedTuple):
    """One time of the chain."""

    basis: Array
    """The states, as rows, of which a_t holds the coefficients."""
    move: Array
    """F_t."""
    input: Array
    """G_t."""
    images: Array
    """H_t."""


class CostToGo(NamedTuple):
    """The cost from one time on, a' P a / 2 + p' a, and the gain inv(I + P G G' / shift)."""

    gain: Array
    curvature: Array
    slope: Array


class ChainJacobian(Jacobian):
    """The linearised window."""

    def __init__(self, links: list[TimeStep]) -> None:
        self.links, self.rank = links, len(links[0].move)
        self.control_cuts = np.cumsum([link.input.shape[1] for link in links])[:-1]
        self.data_ends = np.cumsum([link.images.shape[1] for link in links])
        self.noises = [link.input @ link.input.T for link in links]

    def _by_time(self, d: Array) -> list[Array]:
        return np.split(d, self.data_ends[:-1])

    def apply(self, s: Array) -> Array:
        a, parts = np.zeros(self.rank), []
        for link, q in zip(self.links, np.split(s, self.control_cuts)):
            a = link.move @ a + link.input @ q
            parts.append(a @ link.images)
        return np.concatenate(parts)

    def adjoint(self, d: Array) -> Array:
        p, parts = np.zeros(self.rank), []
        for link, part in zip(self.links[::-1], self._by_time(d)[::-1]):
            p = p + link.images @ part
            parts.append(p @ link.input)
            p = p @ link.move
        return np.concatenate(parts[::-1])

    def weighted(self, weights: Array) -> "ChainJacobian":
        pairs = zip(self.links, self._by_time(weights))
        return ChainJacobian([link._replace(images=link.images * part) for link, part in pairs])

    def sweep(self, d: Array, shift: float) -> list[CostToGo]:
        """The cost to go at each time, for the misfits `d`."""
        identity = np.eye(self.rank)
        curvature, slope, costs = np.zeros_like(identity), np.zeros(self.rank), []
        for link, noise, part in zip(self.links[::-1], self.noises[::-1], self._by_time(d)[::-1]):
            curvature, slope = curvature + link.images @ link.images.T, slope + link.images @ part
            gain = np.linalg.inv(identity + curvature @ noise / shift)
            costs.append(CostToGo(gain, curvature, slope))
            curvature, slope = link.move.T @ gain @ curvature @ link.move, (gain @ slope) @ link.move
            curvature = (curvature + curvature.T) / 2
        return costs[::-1]

    def step(self, pull: Array, d: Array, shift: float) -> Array:
        a, parts = np.zeros(self.rank), []
        for link, cost in zip(self.links, self.sweep(d - self.apply(pull) / shift, shift)):
            a = link.move @ a
            parts.append(-(cost.gain @ (cost.curvature @ a + cost.slope)) @ link.input / shift)
            a = a + link.input @ parts[-1]
        return np.concatenate(parts) - pull / shift
