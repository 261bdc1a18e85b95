"""Residuals without noise, where Algorithm 1 is the classical method."""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..core.failures import too_many_failures
from ..core.loop import Estimator
from ..core.quadratic import Quadratic, half_square
from ..core.runs import Array, Batch, Context, Runs, succeeded
from ..core.status import Halt, Status, Stop
from ..linearise.differences import EPS
from ..linearise.probing import resolution
from .box import BoundedQuadratic, Box, displaced, parabola


class Scaled(Estimator):
    """Steps are relative to each parameter's size, so that units do not matter."""

    mu_min = 1e-20
    residual: Array
    jacobian: Any = None
    """The latest Jacobian, unscaled. With `residual`, it gives the standard errors."""
    current: BoundedQuadratic | None = None
    bend: Array | float = 0.0
    """The correction that the latest trial step received."""
    rows = 0

    def __init__(self, x0: Array, box: Box, context: Context, tolerance: float) -> None:
        self.box, self.context, self.tolerance = box, context, tolerance
        self.typical = np.abs(x0)
        """Each parameter's size. The first Jacobian raises it for one that starts at zero, or far too small."""
        self.sized, self.first_cost = False, 0.0
        self.scale = np.where(x0 == 0, 1.0, self.typical)
        self.x, self.shortest = x0, math.inf
        """The iterate, and the length of the last step that was rejected there."""

    @property
    def cost(self) -> float:
        """The latest estimate of the cost."""
        return half_square(self.residual)

    @property
    def variance(self) -> float:
        """The variance of a residual, as the fit estimates it."""
        return 2 * self.cost / max(self.rows - self.x.size, 1)

    def scaled_model(self, residual: Array, jacobian: Any) -> BoundedQuadratic:
        """The model at the iterate."""
        if not self.sized:
            guess = np.ones(self.x.size)
            if isinstance(jacobian, np.ndarray):  # the change that would move the residual by its own length
                lengths = np.linalg.norm(jacobian, axis=0)
                np.divide(np.linalg.norm(residual), lengths, out=guess, where=lengths > 0)
            guess = np.where(guess > 0, np.minimum(guess, 1), 1)
            self.typical = np.where(self.typical > 0, np.maximum(self.typical, 0.1 * guess), guess)
            self.sized, self.first_cost = True, self.first_cost or half_square(residual)
        self.scale = np.maximum(self.typical, np.abs(self.x))
        return BoundedQuadratic(residual, jacobian, self.x, self.scale, self.box)

    def final(self, stop: Stop) -> Stop:
        """How the loop's end is reported."""
        return stop

    def trial(self, s: Array) -> Array:
        """Where a step leads."""
        return self.box.move(self.x, self.scale * s)

    def correction(self, s: Array, reached: Array, cost: float, mu: float) -> Array | None:
        """What bends a disappointing trial back to the residual that the model promised, as a curved valley needs."""
        model = self.current
        if model is None or not isinstance(model.jacobian, np.ndarray):
            return None
        jacobian = model.jacobian[: self.rows]
        promised = self.residual + jacobian @ s
        goal = (self.cost + half_square(promised)) / 2
        if not goal < cost < math.inf:
            return None
        more = model.response(
            np.pad(reached - promised, (0, model.residual.size - self.rows)), mu * model.gradient_norm
        )
        hoped = half_square(reached + jacobian @ more)
        worthwhile = np.linalg.norm(more) < 0.5 * np.linalg.norm(s) and hoped < min(self.cost, (cost + goal) / 2)
        return self.bend + more if worthwhile else None

    def update(self, x: Array, steps: list[Array], chosen: int | None) -> Array:
        if chosen is not None:
            self.x, self.shortest = self.trial(steps[chosen] + self.bend), math.inf
        elif steps:
            self.shortest = float(np.linalg.norm(steps[-1]))
        self.bend = 0.0
        return self.x

    def verdict(self, model: Quadratic) -> Stop | None:
        assert isinstance(model, BoundedQuadratic)
        if model.gradient_norm == 0:
            if model.residual_norm > 0 and not np.any(self.jacobian.T @ np.cos(np.arange(self.jacobian.shape[0]))):
                return Stop(
                    Status.INSENSITIVE, "The residuals ignore the parameters here. Check fun, or start elsewhere."
                )
            return Stop(Status.CONVERGED, "Converged: the gradient is zero, or bounds hold it.")
        digits = 1e-10 if self.cost < 1e-12 * self.first_cost else 1e-15
        if (np.abs(model.newton_step * self.scale) <= digits * np.maximum(np.abs(self.x), 1e-3 * self.scale)).all():
            return Stop(Status.CONVERGED, "Converged: the parameters no longer change.", last_step=True)
        errors = model.distance / math.sqrt(self.variance)
        if errors <= self.tolerance:
            message = f"Converged: the remaining step is {errors:.2g} standard errors."
            return Stop(Status.CONVERGED, message, last_step=True)
        if self.shortest > 1e-12 and self.shortest * model.gradient_norm > 10 * EPS * self.cost:
            return None
        if errors < 0.05 or model.slant < 1e-4 or np.abs(model.newton_step).max() < 1e-6:
            return Stop(Status.NOISE_FLOOR, "At the limit of the residuals' rounding: no step lowers the cost.")
        cause = f" A trial failed: {self.context.last_failure}" if self.context.failures else ""
        return Stop(
            Status.STALLED,
            f"No step lowers the cost, yet its gradient is not small. Check jac, or pass noisy=True.{cause}",
        )


