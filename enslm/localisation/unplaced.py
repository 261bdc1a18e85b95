"""Localisation for observations without positions, from the members' correlations alone.

An ensemble that spans its state, or that can explain the data, is left as it is. Otherwise each observation is
placed at the cell that it follows, if every one follows a cell closely. If not, the loop is given a taper between
the cells, which holds for any model, and a baseline analyses each cell by the observations significant for it.
A taper is used only if it gives better estimates of members that were left out.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import chdtrc

from ..core.quadratic import thin_svd
from ..core.runs import Array, stream
from ..grids.layers import Sensed
from ..observations.data import Data
from .axes import AUTO
from .choice import settled
from .relations import unit_anomalies
from .seams import seam_evidence, wrapping
from .significance import TRIED_CELLS, best_chance, critical_square, left_out, squared_correlations, taper_among
from .taper import Localisation

FEWEST_MEMBERS = 8
"""With fewer, hardly any correlation is significant."""
MOST_PAIRS = 10**8
"""The most correlations between cells and observations, about a second's work, that are looked at."""
MOST_CELLS = 2500
"""The most cells between which a taper is formed as a matrix."""
SAMPLED_CELLS, ANCHORS = 5000, 100
"""The cells that show whether the members span the state, and those whose correlations with others show a width."""
UNSPANNED = 0.05
"""Members span their state if less than this share of one's variance lies outside the span of the others."""
UNLIKELY = 0.01
"""Innovations with a lower p-value show that the ensemble cannot explain the data."""
CLOSELY, VERY_CLOSELY, MISPLACED = 0.8, 0.95, 0.01
"""An observation follows a cell that explains this share of its variance, if chance would do so this seldom.
The loop asks for the larger share, since it stalls on a Jacobian that misses what else is sensed."""
TRIED_OBSERVATIONS = 400
"""The most observations in the trial of a taper."""
WORTH_IT = 0.9
"""A taper must bring that trial's squared error below this share, as its observations only stand for the real ones."""
WIDTHS = 30
"""The candidate half-widths."""


def why_untapered(members: Array, observations: int) -> str | None:
    """A reason for no taper that needs no model run."""
    size, cells = members.shape
    if size > cells:
        return "none, since the members span the state"
    if size < FEWEST_MEMBERS or cells * observations > MOST_PAIRS:
        cause = "the members are too few" if size < FEWEST_MEMBERS else "the problem is too large"
        return f"none, since the observations have no positions and {cause} to judge their correlations"
    unit = unit_anomalies(members[:, :: math.ceil(cells / SAMPLED_CELLS)])
    values, vectors = np.linalg.eigh(unit.T @ unit)
    # The first is the mean's. What the others leave of member k is 1 / inv(Gram)_kk.
    outside = 1 / (vectors[:, 1:] ** 2 @ (1 / np.maximum(values[1:], 1e-14 * values[-1])))
    return "none, since the members span the state" if outside.sum() <= UNSPANNED * values.sum() else None


def _explains(data: Data, outputs: Array) -> bool:
    """The chi-squared test of the innovations d, whose covariance is Y'Y + I if the ensemble is right."""
    misfits = data.misfit(outputs)
    innovations = misfits.mean(axis=0)
    _, sigma, vt = thin_svd((misfits - innovations) / math.sqrt(len(outputs) - 1))
    inside = vt @ innovations
    chi_squared = np.sum((innovations - inside @ vt) ** 2) + np.sum(inside**2 / (1 + sigma**2))
    return bool(chdtrc(innovations.size, chi_squared) > UNLIKELY)


def _followed_cells(members: Array, outputs: Array, share: float) -> Array | None:
    """For each observation the cell that it is most correlated with, if each follows its own closely."""
    cells, squares = np.empty(outputs.shape[1], int), np.empty(outputs.shape[1])
    unit = unit_anomalies(outputs)
    for rows, block in squared_correlations(unit, unit_anomalies(members)):
        cells[rows], squares[rows] = block.argmax(axis=1), block.max(axis=1)
    least = max(share, critical_square(MISPLACED / members.shape[1], len(members)))
    return cells if (squares[unit.any(axis=1)] >= least).all() else None


