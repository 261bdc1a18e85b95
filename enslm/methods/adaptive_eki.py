"""EKI with the data misfit controller of Iglesias and Yang (2021), which tempers from prior to posterior."""

import math
from dataclasses import dataclass

import numpy as np

from ..core.errors import check_integer
from ..core.runs import Context, Runs
from ..core.status import Status, Stop
from ..problem.flat import FlatProblem, Solution
from .members import Members, drive, unfinished


@dataclass(frozen=True)
class Settings:
    """The options of `method="adaptive-eki"`."""

    max_iterations: int = 200

    def __post_init__(self) -> None:
        check_integer("max_iterations", self.max_iterations, 1)


def run(problem: FlatProblem, settings: Settings, context: Context) -> Runs[Solution]:
    """Take steps dt, each with the errors R / dt, until they sum to one."""

    def iterate(members: Members) -> Runs[Stop]:
        left, count = 1.0, problem.data.values.size
        for j in range(settings.max_iterations):
            yield from members.evaluate(j)
            phi = 0.5 * np.sum(members.misfits**2, axis=1) + 1e-300
            dt = min(max(count / (2 * phi.mean()), math.sqrt(count / (2 * phi.var(ddof=1) + 1e-300))), left)
            members.assimilate(j, 1 / dt)
            members.report(1 / dt)
            left -= dt
            if left <= 0:
                return Stop(Status.COMPLETED, f"The tempering reached the posterior in {j + 1} steps.")
        return unfinished(settings.max_iterations)

    return drive(problem, context, iterate)
