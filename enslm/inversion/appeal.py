"""Give observations that were set aside a hearing with the model itself.

A linearisation may say that fitting an observation would cost more than ignoring it, where a curved model, such as
an exponential, reaches it within a few standard deviations. One run in that direction tells.
"""

import dataclasses
import math

import numpy as np

from ..core.runs import Array, Runs
from ..core.status import Halt
from ..linearise.jacobians import ColumnJacobian, Jacobian, ProductJacobian
from ..observations.robust import CORE, OUTLIER
from .analyse import analyse
from .parts import Analysis

REACH = 3.0
"""In posterior standard deviations. A fit that lies further off would cost about what ignoring the observation does."""
MOST_HEARD = 20
"""Each takes a solve and a model run. The smallest misfits come first."""


def appealed(analysis: Analysis) -> Runs[Analysis]:
    """The analysis, or one of lower cost that starts from where the model reaches some of its outliers."""
    request, (point, jacobian, _) = analysis.request, analysis.minimum
    assert request is not None
    problem, context = request.problem, request.context
    descended = analysis.stop.status.success and analysis.centre is None and not problem.noisy
    if (
        problem.data.gaussian
        or problem.linear
        or not (descended and isinstance(jacobian, ColumnJacobian | ProductJacobian))
    ):
        return analysis
    shares = problem.data.errors.shares(point.misfit)
    by_size = np.argsort(np.abs(point.misfit), kind="stable")
    outliers = by_size[shares[by_size] < OUTLIER][:MOST_HEARD].tolist()
    moves = {
        k: move for k in outliers if (move := _towards(jacobian, k, math.sqrt(shares[k]), point.misfit)) is not None
    }
    if not moves or context.remaining - context.reserved <= len(moves):
        return analysis

    rows, offsets = np.array(list(moves)), problem.prior.root.apply(np.array(list(moves.values())))
    history, reserved = list(context.history), context.reserved
    context.branch("appeal")
    try:
        outputs = yield problem.batch(point.latent + offsets, (0, "outliers"))
        with np.errstate(over="ignore", invalid="ignore"):
            reached = problem.data.misfit(outputs)[np.arange(rows.size), rows] * np.sign(point.misfit[rows]) < CORE
        if not reached.any():
            return analysis
        start = point.latent + _merged(offsets[reached] * problem.prior.root.inverse_std) * problem.prior.root.std
        first = problem.point(point.control, start, (yield problem.batch(start[None], (0, "start")))[0])
        if not np.isfinite(first.misfit).all():
            return analysis
        other = yield from analyse(dataclasses.replace(request, guess=None, start=start, first=first))
    except Halt:
        other = analysis
    if other.stop.status.success and other.cost < analysis.cost:
        return other._replace(first=analysis.first, notes=analysis.notes | other.notes)
    context.history, context.reserved = history, reserved
    return analysis


def _towards(weighted: Jacobian, k: int, weight: float, misfit: Array) -> Array | None:
    """The likeliest move of `REACH` towards observation `k`, or None if the others leave its prediction no room."""
    slope = weighted.adjoint(np.eye(1, misfit.size, k)[0] / weight)
    move = weighted.step(slope, np.zeros(misfit.size), 1.0)
    variance = -float(slope @ move)
    return REACH * np.sign(misfit[k]) / math.sqrt(variance) * move if variance > 1 else None


def _merged(moves: Array) -> Array:
    """All the moves at once, but those that repeat an earlier one, as the moves of neighbouring observations do."""
    total = moves[0]
    for move in moves[1:]:
        total = total + max(1 - (total @ move) / (move @ move), 0.0) * move
    return total
