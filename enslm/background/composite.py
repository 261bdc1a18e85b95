"""Roots made from other roots."""

import dataclasses
import math
from functools import cached_property

import numpy as np
import scipy.fft
import scipy.linalg

from ..core.errors import InputError
from ..core.runs import Array, stream
from ..localisation.kernels import Kernel
from .roots import (
    DENSE,
    PIECE,
    DiagonalRoot,
    EnsembleRoot,
    MatrixRoot,
    Root,
    fixed_signs,
    principal_root,
    root_of_covariance,
)

COMPACTED = 500
"""The largest state for which a sum of covariances is formed and factorised. Cycling does that for each window."""

TAPER_NUMBERS, TAPER_MODES = 2**27, 1000
"""The most numbers, a gigabyte, and the most modes that stand for a taper. Each mode is a control for each member."""
TAPER_GOAL, TAPER_LIMIT = 0.01, 0.5
"""The share of a cell's variance that the taper's modes may miss: as an aim, and before they are refused."""

FEW = 16
"""Up to this many cells or modes, putting the important ones first is not worth its cost. Found by trial."""
SKETCH_NUMBERS = 2**25
"""The most numbers, 256 MB, in the modes of a sketch."""
SKETCH_CUTOFF = 1e-11
"""The share of the largest eigenvalue below which a sketched one is too near rounding to divide by."""
REMAINDER = 0.5
"""The most that a control of the remainder weighs beside the last leading mode, so that it ranks after them all."""


def _spans(sizes: list[int]) -> list[slice]:
    ends = np.cumsum(sizes).tolist()
    return [slice(end - size, end) for size, end in zip(sizes, ends)]


class BlockRoot(Root):
    """Independent fields, a root each."""

    def __init__(self, parts: list[Root]) -> None:
        self.parts = parts
        self.cells, self.controls = _spans([p.size for p in parts]), _spans([p.rank for p in parts])
        self.size, self.rank = self.cells[-1].stop, self.controls[-1].stop

        kernels = [part.kernel for part in parts if part.kernel is not None]
        if len(kernels) == len(parts) and len({(k.shape, k.points.shape[1]) for k in kernels}) == 1:
            # One more axis, along which the fields lie too far apart to be correlated.
            points = [np.insert(k.points, 0, 2 * k.support * i, axis=1) for i, k in enumerate(kernels)]
            self.kernel = dataclasses.replace(kernels[0], points=np.concatenate(points))

    def apply(self, z: Array) -> Array:
        return np.concatenate([part.apply(z[..., span]) for part, span in zip(self.parts, self.controls)], axis=-1)

    def adjoint(self, x: Array) -> Array:
        return np.concatenate([part.adjoint(x[..., span]) for part, span in zip(self.parts, self.cells)], axis=-1)

    @cached_property
    def std(self) -> Array:
        return np.concatenate([part.std for part in self.parts])

    @cached_property
    def weights(self) -> Array:
        """A lone parameter counts for as much as a whole field."""
        return np.concatenate([part.weights / math.sqrt(part.size) for part in self.parts])


def block_root(parts: list[Root]) -> Root:
    """The root of independent fields."""
    return parts[0] if len(parts) == 1 else BlockRoot(parts)


def control_groups(root: Root) -> Array:
    """For each control, the number of the independent field that it belongs to."""
    ranks = [part.rank for part in root.parts] if isinstance(root, BlockRoot) else [root.rank]
    return np.repeat(np.arange(len(ranks)), ranks)


class SumRoot(Root):
    """A weighted sum of covariances: B = sum_i s_i B_i has the root [sqrt(s_1) L_1, sqrt(s_2) L_2, ...]."""

    principal = False

    def __init__(self, parts: list[Root], shares: list[float]) -> None:
        self.parts, self.scales = parts, np.sqrt(shares)
        self.controls = _spans([part.rank for part in parts])
        self.size, self.rank = parts[0].size, self.controls[-1].stop

    def apply(self, z: Array) -> Array:
        terms = zip(self.scales, self.parts, self.controls)
        return np.sum([scale * part.apply(z[..., span]) for scale, part, span in terms], axis=0)

    def adjoint(self, x: Array) -> Array:
        return np.concatenate([c * part.adjoint(x) for c, part in zip(self.scales, self.parts)], axis=-1)

    @cached_property
    def std(self) -> Array:
        return np.sqrt(sum((c * part.std) ** 2 for c, part in zip(self.scales, self.parts)))


