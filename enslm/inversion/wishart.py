"""The background term of an unknown covariance, from the inverse of a fresh Wishart matrix.

N draws about the known mean of n unknowns have a scatter matrix S with E[inv(S)] = inv(B) / (N - n - 1).
The paper uses (N - 1) inv(S); the default is the unbiased (N - n - 1) inv(S). Everything here is in
the controls of a first draw, a scaling that stays fixed while the later draws vary.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..background.prior import Prior
from ..background.roots import MatrixRoot
from ..core.errors import InputError
from ..core.quadratic import MatrixQuadratic, Quadratic
from ..core.runs import Array, Context
from ..core.status import Status, Stop
from ..linearise.jacobians import ColumnJacobian, Jacobian
from .parts import Minimum, Posterior
from .posteriors import root_posterior
from .terms import BackgroundTerm

MOST_DRAWS, MOST_NUMBERS = 10**6, 2 * 10**7
"""The limits of one draw, which keep an iteration to a few seconds."""
PIECE = 2**21
"""The numbers that the Sampler is asked for at once."""
ERROR_SHARE, GROWTH = 0.25, 8
"""The sampling error should be this share of the step, but a sample grows at most this many times at once."""
MOST_POOLED = 50
"""The draws of a fixed size that are pooled before the run settles for their sampling error."""


def inverse_root(scatter: Array, count: int, debias: bool) -> Array:
    """The W with W'W equal to the estimate of inv(B) from the scatter of `count` draws."""
    try:
        factor = np.linalg.cholesky(scatter / (count - len(scatter) - 1 if debias else count - 1))
    except np.linalg.LinAlgError:
        raise InputError("The Sampler's draws do not span the state. Return independent members.") from None
    return scipy.linalg.solve_triangular(factor, np.eye(len(factor)), lower=True)


class Sample(NamedTuple):
    """The members behind one iteration's estimate of inv(B)."""

    iteration: int
    size: int
    """Of the latest draw."""
    total: int
    """With the earlier draws that are pooled."""
    scatter: Array
    factor: Array
    """Their `inverse_root`."""


class Accuracy(NamedTuple):
    """An iteration's sampling error and undamped step, as RMS over cells in posterior standard deviations."""

    mu: float = math.inf
    error: float = math.inf
    step: float = math.inf


