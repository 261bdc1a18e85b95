"""Find the unknowns that no observation responds to."""

import numpy as np

from ..background.composite import BlockRoot
from ..background.norms import BackgroundCost
from ..background.roots import Root
from ..core.runs import Array
from ..linearise.jacobians import ColumnJacobian, Jacobian

NO_EFFECT, NO_REGRESSED_EFFECT = 0.02, 0.3
"""The length of the response to one background standard deviation, over all observations and in their errors. A
regression finds some response by chance, and one this weak leaves 96% of the spread."""
NAMED = 200
"""Up to this many unknowns in a field are judged one by one. A larger field is judged as a whole."""


def without_effect(root: Root, jacobian: Jacobian | None, regressed: bool) -> Array:
    """The cells that the predictions ignore at the analysis, among those that the Jacobian has probed."""
    if not isinstance(jacobian, ColumnJacobian) or jacobian.rank != root.rank:
        return np.empty(0, int)
    probed = np.arange(root.rank) if jacobian.index is None else jacobian.index
    whole = [(root, slice(0, root.size), slice(0, root.rank))]
    idle, limit = [np.empty(0, int)], NO_REGRESSED_EFFECT if regressed else NO_EFFECT
    for part, cells, controls in zip(root.parts, root.cells, root.controls) if isinstance(root, BlockRoot) else whole:
        own = (probed >= controls.start) & (probed < controls.stop)
        if part.size <= NAMED and part.size <= part.rank == own.sum():
            moves = BackgroundCost(part).controls(np.diag(part.std))[:, probed[own] - controls.start]
            responses = np.linalg.norm(moves @ jacobian.images[own], axis=1)
            idle.append(cells.start + np.flatnonzero((responses < limit) & (part.std > 0)))
        elif own.any() and not any(jacobian.images[k].any() for k in np.flatnonzero(own)):
            idle.append(np.arange(cells.start, cells.stop))
    return np.concatenate(idle)
