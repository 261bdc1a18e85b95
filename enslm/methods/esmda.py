"""The ensemble smoother with multiple data assimilation (Emerick and Reynolds 2013)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from ..core.errors import InputError, check_integer, check_number
from ..core.runs import Array, Context, Runs
from ..core.status import Status, Stop
from ..problem.flat import FlatProblem, Solution
from .members import Members, drive


@dataclass(frozen=True)
class Settings:
    """The options of `method="esmda"`."""

    steps: int = 4
    """How often the data are assimilated."""
    alphas: Sequence[float] | str = "equal"
    """The factors on R: "equal", "geometric" (falling from the first misfit), or a list, which replaces `steps`."""

    def __post_init__(self) -> None:
        check_integer("steps", self.steps, 1)
        if not isinstance(self.alphas, str) and np.ndim(self.alphas) == 1:
            for alpha in self.alphas:
                check_number("Each of alphas", alpha)
            if abs(sum(1 / alpha for alpha in self.alphas) - 1) > 0.01:
                raise InputError("The reciprocals of alphas must sum to 1, or the data count more or less than once.")
        elif self.alphas not in ("equal", "geometric"):
            raise InputError(f"alphas must be 'equal', 'geometric' or a list, not {self.alphas!r}.")


def schedule(settings: Settings, misfits: Array) -> Array:
    """The factors, with reciprocals that sum to one. A geometric schedule starts at the mean squared misfit."""
    steps, first = settings.steps, float(np.mean(misfits**2))
    if not isinstance(settings.alphas, str):
        alphas = np.array(settings.alphas, float)
    elif settings.alphas == "equal" or steps == 1 or first <= steps:
        alphas = np.ones(steps)
    else:
        powers = np.arange(steps) / (steps - 1)
        alphas = brentq(lambda span: np.sum(span**powers) - first, 1, first) ** -powers
    return alphas * np.sum(1 / alphas)


def run(problem: FlatProblem, settings: Settings, context: Context) -> Runs[Solution]:
    """Assimilate the data once for each factor alpha, with the errors alpha R."""

    def iterate(members: Members) -> Runs[Stop]:
        yield from members.evaluate(0)
        alphas = schedule(settings, members.misfits)
        for j, alpha in enumerate(alphas):
            if j > 0:
                yield from members.evaluate(j)
            members.assimilate(j, alpha)
            members.report(alpha)
        return Stop(Status.COMPLETED, f"The data were assimilated in {len(alphas)} steps.")

    return drive(problem, context, iterate)
