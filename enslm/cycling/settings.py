"""How a cycled run is set up, and what passes from one cycle to the next."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ..background.ensemble import Ensemble
from ..core.errors import InputError, check_choice, check_integer, check_number, warn
from ..core.runs import Array
from ..core.settings import parse_settings
from ..localisation.taper import AUTO, check_localization
from ..methods import METHODS, Method
from .problem import TimeProblem

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

MEMBERS, ITERATIONS = 20, 20
"""The defaults: the ensemble's size, and the most iterations of the loop in one window."""
SPANNED = 3
"""Up to this many unknowns for each member, an `Ensemble` is not localised unless that is asked for."""


@dataclass(frozen=True)
class CycleSettings:
    """How the cycles are run."""

    method: Method
    options: "DataclassInstance"
    """The method's own settings."""
    window: int
    shift: int
    members: int
    static: float
    inflation: float | None
    """None adapts it."""
    localization: float | str | None
    ends: tuple[int, ...]
    """The last observation time of each cycle."""
    gross_error: float | None


@dataclass
class Carried:
    """All that one cycle hands to the next. A checkpoint stores it."""

    done: int = 0
    """The last time that has been assimilated."""
    members: dict[int, Array] = field(default_factory=dict)
    """Transformed members at the times where a later window may start."""
    final: Array = field(default_factory=lambda: np.empty(0))
    """Physical members at time `done`."""
    inflation: float = 1.0
    memory: dict[str, Array] = field(default_factory=dict)
    """What the localisation has learnt, the difference step, and for a static covariance the next first iterate."""

    def arrays(self) -> dict[str, Array]:
        """As plain arrays by name."""
        named = {f"members:{k}": rows for k, rows in self.members.items()}
        named |= {f"memory:{name}": values for name, values in self.memory.items()}
        return named | {"done": np.array(self.done), "final": self.final, "inflation": np.array(self.inflation)}

    @classmethod
    def of(cls, arrays: dict[str, Array]) -> "Carried":
        """The inverse of `arrays`."""
        members = {int(name[8:]): rows for name, rows in arrays.items() if name.startswith("members:")}
        memory = {name[7:]: values for name, values in arrays.items() if name.startswith("memory:")}
        return cls(int(arrays["done"]), members, arrays["final"], float(arrays["inflation"]), memory)


def checked_settings(
    whole: TimeProblem,
    method: str,
    window: int,
    shift: int,
    members: int | None,
    static: float,
    inflation: float | str | None,
    localization: float | str | None,
    options: dict[str, Any],
    interval: object = None,
    gross_error: float | None = None,
) -> CycleSettings:
    """The arguments of `cycle`, with their defaults settled and what cannot go together refused."""
    check_choice("method", method, METHODS)
    check_integer("window", window, 0)
    check_integer("shift", shift, 1)
    background, weak = whole.background, whole.errors is not None
    ensemble = background if isinstance(background, Ensemble) else None
    if members is None:
        members = MEMBERS if ensemble is None else ensemble._default_members
    check_integer("members", members, 2)
    check_number("static", static, 0, 1, closed=True)
    if static and ensemble is not None:
        raise InputError("A static covariance comes from a Gaussian or a Sampler. Give one, or leave static at 0.")
    if inflation not in ("auto", None):
        check_number("inflation", inflation)
    width = check_localization(ensemble.localization if localization is None and ensemble else localization)
    if width == AUTO and localization is None and (weak or whole.size <= SPANNED * members):
        width = None  # so many members span the growing modes, and localisation could only harm
    if weak and method != "slm":
        raise InputError("model_error works with method='slm' only. Drop one of them.")
    if static and method != "slm" and width:
        raise InputError("A localised hybrid works with method='slm' only. Drop static or localization.")
    if static == 1 and width:
        warn("localization has no effect with static=1, where no ensemble's covariance is used.")
    if static == 1 and inflation not in ("auto", None, 1):
        warn("inflation has no effect with static=1. Scale the background's covariance instead.")
    defaults = {"max_iterations": ITERATIONS} if method == "slm" else {}
    settings = parse_settings(METHODS[method].Settings, defaults | options, f"The method {method!r}")
    if options.get("check_members") is not None:
        warn("check_members has no effect in cycle, which always runs its members.")
    window = int(window if (window, shift, weak) == (0, 1, False) else max(window, shift))
    factor = None if inflation == "auto" else float(inflation or 1)
    return CycleSettings(
        METHODS[method],
        settings,
        window,
        int(shift),
        int(members),
        float(static),
        factor,
        None if static == 1 else width,
        (*range(int(shift), whole.schedule.count, int(shift)), whole.schedule.count),
        gross_error,
    )
