"""Residuals that are rough: rounded, rippled, jumping, or with noise that nobody declared.

The roughness is measured on a line as long as the difference steps, and the steps are chosen to stand
clear of it. Near the minimum the cost hides gains that the Gauss-Newton step still finds, so a trial
counts against the model only as far as the roughness cannot explain it. The constants were found by trial.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.quadratic import Quadratic, half_square
from ..core.runs import Array, Runs
from ..core.status import Status, Stop
from .bounded import BoundedQuadratic
from .estimator import Jacobian, residual_variance
from .exact import LONGEST_LINE, Exact, Visit
from .sizes import Sizes
from .stopping import standard_error
from .survey import Line, run_line, uncertain_moves
from .wide_jacobian import LONGEST, WideJacobian, wide_jacobian

SAME_PLACE = 0.1
"""A Jacobian is kept while no parameter has moved by this share of its difference step."""
SAME_LEVEL, SURVEYS = 3, 3
"""Differences are taken again if the roughness proves to be off by this factor, so many times at most."""
EXCUSED = 3
"""The standard deviations of a change in the cost that are put down to roughness."""
WITHIN, STUCK_WITHIN = 2, 4
"""A remaining step within this multiple of its roughness ends the fit, or the second once progress has ended."""
STUCK_ERRORS = 1
"""So does one within this many standard errors, once progress has ended."""
PATIENCE = 6
"""Steps without progress after which it has ended. Progress lowers the cost clearly, or halves the remaining step."""
LEAST_GAIN = 0.1
"""A clear gain is beyond the roughness, and beyond that of a step of this many standard errors."""
NEGLIGIBLE = 1e-3
"""A rejected step counts among them if it is this share of the difference steps, or its gain is lost in roughness."""
WIDENINGS, WIDEN = 2, 4
"""A fit that is stuck looks for roughness on a longer line: how often, and by what factor."""


class Progress(NamedTuple):
    """The cost and the remaining step at the last progress, and the steps since."""

    cost: float = math.inf
    distance: float = math.inf
    idle: int = 0


class Rough(Exact):
    """Takes over from a fit whose residuals have proved rough, at its iterate.

    `undeclared` says that a repeat gave other residuals, though the fit was not declared noisy.
    """

    def __init__(self, smooth: Exact, tolerance: float, undeclared: bool) -> None:
        super().__init__(smooth.visit.point.x, smooth.box, smooth.context, tolerance, smooth.jac)
        assert smooth.latest is not None and smooth.line is not None
        self.visit, self.best, self.samples = Visit(smooth.visit.point), smooth.visit.point, smooth.samples
        self.sizes = Sizes.of(smooth.start) if self.jac is None else smooth.sizes  # short differences misled them
        self.latest, self.line, self.undeclared = smooth.latest, smooth.line, undeclared
        self.steps = smooth.reach  # `self.reach` stays zero until the first line of this stage
        self.wide: WideJacobian | None = None
        self.origin = np.full(self.steps.size, math.inf)
        """Where the differences were taken."""
        self.progress, self.widenings = Progress(), 0

    @property
    def measured(self) -> Line:
        """The latest line."""
        assert self.line is not None
        return self.line

    @property
    def level(self) -> float:
        """The length of the roughness over all residuals."""
        return float(np.linalg.norm(self.measured.roughness.floor))

    @property
    def roughness(self) -> float:
        return self.level / math.sqrt(self.rows)

    @property
    def jacobian(self) -> Jacobian | None:
        return super().jacobian if self.wide is None else self.wide.matrix

    @property
    def hidden(self) -> Array | None:
        return None if self.wide is None else self.wide.hidden & (self.box.low < self.box.high)

    @property
    def least_variance(self) -> float:
        """Residuals that jump together move the fit further than their scatter suggests.

        The squared step that roughness calls for is shared among the parameters. What is beyond twice
        the scatter's share may all lie in one of them.
        """
        assert self.latest is not None
        n, squared = self.steps.size, max(self._step_roughness(self.latest), self.latest.distance) ** 2
        return max(squared / n, squared - 2 * n * residual_variance(self.cost, self.rows, n))

    def quadratic(self, x: Array, mu: float, j: int) -> Runs[Quadratic]:
        model = yield from self._model(j, 0, anew=not self._near(self.origin, SAME_PLACE))
        clear_gain = max(self._cost_roughness(), (LEAST_GAIN * standard_error(model, self.rows)) ** 2 / 2)
        if self.cost < self.progress.cost - clear_gain or model.distance < self.progress.distance / 2:
            self.progress = Progress(min(self.cost, self.progress.cost), model.distance)

        stop = self.verdict(model)
        if stop is not None and stop.status is Status.STALLED and self.widenings < WIDENINGS:
            self.widenings, self.progress = self.widenings + 1, self.progress._replace(idle=0)
            self.steps = np.minimum(WIDEN * self.steps, np.maximum(LONGEST * self.sizes.scale, self.steps))
        elif self._is_spanned() and (stop is None or self._near(self.measured.x, 1)):
            return model

        # The roughness depends on the place and on the length of the line, and the steps depend on it.
        for survey in range(1, SURVEYS + 1):
            before, self.reach = self.level, self.steps
            line = yield from run_line(self.visit.point, self.reach, self.box, self.context, (j, "line", survey))
            self.line = line or self.line
            if before / SAME_LEVEL <= self.level <= before * SAME_LEVEL:
                break
            model = yield from self._model(j, survey, anew=True)
            if self._is_spanned():
                break
        return model

    def _is_spanned(self) -> bool:
        """Whether the latest line was about as long as the difference steps."""
        return bool((self.steps <= SAME_LEVEL * self.reach).all())

    def _near(self, x: Array, share: float) -> bool:
        return bool((np.abs(self.visit.point.x - x) <= share * self.steps).all())

    def _model(self, j: int, survey: int, anew: bool) -> Runs[BoundedQuadratic]:
        x, residual = point = self.visit.point
        self.sizes = self.sizes.at(x)
        scale = self.sizes.scale if self.sizes.first_cost else np.where(self.sizes.typical > 0, self.sizes.scale, 1.0)
        if self.jac is not None:
            self.latest = BoundedQuadratic(residual, self.jac(x, self.rows), x, scale, self.box)
            return self.latest
        if anew or self.wide is None:
            assert self.latest is not None
            error = math.sqrt(residual_variance(self.cost, self.rows, x.size))
            least = uncertain_moves(self.latest.unscaled, error, LONGEST_LINE * scale)
            self.wide = yield from wide_jacobian(
                point, self.steps, least, self.level, scale, self.box, self.context, (j, "probe", survey)
            )
            self.steps, self.origin, self.visit = self.wide.steps, x, Visit(point)
            if not self.sizes.first_cost:
                self.sizes = self.sizes.informed(residual, self.wide.matrix).at(x)
        self.latest = BoundedQuadratic(residual, self.wide.matrix, x, self.sizes.scale, self.box)
        return self.latest

    def _cost_roughness(self) -> float:
        """The change in the cost between two points that roughness e explains, through r'e + |e|^2 / 2."""
        line, residual = self.measured, self.visit.point.residual
        apart = float(np.linalg.norm(line.roughness.floor * residual))
        together = line.roughness_of(residual[:, None])
        return EXCUSED * math.sqrt(2) * (max(apart, together) + self.level**2 / math.sqrt(2 * self.rows))

    def _step_roughness(self, model: BoundedQuadratic) -> float:
        """The |J s| of the step that roughness alone would call for: its part in the range of J."""
        if not isinstance(model.jacobian, np.ndarray):
            return self.level * math.sqrt(min(model.x.size / self.rows, 1))
        return self.measured.roughness_of(model.svd[0])

    def estimates(self, x: Array, steps: list[Array], mu: float, j: int) -> Runs[tuple[float, Sequence[float]]]:
        model, excused = self.latest, self._cost_roughness()
        assert model is not None
        cost, costs = yield from super().estimates(x, steps, mu, j)
        promised = np.array([half_square(model.residual + model.jacobian @ s) for s in steps])
        return cost, list(np.where(costs > promised, np.maximum(np.subtract(costs, excused), promised), costs))

    def update(self, x: Array, steps: list[Array], chosen: int | None) -> Array:
        model = self.latest
        assert model is not None
        if steps and (
            chosen is not None
            or model.decrease(steps[-1], 0) < self._cost_roughness()
            or self._near(model.destination(steps[-1]), NEGLIGIBLE)
        ):
            self.progress = self.progress._replace(idle=self.progress.idle + 1)
        super().update(x, steps, chosen)
        self.best = min(self.best, self.visit.point, key=lambda point: point.cost)
        if self.progress.idle >= PATIENCE and self.best.cost < self.cost:  # excused steps may have led uphill
            self.visit = Visit(self.best)
        return self.visit.point.x

    def verdict(self, model: Quadratic) -> Stop | None:
        assert isinstance(model, BoundedQuadratic)
        if self.cost == 0:
            return Stop(Status.CONVERGED, "Converged: the residuals are zero.")
        if self.wide is not None and not self.wide.matrix.any():
            return Stop(
                Status.INSENSITIVE, "No parameter has an effect beyond the roughness. Check fun, or start elsewhere."
            )
        error, roughness = standard_error(model, self.rows), self._step_roughness(model)
        if model.distance <= self.tolerance * error:
            message = f"Converged: the remaining step is {abs(model.distance) / error:.2g} standard errors."
            return Stop(Status.CONVERGED, message, last_step=True)
        if model.distance <= min(WITHIN * roughness, math.sqrt(model.x.size) * error):
            return Stop(Status.NOISE_FLOOR, "The remaining step is within the roughness.", last_step=True)
        if self.progress.idle < PATIENCE:
            return None
        left = f"The remaining step is {model.distance / error:.2g} standard errors"
        lost = 0 if self.wide is None else self.wide.lost  # each adds a step of about one standard error by chance
        if model.distance <= max(STUCK_WITHIN * roughness, (STUCK_ERRORS + math.sqrt(lost)) * error):
            return Stop(Status.NOISE_FLOOR, f"{left}, and the roughness hides its gain.")
        remedy = "Check jac" if self.jac is not None else "Start elsewhere, or make fun smoother"
        cause = f" A trial failed: {self.context.last_failure}" if self.context.failures else ""
        return Stop(Status.STALLED, f"{left}, yet no step lowers the cost. {remedy}.{cause}")

    def final(self, stop: Stop) -> Stop:
        note = f"The residuals are rough, by about {self.roughness:.2g} each."
        if self.undeclared:
            note += " They differ from call to call: noisy=True would average that away."
        return stop._replace(message=f"{stop.message} {note}")
