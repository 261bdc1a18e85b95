"""Equivalents of common calls, without the fixed cost that outweighs the work on a small model's arrays.

A NumPy reduction takes a microsecond or two to set up, and a cycled run makes dozens in each window.
"""

import sys
from typing import TYPE_CHECKING

import numpy as np

from .runs import Array

__all__ = ["cached_property", "every", "largest", "some"]


def every(values: Array) -> bool:
    """`values.all()`."""
    return bool(np.count_nonzero(values) == values.size)


def some(values: Array) -> bool:
    """`values.any()`."""
    return bool(np.count_nonzero(values))


def largest(values: Array) -> float:
    """`abs(values).max(initial=0)`, which is NaN if any value is."""
    if values.size == 0:
        return 0.0
    return max(values.item(values.argmax()), -values.item(values.argmin()))


if TYPE_CHECKING or sys.version_info >= (3, 12):
    from functools import cached_property
else:

    class cached_property:
        """`functools.cached_property`, without the lock that it takes before Python 3.12."""

        def __init__(self, function):
            self.function, self.__doc__ = function, function.__doc__

        def __get__(self, instance, owner=None):
            if instance is None:
                return self
            value = instance.__dict__[self.function.__name__] = self.function(instance)
            return value
