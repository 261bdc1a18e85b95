"""The ways in which a model ends a run, and what stands in for a member whose run failed."""

import math

import numpy as np

from .runs import Array, Context
from .status import Halt, Status


def too_many_failures(context: Context, failed: int, count: int) -> Halt:
    """The end of a run whose model fails too often to go on."""
    context.gave_up = True
    return Halt(
        Status.MODEL_FAILED,
        f"{failed} of {count} model runs kept failing, so the result is the best state so far. "
        f"The last error: {context.last_failure}",
    )


def require_majority(context: Context, alive: Array) -> None:
    """End the run unless half of some members, and at least two, have succeeded."""
    if alive.sum() < max(2, len(alive) / 2):
        raise too_many_failures(context, int((~alive).sum()), len(alive))


def insensitive() -> Halt:
    """The end of a run whose model ignores its input."""
    return Halt(
        Status.INSENSITIVE,
        "The model ignores its input: its output did not change when the state moved by several background "
        "standard deviations. Check that it reads the state that it is given.",
    )


def redraw(arrays: list[Array], alive: Array, rng: np.random.Generator) -> None:
    """Replace the rows of failed members, in every array alike, by draws from the Gaussian of the others."""
    mix = rng.standard_normal(((~alive).sum(), alive.sum()))
    for rows in arrays:
        mean = rows[alive].mean(axis=0)
        rows[~alive] = mean + mix @ ((rows[alive] - mean) / math.sqrt(alive.sum() - 1))
