"""The background term of a covariance that is learnt from pooled draws, with fresh ones in each iteration.

The loop keeps the controls z of the first draw's root, x = b + L z, so that no model run goes stale. Each new
root K has controls of its own, u = inv(K) L z, in which the term is |u|^2 / 2 and the step is solved.
"""

import copy
import dataclasses
import math
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..background.learning.roots import SUMMED, LearntRoot
from ..background.prior import Prior
from ..background.unknown import Pooled
from ..core.quadratic import Quadratic, half_square
from ..core.runs import Array, Context, Runs
from ..core.status import Status, Stop
from ..linearise.jacobians import ColumnJacobian, Jacobian, ProductJacobian
from ..observations.data import Data
from .parts import Minimum, Posterior
from .posteriors import root_posterior, sample_spread, shrinkage
from .terms import BackgroundTerm, MapQuadratic

FORMED = 2**22
"""The most entries of a Jacobian that is multiplied out for each new root."""
SCOUTS = 8
"""The members that measure the posterior spread, where that has no cheap closed form."""
BIAS = 1.15
"""The replicates share the regularisation's own bias, which adds about this factor. Found by trial."""
REMEMBERED = 3
"""One measure of the sampling error is itself noisy, so those of so many pools are averaged."""
FAR, TRICKLE, GROWTH = 10.0, 0.25, 5.0
"""While the step is this many sampling errors, the pool grows by this share. Then it grows by at most this factor."""
MARGIN = 0.85
"""The share of the goal that a draw aims at, so that it is likely to be the last."""
SETTLED, SHORT = 0.5, 0.05
"""An RMS step within this share of the sampling error, and this many standard deviations, is the last."""


class Accuracy(NamedTuple):
    """A sampling error and an undamped step, as RMS over the cells in posterior standard deviations."""

    error: float = math.inf
    step: float = math.inf


class Frame:
    """A learnt root's own controls u, beside the loop's z."""

    def __init__(self, prior: Prior, first: LearntRoot, root: LearntRoot) -> None:
        self.base, self.first, self.root = prior.root, first, root
        self._latest: tuple[Jacobian, Jacobian] | None = None

    def own(self, z: Array) -> Array:
        """u, from z."""
        return self.root.whiten(self.base.apply(z))

    def loops(self, u: Array) -> Array:
        """z, from u."""
        return self._controls(self.root.apply(u))

    def _controls(self, offsets: Array) -> Array:
        """The shortest z of a state: L' inv(L L') x. However its modes were turned, L L' is the first estimate."""
        return self.base.adjoint(self.first.precision(offsets))

    def jacobian(self, given: Jacobian) -> Jacobian:
        """The loop's Jacobian, in u."""
        if self._latest is None or self._latest[0] is not given:
            products = self._products(given)
            small = self.root.size * products.data.values.size <= FORMED
            self._latest = given, products.columns() if small else products
        return self._latest[1]

    def _products(self, given: Jacobian) -> ProductJacobian:
        if isinstance(given, ProductJacobian):
            return ProductJacobian(self.root, given.slope, given.matrix, given.data, given.weights)
        assert isinstance(given, ColumnJacobian)
        width = given.images.shape[1]

        def forward(states: Array) -> Array:
            return given.apply(self._controls(states.T)).T

        def back(misfits: Array) -> Array:
            return self.first.precision(self.base.apply(given.expand(misfits.T @ given.images.T))).T

        matrix = LinearOperator((width, self.root.size), forward, back, forward, float, back)
        return ProductJacobian(self.root, np.ones(self.root.size), matrix, Data(np.zeros(width), np.ones(width)))

    def minimum(self, jacobian: Jacobian, innovation: Array) -> Array:
        """x - b at the minimum of the linear problem whose misfit at the background is `innovation`."""
        return self.root.apply(self.jacobian(jacobian).step(np.zeros(self.root.rank), innovation, 1.0))


class _InFrame(Quadratic):
    """A quadratic in u, with its steps given in z. Lengths, and so the damping, are those in u."""

    def __init__(self, inner: Quadratic, frame: Frame) -> None:
        self.inner, self.frame = inner, frame
        self.residual_norm, self.gradient = inner.residual_norm, frame.loops(inner.gradient)
        self.gradient_norm, self.distance = inner.gradient_norm, inner.distance

    def dot(self, a: Array, b: Array) -> float:
        return float(self.frame.own(a) @ self.frame.own(b))

    def hessian(self, s: Array) -> Array:
        return self.frame.loops(self.inner.hessian(self.frame.own(s)))

    def minimiser(self, gamma: float) -> Array:
        return self.frame.loops(self.inner.minimiser(gamma))

    def decrease(self, s: Array, gamma: float) -> float:
        return self.inner.decrease(self.frame.own(s), gamma)


