"""Tell whether a cycled run has lost track of its observations."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..core.errors import warn
from ..core.runs import Array
from ..core.status import Status, Stop

SPELL_TIMES, SPELL_OBSERVATIONS = 20, 100
"""A spell holds at least so many times and observations, so that chance alone is no divergence."""
LOST = 2.0
"""The RMS of the innovations over a spell that counts as lost, in their standard deviations without inflation."""
SPIN_UP = 30
"""The first times, at which a poor background may still show."""
FEWEST = 10
"""Of the observations after those, for their innovations to be judged."""
LAST_TIMES, EXPLODED = 3, 10.0
"""A model that fails after so many times on end with that RMS, or with innovations that have grown by this factor
from their usual size, was given states that the filter had spoilt."""
REMEDY = "Use more members, localisation, more inflation or model_error, or robust=True if some observations are bad."


def divergence(figures: Mapping[str, Sequence[float]], labels: Array, failed: bool = False) -> Stop | None:
    """Warn of any spell in which the observations were far from what was expected, and stop if it lasts to the end.

    Args:
        figures: of each time so far.
        labels: the times, as the user gave them.
        failed: the run ended because the model failed.
    """
    counts, innovations = np.array(figures["observations"]), np.array(figures["innovation_rms"])
    if not counts.any():
        return None
    surprises = np.nan_to_num(figures.get("surprise", 0.0))  # a checkpoint of format 1 has only the residuals
    # A poor background surprises at first, and a few observations do by chance. There only the fit can be judged.
    settled = np.arange(counts.size) >= min(SPIN_UP, (counts.size + 1) // 2)
    judged = settled & (surprises > 0) & (counts[settled].sum() >= FEWEST)
    misses = np.where(judged, surprises, figures["residual_rms"])
    spell = np.ones(min(counts.size, max(SPELL_TIMES, int(SPELL_OBSERVATIONS / max(counts.mean(), 0.1)))))
    squares, observed = np.convolve(counts * misses**2, spell, "valid"), np.convolve(counts, spell, "valid")
    rms = np.sqrt(squares / np.maximum(observed, 1))
    lost = np.flatnonzero((rms > LOST) & (np.arange(rms.size) >= min(SPIN_UP, rms.size - 1)))
    last = np.flatnonzero(counts)[-LAST_TIMES:]
    grown = innovations[last[-1]] > EXPLODED * max(float(np.median(innovations[counts > 0])), 1.0)
    spoilt = failed and (grown or (last.size == LAST_TIMES and misses[last].min() > LOST))
    if lost.size == 0 and not spoilt:
        return None
    since, worst = (
        (lost[0], rms[lost].max()) if lost.size else (last[0], max(misses[last].max(), innovations[last[-1]]))
    )
    message = (
        f"The filter diverged from time {labels[since]}: it misses the observations by up to {worst:.1f} "
        f"standard deviations. {REMEDY}"
    )
    warn(message)
    return Stop(Status.DIVERGED, message) if spoilt or lost[-1] == rms.size - 1 else None
