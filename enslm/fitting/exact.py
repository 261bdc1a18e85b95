"""Residuals without noise, where Algorithm 1 is the classical Levenberg-Marquardt method."""

import contextlib
import enum
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..core.quadratic import Quadratic
from ..core.runs import Array, Batch, Context, Key, Runs
from ..core.status import Halt, Status, Stop
from .bounded import BoundedQuadratic
from .box import Box
from .correction import correction
from .estimator import TINY, FitEstimator, Jacobian, named, zero_columns
from .exact_jacobian import Scheme, differenced_jacobian
from .sizes import Sizes
from .stopping import standard_error, verdict
from .survey import Line, Point, respond, run_line, uncertain_moves

NEAR_ERRORS, NEAR_STEP = 1e-3, 1e-5
"""Forward differences limit the fit once the remaining step is this many standard errors, or a
scaled step this short has been rejected. Found by trial."""
PATIENCE, PATIENCE_PER_PARAMETER = 30, 20
"""Iterations after which forward differences are blamed for a slow fit. Found by trial."""
SAME_STEP = 0.3
"""A step within this relative distance of one just rejected is rejected without a run. Found by trial."""
DAMPED = 30
"""A smooth fit seldom needs a larger mu, which keeps every step below 3% of the scale."""
QUICK = 8
"""Iterations after which a fit may be crawling on false slopes. Found by trial."""
RECHECK = 2
"""Lasting trouble is looked into again once the iterations have grown by this factor. One line can miss it."""
LONGEST_LINE, EARLY_LINE = 0.02, 0.002
"""The most that a check moves a parameter, relative to its scale: at the end, and far from it. Found by trial."""
HARMLESS = 1e-6
"""Roughness below this share of the rise over a difference step leaves six digits of the slope."""


class TooRough(Exception):
    """Ends the loop of a smooth fit, whose short differences and tests of the cost cannot be trusted."""


class Trouble(enum.IntEnum):
    """Signs of roughness, from the weakest."""

    NONE = 0
    SUSPECT = 1
    STUCK = 2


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
        self.start, self.sizes = x0, Sizes.of(x0)
        self.scheme = Scheme(central=False, longest=np.full(x0.size, math.inf), steps=np.zeros(x0.size))
        self.latest: BoundedQuadratic | None = None
        self.trials: list[Point] = []
        self.line: Line | None = None
        self.reach = np.zeros(x0.size)
        """How far the latest check moved each parameter. Zero before the first."""
        self.trouble, self.troubled_at = Trouble.NONE, 0
        """The last that was looked into, and in which iteration."""
        self.unprobed = np.zeros(x0.size, bool)

    @property
    def rows(self) -> int:
        return self.visit.point.residual.size

    @property
    def cost(self) -> float:
        return self.visit.point.cost

    @property
    def jacobian(self) -> Jacobian | None:
        return None if self.latest is None else self.latest.unscaled

    @property
    def roughness(self) -> float | None:
        return None if self.line is None else self.line.roughness.level / math.sqrt(self.rows)

    def quadratic(self, x: Array, mu: float, j: int) -> Runs[Quadratic]:
        if not self.rows:
            (residual,) = yield Batch(x[None], (0, "start"), retries=2, first=True)
            self.visit, self.samples = Visit(Point(x, residual)), residual.size
        if self.latest is None or not self.visit.linearised:
            self.latest = yield from self._linearise(j)
        stuck = self.visit.shortest < NEAR_STEP and not self._is_near(self.latest)
        if self.jac is None and not self.scheme.central and self._needs_central(self.latest, j):
            self.scheme = self.scheme._replace(central=True)
            self.latest = yield from self._linearise(j)
        if (stop := self.verdict(self.latest)) is not None:
            yield from self.check_end(stop.status is Status.CONVERGED, j)
        elif self.context.checkpoint_format > 1:
            suspect = mu > DAMPED or j > QUICK or self.scheme.lengthened
            trouble = Trouble.STUCK if stuck or self._is_slow(j) else Trouble.SUSPECT if suspect else Trouble.NONE
            if trouble > self.trouble or (trouble and j > RECHECK * self.troubled_at + PATIENCE):
                self.trouble, self.troubled_at = trouble, j
                yield from self._check_trouble(self.latest, j)
        return self.latest

    def _check_trouble(self, model: BoundedQuadratic, j: int) -> Runs[None]:
        """Raise `TooRough` if roughness explains why the steps fail."""
        stuck = self.trouble is Trouble.STUCK
        yield from self._survey(model, LONGEST_LINE if stuck else EARLY_LINE, (j, "trouble"))
        if self._is_rough(model) and (stuck or not self._is_confirmed(model)):
            raise TooRough

    def check_end(self, converged: bool, j: int) -> Runs[None]:
        """Raise `TooRough` if the verdict rests on roughness, or on a column that is zero only for short steps.

        A fit that has converged stands if the line confirms its slopes. The user's own need no such check.
        """
        model = self.latest
        assert model is not None
        if converged and (self.jac is not None or (self.context.checkpoint_format == 1 and not self.idle.any())):
            return
        yield from self._survey(model, LONGEST_LINE, (j, "line"))
        if self._is_rough(model) and not (converged and self._is_confirmed(model)):
            raise TooRough
        if self.jac is None and self.line is None:
            self.unprobed = self.idle
        elif self.jac is None:
            index, sizes = np.flatnonzero(self.idle), np.maximum(self.sizes.scale, 1)
            distance, self.unprobed = yield from respond(self.visit.point, index, sizes, self.box, j)
            if distance.any():
                self.reach = np.maximum(self.reach, distance)
                raise TooRough

    def _survey(self, model: BoundedQuadratic, share: float, key: Key) -> Runs[None]:
        moves = uncertain_moves(model.unscaled, standard_error(model, self.rows), share * self.sizes.scale)
        self.reach = np.maximum(moves, self.scheme.steps)
        self.line = yield from run_line(self.visit.point, self.reach, self.box, self.context, key)

    def _is_rough(self, model: BoundedQuadratic) -> bool:
        if self.line is None:
            return False
        rise = np.linalg.norm(model.unscaled @ self.line.direction)
        step = np.max(self.scheme.steps / np.maximum(self.reach, TINY)) if self.jac is None else HARMLESS
        return bool(self.line.roughness.level > HARMLESS * step * rise)

    def _is_confirmed(self, model: BoundedQuadratic) -> bool:
        return self.line is not None and self.line.confirms(model.unscaled @ self.line.direction)

    @property
    def idle(self) -> Array:
        """The parameters that are free to move, and whose columns are zero."""
        return zero_columns(self.jacobian, self.box)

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
        near = self._is_near(model) or self.visit.shortest < NEAR_STEP
        return near or self._is_slow(j) or self.verdict(model) is not None

    def _is_near(self, model: BoundedQuadratic) -> bool:
        return model.distance < NEAR_ERRORS * standard_error(model, self.rows)

    def _is_slow(self, j: int) -> bool:
        return j > PATIENCE + PATIENCE_PER_PARAMETER * self.reach.size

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

    def final(self, stop: Stop) -> Stop:
        if not (stop.status.success and self.unprobed.any()):
            return stop
        message = f"Short moves of {named(self.unprobed)} changed nothing, and every longer one failed."
        return Stop(Status.MODEL_FAILED, f"{message} The last error: {self.context.last_failure}")
