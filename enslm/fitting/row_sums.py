"""The sums over a random share of one chunk of rows that a subsampled fit needs."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.linalg.lapack import dgeqrf

from ..core.runs import Array, stream
from ..forward.operator import FlatFunction, OutputError, Ticket
from ..linearise.differences import differences_of
from .box import Box, unit_vectors
from .estimator import Jacobian
from .rows import Data, Rows, take

BLOCK = 2**14
"""Rows in one call of the residual function, which then stay in the cache."""
FAILED_SUM = 1e300
"""Stands for a sum that is not finite. NaN would fail the whole run, and void the other trials with it."""


class CostRequest(NamedTuple):
    """Asks for the sum of squared residuals at each of `points`."""

    shares: Array
    """The rows to sample from each chunk."""
    points: Array


class ModelRequest(NamedTuple):
    """Asks for `ModelSums` at the batch's state."""

    shares: Array
    parameters: Array
    """The indices of those to take forward differences in."""
    steps: Array
    box: Box


class ModelSums(NamedTuple):
    """All that a Gauss-Newton model needs of each chunk's sample, in a size that does not depend on the rows."""

    counts: Array
    """The number of residuals."""
    factors: Array
    """The triangular R of [J r] = Q R, of order n + 1."""
    scatters: Array
    """The sum of g g' over the residuals' gradients g = r_i J_i. Zero for a chunk that was taken whole."""

    @staticmethod
    def width(n: int) -> int:
        """The length of one chunk's sums as a row."""
        return 1 + (n + 1) ** 2 + n**2

    @classmethod
    def unpack(cls, rows: Array, n: int) -> "ModelSums":
        """From the outputs of a batch."""
        counts, factors, scatters = np.split(rows, [1, 1 + (n + 1) ** 2], axis=1)
        return cls(counts[:, 0], factors.reshape(-1, n + 1, n + 1), scatters.reshape(-1, n, n))


@dataclass
class RowSums(FlatFunction):
    """Member k of a batch is chunk k. Nothing the size of the data outlives a call."""

    fun: Callable[[Array, Data], ArrayLike]
    jac: Callable[[Array, Data], ArrayLike | Jacobian] | None
    rows: Rows

    def __call__(self, states: Array, ticket: Ticket) -> Array:
        request: CostRequest | ModelRequest = ticket.job
        chunk = int(ticket.members[0])
        data, size, share = self.rows.load(chunk), self.rows.sizes[chunk], request.shares[chunk]
        if share < size:
            picked = stream(ticket.seed, *ticket.key, chunk).choice(size, share, replace=False)
            data = take(data, np.sort(picked))
        blocks = [take(data, slice(start, start + BLOCK)) for start in range(0, share, BLOCK)]

        with np.errstate(over="ignore", invalid="ignore"):
            if isinstance(request, ModelRequest):
                return self._model_sums(states[0], request, blocks, sampled=share < size)[None]
            sums = np.array([[self._sum_of_squares(point, blocks) for point in request.points]], float)
        return np.where(np.isfinite(sums), sums, FAILED_SUM)

    def _residual(self, x: Array, block: Data) -> Array:
        return np.asarray(self.fun(x.copy(), block), float).ravel()

    def _sum_of_squares(self, x: Array, blocks: list[Data]) -> float:
        return sum(float(r @ r) for r in (self._residual(x, block) for block in blocks))

    def _model_sums(self, x: Array, request: ModelRequest, blocks: list[Data], sampled: bool) -> Array:
        """One row of `ModelSums`. Each block's [J r] is stacked under the factor so far, and factorised again."""
        n = x.size
        count, factor, scatter = 0, np.zeros((n + 1, n + 1)), np.zeros((n, n))
        for block in blocks:
            residual = self._residual(x, block)
            stack = np.empty((n + 1, n + 1 + residual.size))  # transposed, which is the order that LAPACK works in
            stack[:, : n + 1], stack[n, n + 1 :] = factor.T, residual
            columns = stack[:n, n + 1 :]
            self._differentiate(x, residual, request, block, columns)
            if not math.isfinite(stack.sum()):
                return np.full(ModelSums.width(n), np.nan)
            if sampled:
                gradients = columns * residual
                scatter += gradients @ gradients.T
            count, factor = count + residual.size, _triangular_factor(stack.T)
        return np.concatenate([[count], factor.ravel(), scatter.ravel()])

    def _differentiate(self, x: Array, residual: Array, request: ModelRequest, block: Data, out: Array) -> None:
        """Write the block's J' into `out`."""
        if self.jac is not None:
            jacobian, shape = self.jac(x.copy(), block), (residual.size, x.size)
            if np.shape(jacobian) != shape:
                raise OutputError(f"jac returned shape {np.shape(jacobian)}, not {shape}.")
            dense = scipy.sparse.coo_array(jacobian).toarray() if scipy.sparse.issparse(jacobian) else jacobian
            out[:] = np.asarray(dense).T
            return

        def run(points: Array) -> Array:
            return np.array([self._residual(point, block) for point in request.box.clip(points)])

        if request.parameters.size < x.size:
            out[:] = 0  # for the fixed parameters
        if request.parameters.size:
            directions = unit_vectors(request.parameters, x.size)
            out[request.parameters] = differences_of(run, x, residual, directions, request.steps)


def _triangular_factor(matrix: Array) -> Array:
    """The R of a tall matrix's QR factorisation. The matrix is overwritten."""
    packed, _, _, info = dgeqrf(matrix, overwrite_a=True)
    if info != 0:
        raise np.linalg.LinAlgError(f"LAPACK's dgeqrf refused argument {-info}, for a matrix of shape {matrix.shape}.")
    return np.triu(packed[: matrix.shape[1]])