def by_correlation(asked: Localisation, data: Data, members: Array, outputs: Array, gain: bool) -> Localisation:
    """The localisation that the members and their predictions favour. With `gain`, it is for a baseline."""
    if len(members) < FEWEST_MEMBERS:
        return asked.without("none, since too few members could be run to judge their correlations")
    if not asked.given and _explains(data, outputs):
        return asked.without("none, since the members can explain the data")
    cells, misfits = _followed_cells(members, outputs, CLOSELY if gain else VERY_CLOSELY), data.misfit(outputs)
    if asked.geometry and asked.geometry.indexed:
        periods = wrapping(asked.geometry, seam_evidence(asked.geometry, members))
        asked = dataclasses.replace(asked, geometry=asked.geometry.with_periods(periods))
    by_distance = _by_distance(asked, data, members, outputs, cells)
    if asked.given:
        return by_distance

    if cells is not None or not gain:
        trial = _Trial(members, misfits, cells)
        kernel, errors = by_distance.kernel, {"none": WORTH_IT * trial.error(lambda _: 1.0)}
        if kernel is not None:
            taper = kernel.between(kernel.points[trial.cells], kernel.points[trial.cells])
            errors["distance"] = trial.error(lambda _: taper)
        if members.shape[1] <= MOST_CELLS:
            errors["significance"] = trial.error(taper_among)
        best = min(errors, key=errors.__getitem__)
        if best == "distance":
            return by_distance
        if best == "significance":
            positions = None if cells is None else np.column_stack([0 * cells, cells]).astype(float)
            note = "by the significance of the members' correlations"
            return Localisation(positions=positions, note=note, among=taper_among(members))
    if gain and (chance := best_chance(members, misfits)):
        return Localisation(note=f"by the correlations with the observations that have p < {chance:g}", chance=chance)
    return asked.without("none, since no taper would lower the errors of left-out members")


class _Trial:
    """Estimates left-out members from some of their own cells, observed as accurately as the real observations are.

    Those are the cells that the observations follow, or else as many at random.
    """

    def __init__(self, members: Array, misfits: Array, followed: Array | None) -> None:
        rng, size = stream(0, "trial"), members.shape[1]
        rows = rng.permutation(misfits.shape[1])[:TRIED_OBSERVATIONS]
        observed = np.resize(rng.permutation(size), rows.size) if followed is None else followed[rows]
        self.cells, inverse = np.unique(np.r_[observed, rng.permutation(size)[:TRIED_CELLS]], return_inverse=True)
        self.observed, self.judged = inverse[: rows.size], inverse[rows.size :]
        self.values = unit_anomalies(members[:, self.cells]).T * math.sqrt(len(members) - 1)
        self.noise = 1 / np.clip(misfits[:, rows].var(axis=0, ddof=1), 1e-8, 1e8)

    def error(self, taper_of: Callable[[Array], Array | float]) -> float:
        """The summed squared error, with the taper that `taper_of` makes of the other members' values."""
        total = 0.0
        for out in left_out(len(self.values)):
            others = np.delete(self.values, out, axis=0)
            covariance = (np.atleast_2d(np.cov(others.T)) * taper_of(others))[self.observed]
            gain = np.linalg.solve(covariance[:, self.observed] + np.diag(self.noise), covariance[:, self.judged])
            truths = self.values[out] - others.mean(axis=0)
            total += np.sum((truths[:, self.judged] - truths[:, self.observed] @ gain) ** 2)
            total += out.size * np.sum(self.noise @ gain**2)
        return total


def _by_distance(asked: Localisation, data: Data, members: Array, outputs: Array, cells: Array | None) -> Localisation:
    """With the widths that the innovations favour if the observations can be placed, and else the members."""
    if not asked.geometry:
        return asked.without(None)
    points = asked.geometry.points
    if cells is not None and np.isfinite(points[cells]).all():
        sensed = None if asked.layers is None else Sensed(asked.layers.of_cells[cells])
        placed = settled(asked.observed_at(points[cells], sensed), data, members, outputs, direct=False)
        return dataclasses.replace(placed, note=f"{placed.note}, with the observations placed by their correlations")
    width = _width_of_members(asked, members)
    distances = {axis: width if given == AUTO else given for axis, given in asked.distances.items()}
    tapered = settled(asked.with_distances(distances), data, members, None, direct=False)
    return dataclasses.replace(tapered, note="chosen from the members")


def _width_of_members(asked: Localisation, members: Array) -> float | None:
    """The half-width with the least expected error in the correlations. None if all cells lie at one place.

    For a taper T and sample correlations r, that error is sum T^2 r^2 - 2 T s, where s is r^2 less its noise.
    """
    assert asked.geometry is not None
    points, noise = asked.geometry.points, 1 / (len(members) - 1)
    placed = np.flatnonzero(np.isfinite(points[:, 0]))
    anchors = stream(0, "anchors").permutation(placed)[: max(4, min(ANCHORS, ANCHORS * SAMPLED_CELLS // placed.size))]
    distances = cdist(points[anchors], points[placed])
    squares = (unit_anomalies(members[:, anchors]) @ unit_anomalies(members[:, placed]).T) ** 2
    apart = (distances > 0) & (squares > 0)
    distances, squares = distances[apart], squares[apart]
    if distances.size == 0:
        return None
    signal = (squares - noise) / (1 - noise)

    def error(width: float) -> float:
        near = distances < asked.shape.support * width
        taper = asked.shape(distances[near] / width)
        return float(taper**2 @ squares[near] - 2 * taper @ signal[near])

    width = min(np.geomspace(distances.min() / asked.shape.support, 2 * distances.max(), WIDTHS), key=error)
    return float(f"{width:.3g}")
