"""The user's own Jacobian, or tangent and adjoint, or an interpolation's matrix. They cost no model runs."""

from ..core.runs import Runs
from ..problem.flat import FlatProblem, Point
from .jacobians import Jacobian, ProductJacobian
from .lineariser import Linearisation, Lineariser


class SuppliedDerivatives(Lineariser):
    """With `formed`, the products are multiplied out into a matrix."""

    runs = 0
    advice = "The derivatives may be wrong: test them with check_adjoint."

    def __init__(self, problem: FlatProblem, formed: bool) -> None:
        self.problem, self.formed = problem, formed

    def linearise(self, point: Point, previous: Jacobian | None, j: int) -> Runs[Linearisation]:
        yield from ()
        problem, transform = self.problem, self.problem.prior.transform
        matrix = problem.derivatives.at(transform.to_physical(point.latent)) if problem.derivatives else problem.matrix
        products = ProductJacobian(problem.prior.root, transform.slope(point.latent), matrix, problem.data)
        return Linearisation(products.columns() if self.formed else products)
