"""The background term of the MAP cost, and the quadratic that it makes with the linearised observation term."""

import math

from ..core.quadratic import Quadratic
from ..core.runs import Array, Runs
from ..core.shortcuts import cached_property
from ..core.status import Status, Stop
from ..linearise.jacobians import Jacobian

NEGLIGIBLE = 1e-7
"""A step, in posterior standard deviations, that is not worth the one run that would confirm it."""


class MapQuadratic(Quadratic):
    """The quadratic with the residual (sqrt(precision) z, d) and the Jacobian (sqrt(precision) I, A)."""

    def __init__(self, z: Array, d: Array, jacobian: Jacobian, precision: float = 1.0) -> None:
        self.pull, self.d, self.jacobian, self.precision = precision * z, d, jacobian, precision
        self.residual_norm = math.sqrt(max(jacobian.dot(self.pull, z), 0.0) + d.dot(d))
        self.gradient = self.pull + jacobian.adjoint(d)

    def dot(self, a: Array, b: Array) -> float:
        return self.jacobian.dot(a, b)

    def hessian(self, s: Array) -> Array:
        return self.precision * s + self.jacobian.adjoint(self.jacobian.apply(s))

    def decrease(self, s: Array, gamma: float) -> float:
        image = self.jacobian.apply(s)
        background = self.dot(self.pull + 0.5 * (self.precision + gamma) * s, s)
        return -background - float(image.dot(self.d + 0.5 * image))

    @cached_property
    def newton_step(self) -> Array:
        return self.jacobian.step(self.pull, self.d, self.precision)

    def minimiser(self, gamma: float) -> Array:
        shift = self.precision + gamma
        return self.newton_step if shift == self.precision else self.jacobian.step(self.pull, self.d, shift)


class BackgroundTerm:
    """|z|^2 / 2, for a known covariance. A subclass gives the term another shape, or estimates it from draws."""

    @property
    def draws(self) -> int:
        """The background members behind the latest quadratic."""
        return 0

    def renew(self, mu: float, j: int) -> Runs[None]:
        """Draw what iteration `j` needs."""
        yield from ()

    def notes(self) -> dict[str, object]:
        """What the result says of the term."""
        return {}

    def precision(self, z: Array, jacobian: Jacobian) -> float:
        """The term's curvature at a control."""
        return 1.0

    def quadratic(self, z: Array, d: Array, jacobian: Jacobian, mu: float, j: int) -> Quadratic:
        """The quadratic of the whole cost at the control `z`, whose whitened misfit is `d`."""
        return MapQuadratic(z, d, jacobian, self.precision(z, jacobian))

    def costs(self, controls: list[Array], jacobian: Jacobian, j: int) -> list[float]:
        """Estimates of the term at several controls."""
        return [0.5 * jacobian.dot(z, z) for z in controls]

    def explains_rejection(self) -> bool:
        """Whether the term's own sampling error is enough to have rejected the latest step."""
        return False

    def verdict(self, quadratic: Quadratic, tolerance: float) -> Stop | None:
        """A stop, if the quadratic's minimum is near enough."""
        if not quadratic.distance <= tolerance:
            return None
        message = f"Converged: the remaining step is {quadratic.distance:.2g} posterior standard deviations."
        return Stop(Status.CONVERGED, message, last_step=quadratic.distance > NEGLIGIBLE)
