"""Judge a window's innovations: how surprising they are, and which are gross errors."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from ..core.runs import Array
from ..observations.data import Data

IGNORED = 1e8
"""The factor on a rejected observation's error."""
MEDIAN = 0.6745
"""Of the size of a unit Gaussian."""
ENOUGH, REMEMBERED = 10, 0.8
"""Fewer innovations than this say little of their own scale, so earlier windows' counts too, and fades by this."""
DOUBT = 10
"""The variance of this many members may well be half the true one, and that of fewer far less."""
WARY = 2.0
"""After a rejection among so few, the scale grows by this factor, since the filter may be what is wrong."""


class Screened(NamedTuple):
    """The verdict on some observations."""

    data: Data
    """With the rejected ones' errors so large that they have no effect."""
    kept: Array
    surprise: float
    """The RMS of the kept innovations, each over its standard deviation without inflation."""


def screened(
    data: Data,
    mean: Array,
    variance: Array,
    inflation: float,
    limit: float | None,
    memory: dict[str, Array],
    members: int = 20,
) -> Screened:
    """Reject the observations that lie over `limit` standard deviations from the members' predictions.

    A filter that has lost track sees many large innovations, and needs them. So the limit grows with their median.
    """
    squares, errors = (data.values - mean) ** 2, data.std**2
    sizes = np.sqrt(squares / (errors + (1 + (DOUBT / members) ** 2) * variance))
    scale = max(float(np.median(sizes)) / MEDIAN, 1.0) if sizes.size > 2 else 1.0
    if sizes.size < ENOUGH:
        scale = max(scale, earlier := float(memory.get("scale", WARY)))
    kept = sizes <= (math.inf if limit is None else limit * scale)
    if sizes.size < ENOUGH:
        memory["scale"] = np.array(max(REMEMBERED * earlier, 1.0) if kept.all() else WARY * scale)
    bare = np.sqrt(squares / (errors + variance / inflation**2))[kept]
    surprise = math.sqrt(np.mean(data.errors.shares(bare) * bare**2)) if bare.size else 0.0
    if not kept.all():
        data = dataclasses.replace(data, std=np.where(kept, data.std, IGNORED * data.std))
    return Screened(data, kept, surprise)
