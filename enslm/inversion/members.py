"""Run the posterior members, and correct those that miss the data.

A member of a linearised posterior fits the data only as far as the model is linear across it. So,
as in randomised maximum likelihood (Oliver, He and Reynolds 1996), one that misses is stepped
towards the misfit that it should have had, and kept there if its run confirms the gain.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..core.runs import Array, Context, Runs, succeeded
from ..problem.flat import FlatProblem
from .parts import Analysis, Members, Posterior

POOR, VERY_POOR = 1.9, 4.0
"""Members are corrected while their median chi-squared, or that of the worst tenth, is this many times its due."""
GOOD = 1.5
"""A member within this factor of its due is left alone."""
ROUNDS, WORTHWHILE = 4, 0.85
"""The most corrections, and the factor by which each must lower the typical excess for another to follow."""
RETREAT = 0.5
"""The factor on a correction that did not help. Its square is the one on a failed member's distance from safety."""


class Aim(NamedTuple):
    """A `Steering` in misfits times the error model's weights, so that members are not blamed for outliers."""

    targets: Array
    bend: Callable[[Array], Array]
    weights: Array | float

    def errors(self, misfits: Array) -> Array:
        """How far each member is from its target."""
        return self.weights * misfits - self.targets


def run_members(problem: FlatProblem, analysis: Analysis, posterior: Posterior, context: Context) -> Runs[Members]:
    """The posterior's members with their runs."""
    point = analysis.minimum.point
    latents = point.latent + posterior.anomalies
    controls = np.empty((len(latents), 0)) if posterior.controls is None else point.control + posterior.controls
    misfits, outputs = yield from _run(problem, latents, "members", context)
    return Members(latents, controls, misfits, outputs)


def _run(problem: FlatProblem, latents: Array, purpose: str, context: Context) -> Runs[tuple[Array, list[object]]]:
    # The count of runs tells apart the members of runs that ended in different places.
    key = len(context.history), f"{purpose}-at-{context.evaluations:.0f}"
    outputs = yield problem.batch(latents, key)._replace(whole=True)
    with np.errstate(over="ignore", invalid="ignore"):
        return problem.data.misfit(outputs), list(context.whole_outputs)


def _squares(rows: Array) -> Array:
    """Infinite for a failed run."""
    with np.errstate(over="ignore"):
        return np.nan_to_num(np.sum(rows**2, axis=1), nan=np.inf, posinf=np.inf)


def excess(misfits: Array, targets: Array) -> Array:
    """Each member's chi-squared over its due: that of its target, or the number of observations if that is more."""
    return _squares(misfits) / np.maximum(_squares(targets), targets.shape[1])


def _quantile(values: Array, share: float) -> float:
    return float(np.quantile(values, share, method="lower"))


def misses(ratios: Array, factor: float = 1.0) -> bool:
    """Whether members with these excesses fit poorly, by limits that `factor` widens."""
    return _quantile(ratios, 0.5) > factor * POOR or _quantile(ratios, 0.9) > factor * VERY_POOR


def corrected(problem: FlatProblem, members: Members, aim: Aim, context: Context) -> Runs[Members]:
    """The members after as many corrections as help and as the budget holds."""
    latents, misfits, outputs = members.latents.copy(), members.misfits.copy(), list(members.outputs)
    lengths, last = np.ones(len(latents)), math.inf
    for _ in range(ROUNDS):
        ratios = excess(aim.weights * misfits, aim.targets)
        alive = np.isfinite(ratios)
        typical = math.exp(np.mean(np.log(np.maximum(ratios[alive], 1)))) if alive.any() else math.inf
        helps = alive.any() and misses(ratios[alive]) and typical < WORTHWHILE * last
        wanted = np.flatnonzero(~alive | (helps & (ratios > GOOD)))
        wanted = wanted[np.argsort(-ratios[wanted], kind="stable")][
            : int(min(len(latents), context.remaining - context.reserved))
        ]
        if wanted.size == 0 or not alive.any():
            break
        # One that failed moves towards a member that did not, each to another.
        havens = latents[np.resize(np.flatnonzero(alive), len(latents))]
        errors = aim.errors(misfits)
        moves = [
            aim.bend(errors[k]) if alive[k] else (1 - RETREAT**2) * (havens[k] - latents[k]) / lengths[k]
            for k in wanted
        ]
        trials = latents[wanted] + lengths[wanted, None] * moves
        new_misfits, new_outputs = yield from _run(problem, trials, "corrected", context)
        better = _squares(aim.weights * new_misfits - aim.targets[wanted]) < _squares(errors[wanted])
        for row in np.flatnonzero(better | ~alive[wanted]):
            k = wanted[row]
            latents[k], misfits[k], outputs[k] = trials[row], new_misfits[row], new_outputs[row]
        lengths[wanted[~better]] *= RETREAT
        last = typical
    return members._replace(latents=latents, misfits=misfits, outputs=outputs)


def figures(members: Members, aim: Aim) -> dict[str, object]:
    """What the result says of the members' runs."""
    alive = succeeded(members.misfits)
    note = "run" if alive.all() else f"run, and {np.sum(~alive)} of {alive.size} failed"
    if not alive.any():
        return {"members": note}
    chi_squared = _squares(aim.weights * members.misfits[alive]) / members.misfits.shape[1]
    return {
        "members": note,
        "members_chi_squared": float(np.median(chi_squared)),
        "members_chi_squared_90": _quantile(chi_squared, 0.9),
    }
