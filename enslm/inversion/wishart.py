"""The background term of an unknown covariance, from the inverse of a fresh Wishart matrix.

N draws about the known mean of n unknowns have a scatter matrix S with E[inv(S)] = inv(B) / (N - n - 1).
The paper uses (N - 1) inv(S); the default is the unbiased (N - n - 1) inv(S). Everything here is in
the controls of a first draw, a scaling that stays fixed while the later draws vary.
"""

import math

import numpy as np
import scipy.linalg

from ..background.prior import Prior
from ..background.roots import MatrixRoot
from ..core.errors import InputError
from ..core.quadratic import MatrixQuadratic, Quadratic
from ..core.runs import Array, Context
from ..core.status import Status, Stop
from ..linearise.jacobians import Explicit
from ..problem.flat import Point
from .estimator import KnownTerm
from .posteriors import Posterior


def inverse_root(scatter: Array, count: int, debias: bool) -> Array:
    """The W with W'W equal to the estimate of inv(B) from the scatter of `count` draws."""
    try:
        factor = np.linalg.cholesky(scatter / (count - len(scatter) - 1 if debias else count - 1))
    except np.linalg.LinAlgError:
        raise InputError("The Sampler's draws do not span the state. Return independent members.") from None
    return scipy.linalg.solve_triangular(factor, np.eye(len(factor)), lower=True)


class WishartTerm(KnownTerm):
    """A draw for the model and an independent one that both cost estimates share.

    The sample grows with mu, as the theory asks, and as the steps shrink towards the sampling error.
    """

    def __init__(self, prior: Prior, context: Context, tolerance: float) -> None:
        assert prior.draws is not None and prior.draws.first is not None and isinstance(prior.root, MatrixRoot)
        self.prior, self.draws, self.context, self.tolerance = prior, prior.draws, context, tolerance
        self.modes = prior.root.modes
        scale = prior.root.inverse_std
        self.whiten = scale[:, None] * np.linalg.pinv(self.modes * scale, 1e-13)
        self.size = self.samples = len(prior.draws.first)
        self.largest = self.draws.size or max(self.size, min(10**6, 2 * 10**7 // prior.root.size))
        self.scatter = self.size * np.eye(prior.root.rank)
        self.factor = inverse_root(self.scatter, self.size, self.draws.debias)
        self.drawn, self.mu = 0, math.inf
        self.judge = -1, self.factor
        """The iteration and the factor of the latest draw for the estimates."""
        self.error = self.step = math.inf
        """The sampling error and the undamped step, as RMS over cells in posterior standard deviations."""
        self.quiet: dict[int, bool] = {}

    def _scatter(self, j: int, purpose: str) -> Array:
        rng, piece = self.context.rng(j, purpose), max(2**21 // len(self.whiten), 100)
        total = np.zeros_like(self.scatter)
        for start in range(0, self.size, piece):
            z = self.draws.anomalies(rng, min(piece, self.size - start)) @ self.whiten
            total += z.T @ z
        return total

    def _redraw(self, mu: float, j: int) -> None:
        if self.draws.size is None:
            wanted = self.samples * (self.error / max(0.25 * self.step, 0.9 * self.tolerance)) ** 2
            wanted = min(wanted, 8 * self.samples) - (self.samples if self.draws.pool else 0)
            if mu > self.mu and self.error > self.tolerance and self.step < 10 * self.error:
                wanted = max(wanted, 2 * self.size)
            self.size = int(min(max(wanted, self.size), self.largest))
        scatter = self._scatter(j, "model")
        self.scatter = self.scatter + scatter if self.draws.pool else scatter
        self.samples = self.samples + self.size if self.draws.pool else self.size
        self.factor = inverse_root(self.scatter, self.samples, self.draws.debias)

    def model(self, point: Point, linear: Explicit, mu: float, j: int) -> Quadratic:
        if j > self.drawn:
            self._redraw(mu, j)
        self.drawn, self.mu = j, mu
        pulled = self.factor @ point.control
        jacobian = np.vstack([self.factor, linear.expand(linear.images.T)])
        model = MatrixQuadratic(np.concatenate([pulled, point.misfit]), jacobian)

        # The gradient's sampling error has a covariance of about |z|^2 inv(B) / N.
        root = self._posterior_root(linear)
        fields = root @ self.modes
        variance = np.einsum("ij,ij->j", fields, fields)
        varies = variance > 0
        response = (self.factor @ root.T @ fields)[:, varies]
        share = np.mean(np.einsum("ij,ij->j", response, response) / variance[varies])
        self.error = math.sqrt(share * (pulled @ pulled) / max(self.samples - len(pulled) - 1, 1))
        self.step = math.sqrt(np.mean((model.newton_step @ self.modes)[varies] ** 2 / variance[varies]))
        self.quiet[j] = self.step <= max(2 * self.error, 0.1 * self.tolerance)
        return model

    def costs(self, controls: list[Array], linear: Explicit, j: int) -> list[float]:
        if self.draws.pool:
            self.judge = j, self.factor
        elif self.judge[0] != j:
            self.judge = j, inverse_root(self._scatter(j, "estimates"), self.size, self.draws.debias)
        return [0.5 * float(np.sum((self.judge[1] @ z) ** 2)) for z in controls]

    def explains_rejection(self) -> bool:
        return self.quiet[self.drawn]

    def verdict(self, model: Quadratic, tolerance: float) -> Stop | None:
        j = self.drawn
        if not self.quiet[j]:
            return None
        message = (
            f"The steps are within the sampling error of {self.samples:,} draws, "
            f"{self.error:.2g} posterior standard deviations."
        )
        if self.error <= tolerance:
            return Stop(Status.NOISE_FLOOR, message, last_step=True)
        exhausted = self.size >= self.largest and (not self.draws.pool or self.samples >= 50 * self.size)
        # With a small fixed sample, the damped steps at the floor still average the draws, so allow some.
        if not exhausted or sum(self.quiet.values()) < (3 if self.error < 5 * tolerance else 30):
            return None
        status = Status.NOISE_FLOOR if self.error < 1 else Status.STALLED
        return Stop(status, f"{message} A larger size, or pool=True, would lower it.", last_step=True)

    def _posterior_root(self, linear: Explicit) -> Array:
        """The T with T'T = inv(W'W + A'A)."""
        triangle = np.linalg.qr(np.vstack([self.factor, linear.expand(linear.images.T)]), mode="r")
        return scipy.linalg.solve_triangular(triangle, np.eye(len(triangle))).T

    def posterior(self, linear: Explicit, size: int, rng: np.random.Generator) -> Posterior:
        """The posterior under the latest draw."""
        root = self._posterior_root(linear)
        fields = root @ self.modes
        signal = float(np.sum(linear.apply(root) ** 2))
        return Posterior(self.prior.controls(size, rng) @ fields, np.linalg.norm(fields, axis=0), signal)
