"""The estimator of the MAP cost, which spends as few model runs as it can on the observation term.

A Jacobian is kept after a rejected step and, by default, after an accepted one for as long as it
predicts the runs well. Only a fresh one declares convergence. The shares below were found by trial.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.failures import too_many_failures
from ..core.loop import Estimator
from ..core.quadratic import Quadratic
from ..core.runs import Array, Key, Runs
from ..core.status import Halt, Status, Stop
from ..linearise.jacobians import Jacobian
from ..linearise.krylov import KrylovJacobian
from ..linearise.lineariser import Linearisation
from ..observations.errors import ErrorModel
from ..problem.flat import Point
from .parts import Minimum, Parts, Request
from .reweighting import Reweighted, as_weighed, prior_variances, reweighted
from .survey import jumps_between

FIRST_MU = 1e-2
"""The first step may be 100 background standard deviations long, so it is all but Gauss-Newton's."""
FIRST_REACH = 10.0
"""With very many controls, it may instead move them by this many standard deviations in the RMS."""
UNDAMPED = 1e-40
"""The mu of a linear model."""
SAME_STEP = 0.3
"""A step that differs from a rejected one by less than this share of its length is not run."""
GOOD_PREDICTION = 0.5
"""A Jacobian that missed a step's effect by less than this share is kept."""
STALE_STEP = 0.2
"""A kept Jacobian serves until its steps are this share of the error in its first one."""
BLIND = 3.0
"""A Jacobian is renewed when the step that it cannot see is this many times the one that it can."""
BENDS, PROMISE_KEPT = 6, 0.75
"""A trial is bent at most this often, until it gains this share of the promised decrease."""
FEW_REJECTIONS, MANY_REJECTIONS = 2, 12
"""Rejections of a fresh Jacobian's steps after which to stop: near the minimum, and anywhere."""
NEAR, FLOOR = 0.1, 0.3
"""In posterior standard deviations: near the minimum, and near enough to count as success when no step helps."""
UNEXPLORED = 0.5
"""The most that a default run leaves unexplored, in posterior standard deviations. No last step removes that part."""
SHORT, LOOKS = 0.3, 2
"""A rejected step up to this RMS length, in background standard deviations, is searched for a jump, so many times."""
FAIR, UNSEEN = 20.0, 1.0
"""For each observation: the squared step below which an estimate is fair, and the misfit that a member may owe to
controls that were never probed."""


class Held(NamedTuple):
    """The Jacobian in hand."""

    jacobian: Jacobian
    unexplored: float
    reach: float
    """The step that it first proposed, in posterior standard deviations."""
    fresh: bool = True
    """Whether it was made at this iterate."""
    worthwhile: float = math.inf
    """Once it is not fresh, it is used only for steps longer than this."""


class Setbacks(NamedTuple):
    """The rejections at this iterate."""

    rejections: int = 0
    step: Array | None = None
    """The latest rejected step of the Jacobian in hand."""


