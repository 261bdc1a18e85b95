"""The tangent and the adjoint of a chain of model steps, some of which end in observations.

With M_k the derivative of step k and H_k that of the observations at its end, the two sweeps are

    tangent, k = 1 to K:    dx_k = M_k dx_(k-1),    dy_k = H_k dx_k
    adjoint, k = K to 1:    a_(k-1) = M_k' (a_k + H_k' dy_k),    from a_K = 0.

They only add what the maps return, so they serve flat vectors and labelled states alike.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..grids.layout import State


class LinearMap(NamedTuple):
    """A derivative, as its product with a perturbation and the product of its transpose."""

    tangent: Callable[[State], State]
    adjoint: Callable[[State], State]


IDENTITY = LinearMap(lambda delta: delta, lambda delta: delta)


class Link(NamedTuple):
    """One step of the chain."""

    move: LinearMap
    """M_k."""
    observe: LinearMap | None
    """H_k, or None where nothing is observed."""


def tangent_sweep(chain: Sequence[Link], delta: State) -> list[State]:
    """From a perturbation of the first state, that of the predictions at each link that observes."""
    predictions = []
    for move, observe in chain:
        delta = move.tangent(delta)
        if observe is not None:
            predictions.append(observe.tangent(delta))
    return predictions


def adjoint_sweep(chain: Sequence[Link], predictions: Sequence[State]) -> State:
    """The transpose of `tangent_sweep`. The last link must observe."""
    remaining = list(predictions)
    delta: State = 0.0
    for move, observe in reversed(chain):
        if observe is not None:
            delta = delta + observe.adjoint(remaining.pop())
        delta = move.adjoint(delta)
    return delta