def sum_root(parts: list[Root], shares: list[float]) -> Root:
    """The root of a weighted sum of covariances, with no more controls than cells where that is cheap."""
    root = SumRoot(parts, shares)
    if root.size > COMPACTED or root.rank <= root.size:
        return root
    modes = root.adjoint(np.eye(root.size))
    return root_of_covariance(modes @ modes.T)


class ModulatedRoot(Root):
    """An ensemble covariance times a correlation, element by element (Bishop and Hodyss 2009).

    With anomalies a_i and correlation modes c_j, (sum_i a_i a_i') o (sum_j c_j c_j') has the modes a_i o c_j.
    """

    principal = False

    def __init__(self, ensemble: EnsembleRoot, correlation: Root) -> None:
        self.members, self.correlation, self.std = ensemble.modes_at(slice(None)), correlation, ensemble.std
        self.size, self.rank = ensemble.size, ensemble.rank * correlation.rank

    def apply(self, z: Array) -> Array:
        rows = z.reshape(-1, len(self.members), self.correlation.rank)
        fields = [np.einsum("ij,ij->j", self.correlation.apply(row), self.members) for row in rows]
        return np.reshape(fields, (*z.shape[:-1], self.size))

    def adjoint(self, x: Array) -> Array:
        rows = [self.correlation.adjoint(row * self.members) for row in x.reshape(-1, self.size)]
        return np.reshape(rows, (*x.shape[:-1], self.rank))


