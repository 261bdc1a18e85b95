"""Fitting on random subsamples of the data rows, as in section 5.2 of the paper."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.failures import too_many_failures
from ..core.quadratic import Quadratic, half_square
from ..core.runs import Array, Batch, Context, Runs
from ..core.status import Halt, Status, Stop
from .bounded import BoundedQuadratic
from .box import Box, unit_vectors
from .estimator import FitEstimator, Jacobian, named, residual_variance, zero_columns
from .row_sums import CostRequest, ModelRequest, ModelSums
from .rows import Rows
from .sample_sizes import PAPER_MU, SampleSizes, is_exhausted
from .sizes import Sizes
from .stopping import verdict

DIFFERENCE_STEP = 1e-7
"""The relative forward step: a little above the root of the rounding in double precision."""
NEAR_ZERO = 1e-2
"""The step of a parameter near zero is relative to this share of its scale. Found by trial."""
LONGEST_LAST_STEP = 50
"""In standard errors. After a longer step, the fit does not end without a new model. Found by trial."""


class Sampled(NamedTuple):
    """The model of one sample, scaled up to the whole set."""

    quadratic: BoundedQuadratic
    rows: int
    """The number of residuals in the whole set."""
    whole: bool
    """Whether the sample was the whole set."""
    exhausted: bool
    """Whether a sample of this size has nothing more to give."""


class Visit(NamedTuple):
    """What is known at the iterate."""

    cost: float
    linearised: bool = False
    """Whether the latest model is of this point."""
    shortest: float = math.inf
    """The length of the last step of that model that was rejected."""
    stop: Stop | None = None
    """Set if the step to here is known to have ended the fit."""


class Subsampled(FitEstimator):
    """One sample for the model and an independent one for both estimates. Convergence needs the whole set.

    By the rule "variance", the sample grows whenever a step nears its measured sampling error. By
    the rule "paper", it grows with mu.
    """

    def __init__(
        self, x0: Array, box: Box, context: Context, tolerance: float, data: Rows, rule: str, jac: bool
    ) -> None:
        self.box, self.context, self.tolerance, self.data, self.rule = box, context, tolerance, data, rule
        self.differenced = np.empty(0, int) if jac else box.movable
        self.first = SampleSizes.first(x0.size, data.count)
        if rule == "paper":
            self.mu0 = self.mu_min = PAPER_MU
        self.visit = Visit(math.nan)
        self.sizes, self.sample_sizes = Sizes.of(x0), self.first
        self.latest: Sampled | None = None
        self.costs: list[float] = []
        """At the trials."""

    @property
    def rows(self) -> int:
        return 0 if self.latest is None else self.latest.rows

    @property
    def cost(self) -> float:
        return self.visit.cost

    @property
    def jacobian(self) -> Jacobian | None:
        return None if self.latest is None else self.latest.quadratic.unscaled

    @property
    def idle(self) -> Array:
        return zero_columns(self.jacobian, self.box)

    def checked(self, x: Array, stop: Stop) -> Runs[Stop]:
        """`stop`, unless it is a success with a parameter that only longer moves than its differences can probe."""
        index = np.intersect1d(np.flatnonzero(self.idle), self.differenced)
        if not stop.status.success or index.size == 0:
            return stop
        offsets = self.box.offsets(x, np.maximum(self.sizes.scale, 1))[:, index]
        points = self.box.clip(x + offsets[..., None] * unit_vectors(index, x.size)).reshape(-1, x.size)
        request = CostRequest(self.data.shares(self.first.model), np.vstack([x, points]))
        try:
            sums = yield self._batch(x, request, (0, "far"), len(points) + 1, calls=len(points) + 1)[0]
        except Halt as halt:
            return halt.stop
        felt = (sums[:, 1:] != sums[:, :1]).any(axis=0).reshape(2, -1).all(axis=0)
        if not felt.any():
            return stop
        names = named(np.isin(np.arange(x.size), index[felt]))
        remedy = "Pass jac, or fit without data=, which allows for rounding."
        return Stop(Status.STALLED, f"The residuals feel long moves of {names}, but no difference step. {remedy}")

    def quadratic(self, x: Array, mu: float, j: int) -> Runs[Quadratic]:
        if self.visit.stop is not None:
            raise Halt(self.visit.stop.status, self.visit.stop.message)
        if self.latest is not None and self.latest.whole and self.visit.linearised:
            return self.latest.quadratic

        if self.rule == "paper":
            self.sample_sizes = self.sample_sizes.for_mu(mu, self.first, self.data.count)
        elif self.latest is not None and self.latest.exhausted:
            self.sample_sizes = self.sample_sizes.grown(self.data.count)
        self.samples = self.sample_sizes.model
        self.latest = yield from self._linearise(x, mu, j)
        self.visit = Visit(half_square(self.latest.quadratic.residual), linearised=True)
        return self.latest.quadratic

    def _linearise(self, x: Array, mu: float, j: int) -> Runs[Sampled]:
        """The model of a new sample.

        With the sample's share 1 / w of the rows, the triangular factor of sqrt(w) [J r] stands in
        for J and r. The sampling error of the gradient has about the covariance w (w - 1) sum g g'.
        """
        n, shares = x.size, self.data.shares(self.sample_sizes.model)
        h = DIFFERENCE_STEP * self.sizes.for_differences(x, NEAR_ZERO)
        request = ModelRequest(shares, self.differenced, self.box.offsets(x, h)[0, self.differenced], self.box)
        batch, weight = self._batch(x, request, (j, "model"), ModelSums.width(n), calls=1 + self.differenced.size)
        outputs = yield batch._replace(retries=1, first=self.latest is None)
        if np.isnan(outputs).any():
            raise too_many_failures(self.context, int(np.isnan(outputs[:, 0]).sum()), len(outputs))

        sums = ModelSums.unpack(outputs, n)
        factor = np.asarray(np.linalg.qr(math.sqrt(weight) * sums.factors.reshape(-1, n + 1), "r"))
        residual, jacobian = factor[:, n], factor[:, :n]
        sizes = self.sizes.informed(residual, jacobian) if self.latest is None else self.sizes
        self.sizes = sizes.at(x)
        model = BoundedQuadratic(residual, jacobian, x, self.sizes.scale, self.box)

        rows = round(weight * sums.counts.sum())
        if self.sample_sizes.model == self.data.count:
            return Sampled(model, rows, whole=True, exhausted=True)
        covariance = weight * (weight - 1) * sums.scatters.sum(axis=0) * np.outer(model.scale, model.scale)
        return Sampled(model, rows, whole=False, exhausted=is_exhausted(model, covariance, mu))

    def _batch(
        self, x: Array, request: CostRequest | ModelRequest, key: tuple[int, str], width: int, calls: int
    ) -> tuple[Batch, float]:
        """A run for each chunk, priced in passes over the data, and the weight that scales its sums up to them."""
        chunks, share = request.shares.size, request.shares.sum() / self.data.count
        return Batch(np.tile(x, (chunks, 1)), key, width, job=request, price=share * calls / chunks), 1 / share

    def estimates(self, x: Array, steps: list[Array], mu: float, j: int) -> Runs[tuple[float, Sequence[float]]]:
        assert self.latest is not None
        model, _, whole, _ = self.latest
        # On the whole set the model has the cost at x already. On a sample, x is run on the trials' rows.
        points = np.array([model.destination(s) for s in steps] + ([] if whole else [x]))
        request = CostRequest(self.data.shares(max(self.sample_sizes)), points)
        batch, weight = self._batch(x, request, (j, "estimates"), len(points), calls=len(points))
        sums = yield batch
        with np.errstate(over="ignore"):
            costs = (0.5 * weight * sums.sum(axis=0)).tolist()
        self.costs = costs[: len(steps)]
        return self.cost if whole else costs[-1], self.costs

    def update(self, x: Array, steps: list[Array], chosen: int | None) -> Array:
        assert self.latest is not None
        if chosen is None:
            if steps:
                self.visit = self.visit._replace(shortest=float(np.linalg.norm(steps[-1])))
            return x
        model, s, cost = self.latest.quadratic, steps[chosen], self.costs[chosen]
        stop = self._early_stop(model, s, cost) if self.latest.whole and cost > 0 else None
        self.visit = Visit(cost, stop=stop)
        return model.destination(s)

    def _early_stop(self, model: BoundedQuadratic, s: Array, cost: float) -> Stop | None:
        """Whether the step `s` to `cost` has ended the fit, judged without another dear pass over all rows.

        What is left, in standard errors, is about the part of the undamped step that was not taken,
        plus the step's length times the relative error of its predicted decrease.
        """
        variance = residual_variance(self.cost, self.rows, s.size)
        length = math.sqrt(model.curvature(s) / variance)
        mispredicted = abs(1 - (self.cost - cost) / model.decrease(s, 0.0)) * length
        left = mispredicted + math.sqrt(model.curvature(model.newton_step - s) / variance)
        if length < LONGEST_LAST_STEP and left < self.tolerance:
            return Stop(Status.CONVERGED, f"Converged on all rows, to about {left:.2g} standard errors.")
        return None

    def verdict(self, model: Quadratic) -> Stop | None:
        if self.latest is None or not self.latest.whole:
            return None
        return verdict(self.latest.quadratic, self.rows, self.sizes, self.visit.shortest, self.tolerance, self.context)
