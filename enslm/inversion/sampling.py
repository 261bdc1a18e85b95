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
SHORTEST_JUMP = 0.1
"""Jumps are between this share of the best length for a Gaussian and the whole of it, for narrow places."""


def sample_posterior(fit: Fit, rng: np.random.Generator, seeds: Array) -> Array:
    """Rows of controls, in an order in which neighbours come from different chains.

    Args:
        fit: the emulator, whose own error widens the observations'.
        rng: for the jumps.
        seeds: rows of controls at which the model has run. Those that fit best start half of the chains.
    """
    emulator, belief = fit.emulator, fit.belief
    widening = Widening([part for part in fit.regression.widening.parts if part is not fit.slopes.curvature])
    rows = widening(np.vstack([emulator.constant, emulator.alpha]))
    if rows.shape[1] > len(rows):  # the same lengths in fewer dimensions
        rows = np.linalg.qr(rows.T)[1].T

    def cost(points: Array) -> Array:
        misfits = rows[0] + emulator.weights(points) @ rows[1:]
        return 0.5 * (np.sum(points**2, axis=1) + np.sum(misfits**2, axis=1))

    candidates = np.vstack([belief.mean + belief.shaped(rng.standard_normal((2 * CHAINS, belief.mean.size))), seeds])
    points = candidates[np.argsort(cost(candidates), kind="stable")[:CHAINS]]
    costs, kept = cost(points), []
    best_jump = 2.38 / math.sqrt(2 * belief.mean.size)
    for step in range(STEPS):
        lengths = best_jump * SHORTEST_JUMP ** rng.random((CHAINS, 1))
        proposed = points + lengths * (points[rng.permutation(CHAINS)] - points[rng.permutation(CHAINS)])
        proposed_costs = cost(proposed)
        accepted = np.log(rng.random(CHAINS)) < costs - proposed_costs
        points, costs = np.where(accepted[:, None], proposed, points), np.where(accepted, proposed_costs, costs)
        if 2 * step >= STEPS and step % THINNING == 0:
            kept.append(points)
    return np.vstack(kept[::-1])
