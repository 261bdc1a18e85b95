"""Find the centre of the posterior by regression, for a model whose derivatives at a point would mislead."""

import dataclasses
import functools
import math

import numpy as np

from ..core.loop import minimise
from ..core.runs import Array, Runs
from ..core.status import Halt, Status, Stop
from ..linearise.jacobians import ColumnJacobian
from ..linearise.statistical import Belief, likely_limit, solved
from ..linearise.widening import Widening
from ..problem.flat import Point
from .archive import OWN_VARIANCE, regression_prior
from .descent import at_the_start, first_point, tolerance_of
from .parts import Analysis, Members, Minimum, Posterior, Request, Steering
from .posteriors import root_posterior
from .regression import TOLERANCE, TOLERANCE_FOR_MANY, RegressionEstimator
from .sampling import sample_posterior

FEW = 12
"""Up to this many controls, some dozens of runs can give an emulator that is worth sampling."""
LEAST_BATCH, LARGEST_BATCH = 24, 50
"""Smaller batches give more iterations, but too few residuals to know W by. Larger ones give too few iterations."""
POOR_FIT = 2.0
"""A cost that is this many times what chance allows is a poor fit."""
HELD = 10.0
"""Chi-squared of k controls is seldom above 2 k by this much."""
STEERING_SHARE = 0.1
"""The share of W that is kept when a member is corrected. The rest is what its run has just revealed."""


def batch_size(request: Request) -> int:
    """Two runs for each control and some to spare, or the user's `members` where that is not far more."""
    problem = request.problem
    size = min(max(LEAST_BATCH, 2 * problem.prior.root.rank + 8), max(problem.members, LEAST_BATCH), LARGEST_BATCH)
    return problem.members if request.policy.whole_batches and problem.members <= 1.5 * size else size


