"""Residuals without noise, where Algorithm 1 is the classical Levenberg-Marquardt method."""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..core.quadratic import Quadratic, half_square
from ..core.runs import Array, Batch, Context, Key, Runs
from ..core.status import Halt, Stop
from .bounded import BoundedQuadratic
from .box import Box
from .correction import correction
from .estimator import FitEstimator, Jacobian
from .exact_jacobian import Scheme, differenced_jacobian
from .sizes import Sizes
from .stopping import standard_error, verdict

NEAR_ERRORS, NEAR_STEP = 1e-3, 1e-5
"""Forward differences limit the fit once the remaining step is this many standard errors, or a
scaled step this short has been rejected. Found by trial."""
PATIENCE, PATIENCE_PER_PARAMETER = 30, 20
"""Iterations after which forward differences are blamed for a slow fit. Found by trial."""
SAME_STEP = 0.3
"""A step within this relative distance of one just rejected is rejected without a run. Found by trial."""


class Point(NamedTuple):
    """Parameters that have been run."""

    x: Array
    residual: Array

    @property
    def cost(self) -> float:
        return half_square(self.residual)


class Visit(NamedTuple):
    """The iterate, and what has been tried from it."""

    point: Point
    linearised: bool = False
    """Whether the latest model is of this point."""
    tried: Array | None = None
    """The last step that was run and rejected."""
    shortest: float = math.inf
    """The length of the last step that was rejected, with or without a run."""


class Exact(FitEstimator):
    """Forward differences while far from the minimum and central ones near it, unless there is a Jacobian."""

    def __init__(
        self, x0: Array, box: Box, context: Context, tolerance: float, jac: Callable[[Array, int], Jacobian] | None
    ) -> None:
        self.box, self.context, self.tolerance, self.jac = box, context, tolerance, jac
        self.visit = Visit(Point(x0, np.empty(0)))
        self.sizes = Sizes.of(x0)
        self.scheme = Scheme(central=False, longest=np.full(x0.size, math.inf))
        self.latest: BoundedQuadratic | None = None
        self.trials: list[Point] = []

    @property
    def rows(self) -> int:
        return self.visit.point.residual.size

    @property
    def cost(self) -> float:
        return self.visit.point.cost

    @property
    def jacobian(self) -> Jacobian | None:
        return None if self.latest is None else self.latest.unscaled

    def quadratic(self, x: Array, mu: float, j: int) -> Runs[Quadratic]:
        if not self.rows:
            (residual,) = yield Batch(x[None], (0, "start"), retries=2, first=True)
            self.visit, self.samples = Visit(Point(x, residual)), residual.size
        if self.latest is None or not self.visit.linearised:
            self.latest = yield from self._linearise(j)
        if self.jac is None and not self.scheme.central and self._needs_central(self.latest, j):
            self.scheme = self.scheme._replace(central=True)
            self.latest = yield from self._linearise(j)
        return self.latest

    def _linearise(self, j: int) -> Runs[BoundedQuadratic]:
        """A new model at the iterate. Steps that an earlier one proposed no longer count against it."""
        x, residual = point = self.visit.point
        if self.jac is not None:
            jacobian = self.jac(x, self.rows)
        else:
            jacobian, self.scheme = yield from differenced_jacobian(
                x, residual, self.scheme, self.sizes, self.box, self.context, j
            )
        sizes = self.sizes.informed(residual, jacobian) if self.latest is None else self.sizes
        self.sizes, self.visit = sizes.at(x), Visit(point, linearised=True)
        return BoundedQuadratic(residual, jacobian, x, self.sizes.scale, self.box)

    def _needs_central(self, model: BoundedQuadratic, j: int) -> bool:
        """Whether the fit is near its end, or slow. Forward differences never have the last word."""
        near = model.distance < NEAR_ERRORS * standard_error(model, self.rows) or self.visit.shortest < NEAR_STEP
        slow = j > PATIENCE + PATIENCE_PER_PARAMETER * model.x.size
        return near or slow or self.verdict(model) is not None

    def estimates(self, x: Array, steps: list[Array], mu: float, j: int) -> Runs[tuple[float, Sequence[float]]]:
        model, (point, _, tried, _) = self.latest, self.visit
        assert model is not None
        if tried is not None and np.linalg.norm(steps[-1] - tried) < SAME_STEP * np.linalg.norm(tried):
            return point.cost, [math.nan] * len(steps)

        self.visit = self.visit._replace(tried=steps[-1])
        self.trials = yield from self._run(model, steps, (j, "trial"))
        costs = [trial.cost for trial in self.trials]
        if len(steps) == 1:
            bend = correction(model, point.residual, steps[0], self.trials[0].residual, costs[0], mu)
            if bend is not None:
                with contextlib.suppress(Halt):  # the budget has ended, but the trial that it paid for still counts
                    (corrected,) = yield from self._run(model, [steps[0] + bend], (j, "correction"))
                    if corrected.cost < costs[0]:
                        self.trials, costs = [corrected], [corrected.cost]
        return point.cost, costs

    def _run(self, model: BoundedQuadratic, steps: list[Array], key: Key) -> Runs[list[Point]]:
        destinations = [model.destination(s) for s in steps]
        residuals = yield Batch(np.array(destinations), key, self.rows)
        return list(map(Point, destinations, residuals))

    def update(self, x: Array, steps: list[Array], chosen: int | None) -> Array:
        if chosen is not None:
            self.visit = Visit(self.trials[chosen])
        elif steps:
            self.visit = self.visit._replace(shortest=float(np.linalg.norm(steps[-1])))
        return self.visit.point.x

    def verdict(self, model: Quadratic) -> Stop | None:
        assert isinstance(model, BoundedQuadratic)
        return verdict(model, self.rows, self.sizes, self.visit.shortest, self.tolerance, self.context)
