"""Levenberg-Marquardt ensemble randomised maximum likelihood (Chen and Oliver 2013), the method of PESTPP-IES.

Each member minimises its own cost, with fixed perturbed data and its first state as background.
With X, Y and Z the anomalies of the states, the whitened predictions and the whitened states,

    dx = -X' inv((1 + lambda) I + Y Y') (Y (d - e) + Z (z - z0)).

Localised, it is their approximate form, without the last term, and stops once the data are fitted.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..core.errors import check_integer, check_number
from ..core.quadratic import thin_svd
from ..core.runs import Array, Context, Runs, succeeded
from ..core.status import Status, Stop
from ..problem.flat import FlatProblem, Solution
from .members import Members, anomalies, drive, unfinished


@dataclass(frozen=True)
class Settings:
    """The options of `method="lm-enrml"`."""

    damping: float | None = None
    """The first lambda. None takes the order of magnitude of the mean misfit for each observation."""
    factor: float = 10.0
    """By which lambda falls on success and rises on failure."""
    tolerance: float = 1e-3
    """Stop when the members' mean cost falls by less than this share."""
    max_iterations: int = 50

    def __post_init__(self) -> None:
        if self.damping is not None:
            check_number("damping", self.damping, closed=True)
        check_number("factor", self.factor, 1)
        check_number("tolerance", self.tolerance, closed=True)
        check_integer("max_iterations", self.max_iterations, 1)


def _step(members: Members, noise: Array, pull: Array, damping: float) -> None:
    if members.localised:
        members.update(members.misfits, noise - members.misfits, 1 + damping)
        return
    u, sigma, vt = thin_svd(anomalies(members.misfits))
    modes = anomalies(members.controls)
    # The inverse is 1 / (1 + lambda) off the span of u, so no N by N matrix is needed.
    drawn = pull @ (modes.T @ u)
    inside = ((members.misfits - noise) @ vt.T * sigma + drawn) / (1 + damping + sigma**2) - drawn / (1 + damping)

    def moved(rows: Array) -> Array:
        spread = anomalies(rows)
        return rows - inside @ (u.T @ spread) - pull @ (modes.T @ spread) / (1 + damping)

    members.states, members.controls = moved(members.states), moved(members.controls)


def run(problem: FlatProblem, settings: Settings, context: Context) -> Runs[Solution]:
    """Take a damped step for all members, and keep it if their mean cost falls."""

    def iterate(members: Members) -> Runs[Stop]:
        yield from members.evaluate(0)
        _, sigma, vt = thin_svd(anomalies(members.controls))
        keep = sigma > 1e-8 * sigma[0]
        members.controls = first = members.controls @ vt[keep].T / sigma[keep]  # B is the first members' covariance
        noise, count = members.noise(0), problem.data.values.size

        def objective() -> float:
            return float(np.sum((members.misfits - noise) ** 2) + np.sum((members.controls - first) ** 2))

        cost, rejections, damping = objective(), 0, settings.damping
        if damping is None:
            damping = 10.0 ** math.floor(math.log10(cost / (2 * count * members.size)))
        for j in range(1, settings.max_iterations + 1):
            kept = members.states, members.controls, members.misfits
            _step(members, noise, members.controls - first, damping)
            trial = members.states, members.controls
            members.states, members.controls, members.misfits = kept  # until the runs are in
            members.residual = members.misfits.mean(axis=0)
            misfits = yield from members.predict(trial[0], j)
            alive = succeeded(misfits)[:, None]  # a member whose trial fails stays where it was
            members.states, members.controls, members.misfits = (
                np.where(alive, new, old) for new, old in zip((*trial, misfits), kept)
            )
            decrease = 1 - objective() / cost
            if decrease <= 0:
                members.states, members.controls, members.misfits = kept
            members.residual, cost = members.misfits.mean(axis=0), objective()
            members.report(1 + damping)
            if members.localised and members.residual @ members.residual <= count:
                return Stop(Status.RESIDUAL, "The data are fitted to their errors.")
            rejections = rejections + 1 if decrease <= 0 else 0
            if abs(decrease) < settings.tolerance or rejections == 5:
                if rejections == j and abs(decrease) >= settings.tolerance:
                    return Stop(Status.STALLED, "No step lowers the members' cost. Raise damping or members.")
                return Stop(Status.CONVERGED, "The members' mean cost no longer falls.")
            damping = max(damping, 1.0) * settings.factor if rejections else damping / settings.factor
        return unfinished(settings.max_iterations)

    return drive(problem, context, iterate)
