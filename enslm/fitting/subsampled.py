"""Fitting on random subsamples of the data rows, as in section 5.2 of the paper."""

import math
from collections.abc import Sequence

import numpy as np

from ..core.failures import too_many_failures
from ..core.quadratic import Quadratic
from ..core.runs import Array, Batch, Context, Key, Runs
from ..core.status import Halt, Status, Stop
from .box import Box, displaced
from .exact import Scaled
from .rows import Request, Rows


class Subsampled(Scaled):
    """One sample for the model and an independent one for both estimates. Convergence needs the whole set.

    By the rule "variance", the sample grows eightfold whenever a step nears its measured sampling
    error. By the rule "paper", the model's sample grows as mu^2 and the estimates' as mu^4.
    """

    def __init__(
        self, x0: Array, box: Box, context: Context, tolerance: float, data: Rows, rule: str, jac: bool
    ) -> None:
        super().__init__(x0, box, context, tolerance)
        self.data, self.rule, self.jac = data, rule, jac
        self.first = self.samples = self.judged = min(max(1000, 50 * x0.size), data.count)
        if rule == "paper":
            self.mu0 = self.mu_min = 0.25
        self.whole = self.grow = False
        self.done: Stop | None = None
        self.costs: list[float] = []
        self.latest = math.nan

    @property
    def cost(self) -> float:
        return self.latest

    def _sums(self, size: int, points: Array, linearise: bool, key: Key) -> Runs[tuple[Array, float]]:
        """The sums of each chunk, and the factor that scales them up to the whole set."""
        shares = self.data.shares(size)
        share = shares.sum() / self.data.count
        price = share * (len(points) + linearise) / shares.size
        states = np.tile(self.x, (shares.size, 1))
        width = 1 + (self.x.size + 1) ** 2 + self.x.size**2 if linearise else len(points)
        request = Request(shares, points, linearise)
        sums = yield Batch(states, key, width, retries=int(linearise), first=not self.rows, job=request, price=price)
        return sums, 1 / share

    def quadratic(self, x: Array, mu: float, j: int) -> Runs[Quadratic]:
        if self.done is not None:
            raise Halt(self.done.status, self.done.message)
        if self.whole and self.current is not None:
            return self.current
        if self.rule == "paper":
            ratio = min(max(mu / self.mu0, 1), 1e6)
            self.samples, self.judged = (
                max(int(self.first * ratio**p), n) for p, n in ((2, self.samples), (4, self.judged))
            )
        elif self.grow:
            self.samples = self.judged = 8 * self.samples if 32 * self.samples < self.data.count else self.data.count
        self.samples = min(self.samples, self.data.count)
        self.whole, self.shortest, n = self.samples == self.data.count, math.inf, x.size

        h = 1e-7 * np.maximum(np.abs(x), 1e-2 * self.scale + (self.typical == 0))
        index = np.flatnonzero((self.box.low < self.box.high) & (not self.jac))
        sums, scale = yield from self._sums(
            self.samples, displaced(x, index, self.box.stencil(x, h)[0]), True, (j, "model")
        )
        if np.isnan(sums).any():
            raise too_many_failures(self.context, int(np.isnan(sums[:, 0]).sum()), len(sums))
        factor = np.asarray(np.linalg.qr(math.sqrt(scale) * sums[:, 1 : 1 + (n + 1) ** 2].reshape(-1, n + 1), "r"))
        self.rows, self.residual, self.jacobian = round(scale * sums[:, 0].sum()), factor[:, n], factor[:, :n]
        self.latest = 0.5 * float(self.residual @ self.residual)
        self.current = model = self.scaled_model(self.residual, self.jacobian)

        self.grow = True
        if not self.whole and model.gradient_norm > 0:
            gamma = mu * model.gradient_norm
            scatter = (
                scale * (scale - 1) * sums[:, -n * n :].sum(axis=0).reshape(n, n) * np.outer(self.scale, self.scale)
            )
            _, sigma, vt = model.svd
            noise = np.sum((vt @ scatter) * vt, axis=1) @ (1 / (sigma**2 + gamma))
            # Right after the sample has grown eightfold, the old sample's error alone makes this ratio about 8.
            self.grow = 2 * model.decrease(model.minimiser(gamma), gamma) < 20 * noise
            self.grow &= mu > 100 or model.distance**2 < 100 * np.sum((vt @ scatter) * vt, axis=1) @ (1 / sigma**2)
            self.grow |= model.distance < 1e-6 * model.residual_norm or np.abs(model.newton_step).max() < 1e-6
        return model

    def estimates(self, x: Array, steps: list[Array], mu: float, j: int) -> Runs[tuple[float, Sequence[float]]]:
        points = np.array([self.trial(s) for s in steps] + ([] if self.whole else [x]))
        sums, scale = yield from self._sums(max(self.judged, self.samples), points, False, (j, "estimates"))
        with np.errstate(over="ignore"):
            self.costs = (0.5 * scale * sums.sum(axis=0)).tolist()
        return self.latest if self.whole else self.costs.pop(), self.costs

    def update(self, x: Array, steps: list[Array], chosen: int | None) -> Array:
        model = self.current
        if chosen is not None and model is not None:
            if self.whole and self.costs[chosen] > 0:
                # A pass over all rows is dear. How well the last step was predicted bounds what the next would be.
                s, decrease = steps[chosen], self.latest - self.costs[chosen]
                length = math.sqrt(model.curvature(s) / self.variance)
                miss = abs(1 - decrease / model.decrease(s, 0.0)) * length
                left = miss + math.sqrt(model.curvature(model.newton_step - s) / self.variance)
                if length < 50 and left < self.tolerance:
                    self.done = Stop(Status.CONVERGED, f"Converged on all rows, to about {left:.2g} standard errors.")
            self.latest, self.current = self.costs[chosen], None
        return super().update(x, steps, chosen)

    def verdict(self, model: Quadratic) -> Stop | None:
        return super().verdict(model) if self.whole else None
