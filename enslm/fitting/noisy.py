"""Residuals with random noise, averaged over repeated runs and over iterations.

The residual and the Jacobian are running estimates with variances. New runs are merged into them
by those variances, and a move widens them by the curvature that it crosses. So far from the minimum
each iteration stands alone, and near it all runs pool. The constants were found by trial.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..core.quadratic import Quadratic, half_square
from ..core.runs import Array, Context, Key, Runs, succeeded
from ..core.status import Halt, Status, Stop
from .bounded import BoundedQuadratic
from .box import Box
from .correction import correction
from .effort import FLOOR, Effort, step_noise
from .estimator import TINY, FitEstimator, residual_variance, zero_columns
from .running_jacobian import RunningJacobian
from .running_residual import Average, RunningResidual, Sample, average
from .sizes import Sizes
from .stencil import Stencil

RUNS_PER_PARAMETER = 200
"""The default budget is this many runs for each parameter, and for one more."""

FIRST_STEP = 0.05
"""The first difference step, relative to the parameter."""
UNIT_FIRST_STEP, UNIT_MU0 = 0.3, 0.01
"""The first difference step and the first mu for whitened parameters."""
FIRST_REPEATS, FIRST_VALUES = 2, 4
"""The start is repeated this often to measure the noise, and for that many more values if the residuals are few."""
SIZING_ITERATIONS = 10
"""Sizes are raised up to this iteration: the first slopes of a parameter that starts too small are mostly noise."""
TURNS = (0, 3, 9)
"""The stencils at the floor before which the axes turn. Turning loses information, so it then stops."""
RECHECK_EVERY, REMEASURE_EVERY, RECHECK_REPEATS = 2, 4, 3
"""The rejections in a row after which the iterate and the stencil are run again, and the iterate's least repeats."""
CORRECTIONS = 4
"""The most corrections of one trial."""

UNCHANGED = 1e-13
"""A scaled step that ends a fit whose residuals vanish."""
INSENSITIVE_AFTER = 3
"""Models in a row at the floor after which a zero Jacobian is believed."""
FELT_MARGIN = 30
"""The margin over the noise of a clear effect. It is wide, since every stencil is another chance to pass it."""
SETTLED_AFTER = 2
"""Models in a row at the floor that make the end of the budget a success."""
SETTLED_ERROR, SETTLED_VARIANCE = 4 * FLOOR, 0.1
"""The undamped |J s|^2 must then be within these multiples of the step's noise and of one residual's variance."""


class Linearised(NamedTuple):
    """One iteration's model."""

    quadratic: BoundedQuadratic
    jacobian: Array
    """Unscaled, and without the quadratic's rows of curvature."""
    error: float
    """The cost that the noise in its step adds."""


class Trial(NamedTuple):
    """A point that a step led to."""

    x: Array
    runs: Average
    cost: float


