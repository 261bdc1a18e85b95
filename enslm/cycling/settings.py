"""How a cycled run is set up, and what passes from one cycle to the next."""

from dataclasses import dataclass, field
from datetime import timedelta
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..background.ensemble import Ensemble
from ..core.errors import InputError, check_choice, check_integer, check_number, warn
from ..core.runs import Array
from ..core.settings import parse_settings
from ..localisation.taper import AUTO, Widths, check_localization
from ..methods import METHODS, Method
from .problem import TimeProblem

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

ON_TIME = 1e-9
"""A time that is this share of an interval late, as by rounding, still belongs to it."""
MEMBERS, ITERATIONS = 20, 20
"""The defaults: the ensemble's size, and the most iterations of the loop in one window."""
ADJOINT_ITERATIONS = 100
"""With an adjoint, an iteration is only a few calls of it."""
SPANNED, SPANNED_IF_OBSERVED, SPANNED_IN_FORMAT_1 = 1.5, 2, 3
"""Up to this many unknowns for each member, the members are not localised unless that is asked for.
A state that is observed in full needs fewer."""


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
    localization: Widths
    ends: tuple[int, ...]
    """The last observation time of each cycle."""
    starts: tuple[int, ...]
    """The time at which each cycle's window starts."""
    pooled_times: bool
    """Whether all the times of a cycle share one analysis, in place of each having the filter's own."""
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


def _by_count(count: int, window: int, shift: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The ends and the starts of the windows."""
    ends = (*range(shift, count, shift), count)
    return ends, tuple(max(end - window, 0) for end in ends)


def _by_interval(whole: TimeProblem, window: int, interval: Any) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The same, where a cycle takes in the times up to the next multiple of an interval from the background's."""
    schedule = whole.schedule
    if isinstance(interval, str | timedelta | np.timedelta64):
        if schedule.labels.dtype.kind not in "MmO":
            raise InputError("The times are numbers, so interval must be a number too.")
        try:
            interval = pd.Timedelta(interval) / pd.Timedelta(schedule.time_unit)
        except ValueError:
            raise InputError(f"interval must be a number or a duration such as '1D', not {interval!r}.") from None
    check_number("interval", interval)
    elapsed = np.array(schedule.times[1:]) - schedule.times[0]
    cycles = np.maximum(np.ceil(elapsed / interval - ON_TIME), 1)
    ends = tuple(np.searchsorted(cycles, np.unique(cycles), "right").tolist())
    return ends, ((0,) * max(window, 1) + ends)[: len(ends)]


def checked_settings(
    whole: TimeProblem,
    method: str,
    window: int,
    shift: int,
    members: int | None,
    static: float,
    inflation: float | str | None,
    localization: Widths,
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
    if gross_error is not None:
        check_number("gross_error", gross_error)
    if interval is not None and shift != 1:
        raise InputError("interval and shift both set the length of a cycle. Give one of them.")
    old = whole.context.checkpoint_format == 1  # which localised only an Ensemble unasked, and screened nothing
    default = ensemble.localization if ensemble else None if old or (static and not weak) or static == 1 else AUTO
    width = check_localization(default if localization is None else localization)
    observed = next(rows.size for rows in whole.schedule.members if rows.size)
    spanned = SPANNED_IN_FORMAT_1 if old else SPANNED_IF_OBSERVED if observed >= whole.states.size else SPANNED
    if width == AUTO and localization is None and ((weak and old) or whole.size <= spanned * members):
        width = None  # so many members span the growing modes, and localisation could only harm
    if weak and method != "slm":
        raise InputError("model_error works with method='slm' only. Drop one of them.")
    if static and method != "slm" and width:
        raise InputError("A localised hybrid works with method='slm' only. Drop static or localization.")
    if static == 1 and width:
        warn("localization has no effect with static=1, where no ensemble's covariance is used.")
    if static == 1 and inflation not in ("auto", None, 1):
        warn("inflation has no effect with static=1. Scale the background's covariance instead.")
    cheap = static == 1 and whole.function.model.differentiable and not old
    defaults = {"max_iterations": ADJOINT_ITERATIONS if cheap else ITERATIONS} if method == "slm" else {}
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
        *(
            _by_count(whole.schedule.count, window, int(shift))
            if interval is None
            else _by_interval(whole, window, interval)
        ),
        interval is not None,
        None if old else gross_error,
    )