class LearntTerm(BackgroundTerm):
    """The quadratic and both estimates use all the draws so far. Drawing stops once the sampling error is small."""

    def __init__(self, prior: Prior, context: Context, tolerance: float | None) -> None:
        assert isinstance(prior.unknown, Pooled)
        self.prior, self.pooled, self.learner, self.context = prior, prior.unknown, prior.unknown.learner, context
        self.goal = self.pooled.goal if tolerance is None else tolerance
        self.most = self.pooled.most(insisting=self.goal < self.pooled.goal)
        self.first, self.accuracy = self.pooled.first_root, Accuracy()
        self._frame_all()
        self._variances: dict[int, float] = {}
        """For each size that the pool has had: that size times the squared sampling error."""
        self._spread: tuple[Jacobian, Array] | None = None

    def _frame_all(self) -> None:
        roots = (self.learner.root, *self.learner.replicates())
        self.frame, *self.replicates = (Frame(self.prior, self.first, root) for root in roots)

    @property
    def draws(self) -> int:
        return self.learner.count

    @property
    def _drawing(self) -> bool:
        draws = self.pooled.draws
        return self.accuracy.error > self.goal and draws.asked < self.most and draws.remaining > 0

    def renew(self, mu: float, j: int) -> Runs[None]:
        if j == 0 or not self._drawing:
            return
        asked, (error, step) = self.pooled.draws.asked, self.accuracy
        wanted = asked * min((error / max(MARGIN * self.goal, 1e-9)) ** 2, GROWTH)
        if step > FAR * error:
            wanted = min(wanted, asked + TRICKLE * min(asked, self.most - asked))
        yield from self.pooled.grow(min(math.ceil(wanted), self.most), self.context)
        if self.learner.pool.count > self.learner.count:
            self.learner.learn()
            self._frame_all()

    def quadratic(self, z: Array, d: Array, jacobian: Jacobian, mu: float, j: int) -> Quadratic:
        inner = MapQuadratic(self.frame.own(z), d, self.frame.jacobian(jacobian))
        offset, step = self.frame.base.apply(z), self.frame.root.apply(inner.newton_step)
        innovation, spread = d - jacobian.apply(z), self._spread_for(jacobian)
        misses = np.array([frame.minimum(jacobian, innovation) - offset - step for frame in self.replicates])
        # Even where the data ask for no increment, each standard deviation has a relative variance of 1 / 2N.
        self._variances[self.draws] = max(2 * self.draws * (BIAS * _rms(misses, spread)) ** 2, 0.5)
        typical = math.exp(np.mean(np.log(list(self._variances.values())[-REMEMBERED:])))
        error = math.sqrt(typical / self.draws)
        self.accuracy = Accuracy(error, _rms(step, spread))
        return _InFrame(inner, self.frame)

    def _spread_for(self, jacobian: Jacobian) -> Array:
        if self._spread is None or self._spread[0] is not jacobian:
            rng, root = self.context.rng("scouts"), self.frame.root
            self._spread = jacobian, self._plain_posterior(jacobian, SCOUTS, rng).spread
            images = self.frame.jacobian(jacobian).apply(rng.standard_normal((SCOUTS, root.rank)))
            self.learner.noise = 1 / max(float(np.median(np.mean(images**2, axis=0))), 1e-300)
        return self._spread[1]

    def _plain_posterior(self, jacobian: Jacobian | None, size: int, rng: np.random.Generator) -> Posterior:
        prior = dataclasses.replace(self.prior, root=self.frame.root)
        own = None if jacobian is None else self.frame.jacobian(jacobian)
        twin = copy.deepcopy(rng)
        posterior = root_posterior(prior, Minimum(None, own), size, rng)  # type: ignore[arg-type]
        if prior.root.size <= SUMMED:
            return posterior
        # The root's variances are known only roughly, so nothing can be subtracted from them.
        before = sample_spread(prior.root.apply(prior.controls(size, twin)))
        ratio = np.minimum(shrinkage(posterior.anomalies, before), 1)
        return posterior._replace(spread=ratio * prior.root.std)

    def costs(self, controls: list[Array], jacobian: Jacobian, j: int) -> list[float]:
        return [half_square(self.frame.own(z)) for z in controls]

    def verdict(self, quadratic: Quadratic, tolerance: float) -> Stop | None:
        error, step = self.accuracy
        if self._drawing or not (quadratic.distance <= tolerance or step <= min(SETTLED * error, SHORT)):
            return None
        message = (
            f"The steps are within the sampling error of {self.draws:,} draws, "
            f"{error:.2g} posterior standard deviations."
        )
        if error >= 1:
            return Stop(Status.STALLED, f"{message} That is too few: raise max_draws.", last_step=True)
        return Stop(Status.NOISE_FLOOR, message, last_step=True)

    def posterior(self, minimum: Minimum, size: int, rng: np.random.Generator) -> Posterior:
        """The posterior under all the draws, widened by the estimate's sampling error."""
        posterior = self._plain_posterior(minimum.jacobian, size, rng)
        if posterior.controls is None:
            return posterior
        return posterior._replace(controls=self.frame.loops(posterior.controls)).widened(self.accuracy.error)

    def notes(self) -> dict[str, object]:
        error = self.accuracy.error
        return {"covariance": self.learner.description, "sampling_error": error if error < math.inf else None}


def _rms(fields: Array, spread: Array) -> float:
    varies = spread > 0
    return math.sqrt(np.mean((fields[..., varies] / spread[varies]) ** 2)) if varies.any() else 0.0