class Noisy(FitEstimator):
    """Ends when the remaining step and its noise are within the tolerance, or else when the budget does.

    Args:
        x0: the starting point.
        box: the bounds.
        context: that of the run.
        tolerance: in standard errors of the fit. Zero goes on to the end of the budget.
        sample: runs the residuals.
        jac: the Jacobian without noise, from a point and the number of residuals.
        unit_scale: the parameters and the residuals are whitened. The tolerance is then a root mean
            square over the parameters, in posterior standard deviations, and applies at the noise floor.
        limit: the runs after which to stop where the driver has no budget.
    """

    mu_min = 1e-12

    def __init__(
        self,
        x0: Array,
        box: Box,
        context: Context,
        tolerance: float,
        sample: Sample,
        jac: Callable[[Array, int], Array] | None = None,
        *,
        unit_scale: bool = False,
        limit: float = math.inf,
    ) -> None:
        self.x = x0
        """The starting point. The loop keeps the iterate."""
        self.box, self.context, self.sample, self.jac = box, context, sample, jac
        self.tolerance, self.unit_scale, self.limit = tolerance, unit_scale, limit
        self.sizes = Sizes.of(np.ones(x0.size) if unit_scale else x0)
        self.first_steps = (UNIT_FIRST_STEP if unit_scale else FIRST_STEP) * self.sizes.scale
        if unit_scale:
            self.mu0 = UNIT_MU0
        self.centre = RunningResidual.of_one(np.empty(0))
        self.slopes = RunningJacobian.unknown(self.first_steps, 0, box)
        self.effort = Effort()
        self.felt = np.zeros(x0.size, bool)
        """The parameters that have had a clear effect somewhere. Their slopes may vanish at the minimum."""
        self.latest: Linearised | None = None
        self.trials: list[Trial] = []

    @property
    def rows(self) -> int:
        return self.centre.mean.size

    @property
    def cost(self) -> float:
        return self.centre.cost

    @property
    def jacobian(self) -> Array | None:
        return None if self.latest is None else self.latest.jacobian

    @property
    def residual(self) -> Array:
        """The estimate at the iterate."""
        return self.centre.mean

    @property
    def noise(self) -> Array:
        """The variance of each residual in one run."""
        return self.centre.noise

    @property
    def roughness(self) -> float:
        return math.sqrt(self.noise.mean())

    @property
    def idle(self) -> Array:
        return self.hidden & ~self.felt

    @property
    def hidden(self) -> Array:
        if self.jac is not None or self.latest is None:
            return zero_columns(self.jacobian, self.box)
        return self.slopes.lost(self.centre.level) & (self.box.low < self.box.high)

    def quadratic(self, x: Array, mu: float, j: int) -> Runs[Quadratic]:
        if not self.rows:
            yield from self.start(x)
        if self.effort.rejections and self.effort.rejections % RECHECK_EVERY == 0:
            yield from self._recheck(x, j)
        jacobian = yield from self._differentiate(x, j)
        model = self._quadratic(x, jacobian, j)

        gamma, error = mu * model.gradient_norm, 0.0
        if gamma == 0:
            self.effort = self.effort._replace(stencils=1, floored=self.effort.floored + 1)
        else:
            noise = step_noise(model, gamma, self.centre, self.slopes)
            gain = model.decrease(model.minimiser(gamma), gamma)
            self.effort = self.effort.planned(gain, noise, self.centre, self.slopes, self.context.evaluations)
            self.samples, error = round(self.centre.level / self.centre.doubt), noise.total
        self.latest = Linearised(model, jacobian, error)
        return model

    def start(self, x: Array) -> Runs[Array]:
        """Measure the noise at the starting point. Returns the runs that succeeded, a row each."""
        (first,) = yield from self.sample(x[None], (0, "start"), True)
        self.centre = RunningResidual.of_one(first)
        repeats = FIRST_REPEATS + FIRST_VALUES // first.size
        more = yield from self.sample(np.tile(x, (repeats, 1)), (0, "noise"), False)
        runs = np.vstack([first, more[succeeded(more)]])
        self.centre = RunningResidual.of(runs)
        self.slopes = RunningJacobian.unknown(self.first_steps, first.size, self.box)
        return runs

    def _recheck(self, x: Array, j: int) -> Runs[None]:
        """A lucky estimate at the iterate would reject every step, so it is doubted and measured again."""
        repeats = max(self.effort.repeats, RECHECK_REPEATS)
        runs = (yield from average(self.sample, x[None], repeats, (j, "again"))).of_point(0)
        if runs.successes:
            self.centre = self.centre._replace(doubt=2 * self.centre.doubt).merged(runs)
        if self.effort.rejections % REMEASURE_EVERY == 0:
            self.effort = self.effort.with_stencil()

    def _differentiate(self, x: Array, j: int) -> Runs[Array]:
        """The user's Jacobian, or the running one after any stencil that is due."""
        if self.jac is not None:
            self.slopes = self.slopes._replace(doubt=np.zeros(self.slopes.h.size))
            return self.jac(x, self.rows)
        if self.effort.stencils and self.slopes.h.size:
            self.effort = self.effort.measuring()
            slopes = self.slopes.turned(x, self.sizes.scale, self.box) if self.effort.measured in TURNS else self.slopes
            stencil = Stencil(x, self.centre, self.sizes.scale, self.effort.stencils, j, self.box, self.sample)
            self.slopes = yield from stencil.measure(slopes.inside(x, self.box), self.context)
            self.felt |= ~self.slopes.flat(FELT_MARGIN)
        return self.slopes.matrix

    def _quadratic(self, x: Array, jacobian: Array, j: int) -> BoundedQuadratic:
        """The Gauss-Newton model, with a row for each axis that adds the curvature r'r'' where it is positive.

        Gauss-Newton leaves that term out, and with a large residual every step would then overshoot.
        """
        curvatures = np.maximum(self.slopes.seconds @ self.residual, 0)
        matrix = np.vstack([jacobian, np.sqrt(curvatures)[:, None] * self.slopes.axes.duals])
        residual = np.append(self.residual, np.zeros(curvatures.size))
        sizes = self.sizes.informed(residual, matrix) if j <= SIZING_ITERATIONS else self.sizes
        self.sizes = sizes.at(x)
        return BoundedQuadratic(residual, matrix, x, self.sizes.scale, self.box)

    def estimates(self, x: Array, steps: list[Array], mu: float, j: int) -> Runs[tuple[float, Sequence[float]]]:
        assert self.latest is not None
        self.trials = yield from self._run(self.latest, steps, (j, "trial"))
        if len(steps) == 1:
            self.trials = [(yield from self._corrected(self.latest, steps[0], self.trials[0], mu, j))]
        return self.cost, [trial.cost for trial in self.trials]

    def _run(self, linearised: Linearised, steps: list[Array], key: Key) -> Runs[list[Trial]]:
        model, jacobian, _ = linearised
        points = np.array([model.destination(s) for s in steps])
        averages = yield from average(self.sample, points, self.effort.repeats, key)
        trials = []
        for k, point in enumerate(points):
            runs = averages.of_point(k)
            trials.append(Trial(point, runs, self.centre.judge(jacobian @ (point - model.x), runs)))
        return trials

    def _corrected(self, linearised: Linearised, s: Array, trial: Trial, mu: float, j: int) -> Runs[Trial]:
        """The trial after as many corrections as lower its cost."""
        bend = np.zeros(s.size)
        for attempt in range(CORRECTIONS):
            more = correction(linearised.quadratic, self.residual, s, trial.runs.mean, trial.cost, mu)
            if more is None:
                break
            bend = bend + more
            (corrected,) = yield from self._run(linearised, [s + bend], (j, f"correction-{attempt}"))
            if not corrected.cost < trial.cost:
                break
            trial = corrected
        return trial

    def update(self, x: Array, steps: list[Array], chosen: int | None) -> Array:
        if chosen is None:
            self.effort = self.effort.rejected()
            return x
        assert self.latest is not None
        trial, centre = self.trials[chosen], self.centre
        move = trial.x - x
        self.slopes, variance, stale = self.slopes.travel(move)
        if not self.effort.floored:
            centre = centre.forgetting(half_square(trial.runs.mean))
            if self.jac is not None:  # no stencil has measured the curvature that the move crossed
                variance += centre.level
        self.centre = centre.moved(self.latest.jacobian @ move, variance).merged(trial.runs)
        self.effort = self.effort.accepted(stale)
        return trial.x

    def verdict(self, model: Quadratic) -> Stop | None:
        assert self.latest is not None
        floored, error = self.effort.floored, self.latest.error
        if (np.abs(model.newton_step).max() < UNCHANGED and self.sizes.vanished(self.cost)) or self.cost == 0:
            return Stop(Status.CONVERGED, "Converged: the parameters no longer change.")
        if floored > INSENSITIVE_AFTER and not self.latest.jacobian.any():
            raise Halt(
                Status.INSENSITIVE, "The residuals ignore the parameters here. Check the model, or start elsewhere."
            )
        allowed = self.x.size * self.tolerance**2 if self.unit_scale else 0.0
        if floored and model.distance**2 + 2 * error <= allowed:
            return _at_floor(error)._replace(last_step=True)
        if (errors := self._errors_left(self.latest)) is not None and errors <= self.tolerance:
            message = f"Converged: the remaining step and its noise are {errors:.2g} standard errors."
            return Stop(Status.CONVERGED, message, last_step=True)
        if self.context.evaluations >= self.limit:
            return Stop(
                Status.MAX_EVALUATIONS, f"Not converged in {self.limit} model runs. Set max_evaluations higher."
            )
        return None

    def _errors_left(self, linearised: Linearised) -> float | None:
        """sqrt(|J s|^2 + E |J e|^2) / sigma, for the undamped step s and its error e: both in standard errors.

        None unless there is a tolerance in those units. The model is the plain Gauss-Newton one, as for
        the standard errors: damping, or a curvature that is only noise, would make any step look small.
        """
        if self.unit_scale or self.tolerance == 0:
            return None
        full, jacobian, _ = linearised
        model = BoundedQuadratic(full.residual[: self.rows], jacobian, full.x, full.scale, self.box)
        error = step_noise(model, 0.0, self.centre, self.slopes).total
        variance = residual_variance(self.cost, self.rows, self.x.size)
        return math.sqrt((model.distance**2 + 2 * error) / (variance + TINY))

    def final(self, stop: Stop) -> Stop:
        """Using up the budget at the noise floor is how a noisy run is meant to end."""
        ended = stop.status in (Status.CONVERGED, Status.NOISE_FLOOR, Status.MAX_EVALUATIONS)
        unfelt = self.idle.any() and self.idle[self.box.movable].all()
        if ended and unfelt and self.effort.floored and self.cost > 0:
            message = "No parameter has an effect beyond the noise. Check fun, or start elsewhere."
            return Stop(Status.INSENSITIVE, message)
        if stop.status is not Status.MAX_EVALUATIONS or self.effort.floored < SETTLED_AFTER or self.latest is None:
            return stop
        # Heavy damping also makes steps small, so the undamped one must be within the noise too.
        model, _, error = self.latest
        if not model.distance**2 < SETTLED_ERROR * error + SETTLED_VARIANCE * self.centre.level / self.rows:
            return stop
        stop = _at_floor(error)
        if (errors := self._errors_left(self.latest)) is not None and errors > self.tolerance:
            unmet = f"The budget ended at about {errors:.2g} standard errors, before the tolerance was met."
            return stop._replace(message=f"{stop.message} {unmet} Raise max_evaluations to go on.")
        return stop


def _at_floor(error: float) -> Stop:
    """The end of a run whose steps are within the noise."""
    return Stop(Status.NOISE_FLOOR, f"The steps are within the noise, which adds about {error:.2g} to the cost.")
