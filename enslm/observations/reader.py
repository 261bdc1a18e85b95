"""How each time's observations are predicted from a state."""

from dataclasses import dataclass

import numpy as np

from ..core.runs import Array
from ..forward.clock import TIME
from ..forward.operator import Forward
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
        keywords, what = {TIME: self.labels[k - 1]} if self.timed else {}, "The operator's output"
        if operator.batched:
            outputs = operator.fn(self.states.unpack(states.copy()), **keywords)
            return self.predictions.pack(outputs, what, len(states))[:, rows]
        outputs = (operator.fn(self.states.unpack(x.copy()), **keywords) for x in states)
        return np.array([self.predictions.pack(output, what)[rows] for output in outputs])

    @property
    def differentiable(self) -> bool:
        """Whether `jacobian` may be called. An operator's own derivatives are not used."""
        return self.operator is None

    def jacobian(self, state: Array, k: int) -> Sparse:
        """The derivative of the predictions at time `k`. Picking and interpolating are the same at every state."""
        rows = self.rows[k]
        return selection(rows, state.size) if isinstance(rows, np.ndarray) else rows
