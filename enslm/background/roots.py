"""Square roots L of covariances B = L L'.

Solvers step in the control z, with x = b + L z. There the prior is the unit Gaussian, so steps,
dampings and tolerances do not depend on the user's units, and B is never inverted.
"""

import math
from abc import ABC, abstractmethod

import numpy as np
import scipy.linalg

from ..core.runs import Array, stream
from ..core.shortcuts import cached_property
from ..grids.matrices import not_positive_definite
from ..localisation.kernels import Kernel

DENSE = 2500
"""The largest state whose covariance is formed and factorised when it was not given as a matrix."""
PIECE = 2**23
"""The most numbers, 64 MB, in the rows that a root is applied to at once."""
COPIED = 2**22
"""The most numbers, 32 MB, in an ensemble of which a centred copy is kept."""
CELLS_AT_ONCE = 4096
"""The cells of a large ensemble that are centred together."""
CONSTANT = 1e-14
"""A spread below this share of the mean is rounding: the cell is constant."""
TILT = 1e-3
"""The rescaling that splits repeated eigenvalues: far above rounding, and too slight to reorder distinct ones much."""
ROUNDING = 1e-15
"""Times the root of the size: the share of the largest eigenvalue below which one is rounding."""
NEGLIGIBLE = 1e-7
"""The share of the largest eigenvalue that the entries of a single-precision matrix can account for."""


