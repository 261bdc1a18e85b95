"""The user's own Jacobian, or tangent and adjoint, or an interpolation's matrix.

They cost no model runs, but for a model's estimated parameters, of which its derivatives say nothing.
"""

from collections import Counter

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..core.failures import too_many_failures
from ..core.runs import Array, Context, Matrix, Runs, succeeded
from ..problem.flat import FlatProblem, Point
from .differences import finite_differences
from .jacobians import Jacobian, ProductJacobian
from .krylov import KrylovJacobian
from .lineariser import Linearisation, Lineariser

CENTRAL_STEP = 1e-2
"""In prior standard deviations. A central difference this long is true to about 1e-5, and clears single precision."""
FORMED_PER_MEMBER = 3
"""About the adjoint calls that one posterior member takes. A matrix that takes no more is formed whole."""


class SuppliedDerivatives(Lineariser):
    """With `formed`, the products are multiplied out into a matrix."""

    runs = 0
    advice = "The derivatives may be wrong: test them with check_adjoint."

    def __init__(self, problem: FlatProblem, context: Context, formed: bool = False) -> None:
        self.problem, self.context, self.formed = problem, context, formed

    def linearise(self, point: Point, previous: Jacobian | None, j: int) -> Runs[Linearisation]:
        products = yield from self.products(point, j)
        return Linearisation(products.columns() if self.formed else products)

    def products(self, point: Point, j: int) -> Runs[ProductJacobian]:
        """The Jacobian at a point, as a chain of products."""
        problem, transform, leg = self.problem, self.problem.prior.transform, self.problem.leg
        slope = transform.slope(point.latent)
        matrix = problem.derivatives.at(transform.to_physical(point.latent)) if problem.derivatives else problem.matrix
        assert matrix is not None
        if isinstance(matrix, LinearOperator):
            matrix = _counted(matrix, self.context.derivative_calls, 1 if leg is None else leg.observe[-1] - leg.start)
        if (cells := matrix.shape[1]) < point.latent.size:
            matrix = _beside(matrix, (yield from self._parameter_slopes(point, cells, j)))
            slope[cells:] = 1  # they were moved in their transformed values
        return ProductJacobian(problem.prior.root, slope, matrix, problem.data)

    def _parameter_slopes(self, point: Point, cells: int, j: int) -> Runs[Array]:
        """The predictions' slopes along each of the unknowns that follow the state's cells."""

        def run(latents: Array) -> "Runs[Array]":
            outputs = yield self.problem.batch(latents, (j, "parameters"), retries=4, reserve=1)
            if failed := int((~succeeded(outputs)).sum()):
                raise too_many_failures(self.context, failed, len(latents))
            return outputs

        std = self.problem.prior.root.std[cells:]
        steps = np.outer([CENTRAL_STEP, -CENTRAL_STEP], np.where(std > 0, std, 1.0))
        directions = np.eye(std.size, point.latent.size, cells)
        return (yield from finite_differences(run, point.latent, point.prediction, directions, steps)).slopes


class SparingDerivatives(SuppliedDerivatives):
    """For products that are dear: each step is solved only as closely as it needs to be.

    An analysis that is not `final` only gives another its start, and has no use for a posterior.
    """

    def __init__(self, problem: FlatProblem, context: Context, tolerance: float, final: bool) -> None:
        super().__init__(problem, context)
        self.tolerance, self.final = tolerance, final

    def linearise(self, point: Point, previous: Jacobian | None, j: int) -> Runs[Linearisation]:
        problem, products = self.problem, (yield from self.products(point, j))
        formed = (
            self.final and min(problem.prior.root.rank, problem.data.values.size) <= FORMED_PER_MEMBER * problem.members
        )
        previous = previous.latest if isinstance(previous, KrylovJacobian) else None
        quadratic = problem.linear and problem.data.gaussian
        return Linearisation(KrylovJacobian(products, self.tolerance, previous, quadratic, formed))


def _counted(matrix: LinearOperator, calls: Counter[str], each: int) -> LinearOperator:
    """The same operator, which adds `each` to the count of calls for every vector that it is given."""

    def tangent(dx: Array) -> Array:
        calls["tangent_calls"] += each * (dx.size // matrix.shape[1])
        return matrix @ dx

    def adjoint(dy: Array) -> Array:
        calls["adjoint_calls"] += each * (dy.size // matrix.shape[0])
        return matrix.T @ dy

    return LinearOperator(matrix.shape, tangent, adjoint, tangent, float, adjoint)


def _beside(matrix: Matrix, slopes: Array) -> LinearOperator:
    """The matrix with one more column for each row of `slopes`."""
    height, cells = matrix.shape

    def tangent(dx: Array) -> Array:
        return matrix @ dx[:cells] + slopes.T @ dx[cells:]

    def adjoint(dy: Array) -> Array:
        return np.concatenate([matrix.T @ dy, slopes @ dy])

    return LinearOperator((height, cells + len(slopes)), tangent, adjoint, tangent, float, adjoint)
