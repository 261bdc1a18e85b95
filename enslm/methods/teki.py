"""Tikhonov EKI (Chada, Stuart and Tong 2020): EKI on (G(x), x) against (y, b), with errors diag(R, B / weight).

The mean tends to the MAP state within the span of the first members. The members collapse.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..core.errors import check_integer, check_number
from ..core.quadratic import half_square
from ..core.runs import Context, Runs
from ..core.status import Status, Stop
from ..problem.flat import FlatProblem, Solution
from .members import Members, drive, unfinished


@dataclass(frozen=True)
class Settings:
    """The options of `method="teki"`."""

    weight: float = 1.0
    """Lambda, the weight of the background term. 1 gives the MAP cost."""
    perturb: bool = True
    """Perturb the observations and the background for each member."""
    tolerance: float = 0.03
    """Stop when the remaining step is about this many posterior standard deviations."""
    max_iterations: int = 300

    def __post_init__(self) -> None:
        check_number("weight", self.weight)
        check_number("tolerance", self.tolerance, closed=True)
        check_integer("max_iterations", self.max_iterations, 1)


def _joint(members: Members, settings: Settings, j: int) -> float:
    """Update against the data and the background at once. Returns the predicted decrease in the cost."""
    misfits = np.hstack([members.misfits, math.sqrt(settings.weight) * members.controls])
    members.update(misfits, members.noise(j, misfits.shape[1]) * settings.perturb - misfits, 1.0)
    after = half_square(members.residual) + settings.weight * half_square(members.controls.mean(axis=0))
    return half_square(misfits.mean(axis=0)) - after


def _localised(members: Members, settings: Settings, j: int) -> float:
    """Update against the data, then against the background cell by cell: a localised B has no cheap inverse."""
    before, prior = members.states.mean(axis=0), members.prior
    members.assimilate(j, 1.0, settings.perturb)
    variance, error = members.states.var(axis=0, ddof=1), prior.root.std / math.sqrt(settings.weight)
    gain = np.divide(variance, variance + error**2, out=np.zeros_like(error), where=error > 0)
    noise = members.context.rng(j, "background").standard_normal(members.states.shape) * settings.perturb
    members.states += gain * (prior.mean + error * (noise - noise.mean(axis=0)) - members.states)
    moved = np.divide((members.states.mean(axis=0) - before) ** 2, variance, out=0 * gain, where=gain > 0)
    return float(moved.mean())


def run(problem: FlatProblem, settings: Settings, context: Context) -> Runs[Solution]:
    """Iterate until the cost no longer falls."""

    def iterate(members: Members) -> Runs[Stop]:
        for j in range(settings.max_iterations):
            yield from members.evaluate(j)
            decrease = (_localised if members.localised else _joint)(members, settings, j)
            members.report(1.0)
            # The mean's error decays as 1 / j, so its square is about j times the last decrease.
            if j > 0 and j * decrease < settings.tolerance**2:
                return Stop(Status.CONVERGED, "The cost no longer falls within the span of the members.")
        return unfinished(settings.max_iterations)

    return drive(problem, context, iterate)
