"""The estimator of the MAP cost: a background term, and a data term that model runs supply."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.loop import Estimator
from ..core.quadratic import Quadratic, half_square
from ..core.runs import Array, Key, Runs
from ..core.status import Halt, Status, Stop
from ..linearise.jacobians import MapQuadratic
from ..linearise.probing import Source, too_many_failures
from ..problem.flat import Point


class KnownTerm:
    """The background term |z|^2 / 2 of a known covariance."""

    samples = 0

    def precision(self, z: Array, linear: Any) -> float:
        """The term's curvature at a control."""
        return 1.0

    def model(self, point: Point, linear: Any, mu: float, j: int) -> Quadratic:
        """The model of the whole cost at `point`."""
        return MapQuadratic(point.control, point.misfit, linear, self.precision(point.control, linear))

    def costs(self, controls: list[Array], linear: Any, j: int) -> list[float]:
        """Estimates of the term at several controls."""
        return [0.5 * linear.dot(z, z) for z in controls]

    def explains_rejection(self) -> bool:
        """Whether the term's own sampling error is enough to have rejected the latest step."""
        return False

    def verdict(self, model: Quadratic, tolerance: float) -> Stop | None:
        """A stop, if the model's minimum is near enough."""
        if not model.distance <= tolerance:
            return None
        message = f"Converged: the remaining step is {model.distance:.2g} posterior standard deviations."
        return Stop(Status.CONVERGED, message, last_step=model.distance > 1e-7)