class MapEstimator(Estimator):
    """Joins the two terms, the controls and the lineariser into quadratics and cost estimates."""

    mu0 = FIRST_MU

    def __init__(self, request: Request, parts: Parts, tolerance: float, first: Point) -> None:
        self.request, self.problem, self.context, self.tolerance = request, parts.problem, request.context, tolerance
        self.controls, self.lineariser, self.term = parts.controls, parts.lineariser, parts.term
        self.errors, self.step_solver = self.problem.data.errors, parts.step_solver
        self.reuse, self.confirm = request.policy.reuse and self.lineariser.runs > 0, request.policy.confirm
        if self.problem.linear:
            self.mu0 = self.mu_min = UNDAMPED

        self.point = first
        self.held: Held | None = None
        self.setbacks = Setbacks()
        self.trials: list[Point] = []
        self.looks_left = LOOKS if request.policy.thrifty and request.may_regress and self.lineariser.faithful else 0

    def minimum(self) -> Minimum:
        """The iterate, as the posterior needs it."""
        if self.held is None:
            return Minimum(self.point, None)
        jacobian = self._weighted(self.held.jacobian, self.problem.data.errors)[1]
        return Minimum(self.point, jacobian, self.term.precision(self.point.control, jacobian))

    def _weighted(self, jacobian: Jacobian, errors: ErrorModel) -> tuple[Array, Jacobian]:
        """The misfit and the Jacobian of the least-squares term that stands for the error model's at the iterate."""
        weights = errors.weights(self.point.misfit)
        return (
            (self.point.misfit, jacobian)
            if weights is None
            else (weights * self.point.misfit, jacobian.weighted(weights))
        )

    def _reweighted(self, jacobian: Jacobian, mu: float, j: int) -> ErrorModel:
        return reweighted(self.problem.data.errors, self.errors, self.point, jacobian, self.term, mu, j)

    def _quadratic(self, jacobian: Jacobian, mu: float, j: int) -> Quadratic:
        self.errors = self._reweighted(jacobian, mu, j)
        misfit, weighted = self._weighted(jacobian, self.errors)
        quadratic = self.term.quadratic(self.point.control, misfit, weighted, mu, j)
        if weighted is not jacobian:  # its value at the iterate is still to be the cost
            excess = 2 * self.errors.cost(self.point.misfit) - misfit @ misfit
            quadratic.residual_norm = math.sqrt(quadratic.residual_norm**2 + excess)
        return quadratic

    def quadratic(self, x: Array, mu: float, j: int) -> Runs[Quadratic]:
        if self.setbacks.rejections == 1 and self.trials and self.looks_left and not self._trial_failed:
            yield from self._look_for_a_jump(self.trials[-1], j)
        yield from self.term.renew(mu, j)
        quadratic = None if self.held is None else self._reused(self.held, mu, j)
        if quadratic is None:
            jacobian, unexplored, unseen = yield from self.linearise(j)
            quadratic = self._quadratic(jacobian, mu, j)
            self.held = Held(jacobian, unexplored, quadratic.distance)
            self.setbacks = self.setbacks._replace(step=None)
            # Members are worth their runs only around a fair estimate. Those that will miss need correcting too.
            fair = quadratic.distance**2 < FAIR * self.point.misfit.size
            self.context.reserved = self.request.reserve(rounds=1 if unseen < UNSEEN else 3) if fair else 0
        self.samples = self.term.draws or self.lineariser.runs
        return quadratic

    def linearise(self, j: int) -> Runs[Linearisation]:
        """A fresh linearisation at the iterate."""
        point = as_weighed(self.point, self.errors)
        return self.lineariser.linearise(point, None if self.held is None else self.held.jacobian, j)

    def _look_for_a_jump(self, trial: Point, j: int) -> Runs[None]:
        """A short step along a fresh Jacobian has failed. If the model is rough there, shorter ones are no cure."""
        step = (trial.latent - self.point.latent) * self.problem.prior.root.inverse_std
        if math.sqrt(np.mean(step**2)) <= SHORT:
            self.looks_left -= 1
            if (yield from jumps_between(self.problem, self.point, trial.latent, trial.misfit, j, self.request.grain)):
                raise Halt(Status.STALLED, "The model jumps within a short step, so its derivatives mislead.")

    def _reused(self, held: Held, mu: float, j: int) -> Quadratic | None:
        """The quadratic of the Jacobian in hand, unless a new one is worth its runs."""
        if j == 1 and not (self.confirm or held.fresh):  # a first step may land well within the tolerance
            stop = self.term.verdict(self._quadratic(held.jacobian, mu, j), self.tolerance / 2)
            if stop is not None:
                raise Halt(stop.status, stop.message)
        if not held.fresh and held.worthwhile == math.inf:
            return None
        quadratic = self._quadratic(held.jacobian, mu, j)
        settled = self.term.verdict(quadratic, self.tolerance) is not None
        blind = held.unexplored > (0 if settled else BLIND * quadratic.distance)
        spent = not held.fresh and (settled or quadratic.distance < held.worthwhile)
        return None if blind or spent else quadratic

    def estimates(self, x: Array, steps: list[Array], mu: float, j: int) -> Runs[tuple[float, Sequence[float]]]:
        assert self.held is not None
        jacobian = self.held.jacobian
        controls = [x + s for s in steps]
        here, *there = self.term.costs([x, *controls], jacobian, j)
        f0 = here + self.errors.cost(self.point.misfit)
        self.trials = []
        if self.repeats_a_rejection(steps[-1]):
            return f0, [math.nan] * len(steps)
        self.trials = yield from self._run(controls, (j, "trial"))
        costs = [cost + self.errors.cost(trial.misfit) for cost, trial in zip(there, self.trials)]
        if self.reuse and len(steps) == 1 and not self.problem.linear and not self.term.explains_rejection():
            self.trials[0], costs[0] = yield from self._bend(jacobian, steps[0], f0, there[0], j)
        return f0, costs

    def repeats_a_rejection(self, s: Array) -> bool:
        """While gamma is small beside the curvature, a larger mu gives the same step again."""
        assert self.held is not None
        rejected, dot = self.setbacks.step, self.held.jacobian.dot
        return rejected is not None and dot(s - rejected, s - rejected) < SAME_STEP**2 * dot(rejected, rejected)

    def _run(self, controls: list[Array], key: Key) -> Runs[list[Point]]:
        latents = np.array([self.controls.latent(z) for z in controls])
        outputs = yield self.problem.batch(latents, key)
        with np.errstate(over="ignore", invalid="ignore"):
            return [self.problem.point(*parts) for parts in zip(controls, latents, outputs)]

    def _bend(self, jacobian: Jacobian, s: Array, f0: float, background: float, j: int) -> Runs[tuple[Point, float]]:
        """Bend a disappointing trial back to the misfit that the quadratic promised, at one run a try.

        Accurate observations make the cost a narrow, curved valley, whose side a straight step climbs.
        """
        trial, misfit_cost = self.trials[0], self.errors.cost
        cost, promised = background + misfit_cost(trial.misfit), self.point.misfit + jacobian.apply(s)
        goal = f0 - PROMISE_KEPT * (f0 - background - misfit_cost(promised))
        for attempt in range(BENDS):
            if not goal < cost < math.inf:
                break
            weights, error = self.errors.weights(trial.misfit), trial.misfit - promised
            weighted, error = (jacobian, error) if weights is None else (jacobian.weighted(weights), weights * error)
            bend = weighted.step(np.zeros_like(s), error, 1.0)
            z = trial.control + bend
            background = self.term.costs([z], jacobian, j)[0]
            hoped = background + misfit_cost(trial.misfit + jacobian.apply(bend))
            too_long = jacobian.dot(bend, bend) > 2 * jacobian.dot(s, s)
            if too_long or hoped > min(f0, (cost + goal) / 2):
                break
            try:
                (bent,) = yield from self._run([z], (j, f"correction-{attempt}"))
            except Halt:  # the budget has ended, but the trial that it paid for still counts
                break
            if not background + misfit_cost(bent.misfit) < cost:
                break
            trial, cost = bent, background + misfit_cost(bent.misfit)
        return trial, cost

    @property
    def _trial_failed(self) -> bool:
        return bool(self.trials) and bool(np.isnan(self.trials[-1].misfit[0]))

    def update(self, x: Array, steps: list[Array], chosen: int | None) -> Array:
        assert self.held is not None
        if chosen is not None:
            before, self.point, self.setbacks = self.point, self.trials[chosen], Setbacks()
            if not self.problem.linear:
                self.held = self._aged(self.held, self.point.control - x, self.point.misfit - before.misfit)
            return self.point.control
        if steps and self.trials and not self.term.explains_rejection():
            self.held = self.held._replace(worthwhile=math.inf)
            if self.held.fresh and not self._trial_failed and self.lineariser.sharpen():
                self.held = self.held._replace(fresh=False)
                return x
            count = self.setbacks.rejections + self.held.fresh
            # A run that failed may have failed by chance, so the first such step gets another try.
            by_chance = self._trial_failed and count < 2
            self.setbacks = Setbacks(count, None if by_chance else steps[-1])
        return x

    def _aged(self, held: Held, s: Array, change: Array) -> Held:
        """The Jacobian after the step `s`, which changed the misfit by `change`."""
        held = held._replace(fresh=False, worthwhile=math.inf)
        if not self.reuse:
            return held
        if self.request.survey is not None and held.jacobian.dot(s, s) < self.request.survey.step**2:
            return held  # a secant shorter than the differences would add only roughness
        image = held.jacobian.apply(s)
        error = change - image
        miss = math.sqrt((error @ error) / (image @ image + held.jacobian.dot(s, s)))
        if not miss < GOOD_PREDICTION:
            return held
        return held._replace(jacobian=held.jacobian.corrected(s, error), worthwhile=STALE_STEP * miss * held.reach)

    def verdict(self, quadratic: Quadratic) -> Stop | None:
        assert self.held is not None
        if not self.held.fresh:
            return None
        most = UNEXPLORED if self.request.settings.tolerance is None and self.request.policy.thrifty else math.inf
        if self.held.unexplored <= min(self.tolerance, most) and (stop := self.term.verdict(quadratic, self.tolerance)):
            return stop
        if quadratic.distance < self.lineariser.floor:
            return self._at_the_floor(quadratic.distance)._replace(last_step=True)
        soon = not self.lineariser.faithful or quadratic.distance < NEAR
        if self.setbacks.rejections < (FEW_REJECTIONS if soon else MANY_REJECTIONS):
            return None
        return self._no_progress(math.hypot(quadratic.distance, self.held.unexplored))

    @staticmethod
    def _at_the_floor(distance: float) -> Stop:
        message = f"At the limit of the linearisation's accuracy, {distance:.2g} posterior standard deviations."
        return Stop(Status.NOISE_FLOOR, message)

    def _no_progress(self, distance: float) -> Stop | None:
        """The verdict on repeated rejections, with the minimum said to lie this far away."""
        final = self.setbacks.rejections >= MANY_REJECTIONS
        if self._trial_failed:
            return too_many_failures(self.context, MANY_REJECTIONS, MANY_REJECTIONS).stop if final else None
        directions = min(self.point.misfit.size, self.point.control.size)
        if distance < (FLOOR if self.lineariser.faithful and not self.request.grain else 0.5 * math.sqrt(directions)):
            return self._at_the_floor(distance)
        message = (
            f"No step lowers the cost, though the linearisation puts the minimum {distance:.2g} posterior standard "
            f"deviations away. {self.lineariser.advice}"
        )
        return Stop(Status.STALLED, message) if final else None

    def state(self, x: Array) -> Array:
        return self.problem.prior.transform.to_physical(self.point.latent).copy()


class AdjointEstimator(MapEstimator):
    """For a Jacobian that sees every control, however many, and whose every product is a call of the user's."""

    def __init__(self, request: Request, parts: Parts, tolerance: float, first: Point) -> None:
        super().__init__(request, parts, tolerance, first)
        self.mu0 = min(self.mu0, 1 / (FIRST_REACH * math.sqrt(first.control.size)))
        self.first = first

    def _reweighted(self, jacobian: Jacobian, mu: float, j: int) -> ErrorModel:
        """Settling robust weights would take dozens of solves, so each iterate gives them one pass.

        The first weights come from the innovations over their own spread, so that a poor background makes no outliers.
        """
        errors, misfit = self.problem.data.errors, self.point.misfit
        assert isinstance(jacobian, KrylovJacobian)
        if self.problem.data.gaussian or jacobian.formed:
            return super()._reweighted(jacobian, mu, j)
        if self.point is not self.first:
            return Reweighted(errors, misfit)
        if isinstance(self.errors, Reweighted):
            return self.errors
        return Reweighted(errors, misfit / np.sqrt(1 + prior_variances(jacobian, self.point.control.size)))
