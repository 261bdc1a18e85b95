"""Find drawn members that would spoil a covariance: wild ones, and copies."""

import numpy as np

from ..core.errors import InputError, warn
from ..core.runs import Array

WILD, BEYOND_OTHERS = 30.0, 10.0
"""A member is wild if some cell is this many times as far from the mean as three quarters of the first members are,
and if the typical member's farthest cell is this many times nearer. Heavy tails do not do that."""
DISTINCT = 30
"""From this many cells, no two members are equal by chance, even if they are discrete."""
REPEATED = 10
"""A sequence of at least so many members that comes round again is no chance."""


class MemberScreen:
    """Judges every draw by the first, so that the verdict does not depend on the workers."""

    def __init__(self) -> None:
        self.inverse_scale: Array | None = None
        self.limit, self.marks = np.inf, set[float]()
        self.reason = ""
        """Why members have been left out, if any have."""

    def sound(self, anomalies: Array) -> Array:
        """The members that are neither wild nor seen before. The first that is draws a warning."""
        if len(anomalies) >= REPEATED and self.inverse_scale is None:
            scale = np.quantile(np.abs(anomalies[:100]), 0.75, axis=0)
            self.inverse_scale = np.divide(1.0, scale, out=np.zeros(scale.size), where=scale > 0)
            self.limit = max(WILD, BEYOND_OTHERS * float(np.median(self._farthest(anomalies))))
        wild, copies = self._farthest(anomalies) > self.limit, np.zeros(len(anomalies), bool)
        if anomalies.shape[1] >= DISTINCT:
            for k, mark in enumerate(_marks(anomalies).tolist()):
                copies[k] = mark in self.marks
                self.marks.add(mark)
        if not self.reason and (wild.any() or copies.sum() >= REPEATED):
            self.reason = (
                f"Some members lie over {self.limit:.0f} times as far from the mean as most do, as missing-value "
                "markers and blow-ups would. They are left out. If they are real, give the Sampler a transform."
                if wild.any()
                else "Many members are copies of earlier ones, and are left out. For fixed members, use Ensemble."
            )
            warn(f"The Sampler's draws are in doubt. {self.reason}")
        keep = ~wild & ~(copies & bool(self.reason))
        return anomalies if keep.all() else anomalies[keep]

    def _farthest(self, anomalies: Array) -> Array:
        scale = 0.0 if self.inverse_scale is None else self.inverse_scale
        return np.array([np.abs(row * scale).max() for row in anomalies])


def _marks(anomalies: Array) -> Array:
    """A number for each member, by sums that do not depend on its row."""
    return np.einsum("ij,j->i", anomalies, np.cos(np.arange(anomalies.shape[1])))


def check_draw(anomalies: Array) -> None:
    """Refuse members that do not vary or that repeat, or whose mean is far off in a quarter of the cells."""
    offset, std = anomalies.mean(axis=0), anomalies.std(axis=0)
    if not std.any():
        raise InputError(
            "The Sampler's members are all equal. draw(rng, size) must use rng to vary them, and a Program {{seed}}."
        )
    marks = _marks(anomalies)
    if len(marks) >= 2 * REPEATED and _repeats(marks):
        raise InputError(
            "The Sampler returns the same members in every call. draw(rng, size) must take all its randomness from "
            "rng, and a Program from {{seed}}. For fixed members, use Ensemble(members)."
        )
    far = std * max(1.0, 20 / np.sqrt(len(anomalies)))  # one standard deviation, and 20 standard errors
    if np.mean(np.abs(offset) > far) > 0.25:
        raise InputError("The Sampler's members are not centred on its mean. Return whole members, not anomalies.")


def _repeats(marks: Array) -> bool:
    """Whether the members come round again in the same order. Those of a discrete prior also repeat, but not so."""
    periods = np.flatnonzero(marks[1 : len(marks) - REPEATED + 1] == marks[0]) + 1
    return any(np.array_equal(marks[period:], marks[:-period]) for period in periods[periods <= len(marks) // 2])
