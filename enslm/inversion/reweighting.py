"""Settle the weights of robust errors on the linearised problem, where trying them costs no model runs.

The robust cost has a minimum for each choice of outliers, and at a background that is many errors from the
data every observation looks like one. So the core starts wide enough for all, and narrows as the fit improves
(graduated non-convexity). That alone would keep an outlier that the state can bend to. So it is also tried
without the observations whose innovations are far beyond their own variance, and the lower cost decides.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..core.quadratic import half_square
from ..core.runs import Array, stream
from ..linearise.jacobians import ColumnJacobian, Jacobian
from ..linearise.local import SiteJacobian
from ..observations.errors import ErrorModel
from ..observations.robust import CORE, RobustErrors, typical_size, weights_beyond
from ..problem.flat import Point
from .terms import BackgroundTerm

NARROWING = 1.5
"""Each pass ends the core this factor below the largest misfit inside it, which then keeps a fifth of its precision."""
DOUBTFUL = 4.0
"""From this innovation, in its own standard deviations, ignoring an observation may cost less than fitting it."""
SETTLED, PASSES = 0.01, 60
"""The passes end when no observation's pull on the state changes by this many errors, or after so many."""
BETTER = 0.5
"""Other outliers must lower the cost by this much, so that a near tie does not swing between iterations."""
PROBES = 16
"""Random controls from which a prediction's variance is known to about a third, which is enough for a doubt."""


class Reweighted(ErrorModel):
    """Least squares with fixed weights, which touches another error model's term at one misfit."""

    def __init__(self, errors: ErrorModel, misfit: Array) -> None:
        self.fixed = np.sqrt(errors.shares(misfit))
        self.constant = max(errors.cost(misfit) - half_square(self.fixed * misfit), 0.0)

    def cost(self, misfit: Array) -> float:
        return half_square(self.fixed * misfit) + self.constant

    def weights(self, misfit: Array) -> Array:
        return self.fixed


class Fitted(NamedTuple):
    """The minimum of the linearised problem with some weights."""

    control: Array
    misfit: Array


def reweighted(
    errors: ErrorModel, last: ErrorModel, point: Point, jacobian: Jacobian, term: BackgroundTerm, mu: float, j: int
) -> ErrorModel:
    """The term to step on from `point`, in place of the `last` one. Only robust errors need one of their own."""
    if not isinstance(errors, RobustErrors):
        return errors

    def fit(weights: Array) -> Fitted:
        weighted = jacobian if weights.min() == 1 else jacobian.weighted(weights)
        step = term.quadratic(point.control, weights * point.misfit, weighted, mu, j).newton_step
        return Fitted(point.control + step, point.misfit + jacobian.apply(step))

    found = [_narrowed(fit, last.fixed, edge=0.0)] if isinstance(last, Reweighted) else []
    innovation = point.misfit - jacobian.apply(point.control)
    surprise = innovation / np.sqrt(1 + prior_variances(jacobian, point.control.size))
    doubted = np.abs(surprise) > DOUBTFUL * typical_size(surprise)
    if doubted.any():
        found.append(_narrowed(fit, np.where(doubted, weights_beyond(CORE, innovation), 1.0), math.inf))
    found.append(_narrowed(fit, np.ones(innovation.size), math.inf))
    if len(found) == 1:
        return Reweighted(errors, found[0].misfit)
    costs = np.array(term.costs([fitted.control for fitted in found], jacobian, j))
    costs += [errors.cost(fitted.misfit) for fitted in found]
    costs[1:] += BETTER
    return Reweighted(errors, found[int(np.nan_to_num(costs, nan=np.inf).argmin())].misfit)


def _narrowed(fit: Callable[[Array], Fitted], weights: Array, edge: float) -> Fitted:
    """Iteratively reweighted least squares from these weights, with a core that narrows from `edge` to its own."""
    suspects = weights.copy()
    for _ in range(PASSES):
        fitted = fit(weights)
        sizes, final = np.abs(fitted.misfit), CORE * typical_size(fitted.misfit)
        edge = max(sizes[(sizes <= edge) & (suspects == 1)].max(initial=0) / NARROWING, final)
        before, weights = weights, weights_beyond(edge, sizes)
        if edge > final:  # a wide core is no reason to believe them yet
            weights = np.minimum(weights, suspects)
        elif (np.abs(weights**2 - before**2) * sizes).max() <= SETTLED:
            break
    return fitted


def prior_variances(jacobian: Jacobian, controls: int) -> Array:
    """The diagonal of A A': what the background's uncertainty adds to each whitened innovation."""
    if isinstance(jacobian, ColumnJacobian):
        return np.sum(jacobian.images**2, axis=0)
    if isinstance(jacobian, SiteJacobian):
        return np.sum(jacobian.observe(jacobian.seen.T) ** 2, axis=1)
    rng = stream(0, "variances")
    return sum((jacobian.apply(rng.standard_normal(controls)) ** 2 for _ in range(PROBES)), np.zeros(1)) / PROBES


def as_weighed(point: Point, errors: ErrorModel) -> Point:
    """The point with each misfit cut to its pull on the state, for a lineariser that aims its runs by the misfits."""
    weights = errors.weights(point.misfit)
    return point if weights is None else point._replace(misfit=weights**2 * point.misfit)
