"""What one window's analysis gives: estimates along it, and figures of its fit."""

import math
from typing import NamedTuple

import numpy as np

from ..core.runs import Array
from ..core.status import Status
from ..localisation.kernels import Kernel


class Figures(NamedTuple):
    """The figures of a fit. Those that a `Run` keeps are described in `results.run.FIGURES`."""

    observations: int = 0
    cost: float = 0.0
    innovation_rms: float = 0.0
    residual_rms: float = 0.0
    iterations: int = 0
    signal: float = 0.0
    inflation: float = 1.0
    localization: float = 0.0
    length: float = 0.0
    """The squared whitened length of the increment."""
    freedom: float = math.inf
    """The degrees of freedom of a finite-size background term."""
    status: Status = Status.COMPLETED
    """How the window's analysis ended."""
    surprise: float = 0.0
    """The RMS of the innovations, each over the root of its error's and the uninflated members' variance."""

    @classmethod
    def of_fit(cls, before: Array, after: Array, length: float, iterations: int) -> "Figures":
        """From the whitened misfits before and after an analysis."""
        count, misfit = after.size, float(after @ after)
        innovation_rms, residual_rms = math.sqrt(before @ before / count), math.sqrt(misfit / count)
        return cls(count, (misfit + length) / 2, innovation_rms, residual_rms, iterations, length=length)


def half_width(kernel: Kernel | None) -> float:
    """As the figures record it: zero for no horizontal taper."""
    return 0.0 if kernel is None or kernel.length == math.inf else kernel.length


class Seen(NamedTuple):
    """What an analysis made of the observations that were new to it."""

    rows: Array
    """Their places among all the flat observations."""
    background: Array
    analysis: Array
    weight: Array
    """The share of its stated precision that each was given. Zero if the gross-error check rejected it."""


class WindowEstimate(NamedTuple):
    """Physical means, spreads and members, by time."""

    means: dict[int, Array]
    spreads: dict[int, Array]
    members: dict[int, Array]
    figures: Figures
    control: Array | None = None
    """Where the loop ended, which is a good start for a longer window."""
    seen: Seen | None = None

    @classmethod
    def of_members(cls, times: tuple[int, ...], states: Array, figures: Figures) -> "WindowEstimate":
        """From states as (time, member, unknown)."""
        size = states.shape[1]
        means = np.ones(size) @ states / size
        offsets = states - means[:, None]
        spreads = np.sqrt(np.einsum("tij,tij->tj", offsets, offsets) / (size - 1))
        return cls(dict(zip(times, means)), dict(zip(times, spreads)), dict(zip(times, states)), figures)