def localised_root(ensemble: EnsembleRoot, kernel: Kernel) -> Root:
    """The root of a localised ensemble covariance: exact for a small state, else from the taper's leading modes."""
    points = kernel.points
    if ensemble.size <= DENSE:
        modes = ensemble.modes_at(slice(None)) * ensemble.inverse_std
        return principal_root(ensemble.std, kernel.between(points, points) * (modes.T @ modes))
    modes, missed = _pivoted_cholesky(kernel, min(TAPER_NUMBERS // ensemble.size, TAPER_MODES))
    if missed.max() > TAPER_LIMIT:
        raise InputError(
            f"The localization is too narrow for {ensemble.size:,} cells when the observations have "
            "no positions. Label the observations with the state's coordinates, or widen the localization."
        )
    return ModulatedRoot(ensemble, MatrixRoot(modes / np.sqrt(1 - missed)))  # rescaled to a diagonal of ones


def has_localised_root(size: int, kernel: Kernel) -> bool:
    """Whether `localised_root` accepts this taper."""
    return size <= DENSE or _pivoted_cholesky(kernel, min(TAPER_NUMBERS // size, TAPER_MODES))[1].max() <= TAPER_LIMIT


def _pivoted_cholesky(kernel: Kernel, most: int) -> tuple[Array, Array]:
    """Modes of a correlation, and the variance that they miss at each cell (Harbrecht, Peters and Schneider 2012).

    Each mode is what the earlier ones leave of the column of the cell that they serve worst.
    """
    points = kernel.points
    modes, missed = np.empty((most, len(points))), np.ones(len(points))
    count = 0
    while count < most and missed.max() > TAPER_GOAL:
        pivot = int(missed.argmax())
        column = kernel.between(points[[pivot]], points)[0] - modes[:count, pivot] @ modes[:count]
        modes[count] = column / math.sqrt(missed[pivot])
        missed -= modes[count] ** 2
        count += 1
    return modes[:count], missed


class CosineRoot(Root):
    """Independent cells in a cosine basis, so that each control moves them all and the smooth ones come first."""

    def __init__(self, root: DiagonalRoot) -> None:
        self.std, self.shape = root.std, root.shape
        self.size = self.rank = root.size
        self.axes = tuple(range(-len(self.shape), 0))
        # All controls have the same variance. The weights only rank them, by one over the root of the wavenumber.
        squared_wavenumbers = sum(np.ix_(*[np.arange(n) ** 2 for n in self.shape]))
        self.weights = np.ravel((1.0 + squared_wavenumbers) ** -0.25)

    def apply(self, z: Array) -> Array:
        grid = z.reshape(*z.shape[:-1], *self.shape)
        return self.std * scipy.fft.idctn(grid, axes=self.axes, norm="ortho").reshape(z.shape)

    def adjoint(self, x: Array) -> Array:
        grid = (self.std * x).reshape(*x.shape[:-1], *self.shape)
        return scipy.fft.dctn(grid, axes=self.axes, norm="ortho").reshape(x.shape)


class LeadingRoot(Root):
    """The same covariance, with its leading modes as the first controls and the remainder after them.

    With the modes as the rows of M and their duals as those of D, the root is [M', (I - M' D) L].
    Since M = D B and D B D' = I, the two parts' covariances add up to B exactly.
    """

    def __init__(self, root: Root, modes: Array, duals: Array, weights: Array) -> None:
        self.root, self.modes, self.duals, self.std = root, modes, duals, root.std
        self.size, self.rank = root.size, len(modes) + root.rank
        rest = np.minimum(root.weights, weights[-1])
        self.weights = np.concatenate([weights, rest * min(1.0, REMAINDER * weights[-1] / rest.max())])

    def apply(self, z: Array) -> Array:
        rows, count = z.reshape(-1, self.rank), len(self.modes)
        x = rows[:, :count] @ self.modes
        if (used := rows[:, count:].any(axis=1)).any():
            rest = self.root.apply(rows[used, count:])
            x[used] += rest - (rest @ self.duals.T) @ self.modes
        return x.reshape(*z.shape[:-1], self.size)

    def adjoint(self, x: Array) -> Array:
        leading = x @ self.modes.T
        return np.concatenate([leading, self.root.adjoint(x - leading @ self.duals)], axis=-1)


def leading(root: Root, count: int) -> Root:
    """An equivalent root whose first `count` or so controls matter most, by a Nyström sketch where needed."""
    if isinstance(root, BlockRoot):
        return BlockRoot([leading(part, count) for part in root.parts])
    if isinstance(root, DiagonalRoot):
        return CosineRoot(root) if root.size > FEW else root
    count = min(count, root.rank, root.size, SKETCH_NUMBERS // root.size)
    if root.principal or count < min(FEW, root.rank, root.size):
        return root
    modes, duals, weights = _nystrom(root, count)
    if count == min(root.rank, root.size):
        return MatrixRoot(modes, weights)
    return LeadingRoot(root, modes, duals, weights)


def _nystrom(root: Root, count: int) -> tuple[Array, Array, Array]:
    """About `count` leading modes of a covariance, their duals, and their lengths in units of `std`.

    The correlation C is approximated by C Q' (Q C Q')^-1 Q C, where the orthonormal rows of Q span the
    images under C of random vectors (Halko, Martinsson and Tropp 2011).
    """

    def correlate(rows: Array) -> Array:
        pieces = np.array_split(rows, min(len(rows), 1 + len(rows) * root.rank // PIECE))
        return root.inverse_std * np.concatenate([root.apply(root.adjoint(p * root.inverse_std)) for p in pieces])

    sketch = correlate(stream(0, "sketch").standard_normal((count, root.size)))
    basis = scipy.linalg.qr(sketch.T, mode="economic", overwrite_a=True)[0].T
    images = correlate(basis)
    values, vectors = np.linalg.eigh(images @ basis.T)
    keep = values > SKETCH_CUTOFF * values[-1]
    whiten = (vectors[:, keep] / np.sqrt(values[keep])).T
    factor = whiten @ images

    # Turn the factor's rows into orthogonal modes, the longest first.
    values, vectors = np.linalg.eigh(factor @ factor.T)
    turn = vectors.T[::-1]
    patternless = np.cos(np.arange(root.size))
    turn = turn * fixed_signs(turn @ (factor @ patternless))[:, None]
    lengths = np.sqrt(np.maximum(values[::-1], 1e-16 * values[-1]))  # rounding may leave one below zero
    return turn @ factor * root.std, turn @ whiten @ basis * root.inverse_std, lengths
