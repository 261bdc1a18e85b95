"""A test of users' own derivatives."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..core.runs import Array, stream
from ..forward.derivatives import Derivatives
from ..forward.operator import Forward, Ticket
from ..forward.window import Window
from ..grids.layout import Layout, State


@dataclass(frozen=True)
class AdjointCheck:
    """True if both errors are small."""

    adjoint_error: float
    """The relative difference between <J dx, dy> and <dx, J' dy>. It should be near rounding."""
    tangent_error: float
    """The least relative difference between J dx and central differences, over a range of steps."""

    def __bool__(self) -> bool:
        return self.adjoint_error < 1e-6 and self.tangent_error < 1e-4


def check_adjoint(forward: Any, state: State, *, times: Any = None, seed: int = 0) -> AdjointCheck:
    """Test the tangent against differences, and the adjoint against the tangent, along random directions.

    Args:
        forward: a `Forward` with a `jacobian`, or `jvp` and `vjp`. With `times`, a time-stepping
            model with `tangent` and `adjoint`.
        state: where to test.
        times: the times to step a model to, from 0.
        seed: seeds the directions.
    """
    forward = forward if times is None else Window(forward, times)
    if not isinstance(forward, Forward) or (forward.jacobian is None and forward.jvp is None):
        raise InputError("There are no derivatives to check. Give a Forward that has them, or a model and times=.")
    states, rng = Layout(state, "The state"), stream(seed, "check")
    derivatives = Derivatives(forward, states, Layout(forward._single(state), "The model's output"))
    x, ticket = states.pack(state, "The state"), Ticket(seed, (), np.zeros(1, int), 0, None)
    derivatives.learn_labels(x[None], ticket)
    jacobian = derivatives.at(x)
    scale = [
        np.full(x[f.span].size, np.std(x[f.span]) or np.abs(x[f.span]).max(initial=0) or 1.0) for f in states.fields
    ]
    dx, dy = np.concatenate(scale) * rng.standard_normal(x.size), rng.standard_normal(jacobian.shape[0])
    tangent, back = jacobian @ dx, jacobian.T @ dy

    def miss(h: float) -> float:
        slope: Array = (
            derivatives.function((x + h * dx)[None], ticket) - derivatives.function((x - h * dx)[None], ticket)
        )[0] / (2 * h)
        return float(np.linalg.norm(slope - tangent) / (np.linalg.norm([slope, tangent], axis=1).max() + 1e-300))

    size = float(np.linalg.norm(np.concatenate([tangent * dy, dx * back]))) + 1e-300
    misses = np.nan_to_num([miss(10.0**-k) for k in range(2, 9)], nan=np.inf)
    return AdjointCheck(float(abs(tangent @ dy - dx @ back) / size), float(misses.min()))
