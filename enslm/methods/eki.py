"""Ensemble Kalman inversion (Iglesias, Law and Stuart 2013): x += K (y + e - G(x)), again and again.

The members stay in the span of the first ones, and collapse, so their spread is no posterior's.
"""

from dataclasses import dataclass

from ..core.errors import check_integer, check_number
from ..core.quadratic import half_square
from ..core.runs import Context, Runs
from ..core.status import Status, Stop
from ..problem.flat import FlatProblem, Solution
from .members import Members, drive, unfinished


@dataclass(frozen=True)
class Settings:
    """The options of `method="eki"`."""

    perturb: bool = True
    """Perturb the observations for each member."""
    discrepancy: float = 1.0
    """Stop when the mean squared whitened misfit is at most this. 0 switches the test off."""
    tolerance: float = 0.01
    """Stop when the misfit has about this share left to lose."""
    max_iterations: int = 100

    def __post_init__(self) -> None:
        check_number("discrepancy", self.discrepancy, closed=True)
        check_number("tolerance", self.tolerance, closed=True)
        check_integer("max_iterations", self.max_iterations, 1)


def run(problem: FlatProblem, settings: Settings, context: Context) -> Runs[Solution]:
    """Iterate until the data are fitted to their errors, or as well as the span allows."""

    def iterate(members: Members) -> Runs[Stop]:
        for j in range(settings.max_iterations):
            yield from members.evaluate(j)
            before = half_square(members.residual)
            if j > 0 and 2 * before <= settings.discrepancy * members.residual.size:
                return Stop(Status.RESIDUAL, "The data are fitted to their errors.")
            members.assimilate(j, 1.0, settings.perturb)
            members.report(1.0)
            # The mean's error decays as 1 / j, so about j / 2 times the last decrease remains.
            if j > 0 and j / 2 * (before - half_square(members.residual)) < settings.tolerance * before:
                return Stop(Status.CONVERGED, "The misfit no longer falls within the span of the members.")
        return unfinished(settings.max_iterations)

    return drive(problem, context, iterate)
