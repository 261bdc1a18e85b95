"""What the time-stepping models share."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numba
import numpy as np
from numpy.typing import NDArray

from enslm import InputError

Array: TypeAlias = NDArray[Any]


class Identified:
    """For a dataclass whose fields settle its results."""

    @property
    def identity(self) -> str:
        """What a checkpoint knows the model by. A subclass from elsewhere may depend on more, and so has none."""
        return repr(self) if type(self).__module__.startswith(f"{__package__}.") else ""


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use: serial, so that it is safe under threads and forks, and cached where possible."""
    try:
        return numba.njit(nogil=True, cache=True)(function)
    except RuntimeError:  # no folder is writable
        return numba.njit(nogil=True)(function)


def schedule(start: float, stop: float, dt: float) -> tuple[int, float]:
    """The number and length of the steps from `start` to `stop`. They are shortened if dt does not divide it."""
    if stop < start:
        raise InputError(f"The model cannot run backwards, from {start:g} to {stop:g}.")
    steps = round((stop - start) / dt)
    if abs(stop - start - steps * dt) <= 1e-4 * dt:
        return steps, dt
    steps = math.ceil((stop - start) / dt)
    return steps, (stop - start) / steps


def as_states(values: Any, *shape: int) -> Array:
    """One state or several, as a C-ordered array with members first."""
    states = np.asarray(values, float)
    if states.shape[-len(shape) :] != shape:
        raise InputError(f"The model's state has shape {shape}, but it was given {states.shape}.")
    states = states.reshape(-1, *shape)
    return states if states.flags.carray else states.copy()  # any other layout would be compiled again


def per_member(value: Any, default: float, count: int) -> Array:
    """A parameter's value for each member."""
    return np.full(count, default if value is None else value, float)


def require(condition: bool, message: str) -> None:
    """Refuse a bad argument."""
    if not condition:
        raise InputError(message)
