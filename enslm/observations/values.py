"""Observed values and their errors."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..core.runs import Array
from ..grids.labels import labelled
from ..grids.layout import Layout, State
from ..grids.matrices import by_label, not_positive_definite, positive, split_covariance
from .data import Data


class Observations:
    """Observed values with Gaussian errors.

    Args:
        values: an array, a DataArray or a Dataset. NaN means not observed. Labelled values are
            matched to labelled predictions by label.
        std: the error standard deviation: a number, anything that broadcasts to `values`, or a
            dict or Dataset with one of those for each field.
        cov: the error covariance of the flattened values, in place of `std`: a matrix, a list of
            matrices that lie along the diagonal, or a dict with either for each field. For values
            with time first, it may be the matrix of one time.
    """

    def __init__(self, values: State, *, std: Any = None, cov: Any = None) -> None:
        if (std is None) == (cov is None):
            raise InputError("Observations need their errors: give exactly one of std= and cov=.")
        self.values = values = labelled(values)
        self._layout = layout = Layout(values, "The observation array")
        if layout.size == 0:
            raise InputError("There are no observations: the values are empty or all NaN. Give at least one.")
        flat = layout.pack(values, "The observation array").copy()
        if cov is None:
            self._data = Data(flat, positive(layout.spread(std, "The observation std"), "The observation std"))
        else:
            self._data = _correlated(flat, layout, cov)

    def __repr__(self) -> str:
        return f"<Observations: {self._layout.size} values>"


def _correlated(flat: Array, layout: Layout, cov: Any) -> Data:
    what = "The observation covariance"
    groups = [(cov, layout.fields)]
    if isinstance(cov, Mapping):
        groups = [(part, [field]) for part, field in zip(layout.per_field(cov, what), layout.fields)]
    pieces: list[tuple[Any, int]] = []
    for matrix, fields in groups:
        cells = sum(field.cells for field in fields)
        first = fields[0]
        timed = len(fields) == 1 and len(first.shape) > 1 and first.labels.dims[0] in ("time", "dim_0")
        if timed and first.shape[0] > 1 and getattr(matrix, "shape", None) == (cells // first.shape[0],) * 2:
            matrix = [matrix] * first.shape[0]
        if isinstance(matrix, list | tuple) and all(np.ndim(block) == 2 for block in matrix):
            sizes = [np.shape(block)[0] for block in matrix]
            if sum(sizes) != cells:
                raise InputError(f"{what} has blocks for {sum(sizes)} values, but there are {cells}.")
            pieces += zip(matrix, sizes)
        else:
            pieces.append((by_label(matrix, fields, what), cells))

    valid, start = layout.valid, 0
    std, blocks = np.empty(flat.size), []
    for matrix, cells in pieces:
        span = slice(*np.searchsorted(valid, [start, start + cells]).tolist())
        if span.stop > span.start:
            std[span], correlation = split_covariance(matrix, valid[span] - start, cells, what)
            if correlation is not None:
                try:
                    blocks.append((span, np.linalg.cholesky(correlation)))
                except np.linalg.LinAlgError:
                    raise not_positive_definite(what, "it has no Cholesky factor") from None
        start += cells
    return Data(flat, std, tuple(blocks))
