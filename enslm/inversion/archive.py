"""The runs that a regression has made, and the posterior that they give."""

import copy
import dataclasses
import math
from typing import NamedTuple

import numpy as np

from ..background.composite import control_groups, leading
from ..background.prior import Prior
from ..core.runs import Array, Context, succeeded
from ..linearise.emulator import Emulator, Features, Variances
from ..linearise.statistical import Belief, Regression, Slopes, downhill, regression, slopes_across
from ..observations.errors import ErrorModel

OWN_VARIANCE = 60
"""Up to this many controls, each has its own factor in the regression. Above that, each field has."""
MODES, FEATURES = 600, 1500
"""The leading modes that are sought, and the most controls that are regressed on. The others count as noise."""
SLOPE_POWER = 1.5
"""A mode's slope is expected to be its standard deviation to this power, since most models smooth their input."""
MOST_RUNS, MOST_NUMBERS = 800, 2**26
"""The limits of what is regressed, in runs and in their outputs. The oldest go first. The cost is cubic in the runs."""
STRAY = 1e3
"""An old run whose misfit is this many times the newest batch's would only swamp the arithmetic."""
ACCURATE = 0.2
"""An RMS error, in observation errors, that adds only 4% to their variance."""
PASSES = 4
"""How often the posterior is linearised again on one emulator, which costs no runs."""


def regression_prior(prior: Prior) -> Prior:
    """The prior with controls that are worth regressing on first."""
    return prior if prior.root.rank <= OWN_VARIANCE else dataclasses.replace(prior, root=leading(prior.root, MODES))


def centred_normals(rng: np.random.Generator, size: int, rank: int) -> Array:
    """Rows of unit Gaussians, with the exact mean, and the exact covariance where they are enough."""
    normals = rng.standard_normal((size, rank))
    normals -= normals.mean(axis=0)
    if size <= rank:
        return normals * math.sqrt(size / (size - 1))
    basis, triangle = np.linalg.qr(normals)
    return math.sqrt(size - 1) * basis * np.sign(triangle.diagonal())


class Fit(NamedTuple):
    """What the runs so far say."""

    emulator: Emulator
    slopes: Slopes
    regression: Regression
    shift: float
    """How far a batch like the latest moves the posterior: in standard deviations, as an RMS over what the data see."""
    weights: Array | float = 1.0
    """The error model's. The emulator and the regression are of the misfits times these."""

    @property
    def belief(self) -> Belief:
        """The posterior."""
        return self.regression.belief

    @property
    def accurate(self) -> bool:
        """Whether the emulator can stand for the model near the posterior."""
        return self.roughness <= ACCURATE

    @property
    def roughness(self) -> float:
        """The RMS of what the emulator misses near the posterior, in observation errors."""
        return math.sqrt(np.mean(self.slopes.roughness.rows**2))


class Archive:
    """Batches of runs, oldest first, with the controls in `index` only."""

    def __init__(self, prior: Prior, context: Context, errors: ErrorModel) -> None:
        root, self.errors = prior.root, errors
        self.index = np.sort(np.argsort(-root.weights, kind="stable")[:FEATURES])
        groups = np.arange(root.rank) if root.rank <= OWN_VARIANCE else control_groups(root)[self.index]
        groups = np.unique(groups, return_inverse=True)[1]
        scale = root.weights[self.index] ** SLOPE_POWER
        self.features = Features(scale / np.sqrt(np.bincount(groups, scale**2))[groups], groups)

        # With few controls, enough points for an exact covariance. With many, a sample of the curvature.
        count = max(4 * root.rank, 64) if root.rank <= OWN_VARIANCE else 32
        half = centred_normals(context.rng("quadrature"), count, self.index.size)
        self.normals = np.vstack([half, -half])
        self.batches: list[tuple[Array, Array]] = []
        self.variances: Variances | None = None
        self.fine = False
        """Whether to resolve roughness at the posterior's own scale, which takes many more runs to settle."""

    def add(self, controls: Array, misfits: Array, oldest: bool = False) -> None:
        """Keep the runs of a batch that succeeded. A batch that lies far from the posterior may count as the oldest."""
        with np.errstate(over="ignore", invalid="ignore"):
            alive = succeeded(misfits) & np.isfinite(np.sum(misfits**2, axis=1))
        if alive.any():
            self.batches.insert(0 if oldest else len(self.batches), (controls[alive], misfits[alive]))

    def finer(self) -> "Archive":
        """A copy that resolves the roughness."""
        finer = copy.copy(self)
        finer.batches, finer.fine = list(self.batches), True
        return finer

    def _weights(self) -> Array | float:
        """Judged from the latest batch, whose spread holds both the state's uncertainty and the model's roughness."""
        misfits = self.batches[-1][1]
        weights = self.errors.weights_within(misfits.mean(axis=0), misfits.var(axis=0))
        return 1.0 if weights is None else weights

    def _emulator(self, belief: Belief, weights: Array | float) -> Emulator:
        controls, misfits = (np.vstack(part) for part in zip(*self.batches))
        misfits *= weights
        ages = np.repeat(np.arange(len(self.batches))[::-1], [len(batch[0]) for batch in self.batches])
        sizes = np.linalg.norm(misfits, axis=1)
        tame = sizes <= STRAY * max(np.median(sizes[ages == 0]), math.sqrt(misfits.shape[1]))
        most = max(min(MOST_RUNS, MOST_NUMBERS // misfits.shape[1]), np.sum(ages == 0))
        kept = np.flatnonzero(tame)[-most:]
        fine = belief.precision_root() if self.fine else None
        emulator = Emulator(controls[kept], misfits[kept], ages[kept], self.features, self.variances, fine)
        self.variances = emulator.variances
        return emulator

    def fit(self, before: Belief, batch_size: int) -> Fit:
        """Regress on every run, and go from the belief that the latest were drawn from to the next."""
        weights = self._weights()
        emulator, belief = self._emulator(before, weights), before
        nearest = max(min(2 * batch_size, len(emulator.controls) // 2), batch_size)
        for _ in range(PASSES):
            # Among many controls no run is near another, and the latest are the most like the posterior's.
            few = self.index.size <= OWN_VARIANCE
            distances = belief.distances(emulator.controls) if few else -np.arange(len(emulator.controls))
            slopes = slopes_across(emulator, belief, self.normals, np.argsort(distances, kind="stable")[:nearest])
            solved = downhill(emulator, belief, regression(emulator, slopes), self.normals)
            belief = solved.belief
        # Where only chance moves the posterior, the move grows as the root of the runs added.
        shift = _shift(before, solved.belief) * math.sqrt(batch_size / len(self.batches[-1][0]))
        return Fit(emulator, slopes, solved, shift, weights)


def _shift(before: Belief, after: Belief) -> float:
    """The move of the mean, and the relative change in the width."""
    seen = max(after.signal, 1.0)
    move = float(after.distances(before.mean[None])[0]) / max(seen, after.sigma.size / 2)
    narrowing = (after.information - before.information) / seen
    return math.sqrt(move + narrowing**2)
