"""The Jacobian of residuals without noise, by differences whose steps adapt to what they find.

With outputs rounded to a relative precision u, the error of a forward difference is least for a
relative step near u^(1/2), and that of a central one near u^(1/3). A column is made again with
another step if its run failed, if the residuals did not feel it, or if it met too much curvature.
The thresholds of those tests were found by trial.
"""

import functools
from typing import NamedTuple

import numpy as np

from ..core.failures import too_many_failures
from ..core.runs import Array, Batch, Context, Key, Runs
from ..linearise.differences import EPS, finite_differences
from ..linearise.format1 import resolution
from .box import Box, unit_vectors
from .sizes import Sizes

LONGEST_STEP = 0.01
"""The longest first step, relative to the parameter, however coarse the rounding."""
NEAR_ZERO = 1e-3
"""The step of a parameter near zero is relative to this share of its scale."""
ATTEMPTS = 8
"""Batches for one Jacobian."""

FAINT_RISE = 100
"""A rise within this many roundings of the largest residual gives a slope of two digits at best."""
FAINT_STEP = 1e-4
"""Only a step below this share of the scale is blamed for a faint rise."""
LENGTHEN = 1e3

BENT = 2e-3
"""The relative disagreement of the two one-sided slopes that shows a step to be too long."""
BENT_RISE = 1e-3
"""Only a rise above this share of the largest residual is judged for curvature."""
BENT_SPACINGS = 1e4
"""A step is not shortened once it is within this many units in the parameter's last place."""
BENT_ATTEMPTS = 5
SHORTEN = 30


class Scheme(NamedTuple):
    """How to take differences."""

    central: bool
    longest: Array
    """The longest step in each parameter that the curvature has been found to allow."""
    steps: Array
    """Those of the latest differences."""
    lengthened: bool = False
    """Whether the residuals hardly felt one of them at first."""


def differenced_jacobian(
    x: Array, residual: Array, scheme: Scheme, sizes: Sizes, box: Box, context: Context, j: int
) -> Runs[tuple[Array, Scheme]]:
    """The Jacobian at `x`, and the scheme with what these differences taught it."""
    order = 3 if scheme.central else 2
    rounding = resolution(residual) if context.checkpoint_format == 1 else EPS
    largest, longest, used = np.abs(residual).max(), scheme.longest.copy(), np.zeros(x.size)
    h = np.minimum(min(rounding ** (1 / order), LONGEST_STEP) * sizes.for_differences(x, NEAR_ZERO), longest)

    def run(key: Key, points: Array) -> Runs[Array]:
        return (yield Batch(box.clip(points), key, residual.size, retries=1, reserve=1))

    columns, todo = np.zeros((x.size, residual.size)), box.movable
    lengthened = False
    setbacks = 0  # the batches in which a column failed
    for attempt in range(ATTEMPTS):
        if todo.size == 0:
            break
        steps = _sides(box.offsets(x, h)[:, todo], scheme.central, setbacks)
        probe = functools.partial(run, (j, f"probe-{order}-{attempt}"))
        slopes, _, rises = yield from finite_differences(probe, x, residual, unit_vectors(todo, x.size), steps)
        with np.errstate(over="ignore", invalid="ignore"):
            worked = np.isfinite(np.einsum("ij,ij->i", slopes, slopes))  # neither failed nor too steep to square
        columns[todo[worked]], used[todo[worked]] = slopes[worked], np.abs(steps[0, worked])
        setbacks += not worked.all()

        # A parameter far below its natural size needs a longer step before the residuals feel it.
        heights = np.abs(rises[0]).max(axis=1)
        faint = heights <= FAINT_RISE * rounding * largest
        faint &= h[todo] < FAINT_STEP * np.maximum(sizes.scale[todo], 1)
        h[todo[faint]] *= LENGTHEN
        lengthened |= bool(faint.any())

        # One with a large offset, such as a date, needs a shorter step than its size suggests.
        bent = np.zeros(todo.size, bool)
        if len(steps) == 2 and attempt < BENT_ATTEMPTS and rounding == EPS:
            disagreement = np.abs(rises[0] - rises[1] * (steps[0] / steps[1])[:, None]).max(axis=1)
            bent = (disagreement > BENT * heights) & (heights > BENT_RISE * largest)
            bent &= h[todo] > BENT_SPACINGS * np.spacing(x[todo])
            h[todo[bent]] /= SHORTEN
            longest[todo[bent]] = h[todo[bent]]

        if setbacks > 2:  # both sides have been tried alone
            h[todo[~worked]] /= SHORTEN
        todo = todo[faint | bent | ~worked]
    else:
        if np.isnan(rises).any():
            raise too_many_failures(context, todo.size, x.size)
    return columns.T, Scheme(scheme.central, longest, used, lengthened)


def _sides(offsets: Array, central: bool, setbacks: int) -> Array:
    """Both offsets or one. After failures the sides take turns, since the model may work on only one."""
    return offsets if central and setbacks < 2 else offsets[[setbacks % 2]]
