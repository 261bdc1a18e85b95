"""The parameters of the loop, and the translation of keywords into a method's settings."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from .errors import InputError, check_choice, check_integer, check_number, nearest
from .steps import STEP_SOLVERS

S = TypeVar("S")


@dataclass(frozen=True)
class LoopSettings:
    """The parameters of Algorithm 1 and of its stopping test, under the paper's names."""

    eta1: float = 0.01
    """The least rho that accepts a step."""
    eta2: float = 0.0
    """A step also needs |J'r| >= eta2 / mu."""
    lam: float = 4.0
    """Lambda: the factor by which mu falls on success and rises on failure."""
    mu0: float | None = None
    """The first mu. A step is never longer than 1 / mu. None lets the route choose."""
    mu_min: float | None = None
    """The least mu. None lets the route choose."""
    eps_p: float | None = None
    """Stop when |r| <= eps_p."""
    eps_d: float | None = None
    """Stop when the scaled gradient |J'r| / |r|^(2 - 2^-i) <= eps_d."""
    gradient_index: int = 0
    """The index i >= -1 of the scaled gradient. -1 is the plain gradient."""
    step_solver: str | None = None
    """"exact", "cg" or "cauchy". None lets the route choose."""
    trials: int = 1
    """Dampings tried at once in each iteration, to fill workers that would stand idle."""
    max_iterations: int = 500

    def __post_init__(self) -> None:
        check_number("eta1", self.eta1, 0, 1)
        check_number("eta2", self.eta2, closed=True)
        check_number("lam", self.lam, 1)
        if self.mu_min is not None:
            check_number("mu_min", self.mu_min)
        if self.mu0 is not None:
            check_number("mu0", self.mu0, self.mu_min or 0, closed=self.mu_min is not None)
        for name in ("eps_p", "eps_d"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name), closed=True)
        check_integer("gradient_index", self.gradient_index, -1)
        check_integer("trials", self.trials, 1)
        check_integer("max_iterations", self.max_iterations, 1)
        if self.step_solver is not None:
            check_choice("step_solver", self.step_solver, STEP_SOLVERS)


def parse_settings(kind: type[S], options: Mapping[str, Any], owner: str) -> S:
    """Build a settings dataclass from keywords, and name any that it does not know."""
    names = [field.name for field in dataclasses.fields(kind)]  # type: ignore[arg-type]
    for name in options:
        if name not in names:
            hint = nearest(name, names) if names else "It takes none."
            raise InputError(f"{owner} has no option {name!r}. {hint}")
    return kind(**options)
