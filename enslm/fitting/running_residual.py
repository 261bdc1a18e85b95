"""A running estimate of noisy residuals at the iterate, and of their noise.

A "doubt" is the variance of an estimate's error, summed over the residuals. Two estimates with
doubts P and R merge as in a scalar Kalman filter: the second has the weight w = P / (P + R), and
the result has the doubt w R. Where they differ by more than P + R explains, P was understated,
and the squared difference takes its place.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from ..core.quadratic import half_square
from ..core.runs import Array, Key, Runs
from .estimator import TINY

Sample: TypeAlias = Callable[[Array, Key, bool], Runs[Array]]
"""Runs points under a key, and returns their residuals. The flag marks the starting point."""

WILD = 1e70
"""A run with a larger residual counts as failed. Variances of squares need its fourth power to be finite."""
LEAST_NOISE = 1e-30
"""The least variance, as a share of the cost: about that of rounding in double precision."""
THREE_SIGMA = 9
"""The squared error along the residual, in variances, beyond which the estimate is doubted."""
EXCUSED = 0.75
"""The standard deviations of a trial's departure from the model that are put down to noise. Found by trial."""
REMEMBERED = 20
"""The degrees of freedom that the noise estimate keeps across a real move. Found by trial."""


def outlying(rows: int) -> float:
    """How far above its expectation a sum of `rows` squared errors must be to show that they were understated.

    That ratio has mean 1 and standard deviation sqrt(2 / rows). This allows it about four, and a
    margin for errors in the doubts themselves.
    """
    return 1.5 + 6 / math.sqrt(rows)


class Average(NamedTuple):
    """Repeated runs of one point, or of several with a row for each."""

    mean: Array
    """NaN if every run failed."""
    successes: Array
    squares: Array
    """The sum of squared deviations from the mean, for each residual."""

    def of_point(self, k: int) -> "Average":
        """Row k."""
        return Average(self.mean[k], self.successes[k], self.squares[k])


def average(sample: Sample, points: Array, repeats: int, key: Key) -> Runs[Average]:
    """Run each point `repeats` times, in one batch."""
    runs = yield from sample(np.repeat(points, repeats, axis=0), key, False)
    runs = runs.reshape(len(points), repeats, -1)
    with np.errstate(over="ignore", invalid="ignore"):
        worked = (np.abs(runs) < WILD).all(axis=2, keepdims=True)
        counts = worked.sum(axis=1)
        means = np.where(worked, runs, 0).sum(axis=1) / counts
        deviations = np.where(worked, runs - means[:, None], 0)
        return Average(means, counts[:, 0], (deviations**2).sum(axis=1))


class RunningResidual(NamedTuple):
    """What all runs so far say of the residuals at the iterate."""

    mean: Array
    doubt: float
    noise: Array
    """The variance of each residual in one run."""
    freedom: float
    """The degrees of freedom behind `noise`."""

    @classmethod
    def of_one(cls, run: Array) -> "RunningResidual":
        """From a single run, which says nothing of the noise."""
        return cls(run, math.inf, np.zeros(run.size), 0.0)

    @classmethod
    def of(cls, runs: Array) -> "RunningResidual":
        """From the rows of `runs`, all at one point."""
        first = cls.of_one(runs[0])._with_scatter(len(runs) * runs.var(axis=0), len(runs) - 1)
        return first._replace(mean=runs.mean(axis=0), doubt=first.level / len(runs))

    @property
    def cost(self) -> float:
        """Of the mean."""
        return half_square(self.mean)

    @property
    def level(self) -> float:
        """The variance of one run, summed over the residuals. Never zero."""
        return float(self.noise.sum()) + LEAST_NOISE * self.cost + TINY

    def _with_scatter(self, squares: Array, freedom: float) -> "RunningResidual":
        """Pool more sums of squares into the noise."""
        if freedom <= 0:
            return self
        total = self.freedom + freedom
        return RunningResidual(self.mean, self.doubt, (self.freedom * self.noise + squares) / total, total)

    def merged(self, runs: Average) -> "RunningResidual":
        """With more runs at the iterate."""
        count = int(runs.successes)
        pooled = self._with_scatter(runs.squares, count - 1)
        level, doubt = pooled.level, self.doubt
        own, innovation = level / count, runs.mean - self.mean

        surprise = 2 * half_square(innovation)
        if surprise > outlying(self.mean.size) * (doubt + own):
            doubt = surprise
        # The error along the residual matters most to the cost, and a sum over many rows would hide it.
        along = (self.mean @ innovation) ** 2 * level / (pooled.noise @ self.mean**2 + TINY)
        if along > THREE_SIGMA * (doubt + own):
            doubt = max(doubt, along / THREE_SIGMA)

        weight = 1 / (1 + own / doubt)
        return RunningResidual(self.mean + weight * innovation, weight * own, pooled.noise, pooled.freedom)

    def moved(self, rise: Array, variance: float) -> "RunningResidual":
        """The prediction at another point, from the model's rise and the variance of that."""
        return self._replace(mean=self.mean + rise, doubt=self.doubt + variance)

    def forgetting(self, cost: float) -> "RunningResidual":
        """With less trust in the noise, which may scale with the residual, the more the cost changes to `cost`."""
        before = self.cost
        ratio = min(cost, before) / max(cost, before, TINY)
        return self._replace(freedom=min(self.freedom, REMEMBERED) * ratio**2)

    def judge(self, rise: Array, runs: Average) -> float:
        """The cost at a trial. A departure from the model counts only as far as the noise cannot explain it.

        An estimate of r with error covariance C gives a cost with the bias tr(C) / 2 and, for
        Gaussian errors, the variance r'C r + tr(C^2) / 2. Both the runs and the model's prediction
        are such estimates. The last term is taken as if every residual had the same noise.
        """
        level, expected = self.level, self.mean + rise
        own, predicted = level / max(int(runs.successes), 1), half_square(expected)
        departure = half_square(runs.mean) - predicted - (own - self.doubt) / 2
        first_order = (own + self.doubt) * (self.noise @ expected**2) / level
        second_order = (np.square(own) + np.square(self.doubt)) / (2 * self.mean.size)
        unexplained = max(abs(departure) - EXCUSED * math.sqrt(first_order + second_order), 0)
        return predicted + np.sign(departure) * unexplained
