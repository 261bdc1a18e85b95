"""The package's exceptions, and the checks that more than one door shares."""

import difflib
import inspect
import math
import numbers
import warnings
from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""


class ModelError(RuntimeError):
    """The model failed at the first point, so there is no estimate to return."""


class EnslmWarning(UserWarning):
    """The result stands, but something about the input or the fit deserves a look."""


def nearest(name: object, choices: Iterable[object]) -> str:
    """A sentence that offers the closest valid name, or else all of them."""
    names = [str(choice) for choice in choices]
    close = difflib.get_close_matches(str(name), names, n=1)
    return f"Did you mean {close[0]!r}?" if close else f"Choose from: {', '.join(names)}."


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a value that is not one of the choices."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"Unknown {name} {value!r}. {nearest(value, choices)}")


def check_integer(name: str, value: Any, least: int) -> None:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_number(name: str, value: Any, low: float = 0, high: float = math.inf, closed: bool = False) -> None:
    """Refuse anything but a finite number between the limits, which count only if `closed`."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and (low <= number <= high if closed else low < number < high):
            return
    wanted = f"{'at least' if closed else 'above'} {low:g}"
    if high < math.inf:
        wanted += f" and {'at most' if closed else 'below'} {high:g}"
    raise InputError(f"{name} must be a finite number {wanted}, not {value!r}.")


def warn(message: str) -> None:
    """Issue an `EnslmWarning` that points at the user's own line, however deep the call."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "enslm":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, EnslmWarning, stacklevel=level)
