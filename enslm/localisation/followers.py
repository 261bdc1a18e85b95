"""Where the outputs of an operator belong in a cycled state, by the cells that they keep following."""

import numpy as np

from ..core.runs import Array
from .relations import unit_anomalies
from .significance import critical_square, squared_correlations
from .unplaced import MISPLACED

KEPT_PAIRS = 10**6
"""The most squared correlations that are summed from one time to the next. With more, each time stands alone."""
FADING = 0.9
"""Earlier correlations fade by this factor with each new one."""
LEAST_SHARE = 0.25
"""The share of an output's variance that its cell must explain, beyond chance."""
ALIKE_TIMES = 3
"""So many later times count as one fresh ensemble, since the members resemble themselves."""


def follow(memory: dict[str, Array], members: Array, outputs: Array, entries: Array, count: int, fixed: bool) -> None:
    """Add what these members show to `memory`.

    Args:
        memory: gains "cells followed", with a cell for each entry of the operator's output or -1 if it has not been
            seen, and "clearly followed", which is 1 where that is beyond chance.
        members: as rows, of the cells that have a position.
        outputs: their predictions of some observations.
        entries: each observation's entry in the operator's output.
        count: the number of entries.
        fixed: whether the operator is the same at every time.
    """
    size, cells = members.shape
    entries, earliest = np.unique(entries, return_index=True)
    blocks = squared_correlations(unit_anomalies(outputs[:, earliest]), unit_anomalies(members))
    if fixed and count * cells <= KEPT_PAIRS:
        sums = memory["following"] = memory.get("following", np.zeros((count, cells + 1))).copy()
        squares = np.concatenate([block for _, block in blocks])
        sums[entries] = FADING * sums[entries] + np.column_stack([squares, np.ones(entries.size)])
        times = sums[entries, -1]
        best, shares = sums[entries, :-1].argmax(axis=1), sums[entries, :-1].max(axis=1) / times
    else:
        best, shares, times = np.empty(entries.size, int), np.empty(entries.size), np.ones(entries.size)
        for rows, block in blocks:
            best[rows], shares[rows] = block.argmax(axis=1), block.max(axis=1)
    pooled = 2 + round((size - 2) * (1 + (np.median(times) - 1) / ALIKE_TIMES))
    least = max(LEAST_SHARE, critical_square(MISPLACED / cells, pooled))
    beyond_chance = (shares * (size - 1) - 1) / (size - 2) >= least
    for name, values in (("cells followed", best), ("clearly followed", beyond_chance)):
        memory[name] = memory.get(name, np.full(count, -1)).copy()
        memory[name][entries] = values
