"""A Jacobian from one model run for each control."""

import numpy as np

from ..background.roots import EnsembleRoot
from ..core.failures import insensitive, too_many_failures
from ..core.runs import Array, Runs, succeeded
from ..core.shortcuts import every
from ..problem.flat import Point
from .jacobians import ColumnJacobian, Jacobian
from .lineariser import Linearisation, Lineariser
from .probing import Prober


class EveryColumn(Lineariser):
    """Forward differences along every column of the background's root."""

    def __init__(self, prober: Prober) -> None:
        self.prober, self.problem, self.context = prober, prober.problem, prober.context
        self.runs = self.problem.prior.root.rank

    def linearise(self, point: Point, previous: Jacobian | None, j: int) -> Runs[Linearisation]:
        images = yield from self.images(point, j)
        return Linearisation(ColumnJacobian(images, self.runs))

    def sharpen(self) -> bool:
        return self.prober.sharpen()

    def images(self, point: Point, j: int) -> Runs[Array]:
        """The whitened response to each control, a row each."""
        root = self.problem.prior.root
        self.context.afford(root.rank + 1, least=root.rank + 1)
        if self.problem.linear and isinstance(root, EnsembleRoot):
            images = yield from self._of_members(root, j)
        else:
            images = yield from self.prober.slopes(point, root.columns(np.arange(root.rank)), j)
        alive = succeeded(images)
        if not every(alive):
            raise too_many_failures(self.context, int((~alive).sum()), root.rank)
        return images

    def _of_members(self, root: EnsembleRoot, j: int) -> Runs[Array]:
        """For a linear model the members themselves are the probes, so a large ensemble needs no copy."""
        if self.problem.member_outputs is None:
            outputs = yield self.problem.batch(root.members, (j, "members"), retries=4, reserve=1)
        else:
            outputs = self.problem.member_outputs.copy()
        if self.problem.matrix is None and (outputs[0] == outputs[-1]).all() and (outputs == outputs[0]).all():
            raise insensitive()
        outputs -= outputs.mean(axis=0)
        images = self.problem.data.whiten(outputs)
        images *= root.scale
        return images
