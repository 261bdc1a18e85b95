"""Tell whether a cycled run has lost track of its observations."""

import numpy as np

from ..core.errors import warn
from ..core.runs import Array
from ..core.status import Status, Stop

SPELL_TIMES, SPELL_OBSERVATIONS = 20, 100
"""A spell holds at least so many times and observations, so that chance alone is no divergence."""
LOST = 2.0
"""The RMS whitened residual over a spell that counts as lost. A sound analysis has less than one."""
SPIN_UP = 30
"""The first times, at which a poor background may still show."""


def divergence(counts: Array, residuals: Array, labels: Array) -> Stop | None:
    """Warn of any spell in which the analyses missed the observations by far, and stop if it lasts to the end.

    Args:
        counts: the observations in each time's analysis.
        residuals: the RMS of their whitened residuals.
        labels: the times, as the user gave them.
    """
    spell = np.ones(min(counts.size, max(SPELL_TIMES, int(SPELL_OBSERVATIONS / max(counts.mean(), 0.1)))))
    squares, observed = np.convolve(counts * residuals**2, spell, "valid"), np.convolve(counts, spell, "valid")
    rms = np.sqrt(squares / np.maximum(observed, 1))
    lost = np.flatnonzero((rms > LOST) & (np.arange(rms.size) >= min(SPIN_UP, rms.size - 1)))
    if lost.size == 0:
        return None
    message = (
        f"The filter diverged from time {labels[lost[0]]}: its analyses miss the observations by up to "
        f"{rms[lost].max():.1f} errors. Use more members, localisation, more inflation or model_error."
    )
    warn(message)
    return Stop(Status.DIVERGED, message) if lost[-1] == rms.size - 1 else None
