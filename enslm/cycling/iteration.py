"""The estimator of one window's cost in the space of the members (the transform variant of Sakov et al. 2012).

The members themselves are the probes. Their misfits, regressed on their weights, give the quadratic, and a trial is
a run of the members around the trial point, with the spread that the quadratic gives them. So the slopes are those
across the posterior, which neither rounding nor a small jump can upset, and the last trial is the analysis ensemble.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..core.loop import Estimator
from ..core.quadratic import Quadratic
from ..core.runs import Array, Runs
from ..core.status import Status, Stop
from ..observations.data import Data
from .transforms import Analysed, Linear, analysed, mixed, mixtures, updated

SAME_STEP = 0.3
"""A step that differs from a rejected one by less than this share of its length is not run."""
SLACK = 0.3
"""Passes differ in spread, which moves their mean misfit. So a trial may cost this share more than the iterate."""
REJECTIONS, NEAR = 2, 1.0
"""After so many rejected trials the iterate stands. One is enough within so many posterior standard deviations for
each direction that the observations see."""


class Pass(NamedTuple):
    """One run of the members through the window."""

    weights: Array
    untransform: Array | None
    """The inverse of the transform that made these members of the prior's. None if they are the prior's."""
    misfits: Array
    path: Array
    """Transformed members as (time, member, cell), from the window's start."""

    def linear(self) -> Linear:
        """The regression of the misfits on the weights."""
        mean = self.misfits.mean(axis=0)
        slopes = (self.misfits - mean) / math.sqrt(len(self.misfits) - 1)
        slopes = slopes if self.untransform is None else self.untransform @ slopes
        return Linear(slopes, mean - self.weights @ slopes)


class _InMembers(Quadratic):
    """The linear problem's cost around some weights."""

    def __init__(self, weights: Array, solution: Analysed, cost: float) -> None:
        self.vectors, self.curvatures = solution.spectra.vectors[0], solution.precision + solution.spectra.values[0]
        self.newton_step, self.residual_norm = solution.weights[0] - weights, math.sqrt(2 * cost)
        self.gradient = -self.hessian(self.newton_step)

    def hessian(self, s: Array) -> Array:
        return self.vectors @ (self.curvatures * (s @ self.vectors))

    def minimiser(self, gamma: float) -> Array:
        return -self.vectors @ (self.gradient @ self.vectors / (self.curvatures + gamma))


class MembersEstimator(Estimator):
    """Starts from the prior members' pass. `run` makes another, and gives None if a member fails."""

    mu0 = 0.003

    def __init__(
        self,
        first: Pass,
        data: Data,
        freedom: float,
        tolerance: float,
        run: Callable[[Array, int], Runs[tuple[Array, Array] | None]],
    ) -> None:
        self.prior, self.data, self.freedom, self.tolerance, self.run = first.path[0], data, freedom, tolerance, run
        self.latest, self.samples = first, len(self.prior)
        self.solution = analysed(first.linear(), data, None, freedom)
        self.trials: list[Pass | None] = []
        self.rejected: list[Array] = []
        """The steps that have failed from this iterate."""
        self.before = self.distance = 0.0
        """The length of the undamped step at the last iterate, and at this one."""

    def _cost(self, state: Pass) -> float:
        length = float(state.weights @ state.weights)
        background = length if self.freedom == math.inf else self.freedom * math.log1p(length / self.freedom)
        return background / 2 + self.data.errors.cost(state.misfits.mean(axis=0))

    def quadratic(self, x: Array, mu: float, j: int) -> Runs[Quadratic]:
        yield from ()
        quadratic = _InMembers(x, self.solution, self._cost(self.latest))
        self.distance = quadratic.distance
        return quadratic

    def estimates(self, x: Array, steps: list[Array], mu: float, j: int) -> Runs[tuple[float, Sequence[float]]]:
        spectra, precision, self.trials = self.solution.spectra, self.solution.precision, []
        for k, s in enumerate(steps):
            ran = None
            if not any(np.linalg.norm(s - old) < SAME_STEP * np.linalg.norm(old) for old in self.rejected):
                members = mixed(self.prior, mixtures((x + s)[None], spectra.transform(precision)))
                ran = yield from self.run(members, j * len(steps) + k)
                self.rejected.append(s)  # until one is accepted
            self.trials.append(ran and Pass(x + s, spectra.transform(precision, 0.5)[0], *ran))
        here = (1 + SLACK) * self._cost(self.latest)
        return here, [math.nan if trial is None else self._cost(trial) for trial in self.trials]

    def update(self, x: Array, steps: list[Array], chosen: int | None) -> Array:
        if chosen is not None and (trial := self.trials[chosen]) is not None:
            self.latest, self.rejected, self.before = trial, [], self.distance
            self.solution = analysed(trial.linear(), self.data, None, self.freedom)
        return self.latest.weights

    def verdict(self, quadratic: Quadratic) -> Stop | None:
        # The last step is taken without a run. It should leave the share of itself that it is of the step before.
        left = self.distance * min(self.distance / self.before, 1) if self.before else self.distance
        if left <= self.tolerance:
            return Stop(Status.CONVERGED, "What the last step leaves is within the tolerance.")
        if self.rejected and self.distance <= NEAR * math.sqrt(max(self.solution.signal, 1)):
            return Stop(Status.NOISE_FLOOR, "The remaining step is within the regression's error.")
        return Stop(Status.STALLED, "No step lowers the cost.") if len(self.rejected) >= REJECTIONS else None

    def final_path(self) -> Array:
        """The latest pass, with the remaining step taken as if the model were linear, unless a run has refuted it."""
        latest, solution = self.latest, self.solution
        if latest.untransform is None:
            return updated(latest.path, solution, None)
        if self.rejected:
            return latest.path
        step, transform = solution.weights - latest.weights, solution.spectra.transform(solution.precision)
        return mixed(latest.path, mixtures(step, transform) @ latest.untransform)
