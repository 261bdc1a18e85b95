"""A test of users' own derivatives."""

from dataclasses import dataclass
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from ..core.errors import InputError
from ..core.runs import Array, stream
from ..forward.derivatives import Derivatives
from ..forward.operator import Forward, Ticket
from ..forward.stepping import TimeModel
from ..forward.window import Window
from ..grids.layout import Layout, State
from ..linearise.differences import differences_of

STEPS = 10.0 ** -np.arange(2, 9)
"""Relative to the state. Long steps err by curvature and short ones by rounding, so the best of them counts."""
ADJOINT_TOLERANCE = 1e-6
"""A true adjoint errs by rounding alone."""
TANGENT_TOLERANCE = 1e-4
"""Looser, since the differences have an error of their own."""
TINY = 1e-300
"""Makes 0 / 0 no error."""


@dataclass(frozen=True)
class AdjointCheck:
    """True if both errors are small."""

    adjoint_error: float
    """The relative difference between <J dx, dy> and <dx, J' dy>. It should be near rounding."""
    tangent_error: float
    """The least relative difference between J dx and central differences, over a range of steps."""

    def __bool__(self) -> bool:
        return self.adjoint_error < ADJOINT_TOLERANCE and self.tangent_error < TANGENT_TOLERANCE


def check_adjoint(
    forward: Forward | TimeModel, state: State, *, times: ArrayLike | None = None, seed: int = 0
) -> AdjointCheck:
    """Test the tangent against differences, and the adjoint against the tangent, along random directions.

    Args:
        forward: a `Forward` with a `jacobian`, or `jvp` and `vjp`. With `times`, a time-stepping
            model with `tangent` and `adjoint`.
        state: where to test.
        times: the times to step a model to, from 0.
        seed: seeds the directions.
    """
    forward = forward if times is None else Window(cast(TimeModel, forward), times)
    if not isinstance(forward, Forward) or (forward.jacobian is None and forward.jvp is None):
        raise InputError("There are no derivatives to check. Give a Forward that has them, or a model and times=.")
    states, rng = Layout(state, "The state"), stream(seed, "check")
    derivatives = Derivatives(forward, states, Layout(forward._single(state), "The model's output"))
    x, ticket = states.pack(state, "The state"), Ticket(seed, (), np.zeros(1, int), 0, None)
    y = derivatives.learn_labels(x[None], ticket)[0]
    jacobian = derivatives.at(x)
    dx = _typical_sizes(states, x) * rng.standard_normal(x.size)
    dy = rng.standard_normal(jacobian.shape[0])
    tangent, adjoint = jacobian @ dx, jacobian.T @ dy

    # The two inner products may cancel to nothing, so they are compared with the size of their terms.
    terms = np.concatenate([tangent * dy, dx * adjoint])
    adjoint_error = abs(tangent @ dy - dx @ adjoint) / (np.linalg.norm(terms) + TINY)

    def run(points: Array) -> Array:
        return np.vstack([derivatives.function(point[None], ticket) for point in points])

    slopes = differences_of(run, x, y, np.tile(dx, (STEPS.size, 1)), np.array([STEPS, -STEPS]))
    sizes = np.maximum(np.linalg.norm(slopes, axis=1), np.linalg.norm(tangent))
    misses = np.linalg.norm(slopes - tangent, axis=1) / (sizes + TINY)
    return AdjointCheck(float(adjoint_error), float(np.nan_to_num(misses, nan=np.inf).min()))


def _typical_sizes(states: Layout, x: Array) -> Array:
    """For each entry of a flat state: the spread of its field, or else the field's size, or else 1."""
    fields = [x[field.span] for field in states.fields]
    return np.concatenate([np.full(v.size, np.std(v) or np.abs(v).max(initial=0) or 1.0) for v in fields])
