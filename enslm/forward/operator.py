"""The forward operator, and its translation to flat vectors."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..core.errors import InputError
from ..core.runs import Array, Key, stream
from ..grids.layout import Layout, State, single
from ..grids.matrices import MatrixLike
from ..grids.outputs import split
from .sweeps import LinearMap

Operator: TypeAlias = Callable[..., State]
"""From a state, and perhaps keywords, to predicted observations. A `Forward` is one too."""
Jacobian: TypeAlias = MatrixLike | LinearOperator | Callable[[State], MatrixLike | LinearOperator]
"""A constant matrix, or a function that returns the matrix at a state."""

SHARED = 2**20
"""The numbers in a batch, 8 MB, above which a linear operator is given a read-only view in place of a copy."""


class Forward:
    """A forward operator, from a state to predicted observations, with what is known about it.

    Args:
        fn: the operator. If it has a parameter named `rng`, each run gets its own random generator.
        batched: `fn` takes and returns several members at once, members first.
        linear: `fn` is linear or affine, so one linearisation serves the whole run.
        jacobian: `jacobian(state)` returns the matrix from the flattened state to the flattened
            prediction: dense, sparse or a `LinearOperator`. A constant matrix will do too.
        jvp: `jvp(state, dstate)` returns the tangent-linear prediction. It needs `vjp`.
        vjp: `vjp(state, dprediction)` returns the adjoint, shaped like a state. It needs `jvp`.
    """

    def __init__(
        self,
        fn: Operator,
        batched: bool = False,
        linear: bool = False,
        jacobian: Jacobian | None = None,
        jvp: Callable[[State, State], State] | None = None,
        vjp: Callable[[State, State], State] | None = None,
    ) -> None:
        if not callable(fn):
            raise InputError(f"The forward operator must be callable, not a {type(fn).__name__}.")
        if (jvp is None) != (vjp is None):
            raise InputError("Give jvp and vjp together, or neither: the steps need both the tangent and the adjoint.")
        self.fn, self.batched, self.linear = fn, batched, linear
        self.jacobian, self.jvp, self.vjp = jacobian, jvp, vjp

    def __call__(self, state: State) -> State:
        """Apply `fn` to a state, or to members if it is batched."""
        return self.fn(state)

    def _single(self, state: State, **keywords: object) -> State:
        """The prediction from one state, whether or not `fn` is batched."""
        return single(functools.partial(self.fn, **keywords), state) if self.batched else self.fn(state, **keywords)

    def _linearised(self, state: State) -> LinearMap:
        """`jvp` and `vjp` at one state. A subclass may do once what all their calls there share."""
        assert self.jvp is not None and self.vjp is not None
        return LinearMap(functools.partial(self.jvp, state), functools.partial(self.vjp, state))

    def _flat(self, states: Layout, predictions: Layout) -> "FlatFunction":
        """The operator on flat vectors. A subclass may offer a shorter way than through labelled states."""
        return FlatForward(self.fn, self.batched, states, predictions, takes_rng(self.fn), shares_input=self.linear)


class Ticket(NamedTuple):
    """Which runs these are."""

    seed: int
    key: Key
    members: Array
    attempt: int
    job: Any
    """The batch's own: only the function that runs it knows its type."""
    whole: bool = False
    """Whether the model's own outputs are wanted too."""

    def rng(self) -> np.random.Generator:
        """The random stream of the first of these runs."""
        return stream(self.seed, *self.key, "run", int(self.members[0]), self.attempt)


class FlatFunction:
    """What the driver runs: rows of states in, rows of outputs out. It travels to workers by pickle."""

    batched = False
    """If False, it is given one row at a time."""
    identity = ""
    """What a checkpoint can tell about the function."""

    def __call__(self, states: Array, ticket: Ticket) -> Array:
        raise NotImplementedError

    def whole(self, states: Array, ticket: Ticket) -> tuple[Array, list[State]]:
        """The rows of outputs, and for each the model's own output, of which the row is the observed part."""
        outputs = self(states, ticket)
        return outputs, list(outputs)


class OutputError(InputError):
    """The model ran, but its output has the wrong shape or labels."""


def takes_rng(fn: Callable[..., object]) -> bool:
    """Whether `fn` asks for a random generator."""
    try:
        parameter = inspect.signature(fn).parameters.get("rng")
    except (TypeError, ValueError):
        return False
    return parameter is not None and (parameter.default is None or parameter.default is parameter.empty)


@dataclass
class FlatForward(FlatFunction):
    """A user's callable between two layouts."""

    fn: Operator
    vectorised: bool
    states: Layout
    predictions: Layout
    seeded: bool
    shares_input: bool = False
    """Hand over large batches read-only instead of copying them."""

    def __post_init__(self) -> None:
        # A random model gets one stream for each run, so it gets one run at a time.
        self.batched = self.vectorised and not self.seeded

    def predict(self, states: Array, ticket: Ticket) -> State:
        """The callable's own output."""
        if self.shares_input and states.size > SHARED:
            states = states.view()
            states.flags.writeable = False
        else:
            states = states.copy()
        state = self.states.unpack(states if self.vectorised else states[0])
        return self.fn(state, rng=ticket.rng()) if self.seeded else self.fn(state)

    def read(self, prediction: State, count: int) -> Array:
        """The observed entries of the callable's output."""
        try:
            flat = self.predictions.pack(prediction, "The model's output", count if self.vectorised else None)
        except InputError as error:
            raise OutputError(str(error)) from None
        return flat.reshape(count, -1)

    def __call__(self, states: Array, ticket: Ticket) -> Array:
        return self.read(self.predict(states, ticket), len(states))

    def whole(self, states: Array, ticket: Ticket) -> tuple[Array, list[State]]:
        """The rows of outputs, and the callable's own output for each."""
        prediction, count = self.predict(states, ticket), len(states)
        return self.read(prediction, count), split(prediction, count) if self.vectorised else [prediction]
