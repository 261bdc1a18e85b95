"""Steps from a tangent and an adjoint that cost about a model run a call, in as few calls as will do.

A Lanczos basis V of A'A, grown from the gradient g, makes the step's equation tridiagonal:

    A'A V_k = V_k T + beta v_(k+1) e_k',    s = V_k y,    (shift I + T) y = -|g| e_1.

What the step leaves of the gradient has the length beta |y_k|. One basis serves every damping, and gives A s
without a call. It grows only until that length is down to the error of the linearisation itself, which shows in
how well the last step foretold this gradient (the first forcing term of Eisenstat and Walker 1996).
"""

import math

import numpy as np
import scipy.linalg

from ..core.runs import Array
from ..core.shortcuts import cached_property
from .jacobians import ColumnJacobian, Jacobian, ProductJacobian

FIRST_SHARE, MOST_SHARE = 0.2, 0.3
"""What a solve may leave of the gradient: before the model's curvature is known, and at most. Found by trial."""
ENOUGH = 0.5
"""A gradient of this share of the tolerance may always be left. The Hessian is at least I, so it bounds the step."""
ROUNDING = 1e-10
"""The share of a gradient that no solve can remove."""
NUMBERS, LONGEST = 2**27, 1000
"""The most numbers, a gigabyte, and the most vectors in a basis."""


def capacity(products: ProductJacobian) -> int:
    """How many controls can be kept with their images."""
    return max(min(NUMBERS // (products.root.rank + products.data.values.size), LONGEST), 2)


class Lanczos:
    """The basis that grows from one gradient, with the images under A of all its vectors but the last."""

    def __init__(self, products: ProductJacobian, gradient: Array) -> None:
        self.products, self.gradient, self.length = products, gradient, float(np.linalg.norm(gradient))
        self.vectors = [gradient / self.length]
        self.images: list[Array] = []
        self.diagonal: list[float] = []
        self.beside: list[float] = []

    def grow(self) -> None:
        """Add a vector, for one call of the tangent and one of the adjoint."""
        image = self.products.apply(self.vectors[-1])
        vector = self.products.adjoint(image)
        for earlier in (*self.vectors[-2:], *self.vectors):  # all of them, or rounding would bring old modes back
            vector = vector - (vector @ earlier) * earlier
        self.images.append(image)
        self.diagonal.append(float(image @ image))
        self.beside.append(float(np.linalg.norm(vector)))
        self.vectors.append(vector / (self.beside[-1] or 1.0))

    def solve(self, shift: float) -> tuple[Array, float]:
        """The step's coefficients y, and the length of the gradient that it leaves."""
        bands = np.array([np.roll(self.beside, 1), np.add(self.diagonal, shift), self.beside])
        target = -self.length * np.eye(1, len(self.images))[0]
        y = scipy.linalg.solve_banded((1, 1), bands, target, check_finite=False)
        return y, self.beside[-1] * abs(float(y[-1]))

    def pairs(self) -> tuple[Array, Array]:
        """The rows of A V, and their products with the adjoint, which the recurrence gives for nothing."""
        count = len(self.images)
        recurrence = np.diag([*self.diagonal, 0.0]) + np.diag(self.beside, 1) + np.diag(self.beside, -1)
        return np.array(self.images), recurrence[:count] @ np.array(self.vectors)


class KrylovJacobian(Jacobian):
    """A as `products`, with inexact steps and no product made twice.

    Args:
        products: A itself.
        tolerance: the step, in posterior standard deviations, that ends the loop. A shorter one is solved for
            closely enough to be sure of that.
        previous: the Jacobian of the last iterate, if any.
        linear: the model is linear and the errors Gaussian, so a step should go the whole way.
        formed: the posterior will form the whole matrix. The last step may then as well be exact.
    """

    def __init__(
        self, products: ProductJacobian, tolerance: float, previous: Jacobian | None, linear: bool, formed: bool
    ) -> None:
        self.products, self.tolerance, self.linear, self.formed = products, tolerance, linear, formed
        self.foretold: tuple[float, float] | None = previous.foretold if isinstance(previous, KrylovJacobian) else None
        """The length of the latest step's gradient, and of the one that it should have left."""
        self.longest: Lanczos | None = None
        self._basis: Lanczos | None = None
        self._share = 0.0
        self._pulled: tuple[Array, Array] | None = None
        self._steps: list[tuple[Array, Array]] = []
        self._weighted: tuple[Array, KrylovJacobian] | None = None

    @cached_property
    def columns(self) -> ColumnJacobian:
        """The whole matrix."""
        return self.products.columns()

    def apply(self, s: Array) -> Array:
        known = next((image for step, image in self._steps if np.array_equal(step, s)), None)
        return self.products.apply(s) if known is None else known

    def adjoint(self, d: Array) -> Array:
        if self._pulled is None or not np.array_equal(self._pulled[0], d):
            self._pulled = d, self.products.adjoint(d)
        return self._pulled[1]

    def weighted(self, weights: Array) -> "KrylovJacobian":
        if self._weighted is None or not np.array_equal(self._weighted[0], weights):
            products = self.products.weighted(weights)
            self._weighted = weights, KrylovJacobian(products, self.tolerance, self.latest, self.linear, self.formed)
        return self._weighted[1]

    @property
    def latest(self) -> "KrylovJacobian":
        """The one that has made the steps: this, or its weighted form."""
        return self if self._weighted is None else self._weighted[1]

    def step(self, pull: Array, d: Array, shift: float) -> Array:
        gradient = pull + self.adjoint(d)
        if not gradient.any():
            return gradient
        basis = self._basis_for(gradient)
        enough = max(ENOUGH * self.tolerance, ROUNDING * basis.length)
        while True:
            y, left = basis.solve(shift)
            last = -basis.length * y[0] <= self.tolerance**2
            goal = enough if last else max(enough, self._share * basis.length)
            if left <= goal or len(basis.images) >= capacity(self.products):
                break
            basis.grow()
        if self.longest is None or len(basis.images) > len(self.longest.images):
            self.longest = basis
        self.foretold = basis.length, min(left, goal)
        if last and self.formed:
            return self.columns.step(pull, d, shift)
        s = _combination(y, basis.vectors)
        if left > goal:  # the basis is full, so conjugate gradients go on without one
            return s + self.products.step(basis.beside[-1] * y[-1] * basis.vectors[-1], 0 * d, shift, goal)
        self._steps = [*self._steps[-1:], (s, _combination(y, basis.images))]
        return s

    def _basis_for(self, gradient: Array) -> Lanczos:
        if self._basis is None or not np.array_equal(self._basis.gradient, gradient):
            self._basis = Lanczos(self.products, gradient)
            self._basis.grow()
            self._share = 0.0 if self.linear else FIRST_SHARE
            if self.foretold is not None and not self.linear:
                before, left = self.foretold
                unforeseen = math.sqrt(abs(self._basis.length**2 - left**2))
                self._share = min(unforeseen / before, MOST_SHARE)
        return self._basis


def _combination(weights: Array, rows: list[Array]) -> Array:
    """Of the first rows, without the copy that stacking them would take."""
    total = np.zeros_like(rows[0])
    for weight, row in zip(weights, rows):
        total += weight * row
    return total
