"""Interpolation to points as a forward operator."""

import zlib
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from ..core.errors import InputError
from ..core.runs import Array
from ..grids.interpolation import USED, locate
from ..grids.layout import MEMBER, Layout, State
from ..grids.matrices import Sparse
from .operator import FlatFunction, Forward, Ticket


class PointOperator(Forward):
    """Interpolates a labelled state to points, linearly along each coordinate and from unmasked cells only.

    Args:
        state: a DataArray or Dataset with the grid and the mask of the background.
        points: a mapping (a dict, a DataFrame or `DataArray.coords`) from coordinate names to one
            value for each point. `lat`, `lon`, `depth` and `time` stand for the state's own names.
        variable: for a Dataset, the field that is observed, or one name for each point.

    Points off the grid or on masked cells are refused. The observations are a 1-D array in the
    order of the points.
    """

    def __init__(self, state: State, points: Mapping[Any, Any], variable: ArrayLike | None = None) -> None:
        layout, arrays = Layout(state, "The state"), {name: np.atleast_1d(np.asarray(points[name])) for name in points}
        matrix, status = locate(layout, arrays, variable)
        if (status != USED).any():
            counts = ", ".join(f"{n} {reason}" for reason, n in pd.Series(status).value_counts().items())
            first = int((status != USED).argmax())
            raise InputError(
                f"Not every point can be observed ({counts}; the first is point {first}). Leave those out."
            )
        labels = next((column for column in (points[name] for name in points) if getattr(column, "dims", ())), None)
        self._set(layout, arrays, matrix, labels)

    def _set(self, layout: Layout, points: dict[Hashable, Array], matrix: Sparse, labels: xr.DataArray | None) -> None:
        self._layout, self._points, self._matrix, self._labels = layout, points, matrix, labels
        super().__init__(self._interpolate, True, True, jvp=self._tangent, vjp=self._adjoint)

    @classmethod
    def _located(cls, layout: Layout, points: dict[Hashable, Array], matrix: Sparse) -> "PointOperator":
        """For points that `locate` has placed already."""
        operator = cls.__new__(cls)
        operator._set(layout, points, matrix, None)
        return operator

    def _tangent(self, state: State, dstate: State) -> Array:
        return self._interpolate(dstate)

    def _adjoint(self, state: State, dprediction: ArrayLike) -> State:
        return self._layout.unpack(self._matrix.T @ np.asarray(dprediction), fill=0.0)

    def _interpolate(self, state: State) -> Array:
        count = state.sizes.get(MEMBER) if isinstance(state, xr.DataArray | xr.Dataset) else None
        return (self._matrix @ self._layout.pack(state, "The state", count).T).T

    def _rows(self, states: Layout, predictions: Layout) -> tuple[Array, Array]:
        """The matrix's column for each entry of a flat state, and its row for each flat observation."""
        numbered = self._layout.unpack(np.arange(self._layout.size, dtype=float))
        columns = states.pack(numbered, "The state given to PointOperator")
        order: State = np.arange(self._matrix.shape[0], dtype=float)
        if self._labels is not None and self._labels.shape == order.shape:
            order = self._labels.copy(data=order)
        rows = predictions.pack(order, "The list of points").astype(int)
        if states.size != self._layout.size or np.isnan(columns).any():
            raise InputError(
                "The background and the state given to PointOperator have different masks. Use background.mean."
            )
        return columns.astype(int), rows

    def _observed_points(self, states: Layout, predictions: Layout) -> dict[Hashable, Array]:
        """The coordinates of each flat observation."""
        rows, count = self._rows(states, predictions)[1], self._matrix.shape[0]
        return {name: np.broadcast_to(values, count)[rows] for name, values in self._points.items()}

    def _flat(self, states: Layout, predictions: Layout) -> FlatFunction:
        columns, rows = self._rows(states, predictions)
        return MatrixFunction(self._matrix[rows][:, columns], self._matrix[:, columns], self._labels)


@dataclass
class MatrixFunction(FlatFunction):
    """Multiplies states by a sparse matrix."""

    matrix: Sparse
    every_point: Sparse
    """The rows of all the points in their own order, observed or not."""
    labels: xr.DataArray | None
    """Has the points' dimension and coordinates."""
    batched = True

    def __post_init__(self) -> None:
        entries = self.matrix.indices.astype("<i8").tobytes() + self.matrix.data.astype("<f4").tobytes()
        self.identity = f"interpolation {zlib.crc32(entries)}"

    def __call__(self, states: Array, ticket: Ticket) -> Array:
        return np.stack([self.matrix @ state for state in states])

    def whole(self, states: Array, ticket: Ticket) -> tuple[Array, list[State]]:
        """The rows of outputs, and the values at every point."""
        values: list[State] = [self.every_point @ state for state in states]
        if self.labels is not None and self.labels.shape == values[0].shape:
            values = [xr.DataArray(row, self.labels.coords, self.labels.dims) for row in values]
        return self(states, ticket), values