class WishartTerm(BackgroundTerm):
    """A draw for the quadratic, and an independent one that both cost estimates share.

    The sample grows with mu, as the theory asks, and as the steps shrink towards the sampling error.
    """

    def __init__(self, prior: Prior, context: Context, tolerance: float) -> None:
        assert prior.draws is not None and prior.draws.first is not None and isinstance(prior.root, MatrixRoot)
        self.prior, self.source, self.context, self.tolerance = prior, prior.draws, context, tolerance
        self.modes, scale, size = prior.root.modes, prior.root.inverse_std, len(prior.draws.first)
        self.whiten = scale[:, None] * np.linalg.pinv(self.modes * scale, 1e-13)
        self.largest = self.source.size or max(size, min(MOST_DRAWS, MOST_NUMBERS // prior.root.size))

        self.sample = self.judge = self._sample(0, size, size, size * np.eye(prior.root.rank))
        self.judge = self.judge._replace(iteration=-1)
        self.accuracies: dict[int, Accuracy] = {}

    @property
    def draws(self) -> int:
        return self.sample.total

    @property
    def accuracy(self) -> Accuracy:
        """That of the latest quadratic."""
        return self.accuracies[self.sample.iteration]

    def _sample(self, j: int, size: int, count: int, scatter: Array) -> Sample:
        return Sample(j, size, count, scatter, inverse_root(scatter, count, self.source.debias))

    def _scatter(self, size: int, j: int, purpose: str) -> Array:
        """The scatter of a fresh draw, in the controls."""
        rng, piece = self.context.rng(j, purpose), max(PIECE // len(self.whiten), 100)
        total = np.zeros_like(self.sample.scatter)
        for start in range(0, size, piece):
            z = self.source.anomalies(rng, min(piece, size - start)) @ self.whiten
            total += z.T @ z
        return total

    def _next_size(self, mu: float) -> int:
        """The sampling error falls as one over the root of the count."""
        last, (last_mu, error, step) = self.sample, self.accuracy
        if self.source.size is not None:
            return last.size
        target = max(ERROR_SHARE * step, 0.9 * self.tolerance)
        wanted = min(last.total * (error / target) ** 2, GROWTH * last.total)
        wanted -= last.total if self.source.pool else 0
        rejected_by_chance = mu > last_mu and error > self.tolerance and step < 10 * error
        if rejected_by_chance:
            wanted = max(wanted, 2 * last.size)
        return int(min(max(wanted, last.size), self.largest))

    def _redrawn(self, mu: float, j: int) -> Sample:
        size = self._next_size(mu)
        scatter = self._scatter(size, j, "model")
        if self.source.pool:
            return self._sample(j, size, self.sample.total + size, self.sample.scatter + scatter)
        return self._sample(j, size, size, scatter)

    def _stacked(self, jacobian: Jacobian) -> Array:
        """The Jacobian of the whole residual (W z, d)."""
        assert isinstance(jacobian, ColumnJacobian)
        return np.vstack([self.sample.factor, jacobian.expand(jacobian.images.T)])

    def quadratic(self, z: Array, d: Array, jacobian: Jacobian, mu: float, j: int) -> Quadratic:
        if j > self.sample.iteration:
            self.sample = self._redrawn(mu, j)
        factor, stacked = self.sample.factor, self._stacked(jacobian)
        pulled = factor @ z
        quadratic = MatrixQuadratic(np.concatenate([pulled, d]), stacked)

        # The gradient's sampling error has a covariance of about |z|^2 inv(B) / N.
        root = _posterior_root(stacked)
        fields = root @ self.modes
        variance = np.einsum("ij,ij->j", fields, fields)
        varies = variance > 0
        response = (factor @ root.T @ fields)[:, varies]
        share = np.mean(np.einsum("ij,ij->j", response, response) / variance[varies])
        error = math.sqrt(share * (pulled @ pulled) / max(self.sample.total - len(pulled) - 1, 1))
        step = math.sqrt(np.mean((quadratic.newton_step @ self.modes)[varies] ** 2 / variance[varies]))
        self.accuracies[j] = Accuracy(mu, error, step)
        return quadratic

    def costs(self, controls: list[Array], jacobian: Jacobian, j: int) -> list[float]:
        if self.source.pool:
            self.judge = self.sample
        elif self.judge.iteration != j:
            size = self.sample.size
            self.judge = self._sample(j, size, size, self._scatter(size, j, "estimates"))
        return [0.5 * float(np.sum((self.judge.factor @ z) ** 2)) for z in controls]

    def _quiet(self, accuracy: Accuracy) -> bool:
        """Whether the step is within two sampling errors, or far below the tolerance."""
        return accuracy.step <= max(2 * accuracy.error, 0.1 * self.tolerance)

    def explains_rejection(self) -> bool:
        return self._quiet(self.accuracy)

    def verdict(self, quadratic: Quadratic, tolerance: float) -> Stop | None:
        if not self._quiet(self.accuracy):
            return None
        sample, error = self.sample, self.accuracy.error
        message = (
            f"The steps are within the sampling error of {sample.total:,} draws, "
            f"{error:.2g} posterior standard deviations."
        )
        if error <= tolerance:
            return Stop(Status.NOISE_FLOOR, message, last_step=True)
        exhausted = sample.size >= self.largest and (not self.source.pool or sample.total >= MOST_POOLED * sample.size)
        # With a small fixed sample, the damped steps at the floor still average the draws, so allow some.
        patience = 3 if error < 5 * tolerance else 30
        if not exhausted or sum(map(self._quiet, self.accuracies.values())) < patience:
            return None
        status = Status.NOISE_FLOOR if error < 1 else Status.STALLED
        return Stop(status, f"{message} A larger size, or pool=True, would lower it.", last_step=True)

    def posterior(self, minimum: Minimum, size: int, rng: np.random.Generator) -> Posterior:
        """The posterior under the latest draw."""
        if minimum.jacobian is None:
            return root_posterior(self.prior, minimum, size, rng)
        root = _posterior_root(self._stacked(minimum.jacobian))
        fields = root @ self.modes
        signal = float(np.sum(minimum.jacobian.apply(root) ** 2))
        controls = self.prior.controls(size, rng) @ root
        return Posterior(controls @ self.modes, np.linalg.norm(fields, axis=0), signal, controls)


def _posterior_root(stacked: Array) -> Array:
    """The T with T'T = inv(J'J)."""
    triangle = np.linalg.qr(stacked, mode="r")
    return scipy.linalg.solve_triangular(triangle, np.eye(len(triangle))).T