class MapEstimator(Estimator):
    """Spends as few model runs as it can on the data term.

    A linearisation is kept after a rejected step and, with `reuse`, after an accepted one for as long
    as it predicts the runs well. Only a fresh one can declare convergence. Without `confirm`, for a
    caller that linearises again anyway, so can a first step that lands well within the tolerance.
    """

    mu0 = 1e-2

    def __init__(
        self,
        source: Source,
        term: KnownTerm,
        tolerance: float,
        first: Point | None = None,
        reuse: bool = True,
        confirm: bool = True,
    ) -> None:
        self.source, self.term, self.tolerance = source, term, tolerance
        self.task, self.confirm = source.task, confirm
        self.reuse = reuse and source.samples > 0
        if source.name == "adjoint":
            self.step_solver = "cg"
        if self.task.linear:
            self.mu0 = self.mu_min = 1e-40
        self.point = self.first = None if first is None else first._replace(control=source.origin())
        self.linear: Any = None
        self.fresh = False
        """Whether the linearisation was made at this iterate."""
        self.worthwhile = math.inf
        """An old linearisation is used only for steps longer than this."""
        self.reach = 0.0
        """The step that the linearisation first proposed."""
        self.rejected: Array | None = None
        self.rejections = 0
        self.trials: list[Point] = []

    def _point(self, z: Array, latent: Array, prediction: Array) -> Point:
        return Point(z, latent, prediction, self.task.data.misfit(prediction))

    def model(self, x: Array, mu: float, j: int) -> Runs[Quadratic]:
        if self.point is None:
            latent = self.source.latent(x)
            self.point = self.first = self._point(x, latent, (yield from self.task.first_run(latent)))
        model = None
        if j == 1 and not (self.confirm or self.fresh):
            model = self.term.model(self.point, self.linear, mu, j)
            if (stop := self.term.verdict(model, self.tolerance / 2)) is not None:
                raise Halt(stop.status, stop.message)
            model = None
        if self.fresh or self.worthwhile < math.inf:
            model = self.term.model(self.point, self.linear, mu, j)
            settled = self.term.verdict(model, self.tolerance) is not None
            blind = self.source.unexplored > (0 if settled else 3 * model.distance)
            spent = not self.fresh and (settled or model.distance < self.worthwhile)
            if blind or spent:
                model = None
        if model is None:
            self.linear = yield from self.source.linearise(self.point, self.linear, j)
            self.fresh, self.rejected = True, None
            model = self.term.model(self.point, self.linear, mu, j)
            self.reach = model.distance
        self.samples = self.term.samples or self.source.samples
        return model

    def estimates(self, x: Array, steps: list[Array], mu: float, j: int) -> Runs[tuple[float, Sequence[float]]]:
        assert self.point is not None
        controls = [x + s for s in steps]
        here, *there = self.term.costs([x, *controls], self.linear, j)
        f0 = here + half_square(self.point.misfit)
        self.trials = []
        if self.rejected is not None:
            # While gamma is small beside the curvature, a larger mu gives the same step again.
            change = steps[-1] - self.rejected
            if self.linear.dot(change, change) < 0.09 * self.linear.dot(self.rejected, self.rejected):
                return f0, [math.nan] * len(steps)
        self.trials = yield from self._run(controls, (j, "trial"))
        costs = [cost + half_square(trial.misfit) for cost, trial in zip(there, self.trials)]
        if self.reuse and len(steps) == 1 and not self.task.linear and not self.term.explains_rejection():
            costs[0] = yield from self._correct(steps[0], f0, there[0], costs[0], j)
        return f0, costs

    def _run(self, controls: list[Array], key: Key) -> Runs[list[Point]]:
        latents = np.array([self.source.latent(z) for z in controls])
        outputs = yield self.task.batch(latents, key)
        with np.errstate(over="ignore", invalid="ignore"):
            return [self._point(*parts) for parts in zip(controls, latents, outputs)]

    def _correct(self, s: Array, f0: float, background: float, cost: float, j: int) -> Runs[float]:
        """Bend a disappointing trial back to the misfit that the model promised, at one run a try.

        Accurate observations make the cost a narrow, curved valley, whose side a straight step climbs.
        """
        assert self.point is not None
        promised = self.point.misfit + self.linear.apply(s)
        goal = f0 - 0.75 * (f0 - background - half_square(promised))
        for attempt in range(6):
            trial = self.trials[0]
            if not goal < cost < math.inf:
                break
            bend = self.linear.step(np.zeros_like(s), trial.misfit - promised, 1.0)
            z = trial.control + bend
            background = self.term.costs([z], self.linear, j)[0]
            hoped = background + half_square(trial.misfit + self.linear.apply(bend))
            if self.linear.dot(bend, bend) > 2 * self.linear.dot(s, s) or hoped > min(f0, (cost + goal) / 2):
                break
            try:
                (trial,) = yield from self._run([z], (j, f"correction-{attempt}"))
            except Halt:  # the budget has ended, but the trial that it paid for still counts
                break
            if not background + half_square(trial.misfit) < cost:
                break
            self.trials[0], cost = trial, background + half_square(trial.misfit)
        return cost

    def update(self, x: Array, steps: list[Array], chosen: int | None) -> Array:
        assert self.point is not None
        if chosen is None:
            if steps and self.trials and not self.term.explains_rejection():
                self.worthwhile = math.inf
                self.rejections += self.fresh
                # A run that failed may have failed by chance, so the first such step gets another try.
                by_chance = np.isnan(self.trials[-1].misfit[0]) and self.rejections < 2
                self.rejected = None if by_chance else steps[-1]
            return x
        before, self.point = self.point, self.trials[chosen]
        s = self.point.control - x
        self.rejected, self.rejections = None, 0
        if not self.task.linear:
            self.fresh, self.worthwhile = False, math.inf
            if self.reuse:
                image = self.linear.apply(s)
                error = self.point.misfit - before.misfit - image
                miss = math.sqrt((error @ error) / (image @ image + self.linear.dot(s, s)))
                if miss < 0.5:
                    self.linear = self.linear.corrected(s, error)
                    self.worthwhile = 0.2 * miss * self.reach
        return self.point.control

    def verdict(self, model: Quadratic) -> Stop | None:
        if not self.fresh:
            return None
        if self.source.unexplored <= self.tolerance and (stop := self.term.verdict(model, self.tolerance)):
            return stop
        if self.rejections < (2 if not self.source.faithful or model.distance < 0.1 else 12):
            return None
        assert self.point is not None
        distance = math.hypot(model.distance, self.source.unexplored)
        if self.trials and np.isnan(self.trials[-1].misfit[0]):
            return too_many_failures(self.source.context, 12, 12).stop if self.rejections >= 12 else None
        directions = min(self.point.misfit.size, self.point.control.size)
        floor = 0.3 if self.source.faithful else 0.5 * math.sqrt(directions)
        if distance < floor:
            message = f"At the limit of the linearisation's accuracy, {distance:.2g} posterior standard deviations."
            return Stop(Status.NOISE_FLOOR, message)
        if self.rejections < 12:
            return None
        return Stop(
            Status.STALLED,
            f"No step lowers the cost, though the linearisation puts the minimum {distance:.2g} posterior standard "
            f"deviations away. {self.source.advice}",
        )

    def state(self, x: Array) -> Array:
        assert self.point is not None
        return self.task.prior.transform.to_physical(self.point.latent).copy()
