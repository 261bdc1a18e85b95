"""Finite differences. Callers choose the steps and what a failed run means; the runs and the quotients are here."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..core.runs import Array, Runs

EPS = float(np.finfo(float).eps)


class Differences(NamedTuple):
    """What runs along k directions say of m outputs. Rows are NaN where a run failed."""

    slopes: Array
    """The first derivatives, (k, m)."""
    curvatures: Array | None
    """The second derivatives, (k, m), where each direction had two steps."""
    rises: Array
    """The outputs less those at the centre, (sides, k, m)."""


def finite_differences(
    run: Callable[[Array], Runs[Array]], x: Array, y: Array | None, directions: Array, steps: Array
) -> Runs[Differences]:
    """Differentiate at `x` along each row of `directions`, in one batch.

    With one step h for a direction, the slope is the rise over h. With two, a and b, it is that of
    the parabola through the three points. For b = -a that is the central difference:

        curvature = 2 (rise_a / a - rise_b / b) / (a - b),    slope = rise_a / a - curvature a / 2.

    Args:
        run: from rows of points to rows of outputs.
        x: the centre, (n,).
        y: the outputs at the centre, (m,). With None, the centre is the batch's first row.
        directions: (k, n).
        steps: (k,) or (2, k).
    """
    steps = steps[None, :, None] if steps.ndim == 1 else steps[..., None]
    points = (x + steps * directions).reshape(-1, x.size)
    if y is None:
        outputs = yield from run(np.concatenate([x[None], points]))
        y, outputs = outputs[0], outputs[1:]
    else:
        outputs = yield from run(points)

    with np.errstate(over="ignore", invalid="ignore"):
        rises = outputs.reshape(len(steps), len(directions), outputs.shape[-1]) - y
        quotients = rises / steps
        if len(steps) == 1:
            return Differences(quotients[0], None, rises)
        a, b = steps
        half_curvature = (quotients[0] - quotients[1]) / (a - b)
        return Differences(quotients[0] - half_curvature * a, 2 * half_curvature, rises)


def differences_of(function: Callable[[Array], Array], x: Array, y: Array, directions: Array, steps: Array) -> Array:
    """The slopes of `finite_differences`, for a function of rows that is called here and not by the driver."""

    def run(points: Array) -> Runs[Array]:
        yield from ()
        return function(points)

    try:
        next(finite_differences(run, x, y, directions, steps))
    except StopIteration as end:
        return end.value.slopes
    raise AssertionError("A plain function asks the driver for nothing.")
