"""Residuals with random noise, averaged over repeated runs and over iterations.

The residual and each column of the Jacobian are kept as running estimates with variances. New runs
are merged into them by those variances, and a move widens them by the curvature that it crosses.
So far from the minimum each iteration stands alone, and near it all runs pool. The noise and the
curvature set the difference steps. Repeats grow as the predicted decrease, which shrinks with mu,
nears the noise, and go to whichever of the residual and the Jacobian limits the step.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ..core.failures import too_many_failures
from ..core.quadratic import Quadratic, half_square
from ..core.runs import Array, Context, Key, Runs
from ..core.status import Halt, Status, Stop
from .box import BoundedQuadratic, Box
from .exact import Scaled
from .running_jacobian import RunningJacobian, outlying

Sample = Callable[[Array, Key, bool], Runs[Array]]
"""Runs points under a key, and returns their residuals. The flag marks the starting point."""


class Noisy(Scaled):
    """Ends when the noise in the answer is within the tolerance, or else when the budget does."""

    mu_min = 1e-12

    def __init__(
        self,
        x0: Array,
        box: Box,
        context: Context,
        tolerance: float,
        sample: Sample,
        jac: Callable[..., Array] | None = None,
        *,
        unit_scale: bool = False,
        limit: float = math.inf,
    ) -> None:
        """`unit_scale` says that the parameters are whitened. `limit` ends a run whose driver has no budget."""
        super().__init__(x0, box, context, tolerance)
        self.sample, self.jac = sample, jac
        self.first_steps = 0.05 * np.where(x0 == 0, 1.0, np.abs(x0))
        self.limit = limit
        if unit_scale:
            self.typical[:], self.first_steps[:], self.mu0 = 1.0, 0.3, 0.01
        self.noise, self.freedom = np.empty(0), 0.0
        """The variance of each residual in one run, and the degrees of freedom behind it."""
        self.growths: list[float] = []
        """Measurements of how the variance grows with the squared residual, away from the iterate."""
        self.doubt = math.inf
        """The variance of `residual`, summed over its entries."""
        self.repeats, self.stencils, self.measured = 1, 1, 0
        self.error, self.gain = math.inf, math.inf
        """The cost that the noise in the step adds, and the decrease that the step promises."""
        self.trials: list[tuple[Array, float, Array]] = []
        self.floored = self.rejections = 0

    @property
    def level(self) -> float:
        """The variance of one run, summed over the residuals."""
        return float(self.noise.sum()) + 1e-30 * self.cost + 1e-300

    def _mean(self, points: Array, repeats: int, key: Key) -> Runs[tuple[Array, Array, Array]]:
        """Run each point `repeats` times. Returns the means, the counts that succeeded, and the sums of squares."""
        runs = yield from self.sample(np.repeat(points, repeats, axis=0), key, False)
        with np.errstate(over="ignore", invalid="ignore"):
            runs = runs.reshape(len(points), repeats, -1)
            worked = (np.abs(runs) < 1e70).all(axis=2, keepdims=True)
            counts = worked.sum(axis=1)
            means = np.where(worked, runs, 0).sum(axis=1) / counts
            return means, counts[:, 0], (np.where(worked, runs - means[:, None], 0) ** 2).sum(axis=1)

    def _learn_noise(self, squares: Array, freedom: float) -> None:
        if freedom > 0:
            self.noise = (self.freedom * self.noise + squares) / (self.freedom + freedom)
            self.freedom += freedom

    def _merge(self, mean: Array, count: float) -> None:
        """Add runs at the iterate to the estimate of its residual."""
        own = self.level / count
        surprise = 2 * half_square(mean - self.residual)
        if surprise > outlying(self.rows) * (self.doubt + own):
            self.doubt = surprise
        along = (self.residual @ (mean - self.residual)) ** 2 * self.level / (self.noise @ self.residual**2 + 1e-300)
        if along > 9 * (self.doubt + own):  # the error that matters most to the cost
            self.doubt = max(self.doubt, along / 9)
        weight = 1 / (1 + own / self.doubt)
        self.residual, self.doubt = self.residual + weight * (mean - self.residual), weight * own

    def _start(self) -> Runs[None]:
        self.residual = (yield from self.sample(self.x[None], (0, "start"), True))[0]
        self.rows = self.residual.size
        self.noise, self.stencil = np.zeros(self.rows), RunningJacobian(self.first_steps, self.rows, self.box)
        runs = yield from self.sample(np.tile(self.x, (2 + 4 // self.rows, 1)), (0, "noise"), False)
        runs = np.vstack([self.residual, runs[np.isfinite(runs[:, 0])]])
        self._learn_noise(len(runs) * runs.var(axis=0), len(runs) - 1)
        self.residual, self.doubt = runs.mean(axis=0), self.level / len(runs)

    def _growth(self, points: Array, means: Array, j: int) -> Runs[float]:
        """How the variance grows with the squared residual. A few repeats of outlying points measure it."""
        sizes = np.nan_to_num(np.sum(means**2, axis=1)) - 2 * self.cost
        if len(self.growths) < 5 and sizes.max() > 4 * self.cost:
            again = yield from self.sample(points[[sizes.argmax()]], (j, f"growth-{len(self.growths)}"), False)
            variance = np.sum((again[0] - means[sizes.argmax()]) ** 2) / (1 + 1 / self.stencils)
            self.growths.append(float(np.nan_to_num(max(variance - 1.5 * self.level, 0) / sizes.max())))
        return min(float(np.median(self.growths or [0])), self.level / (self.cost + 1e-300))

    def _measure(self, j: int) -> Runs[None]:
        """Run the stencil, and adapt its steps."""
        x, stencil = self.x, self.stencil
        self.measured = self.measured + 1 if self.floored else 0
        stencil.orient(x, self.scale, turn=self.measured in (0, 3, 9))
        todo = np.arange(stencil.h.size)
        for attempt in range(9):
            a, b = stencil.offsets(x)
            points = np.concatenate([self.box.move(x, t[todo, None] * stencil.axes[todo]) for t in (a, b)])
            means, counts, _ = yield from self._mean(points, self.stencils, (j, f"probe-{attempt}"))
            growth = yield from self._growth(points, means, j)
            worked = counts.reshape(2, -1).min(axis=0) > 0
            i, means = todo[worked], means.reshape(2, todo.size, -1)[:, worked]
            added = growth * np.maximum(np.sum(means**2, axis=2).mean(axis=0) - 2 * self.cost, 0)
            rises = means - self.residual
            change = stencil.merge(i, a[i], b[i], rises, (self.level + added) / self.stencils, self.doubt)

            # A longer step gains nothing once the noise grows with it, or once it is negligible.
            signal = np.sum(rises**2, axis=2).mean(axis=0)
            change = np.minimum(change, (4 * self.level / (added + 1e-8 * signal + 1e-300)) ** 0.35)
            length = np.abs(stencil.axes[i] / np.maximum(self.scale, signal[:, None] < 1e3 * self.level)).max(axis=1)
            stencil.h[i] = np.clip(
                np.abs(a[i]) * np.where(signal < 3 * self.level, 5, np.clip(change, 0.1, 2)), 1e-14 / length, 2 / length
            )
            stencil.h[todo[~worked]] /= 2
            bent = np.sum(rises.sum(axis=0) ** 2, axis=1) > np.maximum(2 * signal, 100 * self.level)
            lost = (signal < 3 * self.level) & (stencil.h[i] > 4 * np.abs(a[i]))
            # Before the first step, a stencil that was far too wide or lost in the noise is made again.
            todo = np.concatenate([todo[~worked], i[(j == 0) & (lost | (bent & (attempt == 0)))]])
            if todo.size == 0:
                break
        if np.isinf(stencil.doubt).any():
            raise too_many_failures(self.context, todo.size, x.size)
        self.jacobian = stencil.jacobian

    def quadratic(self, x: Array, mu: float, j: int) -> Runs[Quadratic]:
        if not self.rows:
            yield from self._start()
        if self.rejections and self.rejections % 2 == 0:
            # A lucky estimate at the iterate would reject every step, so it is doubted and measured again.
            (mean,), (count,), (squares,) = yield from self._mean(x[None], max(self.repeats, 3), (j, "again"))
            if count:
                self.doubt *= 2
                self._learn_noise(squares, count - 1)
                self._merge(mean, count)
            self.stencils = max(self.stencils, int(self.rejections % 4 == 0))
        if self.jac is not None:
            self.jacobian, self.stencil.doubt = self.jac(x, self.rows), 0 * self.stencil.h
        elif self.stencils and self.stencil.h.size:
            yield from self._measure(j)
        # A large residual's own curvature, which Gauss-Newton leaves out, would make every step overshoot.
        extra = np.maximum(self.stencil.seconds @ self.residual, 0)
        jacobian = np.vstack([self.jacobian, np.sqrt(extra)[:, None] * self.stencil.duals])
        self.sized &= j > 10  # the first slopes of a parameter that starts too small are mostly noise
        self.current = self.scaled_model(np.append(self.residual, 0 * extra), jacobian)
        self._plan(self.current, mu)
        return self.current

    def _plan(self, model: BoundedQuadratic, mu: float) -> None:
        """Compare the step's promise with its noise, and set the next repeats."""
        gamma = mu * model.gradient_norm
        if gamma == 0:
            self.error = self.gain = 0.0
            self.stencils, self.floored = 1, self.floored + 1
            return
        _, sigma, vt = model.svd
        s = model.minimiser(gamma)
        root = vt / np.sqrt(sigma**2 + gamma)[:, None]
        shares, after = (
            (self.noise + 1e-300) / np.sum(self.noise + 1e-300),
            (model.residual + model.jacobian @ s)[: self.rows],
        )
        from_residual = 0.5 * self.doubt * shares @ np.sum((model.jacobian[: self.rows] @ root.T) ** 2, axis=1)
        duals = self.stencil.duals * self.scale
        leverage = np.sum((root @ duals.T) ** 2, axis=0) * (shares @ after**2) + (duals @ s) ** 2
        from_jacobian = 0.5 * leverage @ self.stencil.doubt
        self.error, self.gain = from_residual + from_jacobian, model.decrease(s, gamma)
        self.floored = self.floored + 1 if self.gain < 5 * self.error else 0

        pooled = self.level / self.doubt
        stencils = np.median(self.level / (2 * self.stencil.h**2 * self.stencil.doubt + 1e-300))
        self.samples = round(pooled)
        self.repeats, self.stencils = 2, 1
        if self.floored:
            if from_residual / pooled > from_jacobian / (2 * self.x.size * max(stencils, 1)):
                self.repeats, self.stencils = max(2, math.ceil(min(0.3 * pooled + self.floored, 1e5))), 0
            else:
                self.stencils = max(1, int(min(0.3 * stencils, 0.1 * self.context.evaluations / (2 * self.x.size))))
        self.repeats = min(self.repeats, 2 + int(0.1 * self.context.evaluations))

    def _judge(self, move: Array, mean: Array, count: float) -> float:
        """The cost at a trial. A departure from the model counts only as far as the noise cannot explain it."""
        expected, own = self.residual + self.jacobian @ move, self.level / max(count, 1)
        departure = half_square(mean) - half_square(expected) - (own - self.doubt) / 2
        spread = (own + self.doubt) * (self.noise @ expected**2) / self.level + (own**2 + self.doubt**2) / (
            2 * self.rows
        )
        return half_square(expected) + np.sign(departure) * max(abs(departure) - 0.75 * math.sqrt(spread), 0)

    def estimates(self, x: Array, steps: list[Array], mu: float, j: int) -> Runs[tuple[float, Sequence[float]]]:
        points = np.array([self.trial(s) for s in steps])
        self.trials = list(zip(*(yield from self._mean(points, self.repeats, (j, "trial")))))
        costs = [self._judge(point - x, mean, count) for point, (mean, count, _) in zip(points, self.trials)]
        for attempt in range(4 if len(steps) == 1 else 0):
            bend = self.correction(steps[0], self.trials[0][0], costs[0], mu)
            if bend is None:
                break
            point = self.trial(steps[0] + bend)
            (trial,) = zip(*(yield from self._mean(point[None], self.repeats, (j, f"correction-{attempt}"))))
            cost = self._judge(point - x, *trial[:2])
            if not cost < costs[0]:
                break
            self.trials, costs, self.bend = [trial], [cost], bend
        return self.cost, costs

    def update(self, x: Array, steps: list[Array], chosen: int | None) -> Array:
        move = super().update(x, steps, chosen) - x
        self.rejections = self.rejections + 1 if chosen is None else 0
        if chosen is None:
            self.stencils = self.stencils if self.floored else 0
            return self.x
        mean, count, squares = self.trials[chosen]
        before, (variance, stale) = self.cost, self.stencil.travel(move)
        self.doubt += variance + (self.level if self.jac is not None and not self.floored else 0)
        self.stencils = max(self.stencils, int(stale))
        self.residual = self.residual + self.jacobian @ move
        ratio = min(half_square(mean), before) / max(half_square(mean), before, 1e-300)
        if not self.floored:  # the noise may scale with the residual
            self.freedom = min(self.freedom, 20) * ratio**2
        self._learn_noise(squares, count - 1)
        self._merge(mean, count)
        return self.x

    def verdict(self, model: Quadratic) -> Stop | None:
        if (np.abs(model.newton_step).max() < 1e-13 and self.cost < 1e-12 * self.first_cost) or self.cost == 0:
            return Stop(Status.CONVERGED, "Converged: the parameters no longer change.")
        if self.floored > 3 and not self.jacobian[: self.rows].any():
            raise Halt(
                Status.INSENSITIVE, "The residuals ignore the parameters here. Check the model, or start elsewhere."
            )
        if self.floored and model.distance**2 + 2 * self.error <= self.x.size * self.tolerance**2:
            return self.at_floor()._replace(last_step=True)
        if self.context.evaluations >= self.limit:
            return Stop(
                Status.MAX_EVALUATIONS, f"Not converged in {self.limit} model runs. Set max_evaluations higher."
            )
        return None

    def at_floor(self) -> Stop:
        """The end of a run whose steps are within the noise."""
        return Stop(
            Status.NOISE_FLOOR, f"The steps are within the noise, which adds about {self.error:.2g} to the cost."
        )

    def final(self, stop: Stop) -> Stop:
        """Using up the budget at the noise floor is how a noisy run is meant to end."""
        if stop.status is not Status.MAX_EVALUATIONS or self.floored < 2 or self.current is None:
            return stop
        # Heavy damping also makes steps small, so the undamped one must be within the noise too.
        return self.at_floor() if self.current.distance**2 < 20 * self.error + 0.1 * self.level / self.rows else stop
