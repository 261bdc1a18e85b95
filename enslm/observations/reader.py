"""How each time's observations are predicted from a state."""

import functools
import inspect
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ..core.runs import Array, Matrix
from ..forward.clock import TIME
from ..forward.derivatives import Derivatives
from ..forward.operator import Forward, Ticket
from ..grids.layout import Layout
from ..grids.matrices import Sparse, selection


@dataclass(frozen=True)
class Reader:
    """Predicts the observations of each time from flat states.

    Without an operator, `rows[k]` picks cells or is an interpolation matrix. With one, it picks
    from the operator's output.
    """

    rows: list[Array | Sparse]
    labels: Array
    """The observation times, as the user gave them."""
    states: Layout
    operator: Forward | None = None
    predictions: Layout | None = None
    """The layout of the operator's output."""
    timed: bool = False
    """Whether the operator takes the keyword `time`."""

    def __call__(self, states: Array, k: int) -> Array:
        rows, operator = self.rows[k], self.operator
        if operator is None or self.predictions is None:
            return states.take(rows, axis=1) if isinstance(rows, np.ndarray) else (rows @ states.T).T
        if rows.size == 0:
            return states[:, :0]
        keywords, what = self._keywords(k), "The operator's output"
        if operator.batched:
            outputs = operator.fn(self.states.unpack(states.copy()), **keywords)
            return self.predictions.pack(outputs, what, len(states))[:, rows]
        outputs = (operator.fn(self.states.unpack(x.copy()), **keywords) for x in states)
        return np.array([self.predictions.pack(output, what)[rows] for output in outputs])

    def _keywords(self, k: int) -> dict[str, object]:
        return {TIME: self.labels[k - 1]} if self.timed else {}

    @property
    def differentiable(self) -> bool:
        """Whether `jacobian` may be called."""
        return self.operator is None or self.operator.jvp is not None or self.operator.jacobian is not None

    def jacobian(self, state: Array, k: int) -> Matrix:
        """The derivative of the predictions at time `k`. Picking and interpolating are the same at every state."""
        rows, operator = self.rows[k], self.operator
        if operator is None or self.predictions is None:
            return selection(rows, state.size) if isinstance(rows, np.ndarray) else rows
        if rows.size == 0:
            return scipy.sparse.csr_array((0, state.size))
        fn, jacobian, jvp, vjp = (
            self._at_time(part, k) for part in (operator.fn, operator.jacobian, operator.jvp, operator.vjp)
        )
        derivatives = Derivatives(
            Forward(fn, operator.batched, False, jacobian, jvp, vjp), self.states, self.predictions
        )
        if derivatives.first_runner is not None:
            derivatives.first_runner(state[None], Ticket(0, (), np.zeros(1, int), 0, None))
        matrix, observed = derivatives.at(state), selection(rows, self.predictions.size)
        return aslinearoperator(observed) @ matrix if isinstance(matrix, LinearOperator) else observed @ matrix

    def _at_time(self, part: Any, k: int) -> Any:
        """A part of the operator, with the time filled in if it is a function that takes that."""
        takes_time = self.timed and callable(part) and TIME in inspect.signature(part).parameters
        return functools.partial(part, **self._keywords(k)) if takes_time else part
