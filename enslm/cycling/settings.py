"""How a cycled run is set up, and what passes from one cycle to the next."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..background.ensemble import check_localization
from ..background.gaussian import Gaussian
from ..core.errors import InputError, check_choice, check_integer, check_number
from ..core.runs import Array
from ..core.settings import parse_settings
from ..methods import METHODS
from .problem import System


@dataclass(frozen=True)
class Scheme:
    """How the cycles are run."""

    method: Any
    options: Any
    window: int
    shift: int
    members: int
    static: float
    inflation: float | None
    """None adapts it."""
    localization: float | str | None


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
    """What the localisation has learnt and, with a static covariance, a first iterate for the next window."""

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


def checked_scheme(
    system: System,
    method: str,
    window: int,
    shift: int,
    members: int | None,
    static: float,
    inflation: Any,
    localization: Any,
    options: dict[str, Any],
) -> Scheme:
    """The arguments of `cycle`, with their defaults settled and what cannot go together refused."""
    check_choice("method", method, METHODS)
    check_integer("window", window, 0)
    check_integer("shift", shift, 1)
    background, weak = system.background, system.errors is not None
    members = (len(background._members) if hasattr(background, "_members") else 20) if members is None else members
    check_integer("members", members, 2)
    check_number("static", static, 0, 1, closed=True)
    if static and not isinstance(background, Gaussian):
        raise InputError("A static covariance comes from a Gaussian background. Give one, or leave static at 0.")
    if inflation not in ("auto", None):
        check_number("inflation", inflation)
    width = check_localization(getattr(background, "localization", None) if localization is None else localization)
    if width == "auto" and localization is None and (weak or system.size <= 3 * members):
        width = None  # so many members span the growing modes, and localisation could only harm
    if weak and (method != "slm" or width):
        raise InputError("model_error works with method='slm' and without localisation. Drop one of them.")
    if static and method != "slm" and width:
        raise InputError("A localised hybrid works with method='slm' only. Drop static or localization.")
    defaults = {"max_iterations": 20} if method == "slm" else {}
    settings = parse_settings(METHODS[method].Settings, defaults | options, f"The method {method!r}")
    window = int(window if (window, shift, weak) == (0, 1, False) else max(window, shift))
    factor = None if inflation == "auto" else float(inflation or 1)
    return Scheme(
        METHODS[method],
        settings,
        window,
        int(shift),
        int(members),
        float(static),
        factor,
        None if static == 1 else width,
    )
