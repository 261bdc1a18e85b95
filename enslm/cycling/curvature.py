"""Whether the model bends enough across the members to be worth running them through a window again."""

import numpy as np

from ..core.runs import Array

CURVED, CURVED_LOCALISED = 0.005, 0.038
"""The members are run again if their mean prediction is typically this many spreads from that of their mean. A local
update is not a state that the model would reach, so running it again costs accuracy too, and much where waves carry
it off. Found by trial."""
SPIN_UP, CURVED_AT_FIRST = 10, 0.15
"""In the first cycles the spread is still wide, and a local update is run again only if the curvature is extreme."""
REMEMBERED = 0.8
"""The weight of earlier cycles in the measure."""


def measure(memory: dict[str, Array], predictions: Array, of_the_mean: Array) -> None:
    """Add one cycle's evidence: the members' predictions, and those of their mean."""
    spread = np.maximum(predictions.std(axis=0), 1e-300)
    latest = float(np.median(np.abs(predictions.mean(axis=0) - of_the_mean) / spread))
    memory["curvature"] = np.array(REMEMBERED * memory.get("curvature", latest) + (1 - REMEMBERED) * latest)


def is_curved(memory: dict[str, Array], localised: bool, cycle: int) -> bool:
    """By the evidence so far, in the cycle of this number."""
    limit = (CURVED_AT_FIRST if cycle < SPIN_UP else CURVED_LOCALISED) if localised else CURVED
    return float(memory.get("curvature", 0)) > limit
