"""The estimator of a rough model's cost: fresh members from the current posterior, regressed with all earlier runs.

The cost is the one of the model averaged over the posterior, with errors widened by its roughness.
Its minimum is the posterior's centre. A trial is a whole batch of members around the trial point,
and a rejected one still adds its runs to the regression.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.failures import insensitive, too_many_failures
from ..core.loop import Estimator
from ..core.quadratic import Quadratic, half_square
from ..core.runs import Array, Context, Key, Runs, succeeded
from ..core.status import Status, Stop
from ..linearise.jacobians import ColumnJacobian
from ..linearise.statistical import Belief, Regression
from ..problem.flat import FlatProblem
from .archive import OWN_VARIANCE, Archive, Fit, centred_normals
from .estimator import FIRST_MU
from .terms import MapQuadratic

TOLERANCE, TOLERANCE_FOR_MANY = 0.15, 0.05
"""A shift in the posterior, in standard deviations, that no user would notice. With more controls than runs, the
shifts fall slowly and add up."""
FLOOR, PATIENCE = 0.5, 8
"""A shift that still counts as settled, once the budget has ended or it has held for so many batches."""
NEAR = 1.0
"""After a shift this small, the members' own runs will usually settle the posterior."""
FINE_BATCHES, MOST_BATCHES = 10, 40
NARROWER, RETREATS = 0.3, 4
"""A first batch that mostly fails is drawn again, narrower by this factor, up to so many times."""
FEWEST = 3
"""A trial of which fewer runs succeed is rejected. The posterior may well border on states where the model fails."""
ALLOWANCE = 2.0
"""A trial may cost this much more than promised for each degree of freedom, which is the regression's own error."""


class Snapshot(NamedTuple):
    """A regression to return to."""

    archive: Archive
    fit: Fit
    shifts: list[float]


