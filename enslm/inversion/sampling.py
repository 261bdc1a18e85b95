"""Sample a posterior of a few controls on an emulator, where a Gaussian would miss a bend or a bound.

The chains are those of differential evolution (ter Braak 2006): each jumps along the difference
between two others, so the jumps take the posterior's own shape.
"""

import math

import numpy as np

from ..core.runs import Array
from ..linearise.widening import Widening
from .archive import Fit

CHAINS, STEPS, THINNING = 100, 400, 4
"""Half of the steps are burn-in. What is kept fixes a standard deviation to a few percent."""
STUCK = 5.0
"""A chain whose cost is this much above the usual during burn-in is in a side valley, and restarts from another."""
SHORTEST_JUMP = 0.03
"""Jumps are between this share of the best length for a Gaussian and the whole of it, for narrow places."""


def sample_posterior(fit: Fit, rng: np.random.Generator) -> Array:
    """Rows of controls. Neighbours come from different chains. The emulator's own error widens the observations'."""
    emulator, belief = fit.emulator, fit.belief
    widening = Widening([part for part in fit.regression.widening.parts if part is not fit.slopes.curvature])
    rows = widening(np.vstack([emulator.constant, emulator.alpha]))
    if rows.shape[1] > len(rows):  # the same lengths in fewer dimensions
        rows = np.linalg.qr(rows.T)[1].T

    def misfit_cost(points: Array) -> Array:
        return 0.5 * np.sum((rows[0] + emulator.weights(points) @ rows[1:]) ** 2, axis=1)

    # The runs cover the posterior. A fit far better than any of theirs is the emulator's invention beyond them.
    least = misfit_cost(emulator.controls).min() - belief.mean.size - STUCK

    def cost(points: Array) -> Array:
        return 0.5 * np.sum(points**2, axis=1) + np.maximum(misfit_cost(points), least)

    points = belief.mean + belief.shaped(rng.standard_normal((CHAINS, belief.mean.size)))
    costs, kept = cost(points), []
    best_jump = 2.38 / math.sqrt(2 * belief.mean.size)
    for step in range(STEPS):
        lengths = best_jump * SHORTEST_JUMP ** rng.random((CHAINS, 1))
        proposed = points + lengths * (points[rng.permutation(CHAINS)] - points[rng.permutation(CHAINS)])
        proposed_costs = cost(proposed)
        accepted = np.log(rng.random(CHAINS)) < costs - proposed_costs
        points, costs = np.where(accepted[:, None], proposed, points), np.where(accepted, proposed_costs, costs)
        if step in (STEPS // 4, STEPS // 2 - 1):
            stuck = costs > np.quantile(costs, 0.25) + belief.mean.size + STUCK
            others = rng.choice(np.flatnonzero(~stuck), stuck.sum())
            points[stuck], costs[stuck] = points[others], costs[others]
        if 2 * step >= STEPS and step % THINNING == 0:
            kept.append(points)
    return np.vstack(kept[::-1])