class Centre:
    """A regression that can take in more runs after the loop has ended."""

    def __init__(self, request: Request) -> None:
        prior = regression_prior(request.problem.prior)
        self.problem = dataclasses.replace(request.problem, prior=prior)
        self.request, self.context = dataclasses.replace(request, problem=self.problem), request.context
        tolerance = tolerance_of(request, TOLERANCE if prior.root.rank <= OWN_VARIANCE else TOLERANCE_FOR_MANY)
        self.estimator = RegressionEstimator(
            self.problem, self.context, batch_size(self.request), tolerance, self.request.reserve(rounds=1)
        )
        self.index = self.estimator.archive.index

    def find(self, known: Members | None = None, around: Belief | None = None) -> Runs[Analysis]:
        """Run the loop. `known` are runs to start from, and `around` their distribution if it is to be trusted."""
        estimator, archive = self.estimator, self.estimator.archive
        self.first = yield from first_point(self.request, self.problem.prior)
        x = self.first.control[self.index]
        try:
            if known is not None:
                archive.add(known.controls[:, self.index], known.misfits)
            if around is not None:
                estimator.refit(around)
                x = around.mean
            _, stop = yield from minimise(estimator, x, self.request.settings, self.context)
        except Halt as halt:
            stop = halt.stop
        return self.analysis(stop)

    def go_on(self) -> Runs[Analysis]:
        """Run the loop again from the latest fit."""
        _, stop = yield from minimise(
            self.estimator, self.estimator.fit.belief.mean, self.request.settings, self.context
        )
        return self.analysis(stop)

    def _costs(self, controls: Array, misfits: Array) -> Array:
        return np.sum(controls**2, axis=1) / 2 + [self.problem.data.errors.cost(misfit) for misfit in misfits]

    def best_run(self) -> tuple[float, Array, Array]:
        """The lowest cost in the regression, with that run's regressed controls and its misfit."""
        controls, misfits = (np.vstack(part) for part in zip(*self.estimator.archive.batches))
        costs = self._costs(controls, misfits)
        return float(costs.min()), controls[costs.argmin()], misfits[costs.argmin()]

    def fair_cost(self) -> float:
        """What the centre may cost: no more than most of the latest runs, nor far more than chance and the best run."""
        controls, misfits = self.estimator.archive.batches[-1]
        typical = float(np.quantile(self._costs(controls, misfits), 0.9))
        return min(typical, POOR_FIT * max(self.best_run()[0], likely_limit(misfits.shape[1]) / 2))

    def holds(self, point: Point) -> bool:
        """Whether a point's cost is one that the posterior's members could have."""
        fit = self.estimator.fit
        cost = point.control @ point.control + np.sum(fit.regression.widening(fit.weights * point.misfit) ** 2)
        return bool(cost <= fit.regression.chi_squared + 2 * self.index.size + HELD)

    def revised(self, analysis: Analysis, members: Members) -> Analysis:
        """The analysis with the runs of its own members taken in."""
        self.estimator.archive.add(members.controls[:, self.index], members.misfits)
        self.estimator.refit(self.estimator.fit.belief)
        return self.analysis(analysis.stop)

    def analysis(self, stop: Stop) -> Analysis:
        """The latest fit's posterior. The model has not run at its centre, so the misfit there is the emulator's."""
        problem, prior, estimator = self.problem, self.problem.prior, self.estimator
        notes: dict[str, object] = {
            "route": "regression",
            "estimate": "posterior centre",
            "covariance": prior.description,
        }
        if estimator.latest is None:
            return at_the_start(self.request, self.first, stop)

        fit, rule, mean = estimator.fit, functools.partial(root_posterior, prior), estimator.fit.belief.mean
        if stop.status.success or stop.status is Status.MAX_EVALUATIONS:
            stop = estimator.settled() or (_unsettled(fit.shift) if stop.status.success else stop)
        if prior.root.rank <= FEW and fit.accurate:
            sample = sample_posterior(fit, self.context.rng(len(estimator.shifts), "chains"))
            rule, mean = functools.partial(self._sampled, sample), sample.mean(axis=0)
        z = estimator.control(mean)
        misfit = fit.emulator(mean[None])[0] / fit.weights
        point = Point(z, prior.latent(z), problem.data.values + problem.data.colour(misfit), misfit)
        minimum = Minimum(
            point, ColumnJacobian(fit.regression.images / fit.regression.excess, prior.root.rank, self.index)
        )
        cost = 0.5 * float(z @ z) + problem.data.errors.cost(misfit)
        notes |= {"roughness": fit.roughness, "widened_chi_squared": fit.regression.chi_squared}
        return Analysis(
            minimum,
            self.first,
            cost,
            stop,
            rule,
            notes,
            self._steering,
            emulated=True,
            centre=self,
            request=self.request,
        )

    def _sampled(self, sample: Array, minimum: Minimum, size: int, rng: np.random.Generator) -> Posterior:
        prior, point = self.problem.prior, minimum.point
        offsets = sample[np.arange(size) % len(sample)] - point.control
        states = prior.transform.to_physical(prior.latent(sample[:: 1 + sample.shape[0] * prior.mean.size // 2**24]))
        variance = prior.root.variance_of(np.linalg.qr(sample - sample.mean(axis=0))[1]) / (len(sample) - 1)
        signal = self.estimator.fit.belief.signal
        return Posterior(
            prior.root.apply(offsets), np.sqrt(variance), signal, offsets, physical_spread=states.std(axis=0)
        )

    def _steering(self, minimum: Minimum, posterior: Posterior) -> Steering:
        """Towards the misfits that the members would have if the errors were not widened."""
        assert posterior.controls is not None
        fit, prior = self.estimator.fit, self.problem.prior
        wide = fit.regression
        targets = wide.widening(fit.emulator((minimum.point.control + posterior.controls)[:, self.index]))
        parts = [part._replace(rows=math.sqrt(STEERING_SHARE) * part.rows) for part in wide.widening.parts]
        narrow = solved(fit.emulator, fit.slopes.weights, fit.slopes.at_zero, Widening(parts))
        jacobian = ColumnJacobian(narrow.images, prior.root.rank, self.index)

        def bend(error: Array) -> Array:
            return prior.root.apply(
                jacobian.step(np.zeros(prior.root.rank), narrow.basis @ narrow.widening(error), 1.0)
            )

        return Steering(targets, bend)


def _unsettled(shift: float) -> Stop:
    message = f"The members' own runs moved the posterior by {shift:.2g} standard deviations, so it has not settled."
    return Stop(Status.STALLED, f"{message} Try another seed or start.")


def find_centre(request: Request) -> Runs[Analysis]:
    """The route "regression"."""
    problem = yield from request.problem.settled(request.context)
    return (yield from Centre(dataclasses.replace(request, problem=problem)).find())
