"""The Jacobian of a covariance with local support, solved in observation space.

The controls are `SiteControls`. For an interpolation, the sites are the cells that it reads, and the
Jacobian is exact. For any other model they are the observations' own positions, and one run for each
member gives it, on the assumption that an observation senses the state nearby (Houtekamer and
Mitchell 2001).
"""

import math
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse

from ..core.lapack import solve_banded_triangle
from ..core.runs import Array, Runs
from ..localisation.sites import Sites
from ..problem.controls import SiteControls
from ..problem.flat import FlatProblem, Point
from .columns import EveryColumn
from .jacobians import Jacobian
from .lineariser import Linearisation, Lineariser, unfaithful_tolerance

STRIP = 128
"""The rows of the band that are formed at once."""


class SiteJacobian(Jacobian):
    """A in terms of the modes' values `seen` at the sites, and the map `reads` from there to whitened observations."""

    def __init__(self, sites: Sites, seen: Array, reads: scipy.sparse.csr_array | None = None) -> None:
        self.sites, self.seen = sites, seen
        self.reads = sites.reads if reads is None else reads
        self._factor: tuple[float, Array] | None = None

    def observe(self, values: Array) -> Array:
        """From the sites to whitened observations, along the first axis."""
        return values if self.reads is None else self.reads @ values

    def scatter(self, d: Array) -> Array:
        """The transpose of `observe`."""
        return d if self.reads is None else self.reads.T @ d

    def dot(self, a: Array, b: Array) -> float:
        return float(a[: self.seen.size].dot(b[self.seen.size :]))

    def apply(self, s: Array) -> Array:
        tapered = s[self.seen.size :].reshape(self.seen.shape)
        return self.observe(np.einsum("ij,ij->j", self.seen, tapered))

    def adjoint(self, d: Array) -> Array:
        control = np.zeros((2, *self.seen.shape))
        control[0] = self.seen * self.scatter(d)
        for rows, columns, taper in self.sites.among:
            control[1][:, rows] = control[0][:, columns] @ taper.T
        return control.ravel()

    def weighted(self, weights: Array) -> "SiteJacobian":
        if self.reads is None:
            return SiteJacobian(self.sites, self.seen * weights)
        return SiteJacobian(self.sites, self.seen, scipy.sparse.csr_array(scipy.sparse.diags(weights) @ self.reads))

    def _covariance(self, rows: Array, columns: Array) -> Array:
        """A block of A A'."""
        sites = self.sites
        if self.reads is not None:
            left, right = self.reads[rows], self.reads[columns]
            rows, columns = np.unique(left.indices), np.unique(right.indices)
        tapers = {} if sites.blocks is None else sites.blocks
        if rows[0] not in tapers:
            tapers[rows[0]] = sites.kernel.between(sites.points[rows], sites.points[columns])
        block = self.seen[:, rows].T @ self.seen[:, columns]
        block *= tapers[rows[0]]
        return block if self.reads is None else (right[:, columns] @ (left[:, rows] @ block).T).T

    @cached_property
    def _banded(self) -> Array:
        """A A' in LAPACK's lower band storage."""
        order, band = self.sites.order, self.sites.band
        storage = np.empty((order.size, band))
        for start in range(0, order.size, STRIP):
            rows = order[start : start + STRIP]
            columns = order[start : start + rows.size + band]
            block = np.zeros((rows.size, rows.size + band))
            block[:, : columns.size] = self._covariance(rows, columns)
            from_diagonal = (block.strides[0] + block.strides[1], block.strides[1])
            storage[start : start + STRIP] = np.lib.stride_tricks.as_strided(block, (rows.size, band), from_diagonal)
        return storage.T

    def factor(self, shift: float) -> Array:
        """The banded Cholesky factor of shift I + A A'."""
        if self._factor is None or self._factor[0] != shift:
            self._factor = None  # frees the old one first
            matrix = self._banded.copy(order="F")
            matrix[0] += shift + 1e-14 * matrix[0]  # positive definite despite rounding
            factor = scipy.linalg.cholesky_banded(matrix, overwrite_ab=True, lower=True, check_finite=False)
            self._factor = shift, factor
        return self._factor[1]

    def solve(self, d: Array, shift: float) -> Array:
        """(shift I + A A')^-1 d, along the first axis."""
        order, solution = self.sites.order, np.empty_like(d)
        solution[order] = scipy.linalg.cho_solve_banded((self.factor(shift), True), d[order], check_finite=False)
        return solution

    def step(self, pull: Array, d: Array, shift: float) -> Array:
        """By Woodbury's identity."""
        return -(pull + self.adjoint(self.solve(shift * d - self.apply(pull), shift))) / shift

    def shrink(self, images: Array, shift: float) -> tuple[Array, Array]:
        """The site weights of Andrews' (1968) square-root update, for members with these whitened images.

        With S S' = shift I + A A', they are inv(S') inv(S + sqrt(shift) I) images. The
        members' images after the update are returned too.
        """
        order, factor = self.sites.order, self.factor(shift)
        diagonal = factor[0].copy()
        factor[0] += math.sqrt(shift)  # in place, since the factor may be most of the memory in use
        half = solve_banded_triangle(factor, images.T[order])
        factor[0] = diagonal
        weights = np.empty_like(half)
        weights[order] = solve_banded_triangle(factor, half, transposed=True)
        after = shift * weights
        after[order] += math.sqrt(shift) * half
        return self.scatter(weights), after.T


class AtSites(Lineariser):
    """Linearises with one run for each member of an ensemble, or with none for an interpolation."""

    advice = (
        "The observations may sense more than their surroundings: widen the localization, or use route='directions'."
    )

    def __init__(self, problem: FlatProblem, controls: SiteControls, members: EveryColumn) -> None:
        self.problem, self.controls, self.members = problem, controls, members
        self.runs = controls.modes if problem.matrix is None else 0
        self.faithful = controls.sites.cells is not None
        if not self.faithful:
            self.tolerance = unfaithful_tolerance(problem.data.values.size)

    def linearise(self, point: Point, previous: Jacobian | None, j: int) -> Runs[Linearisation]:
        data, matrix, sites = self.problem.data, self.problem.matrix, self.controls.sites
        if matrix is None:
            images = yield from self.members.images(point, j)
            return Linearisation(SiteJacobian(sites, images if sites.reads is None else data.colour(images)))
        cells = np.unique(matrix.indices)
        seen = self.controls.modes_at(cells) * self.problem.prior.transform.slope(point.latent)[cells]
        if sites.cells is None:
            seen = (matrix[:, cells] @ seen.T).T
        return Linearisation(SiteJacobian(sites, seen / data.std if sites.reads is None else seen))
