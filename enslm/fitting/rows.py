"""Data rows in chunks, and the sums over a random share of one chunk that a subsampled fit needs."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dgeqrf

from ..core.errors import InputError
from ..core.runs import Array, stream
from ..forward.operator import FlatFunction, OutputError, Ticket

CHUNK, BLOCK = 2**17, 2**14
"""Rows in a task, and rows in one call of the residual function, which then stay in the cache."""


def _each(data: Any, action: Callable[[Any], Any]) -> Any:
    """Apply an action to every array of a tuple, list or dict, or else to the data as a whole."""
    if isinstance(data, dict):
        return {name: action(part) for name, part in data.items()}
    return tuple(action(part) for part in data) if isinstance(data, tuple | list) else action(data)


def _take(part: Any, rows: Any) -> Any:
    if hasattr(part, "isel"):
        return part.isel({next(iter(part.dims)): rows})
    return part.iloc[rows] if hasattr(part, "iloc") else part[rows]


class Rows:
    """Arrays, tables or xarray objects with a row along their first axis, in memory or backed by dask."""

    def __init__(self, data: Any) -> None:
        self.data, self.partitioned = data, hasattr(data, "map_partitions")
        if self.partitioned:
            self.sizes = np.array(data.map_partitions(len).compute(), int)
        else:
            parts: list[Any] = []
            _each(data, parts.append)
            try:
                (count,) = {next(iter(p.sizes.values())) if hasattr(p, "isel") else int(p.shape[0]) for p in parts}
            except (AttributeError, IndexError, ValueError):
                raise InputError(
                    "data must be an array or table, or a tuple or dict of arrays with equally many rows."
                ) from None
            chunks = [getattr(part, "chunks", None) for part in parts]
            chunks = [next(iter(c.values())) if isinstance(c, Mapping) else c[0] for c in chunks if c]
            own = chunks[0] if chunks and isinstance(chunks[0], tuple) else None
            self.sizes = np.array(own or np.diff([*range(0, count, CHUNK), count]), int)
        self.count = int(self.sizes.sum())
        if self.count == 0:
            raise InputError("data has no rows.")
        self.starts = np.cumsum(self.sizes) - self.sizes

    def load(self, chunk: int) -> Any:
        """One chunk, in memory."""
        span = slice(int(self.starts[chunk]), int(self.starts[chunk] + self.sizes[chunk]))
        data = self.data.partitions[chunk] if self.partitioned else _each(self.data, lambda part: _take(part, span))
        return _each(data, lambda part: part.compute(scheduler="synchronous") if hasattr(part, "compute") else part)

    def shares(self, size: int) -> Array:
        """How many rows of each chunk make up a sample of about `size`."""
        return np.ceil(self.sizes * min(size / self.count, 1)).astype(int)


class Request(NamedTuple):
    """What to sum over the sample."""

    shares: Array
    points: Array
    """With `linearise`, the iterate moved in each parameter. Else, the trial points."""
    linearise: bool


@dataclass
class RowSums(FlatFunction):
    """Member k of a batch is chunk k. Nothing the size of the data outlives a call."""

    fun: Callable[..., Any]
    jac: Callable[..., Any] | None
    rows: Rows

    def __call__(self, states: Array, ticket: Ticket) -> Array:
        x, chunk, request = states[0], int(ticket.members[0]), ticket.job
        data, share = self.rows.load(chunk), request.shares[chunk]
        if share < self.rows.sizes[chunk]:
            picked = np.sort(
                stream(ticket.seed, *ticket.key, chunk).choice(self.rows.sizes[chunk], share, replace=False)
            )
            data = _each(data, lambda part: _take(part, picked))
        blocks = [_each(data, lambda part, k=k: _take(part, slice(k, k + BLOCK))) for k in range(0, share, BLOCK)]  # type: ignore[misc]
        with np.errstate(over="ignore", invalid="ignore"):
            if request.linearise:
                return self._linearise(x, request, blocks, scatter=share < self.rows.sizes[chunk])
            sums = np.array(
                [[sum(r @ r for r in (self._residual(p, b) for b in blocks)) for p in request.points]], float
            )
        return np.where(np.isfinite(sums), sums, 1e300)  # one bad trial must not void the others

    def _residual(self, x: Array, block: Any) -> Array:
        return np.asarray(self.fun(x.copy(), block), float).ravel()

    def _linearise(self, x: Array, request: Request, blocks: list[Any], scatter: bool) -> Array:
        """The count of residuals, the triangular factor of [J r], and the scatter of the rows' gradients."""
        n = x.size
        count, factor, spread = 0, np.zeros((n + 1, n + 1)), np.zeros((n, n))
        for block in blocks:
            residual = self._residual(x, block)
            stack = np.zeros((n + 1, n + 1 + residual.size))
            stack[:, : n + 1], stack[n, n + 1 :] = factor.T, residual
            columns = stack[:n, n + 1 :]
            if self.jac is not None:
                jacobian = self.jac(x.copy(), block)
                if np.shape(jacobian) != (residual.size, n):
                    raise OutputError(f"jac returned shape {np.shape(jacobian)}, not {(residual.size, n)}.")
                columns[:] = (jacobian.toarray() if hasattr(jacobian, "toarray") else np.asarray(jacobian)).T
            for point in request.points:
                i = int(np.flatnonzero(point != x)[0])
                columns[i] = (self._residual(point, block) - residual) / (point[i] - x[i])
            if scatter:
                gradients = columns * residual
                spread += gradients @ gradients.T
            count += residual.size
            if not math.isfinite(stack.sum()):
                return np.full((1, 1 + factor.size + spread.size), np.nan)
            factor = np.triu(dgeqrf(stack.T, overwrite_a=True)[0][: n + 1])
        return np.concatenate([[count], factor.ravel(), spread.ravel()])[None]
