"""What every way to linearise offers the analysis."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from ..core.runs import Runs
from ..problem.flat import Point
from .jacobians import Jacobian


class Linearisation(NamedTuple):
    """A Jacobian, and how much it misses."""

    jacobian: Jacobian
    unexplored: float = 0.0
    """The part of the remaining step, in posterior standard deviations, that the Jacobian does not see."""
    unseen: float = 0.0
    """The mean square, for each observation, of what a member's misfit owes to controls that it does not see."""


class Lineariser(ABC):
    """Learns how the whitened misfits respond to the controls around an iterate."""

    runs: int
    """The model runs that one linearisation takes."""
    tolerance = 0.01
    """The remaining step, in posterior standard deviations, that counts as converged by default."""
    faithful = True
    """False where the Jacobian keeps an error that more model runs would not remove."""
    floor = 0.0
    """The step, in posterior standard deviations, that the latest Jacobian's own error would cause, if known."""
    advice = (
        "The model may be rough: leave route and difference_step unset, so that solve measures that and allows for it."
    )
    """What to tell the user if no step along the Jacobian lowers the cost."""

    @abstractmethod
    def linearise(self, point: Point, previous: Jacobian | None, j: int) -> Runs[Linearisation]:
        """The linearisation at `point`, in iteration `j`. `previous` is the last Jacobian that it gave, corrected."""

    def sharpen(self) -> bool:
        """Make later Jacobians more accurate, for more runs. False if that cannot be done, or has been."""
        return False


def unfaithful_tolerance(observations: int) -> float:
    """The default where the Jacobian keeps an error: 0.02 posterior standard deviations for each observation."""
    return 0.02 * observations**0.5
