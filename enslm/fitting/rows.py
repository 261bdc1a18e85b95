"""The user's data rows, in chunks that can be loaded and sampled one at a time."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

from ..core.errors import InputError
from ..core.runs import Array

Data: TypeAlias = Any
"""An array, a table or an xarray object, or a tuple or dict of them. Each is known by its methods,
so that any library's arrays and tables will do, and none has to be imported."""

CHUNK = 2**17
"""Rows in one task, unless the data have chunks of their own. Found by trial."""


def _each(data: Data, action: Callable[[Data], object]) -> Data:
    """Apply an action to every array of a tuple, list or dict, or else to the data as a whole."""
    if isinstance(data, dict):
        return {name: action(part) for name, part in data.items()}
    return tuple(action(part) for part in data) if isinstance(data, tuple | list) else action(data)


def take(data: Data, rows: slice | Array) -> Data:
    """Some rows, in the form that the data have."""

    def of_part(part: Data) -> Data:
        if hasattr(part, "isel"):
            return part.isel({next(iter(part.dims)): rows})
        return part.iloc[rows] if hasattr(part, "iloc") else part[rows]

    return _each(data, of_part)


def _chunk_sizes(data: Data) -> Array:
    """The rows in each chunk: those of the first part that dask has chunked, or else `CHUNK`."""
    parts: list[Data] = []
    _each(data, parts.append)
    try:
        (count,) = {next(iter(p.sizes.values())) if hasattr(p, "isel") else int(p.shape[0]) for p in parts}
    except (AttributeError, IndexError, ValueError):
        raise InputError(
            "data must be an array or table, or a tuple or dict of arrays with equally many rows."
        ) from None
    chunks = [getattr(part, "chunks", None) for part in parts]
    along_rows = [next(iter(c.values())) if isinstance(c, Mapping) else c[0] for c in chunks if c]
    own = along_rows[0] if along_rows and isinstance(along_rows[0], tuple) else None
    return np.array(own or np.diff([*range(0, count, CHUNK), count]), int)


class Rows:
    """Data with a row along their first axis, in memory or backed by dask."""

    def __init__(self, data: Data) -> None:
        self.data, self.partitioned = data, hasattr(data, "map_partitions")
        self.sizes = np.array(data.map_partitions(len).compute(), int) if self.partitioned else _chunk_sizes(data)
        self.count = int(self.sizes.sum())
        if self.count == 0:
            raise InputError("data has no rows.")
        self.starts = np.cumsum(self.sizes) - self.sizes

    def load(self, chunk: int) -> Data:
        """One chunk, in memory."""
        span = slice(int(self.starts[chunk]), int(self.starts[chunk] + self.sizes[chunk]))
        data = self.data.partitions[chunk] if self.partitioned else take(self.data, span)
        return _each(data, lambda part: part.compute(scheduler="synchronous") if hasattr(part, "compute") else part)

    def shares(self, size: int) -> Array:
        """How many rows of each chunk make up a sample of about `size`."""
        return np.ceil(self.sizes * min(size / self.count, 1)).astype(int)
