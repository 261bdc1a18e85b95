"""Observed values and their errors."""

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from ..core.errors import InputError, warn
from ..core.runs import Array
from ..grids.labels import labelled
from ..grids.layout import Field, Layout, PerCell, State
from ..grids.matrices import MatrixLike, by_label, not_positive_definite, positive, split_covariance
from .data import Data
from .errors import ErrorModel
from .robust import RobustErrors

Blocks: TypeAlias = MatrixLike | Sequence[MatrixLike]
"""A matrix, or the matrices along its diagonal."""
ErrorCovariance: TypeAlias = Blocks | Mapping[Any, Blocks]
"""For all the values, or for each field by name."""

_WHAT = "The observation covariance"


class Observations:
    """Observed values with their errors.

    Args:
        values: an array, a DataArray or a Dataset. NaN means not observed. Labelled values are
            matched to labelled predictions by label.
        std: the error standard deviation: a number, anything that broadcasts to `values`, or a
            dict or Dataset with one of those for each field.
        cov: the error covariance of the flattened values, in place of `std`: a matrix, a list of
            matrices that lie along the diagonal, or a dict with either for each field. For values
            with time first, it may be the matrix of one time.
        robust: the errors are Gaussian but for a minority of gross ones, which the analysis finds and
            all but ignores. The result's `observations` give each one's final `weight`.
    """

    def __init__(
        self, values: State, *, std: PerCell | None = None, cov: ErrorCovariance | None = None, robust: bool = False
    ) -> None:
        if not isinstance(robust, bool | np.bool_):
            raise InputError(f"robust must be True or False, not {robust!r}.")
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
        if robust:
            self._data = dataclasses.replace(self._data, errors=RobustErrors())

    def __repr__(self) -> str:
        return f"<Observations: {self._layout.size} values{'' if self._data.gaussian else ', robust'}>"

    def _for_method(self, method: str) -> "Observations":
        """These observations as a method takes them. The baselines know only Gaussian errors."""
        if method == "slm" or self._data.gaussian:
            return self
        warn(f"robust has no effect on the method {method!r}, which takes all errors for Gaussian. Use method='slm'.")
        plain = copy.copy(self)
        plain._data = dataclasses.replace(self._data, errors=ErrorModel())
        return plain


def _diagonal_blocks(cov: Blocks, fields: list[Field]) -> list[tuple[MatrixLike, int]]:
    """The blocks of some fields' covariance, each with the number of cells that it covers."""
    cells, first = sum(field.cells for field in fields), fields[0]
    time_first = len(fields) == 1 and len(first.shape) > 1 and first.labels.dims[0] in ("time", "dim_0")
    times = first.shape[0] if time_first else 1
    if times > 1 and getattr(cov, "shape", None) == (cells // times, cells // times):
        cov = [cov] * times
    if not (isinstance(cov, list | tuple) and all(np.ndim(block) == 2 for block in cov)):
        return [(by_label(cov, fields, _WHAT), cells)]
    sizes = [np.shape(block)[0] for block in cov]
    if sum(sizes) != cells:
        raise InputError(f"{_WHAT} has blocks for {sum(sizes)} values, but there are {cells}.")
    return list(zip(cov, sizes))


def _correlated(flat: Array, layout: Layout, cov: ErrorCovariance) -> Data:
    """The data, with each block of R split into standard deviations and a Cholesky factor of the correlation."""
    if isinstance(cov, Mapping):
        parts = zip(layout.per_field(cov, _WHAT), layout.fields)
        pieces = [piece for part, field in parts for piece in _diagonal_blocks(part, [field])]
    else:
        pieces = _diagonal_blocks(cov, layout.fields)

    valid, start = layout.valid, 0
    std, blocks = np.empty(flat.size), []
    for matrix, cells in pieces:
        span = slice(*np.searchsorted(valid, [start, start + cells]).tolist())
        if span.stop > span.start:
            std[span], correlation = split_covariance(matrix, valid[span] - start, cells, _WHAT)
            if correlation is not None:
                try:
                    blocks.append((span, np.linalg.cholesky(correlation)))
                except np.linalg.LinAlgError:
                    raise not_positive_definite(_WHAT, "it has no Cholesky factor") from None
        start += cells
    return Data(flat, std, tuple(blocks))
