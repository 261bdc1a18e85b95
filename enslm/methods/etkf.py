"""The ensemble transform Kalman filter, and with localisation the LETKF (Hunt, Kostelich and Szunyogh 2007)."""

import math

import numpy as np

from ..core.errors import InputError
from ..core.quadratic import thin_svd
from ..core.runs import Array, Context, Runs
from ..core.status import Status, Stop
from ..localisation.significance import blocks
from ..problem.flat import FlatProblem, Solution
from .members import Members, NoSettings, anomalies, drive

Settings = NoSettings


def _local(members: Members, seen: Array, modes: Array) -> Array:
    """Each cell's own analysis, with each observation's precision tapered by its distance or its significance."""
    if members.problem.data.blocks and members.links is None:
        raise InputError("The LETKF needs independent observation errors. Use method='slm', or localization=None.")
    states, mean, size = members.states.copy(), members.states.mean(axis=0), members.size
    for cells, columns, taper in members.sites.state if members.links is None else blocks(members.links):
        near, taper = seen[:, columns], np.maximum(taper, 0)
        grams = (taper @ (near[:, None] * near).reshape(size**2, -1).T).reshape(-1, size, size)
        values, vectors = np.linalg.eigh(grams)
        values = np.maximum(values, 0)  # rounding may leave one far below zero
        own = np.einsum("ec,cek->ck", modes[:, cells], vectors)
        pull = np.einsum("ce,cek->ck", (taper * members.residual[columns]) @ near.T, vectors)
        offsets = np.einsum("cek,ck->ec", vectors, own / np.sqrt(1 + values))
        states[:, cells] = mean[cells] - np.sum(own * pull / (1 + values), axis=1) + math.sqrt(size - 1) * offsets
    return states


def run(problem: FlatProblem, settings: NoSettings, context: Context) -> Runs[Solution]:
    """One deterministic update, by the symmetric square root."""

    def iterate(members: Members) -> Runs[Stop]:
        yield from members.evaluate(0)
        seen, modes = anomalies(members.misfits), anomalies(members.states)
        u, sigma, vt = thin_svd(seen)
        weights = vt @ members.residual * sigma / (1 + sigma**2)
        if not members.localised:
            shrink = math.sqrt(members.size - 1) * u * (1 - 1 / np.sqrt(1 + sigma**2))
            members.states = members.states - (weights + shrink) @ (u.T @ modes)
        else:
            members.states = _local(members, seen, modes)
        members.residual = members.residual - (weights * sigma) @ vt
        members.report(1.0)
        return Stop(Status.COMPLETED, "The data were assimilated in one step.")

    return drive(problem, context, iterate)
