"""The paper's background term of an unknown covariance, from the inverse of a fresh Wishart matrix.

N draws about the known mean of n unknowns have a scatter matrix S with E[inv(S)] = inv(B) / (N - n - 1).
The paper uses (N - 1) inv(S); `debias` gives the unbiased (N - n - 1) inv(S). Everything here is in
the controls of a first draw, a scaling that stays fixed while the later draws vary.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..background.prior import Prior
from ..background.roots import MatrixRoot
from ..background.unknown import Plain
from ..core.errors import InputError
from ..core.quadratic import MatrixQuadratic, Quadratic
from ..core.runs import Array, Context, Runs
from ..core.status import Status, Stop
from ..linearise.jacobians import ColumnJacobian, Jacobian
from .parts import Minimum, Posterior
from .posteriors import root_posterior
from .terms import BackgroundTerm

MOST_DRAWS, MOST_NUMBERS = 10**6, 2 * 10**7
"""The limits of one draw, which keep an iteration to a few seconds."""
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
        assert isinstance(prior.unknown, Plain) and isinstance(prior.root, MatrixRoot)
        self.prior, self.source, self.context, self.tolerance = prior, prior.unknown, context, tolerance
        self.modes, scale, size = prior.root.modes, prior.root.inverse_std, prior.unknown.first_size
        self.whiten = scale[:, None] * np.linalg.pinv(self.modes * scale, 1e-13)
        self.largest = self.source.size or max(size, min(MOST_DRAWS, MOST_NUMBERS // prior.root.size))

        self.sample = self.judge = self._sample(0, size, size, size * np.eye(prior.root.rank))
        self.accuracies: dict[int, Accuracy] = {}
        self.spent = False
        """Whether the generator or its limit could not supply the latest iteration."""

    @property
    def draws(self) -> int:
        return self.sample.total

    @property
    def accuracy(self) -> Accuracy:
        """That of the latest quadratic."""
        return self.accuracies[self.sample.iteration]

    def _sample(self, j: int, size: int, count: int, scatter: Array) -> Sample:
        return Sample(j, size, count, scatter, inverse_root(scatter, count, self.source.debias))

    def _drawn(self, size: int, j: int, purpose: str, earlier: Sample | None = None) -> Runs[Sample | None]:
        """A fresh sample, pooled with any earlier one. None if there are too few members for an inverse."""
        least, draws = len(self.whiten) + 2, self.source.draws
        self.spent |= draws.remaining < least
        rows = np.empty((0, 0)) if self.spent else (yield from draws.at_least(least, size, self.context, (j, purpose)))
        if len(rows) < least:
            self.spent = True
            return None
        z = rows @ self.whiten
        if earlier is None:
            return self._sample(j, size, len(z), z.T @ z)
        return self._sample(j, size, earlier.total + len(z), earlier.scatter + z.T @ z)

    def _next_size(self, mu: float) -> int:
        """The sampling error falls as one over the root of the count."""
        last, (last_mu, error, step) = self.sample, self.accuracy
        if self.source.size is not None:
            return self.source.size
        target = max(ERROR_SHARE * step, 0.9 * self.tolerance)
        wanted = min(last.total * (error / target) ** 2, GROWTH * last.total)
        wanted -= last.total if self.source.pool else 0
        rejected_by_chance = mu > last_mu and error > self.tolerance and step < 10 * error
        if rejected_by_chance:
            wanted = max(wanted, 2 * last.size)
        return int(min(max(wanted, last.size), self.largest))

    def renew(self, mu: float, j: int) -> Runs[None]:
        if j > 0:
            size, pool = self._next_size(mu), self.source.pool
            # A smaller sample would be worse than the last, so the draws end where the limit cannot hold this one.
            self.spent |= not pool and self.source.draws.remaining < size
            drawn = yield from self._drawn(size, j, "model", self.sample if pool else None)
            self.sample = drawn or self.sample._replace(iteration=j)
        independent = not self.source.pool and self.source.draws.remaining >= self.sample.size
        judge = (yield from self._drawn(self.sample.size, j, "estimates")) if independent else None
        self.judge = judge or self.sample

    def _stacked(self, jacobian: Jacobian) -> Array:
        """The Jacobian of the whole residual (W z, d)."""
        assert isinstance(jacobian, ColumnJacobian)
        return np.vstack([self.sample.factor, jacobian.expand(jacobian.images.T)])

    def quadratic(self, z: Array, d: Array, jacobian: Jacobian, mu: float, j: int) -> Quadratic:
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
        if not self.spent and (not exhausted or sum(map(self._quiet, self.accuracies.values())) < patience):
            return None
        status = Status.NOISE_FLOOR if error < 1 else Status.STALLED
        return Stop(status, f"{message} More draws, or pooled ones, would lower it.", last_step=True)

    def posterior(self, minimum: Minimum, size: int, rng: np.random.Generator) -> Posterior:
        """The posterior under the latest draw."""
        if minimum.jacobian is None:
            return root_posterior(self.prior, minimum, size, rng)
        root = _posterior_root(self._stacked(minimum.jacobian))
        fields = root @ self.modes
        signal = float(np.sum(minimum.jacobian.apply(root) ** 2))
        controls = self.prior.controls(size, rng) @ root
        posterior = Posterior(controls @ self.modes, np.linalg.norm(fields, axis=0), signal, controls)
        return posterior if self.context.checkpoint_format == 1 else posterior.widened(self._latest_error)

    @property
    def _latest_error(self) -> float:
        return self.accuracies[max(self.accuracies)].error if self.accuracies else math.inf

    def notes(self) -> dict[str, object]:
        return {"sampling_error": self._latest_error if self.accuracies else None}


def _posterior_root(stacked: Array) -> Array:
    """The T with T'T = inv(J'J)."""
    triangle = np.linalg.qr(stacked, mode="r")
    return scipy.linalg.solve_triangular(triangle, np.eye(len(triangle))).T