class Root(ABC):
    """A map from `rank` controls to `size` cells. Both products act along the last axis."""

    size: int
    rank: int
    principal = True
    """Whether the controls are the covariance's principal modes."""
    kernel: Kernel | None = None
    """Set where the root stands for `std` times this correlation, and is too large to be a matrix."""

    @abstractmethod
    def apply(self, z: Array) -> Array:
        """L z, as a new array."""

    @abstractmethod
    def adjoint(self, x: Array) -> Array:
        """L' x."""

    @cached_property
    def std(self) -> Array:
        """The prior standard deviation of each cell."""
        return np.sqrt(self.variance_of(np.eye(self.rank)))

    @cached_property
    def weights(self) -> Array:
        """How much each control moves the state, in units of `std`."""
        return np.ones(self.rank)

    @cached_property
    def inverse_std(self) -> Array:
        """1 / `std`, and zero at constant cells."""
        return np.divide(1.0, self.std, out=np.zeros(self.size), where=self.std > 0)

    def columns(self, index: Array) -> Array:
        """The columns of L for some controls, as rows."""
        rows = np.empty((index.size, self.size))
        step = max(1, PIECE // self.rank)
        for start in range(0, index.size, step):
            controls = index[start : start + step]
            units = np.zeros((controls.size, self.rank))
            units[np.arange(controls.size), controls] = 1
            rows[start : start + step] = self.apply(units)
        return rows

    def variance_of(self, controls: Array) -> Array:
        """The sum over the rows c of (L c)^2, in pieces of bounded size."""
        total = np.zeros(self.size)
        step = max(1, 2 * PIECE // max(self.size, self.rank))
        for start in range(0, len(controls), step):
            fields = self.apply(controls[start : start + step])
            total += np.einsum("ij,ij->j", fields, fields)
        return total


class DiagonalRoot(Root):
    """Independent cells."""

    def __init__(self, std: Array, shape: tuple[int, ...] = ()) -> None:
        self.std, self.shape = std, shape or std.shape
        self.size = self.rank = std.size

    def apply(self, z: Array) -> Array:
        return z * self.std

    def adjoint(self, x: Array) -> Array:
        return x * self.std


class MatrixRoot(Root):
    """A root with one mode in each row. `weights` marks them as principal."""

    def __init__(self, modes: Array, weights: Array | None = None) -> None:
        self.modes = modes
        self.rank, self.size = modes.shape
        self.principal = weights is not None
        if weights is not None:
            self.weights = weights

    def apply(self, z: Array) -> Array:
        return z @ self.modes

    def adjoint(self, x: Array) -> Array:
        return x @ self.modes.T

    @cached_property
    def std(self) -> Array:
        return np.sqrt(np.einsum("ij,ij->j", self.modes, self.modes))


class EnsembleRoot(Root):
    """The anomalies of an ensemble, L z = inflation / sqrt(N - 1) sum_i z_i (x_i - mean).

    A large ensemble is never copied. Centring z in its place gives the same sum.
    """

    principal = False

    def __init__(self, members: Array, mean: Array, inflation: float = 1.0) -> None:
        self.members, self.mean, self.inflation = members, mean, inflation
        self.rank, self.size = members.shape
        self.scale = inflation / math.sqrt(self.rank - 1)
        self._centred = members.size <= COPIED
        self._rows = members - mean if self._centred else members

    def apply(self, z: Array) -> Array:
        if not self._centred:
            z = z - z.mean(axis=-1, keepdims=True)
        return (self.scale * z) @ self._rows

    def adjoint(self, x: Array) -> Array:
        z = self.scale * (x @ self._rows.T)
        return z if self._centred else z - z.mean(axis=-1, keepdims=True)

    def columns(self, index: Array) -> Array:
        return self.scale * (self._rows[index] if self._centred else self.members[index] - self.mean)

    def modes_at(self, cells: Array | slice) -> Array:
        """The scaled anomalies at some cells."""
        return self.scale * (self.members[:, cells] - self.mean[cells])

    @cached_property
    def std(self) -> Array:
        std = np.empty(self.size)
        for start in range(0, self.size, CELLS_AT_ONCE):
            cells = slice(start, start + CELLS_AT_ONCE)
            piece = self.modes_at(cells)
            std[cells] = np.sqrt(np.einsum("ij,ij->j", piece, piece))
        return np.where(std > CONSTANT * np.abs(self.mean), std, 0.0)


def principal_root(std: Array, correlation: Array, what: str | None = None) -> MatrixRoot:
    """The principal modes of a correlation matrix, scaled to `std`.

    With T a diagonal matrix near the identity and T C T = V D V', the root is L = diag(std) T^-1 V D^(1/2).
    With `what`, the matrix is the user's and must be positive definite. A smooth kernel's matrix,
    whose eigenvalues fade into rounding, passes.
    """
    # A symmetric grid has repeated eigenvalues, whose vectors would turn with the last bit of the
    # input. A slight, fixed rescaling splits them, and cancels in the root.
    tilt = 1 + TILT * stream(0, "tilt").random(std.size)
    values, vectors = scipy.linalg.eigh(correlation * tilt * tilt[:, None], driver="evd", check_finite=False)
    keep = values > ROUNDING * math.sqrt(std.size) * values[-1]
    if what is not None:
        _require_definite(values, keep, what)
    weights, modes = np.sqrt(values[keep][::-1]), vectors[:, keep][:, ::-1].T
    patternless = np.cos(1e5 * tilt)
    return MatrixRoot(modes * (fixed_signs(modes @ patternless) * weights)[:, None] * (std / tilt), weights)


def fixed_signs(projections: Array) -> Array:
    """An eigenvector's sign depends on the machine. These factors make its projection on a fixed vector positive."""
    return np.where(projections < 0, -1.0, 1.0)


def _require_definite(values: Array, keep: Array, what: str) -> None:
    """Refuse rising eigenvalues that start below zero, or that jump from rounding to a fair size."""
    negligible = NEGLIGIBLE * values[-1]
    if values[0] < -negligible:
        raise not_positive_definite(what, f"its correlation has the eigenvalue {values[0]:.3g}")
    if not keep.all() and values[keep][0] > negligible:
        raise not_positive_definite(
            what,
            f"it is singular, with rank {keep.sum()} of {keep.size}",
            "Give its factor as LowRank(modes), or the members it came from as Ensemble(members).",
        )


def root_of_covariance(covariance: Array) -> MatrixRoot:
    """The principal root of a covariance that may be singular or have constant cells."""
    std = np.sqrt(covariance.diagonal())
    safe = np.where(std > 0, std, 1.0)
    return principal_root(std, covariance / safe / safe[:, None])