class RegressionEstimator(Estimator):
    """Steps in the controls of `archive.index`. The others stay at the background."""

    mu0 = FIRST_MU

    def __init__(self, problem: FlatProblem, context: Context, size: int, tolerance: float, reserve: int) -> None:
        self.problem, self.context, self.samples, self.tolerance = problem, context, size, tolerance
        self.archive, self.reserve = Archive(problem.prior, context, problem.data.errors), reserve
        self.latest: Fit | None = None
        self.shifts: list[float] = []
        self.coarse: Snapshot | None = None
        """The settled regression from which a finer one began."""
        self.failures = 0
        """The trials in a row in which next to all runs failed."""

    @property
    def fit(self) -> Fit:
        """What all the runs so far say."""
        assert self.latest is not None
        return self.latest

    def refit(self, before: Belief) -> None:
        """Take in the archive's latest batch, which was drawn from `before`."""
        self.latest = self.archive.fit(before, self.samples)
        self.shifts.append(self.fit.shift)

    def control(self, x: Array) -> Array:
        """All the controls, from those that are regressed on."""
        z = np.zeros(self.problem.prior.root.rank)
        z[self.archive.index] = x
        return z

    def run_members(self, belief: Belief, key: Key, width: float = 1.0) -> Runs[tuple[Array, Array]]:
        """The regressed controls and the misfits of fresh members."""
        prior, index, context = self.problem.prior, self.archive.index, self.context
        count = context.afford(self.samples, least=min(self.samples, max(4, self.samples // 3)))
        offsets = width * belief.shaped(centred_normals(context.rng(*key), self.samples, index.size))
        controls, latents = belief.mean + offsets[:count], np.empty((count, prior.mean.size))
        others = context.rng(*key, "others")
        for latent, control in zip(latents, controls):  # one at a time, since a control can be longer than a state
            z = width * others.standard_normal(prior.root.rank) if index.size < prior.root.rank else control.copy()
            z[index] = control
            latent[:] = prior.latent(z)
        outputs = yield self.problem.batch(latents, key)
        if count < self.samples:
            context.branch(f"within-{context.budget}")
        with np.errstate(over="ignore", invalid="ignore"):
            return controls, self.problem.data.misfit(outputs)

    def run_widely(self, x: Array) -> Runs[None]:
        """A batch as wide as the prior, or as wide as the model can stand."""
        belief = Belief.as_wide_as_the_prior(x)
        for retreat in range(RETREATS + 1):
            controls, misfits = yield from self.run_members(belief, (retreat, "wide"), NARROWER**retreat)
            self.archive.add(controls, misfits, oldest=True)
            if _enough(misfits):
                break
        else:
            raise too_many_failures(self.context, int((~succeeded(misfits)).sum()), len(misfits))
        if not np.ptp(np.vstack([batch[1] for batch in self.archive.batches]), axis=0).any():
            raise insensitive()
        self.refit(belief)

    def quadratic(self, x: Array, mu: float, j: int) -> Runs[Quadratic]:
        if self.latest is None:
            yield from self.run_widely(x)
        self._refine()
        # Members are worth their runs only once the posterior is near its end. One run is kept for the centre.
        near = self.shifts[-1] <= NEAR and self.context.remaining > self.reserve
        self.context.reserved = 1 + (self.reserve if near else 0)
        return _quadratic(self.fit.regression, x)

    def _refine(self) -> None:
        """A posterior that has settled on a rough model can narrow further, if there are runs to learn the roughness.

        Where that does not settle in its turn, or the budget ends first, the wider posterior stands.
        """
        if self.coarse is None:
            room = self.context.remaining - self.reserve >= FINE_BATCHES * self.samples
            if room and self.archive.index.size <= OWN_VARIANCE and self._steady() and not self.fit.accurate:
                self.coarse = Snapshot(self.archive, self.fit, list(self.shifts))
                self.archive = self.archive.finer()
                self.context.branch("fine")
                self.refit(self.fit.belief)
        elif self.archive.fine and not self._steady():
            spent = self.context.remaining - self.reserve <= self.samples
            if spent or len(self.shifts) > len(self.coarse.shifts) + FINE_BATCHES:
                self.archive, self.latest, self.shifts = self.coarse

    def _steady(self) -> bool:
        return self.shifts[-1] <= self.tolerance or (
            len(self.shifts) > PATIENCE and max(self.shifts[-PATIENCE:]) <= FLOOR
        )

    def estimates(self, x: Array, steps: list[Array], mu: float, j: int) -> Runs[tuple[float, Sequence[float]]]:
        old, old_weights = self.fit.regression, self.fit.weights

        def promised(z: Array) -> float:
            return _quadratic(old, z).residual_norm ** 2 / 2

        around = old.belief._replace(mean=x + steps[0])
        controls, misfits = yield from self.run_members(around, (j, "fresh"))
        self.failures = 0 if succeeded(misfits).sum() >= FEWEST else self.failures + 1
        if self.failures:
            return promised(x), [math.nan] * len(steps)
        self.archive.add(controls, misfits)
        self.refit(around)

        # Both estimates have the errors of the quadratic, so only what the new runs say differs.
        offsets, costs = around.shaped(self.archive.normals), []
        for trial in (x + s for s in steps):
            misfit = old.widening(self.fit.emulator.mean_over(trial + offsets) * (old_weights / self.fit.weights))
            surplus = half_square(trial) + half_square(misfit) - promised(trial)
            costs.append(promised(trial) + max(surplus - ALLOWANCE * old.belief.signal * old.excess**2, 0.0))
        return promised(x), costs

    def verdict(self, quadratic: Quadratic) -> Stop | None:
        if self.failures > RETREATS:
            return too_many_failures(self.context, self.samples, self.samples).stop
        if self._steady():
            return self.settled()
        if len(self.shifts) < MOST_BATCHES:
            return None
        return self.settled() or Stop(
            Status.STALLED,
            f"The posterior still moves by {self.shifts[-1]:.2g} standard deviations with each batch of runs. It may "
            "have several modes, or the model may not be able to fit the data. Try another seed or start.",
        )

    def settled(self) -> Stop | None:
        """Success, if the latest batch moved the posterior by no fair share of its width."""
        shift = self.shifts[-1]
        message = f"the latest runs moved the posterior by {shift:.2g} standard deviations."
        if shift <= self.tolerance:
            return Stop(Status.CONVERGED, f"Converged: {message}")
        return Stop(Status.NOISE_FLOOR, f"Settled: {message}") if shift <= FLOOR else None

    def state(self, x: Array) -> Array:
        prior = self.problem.prior
        return prior.transform.to_physical(prior.latent(self.control(x)))


def _quadratic(regression: Regression, x: Array) -> Quadratic:
    """The cost around `x`, as the least cost plus the squared distance from the regression's mean."""
    offset = x - regression.belief.mean
    quadratic = MapQuadratic(offset, offset @ regression.images, ColumnJacobian(regression.images, x.size))
    quadratic.residual_norm = math.sqrt(quadratic.residual_norm**2 + regression.chi_squared)
    return quadratic


def _enough(misfits: Array) -> bool:
    """Whether a third of a batch succeeded, and at least two runs."""
    return bool(succeeded(misfits).sum() >= max(2, len(misfits) / 3))
