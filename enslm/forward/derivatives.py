"""A user's Jacobian, or tangent and adjoint, as a matrix between flat vectors."""

import numpy as np
import scipy.sparse
import xarray as xr
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ..core.errors import InputError
from ..core.runs import Array, Matrix
from ..grids.layout import MEMBER, Layout, State, as_floats
from ..grids.matrices import selection
from .operator import FlatForward, Forward, Ticket, takes_rng


class Derivatives:
    """Those of a `Forward`. They follow the order of the model's own prediction, which the first run reveals."""

    def __init__(self, forward: Forward, states: Layout, observed: Layout) -> None:
        self.forward, self.states = forward, states
        self.function = FlatForward(forward.fn, forward.batched, states, observed, takes_rng(forward.fn))
        self.predictions = observed
        self.rows = observed.valid
        """Where each observation stands in the flattened prediction."""
        self.cheap = forward.jacobian is not None
        """Whether a product costs little beside a model run."""
        self.first_runner = self.learn_labels if observed.labelled else None

    def learn_labels(self, states: Array, ticket: Ticket) -> Array:
        """Run the model, and note how its prediction lines up with the observations."""
        prediction = self.function.predict(states, ticket)
        outputs = self.function.read(prediction, 1)
        if isinstance(prediction, xr.DataArray | xr.Dataset):
            if self.forward.batched:
                prediction = prediction.isel({MEMBER if MEMBER in prediction.dims else next(iter(prediction.dims)): 0})
            self.predictions = Layout(xr.zeros_like(prediction), "The model's output")
            numbered = self.predictions.unpack(np.arange(self.predictions.size, dtype=float))
            self.rows = self.function.predictions.pack(numbered, "The model's output").astype(int)
        else:
            observed = self.function.predictions
            blank = np.zeros(observed.fields[0].shape)
            self.predictions = Layout(blank, "The model's output") if len(observed.fields) == 1 else observed
        return outputs

    def at(self, x: Array) -> Matrix:
        """The Jacobian at `x`: a dense or sparse matrix, or a `LinearOperator`."""
        state = self.states.unpack(x.copy())
        jacobian = self.forward.jacobian
        if jacobian is None:
            return self._products(state)
        matrix: Matrix = (
            jacobian(state) if callable(jacobian) and not isinstance(jacobian, LinearOperator) else jacobian
        )
        if scipy.sparse.issparse(matrix):
            matrix = scipy.sparse.csr_array(matrix)
            finite(matrix.data, "jacobian")
        elif not isinstance(matrix, LinearOperator):
            matrix = np.atleast_2d(as_floats(matrix, "The Jacobian"))
        height, width = self.predictions.cells, self.states.cells
        if len(matrix.shape) != 2 or matrix.shape[0] != height or matrix.shape[1] not in (width, self.states.size):
            raise InputError(
                f"The Jacobian has shape {matrix.shape}, but ({height}, {width}) is expected: "
                "a row for each predicted value and a column for each cell of the state."
            )
        columns = self.states.valid if matrix.shape[1] == width else np.arange(self.states.size)
        if isinstance(matrix, LinearOperator):
            observed, unmasked = selection(self.rows, height), selection(columns, matrix.shape[1])
            return aslinearoperator(observed) @ matrix @ aslinearoperator(unmasked).T
        matrix = matrix[self.rows][:, columns]
        return finite(matrix, "jacobian") if isinstance(matrix, np.ndarray) else matrix

    def _products(self, state: State) -> LinearOperator:
        jvp, vjp = self.forward._linearised(state)
        valid = self.predictions.valid

        def tangent(dx: Array) -> Array:
            dy = jvp(self.states.unpack(dx.ravel().copy(), fill=0.0))
            full = np.zeros(self.predictions.cells)
            full[valid] = self.predictions.pack(dy, "The output of jvp")
            return finite(full[self.rows], "jvp")

        def adjoint(dy: Array) -> Array:
            full = np.bincount(self.rows, dy.ravel(), self.predictions.cells)
            dx = vjp(self.predictions.unpack(full[valid], fill=0.0))
            return finite(self.states.pack(dx, "The output of vjp"), "vjp")

        return LinearOperator((self.rows.size, self.states.size), tangent, adjoint, dtype=float)


def finite(values: Array, name: str) -> Array:
    """The output of the user's derivative `name`, which is refused if it is not finite."""
    if not np.isfinite(values).all():
        raise InputError(f"{name} returned NaN or infinite values. Mend it, or leave it out to use differences.")
    return values
