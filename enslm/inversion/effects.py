"""Find the unknowns that no observation responds to."""

import numpy as np

from ..background.composite import BlockRoot
from ..background.norms import BackgroundCost
from ..background.roots import Root
from ..core.runs import Array
from ..linearise.jacobians import ColumnJacobian, Jacobian

NO_EFFECT = 0.02
"""The length of the response to one background standard deviation, over all observations and in their errors."""
NAMED = 200
"""Up to this many unknowns in a field are judged one by one. A larger field is judged as a whole."""


def without_effect(root: Root, jacobian: Jacobian | None) -> Array:
    """The cells that the predictions ignore at the analysis, among those that the Jacobian has probed."""
    if not isinstance(jacobian, ColumnJacobian) or jacobian.rank != root.rank:
        return np.empty(0, int)
    probed = np.arange(root.rank) if jacobian.index is None else jacobian.index
    whole = [(root, slice(0, root.size), slice(0, root.rank))]
    idle = [np.empty(0, int)]
    for part, cells, controls in zip(root.parts, root.cells, root.controls) if isinstance(root, BlockRoot) else whole:
        own = (probed >= controls.start) & (probed < controls.stop)
        if part.size <= NAMED and part.size <= part.rank == own.sum():
            moves = BackgroundCost(part).controls(np.diag(part.std))[:, probed[own] - controls.start]
            responses = np.linalg.norm(moves @ jacobian.images[own], axis=1)
            # Among strongly correlated cells, one alone is many prior deviations, and its response mostly rounding.
            idle.append(cells.start + np.flatnonzero((responses < NO_EFFECT) & (part.std > 0)))
        elif own.any() and not jacobian.images[own].any():
            idle.append(np.arange(cells.start, cells.stop))
    return np.concatenate(idle)