class Exact(Scaled):
    """Forward differences while far from the minimum and central ones near it, unless there is a Jacobian."""

    def __init__(self, x0: Array, box: Box, context: Context, tolerance: float, jac: Callable[..., Any] | None) -> None:
        super().__init__(x0, box, context, tolerance)
        self.jac, self.central = jac, jac is not None
        self.trials: Array = np.empty(0)
        self.rejected: Array | None = None
        self.longest = np.full(x0.size, math.inf)
        """The longest difference step that the curvature allows."""

    def quadratic(self, x: Array, mu: float, j: int) -> Runs[Quadratic]:
        if not self.rows:
            self.residual = (yield Batch(x[None], (0, "start"), retries=2, first=True))[0]
            self.rows = self.samples = self.residual.size
        if self.current is None:
            self.jacobian = self.jac(x, self.rows) if self.jac else (yield from self._differences(j))
            self.current = self.scaled_model(self.residual, self.jacobian)
        if not self.central:
            near = self.current.distance < 1e-3 * math.sqrt(self.variance) or self.shortest < 1e-5
            if near or j > 30 + 20 * x.size or self.verdict(self.current) is not None:
                self.central, self.current, self.shortest, self.rejected = True, None, math.inf, None
                return (yield from self.quadratic(x, mu, j))
        return self.current

    def _differences(self, j: int) -> Runs[Array]:
        x, order = self.x, 3 if self.central else 2
        rounding = resolution(self.residual)
        h = min(rounding ** (1 / order), 0.01) * np.maximum(np.abs(x), 1e-3 * self.scale + (self.typical == 0))
        h = np.minimum(h, self.longest)
        columns, todo = np.zeros((x.size, self.rows)), np.flatnonzero(self.box.low < self.box.high)
        failures = 0
        for attempt in range(8):
            if todo.size == 0:
                return columns.T
            first, second = self.box.stencil(x, h)
            sides = [first, second] if self.central and failures < 2 else [second if failures % 2 else first]
            points = np.concatenate([displaced(x, todo, side) for side in sides])
            outputs = yield Batch(points, (j, f"probe-{order}-{attempt}"), self.rows, retries=1, reserve=1)
            rises = np.split(outputs - self.residual, len(sides))
            offsets = [(side - x)[todo] for side in sides]
            with np.errstate(over="ignore", invalid="ignore"):
                slopes = parabola(*offsets, *rises)[0] if len(sides) == 2 else rises[0] / offsets[0][:, None]
                worked = np.isfinite(np.einsum("ij,ij->i", slopes, slopes))
            columns[todo[worked]] = slopes[worked]
            failures += not worked.all()
            # A parameter far below its natural size needs a longer step before the residuals feel it.
            faint = np.abs(rises[0]).max(axis=1) <= 100 * rounding * np.abs(self.residual).max()
            faint &= h[todo] < 1e-4 * np.maximum(self.scale[todo], 1)
            h[todo[faint]] *= 1e3
            # One with a large offset, such as a date, needs a shorter step than its size suggests.
            bent = np.zeros(todo.size, bool)
            if len(sides) == 2 and attempt < 5:
                sizes = np.abs(rises[0]).max(axis=1)
                bent = np.abs(rises[0] - rises[1] * (offsets[0] / offsets[1])[:, None]).max(axis=1) > 2e-3 * sizes
                bent &= (sizes > 1e-3 * np.abs(self.residual).max()) & (h[todo] > 1e4 * np.spacing(x[todo]))
                bent &= rounding == EPS
                h[todo[bent]] /= 30
                self.longest[todo[bent]] = h[todo[bent]]
            h[todo[~worked]] /= 30 if failures > 2 else 1
            todo = todo[faint | bent | ~worked]
        if not succeeded(outputs).all():
            raise too_many_failures(self.context, todo.size, x.size)
        return columns.T

    def estimates(self, x: Array, steps: list[Array], mu: float, j: int) -> Runs[tuple[float, Sequence[float]]]:
        if self.rejected is not None and np.linalg.norm(steps[-1] - self.rejected) < 0.3 * np.linalg.norm(
            self.rejected
        ):
            return self.cost, [math.nan] * len(steps)  # the step that has just failed, in all but name
        self.rejected = steps[-1]
        self.trials = yield Batch(np.array([self.trial(s) for s in steps]), (j, "trial"), self.rows)
        costs = [half_square(trial) for trial in self.trials]
        bend = self.correction(steps[0], self.trials[0], costs[0], mu) if len(steps) == 1 else None
        if bend is not None:
            with contextlib.suppress(Halt):  # the budget has ended, but the trial that it paid for still counts
                trials = yield Batch(self.trial(steps[0] + bend)[None], (j, "correction"), self.rows)
                if half_square(trials[0]) < costs[0]:
                    self.trials, costs, self.bend = trials, [half_square(trials[0])], bend
        return self.cost, costs

    def update(self, x: Array, steps: list[Array], chosen: int | None) -> Array:
        if chosen is not None:
            self.residual, self.current, self.rejected = self.trials[chosen], None, None
        return super().update(x, steps, chosen)
