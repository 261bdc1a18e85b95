"""Learn from the members which levels and variables are related, and so the taper between layers.

Between independent values, the squared correlation of N members is 1 / (N - 1) on average. Over many places, its
mean m between two layers thus tells their true mean square,

    s = (m - noise) / (1 - noise),    noise = 1 / (N - 1),

and s / m is the factor on their covariance with the least expected error. It is measured at several horizontal
distances, and the largest counts: geostrophic wind and height are related only some way apart.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree
from scipy.special import ndtri

from ..core.runs import Array, stream

RINGS = (0, 1, 5, 15, 45, 135, 405, 1215)
"""The distances, as ranges of rank among a cell's neighbours. The first is the cell itself."""
FEWEST_PLACES, MOST_PLACES, WORK = 50, 600, 2e6
"""The places that are sampled: as many as make `WORK` correlations at each distance, within these limits."""
PAIRED_PLACES = 64
"""Among this many of them, it is measured how far the places are independent."""
FALSE_ALARM = 0.05
"""The chance that any of all the pairs of independent layers, at any distance, is taken for related."""
FADE = 4
"""An excess over the noise fades with this power as it nears what chance could give, so that no taper jumps."""
WHOLE_SHARE = 0.35
"""A relation with this share of signal is kept whole, which costs little and keeps any balance. Found by trial."""
FOLLOWS = 0.75
"""Observations belong to a layer whose nearest cells explain this share of their variance."""
SWEEPS = 60
"""The iterations towards the nearest positive definite taper."""


class Evidence(NamedTuple):
    """For each pair of layers."""

    signal: Array
    """The mean squared correlation that chance does not explain, at the distance where it is largest."""
    measured: Array
    """Whether the two vary anywhere together."""


def unit_anomalies(members: Array) -> Array:
    """Each column's anomalies as a row of length one, so that products are correlations. Zero if it is constant."""
    mean = members.mean(axis=0)
    rows = (members - mean).T
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    varies = lengths > 1e-13 * np.abs(mean)[:, None]  # beyond rounding
    return np.divide(rows, lengths, out=np.zeros(rows.shape), where=varies)


class Relations:
    """Samples the correlations between the layers of a state, whose cells lie at `points` in the layers `layers`."""

    def __init__(self, points: Array, layers: Array, count: int) -> None:
        self.points, self.count = points, count
        placed = np.flatnonzero(np.isfinite(points[:, 0]))
        order = placed[np.argsort(layers[placed], kind="stable")]
        self.cells = np.split(order, np.searchsorted(layers[order], np.arange(1, count)))
        """Those of each layer that have a position."""
        self.places = int(np.clip(WORK / count**2, FEWEST_PLACES, MOST_PLACES))

    def among_layers(self, members: Array) -> Evidence:
        """What the members' states show."""
        rings = self._own_rings
        return _evidence(_gathered(members, rings[0]), members, rings)

    def of_observations(self, members: Array, outputs: Array, positions: Array, layers: Array) -> Evidence:
        """What their predictions show: a model may carry one layer into the observations of another."""
        chosen = stream(0, "observations").permutation(len(positions))[: self.places]
        table = np.full((chosen.size, self.count), -1)
        table[np.arange(chosen.size), layers[chosen]] = chosen
        return _evidence(_gathered(outputs, table), members, self._rings(positions[chosen]))

    def followed(self, members: Array, outputs: Array, positions: Array) -> int:
        """The layer that these observations all follow closely at their own positions, or -1."""
        chosen = stream(0, "observations").permutation(len(positions))[:FEWEST_PLACES]
        own = unit_anomalies(outputs[:, chosen])
        squares = np.einsum("pe,ple->pl", own, _gathered(members, self._nearest(positions[chosen]))) ** 2
        shares = squares.sum(axis=0) / max(own.any(axis=1).sum(), 1)
        return int(shares.argmax()) if shares.max() >= FOLLOWS else -1

    @cached_property
    def _trees(self) -> list[cKDTree]:
        """One for each layer. Layers with the same cells share theirs."""
        trees: list[cKDTree] = []
        for cells in self.cells:
            points = self.points[cells]
            same = trees and np.array_equal(trees[-1].data, points)
            trees.append(trees[-1] if same else cKDTree(points, balanced_tree=False))
        return trees

    @cached_property
    def _own_rings(self) -> list[Array]:
        widest = max(self.cells, key=len)
        return self._rings(self.points[stream(0, "places").permutation(widest)[: self.places]])

    def _rings(self, places: Array) -> list[Array]:
        """For each distance, a table (place, layer) of the cells nearest to a point that far from the place."""
        widest, rng = max(self._trees, key=lambda tree: tree.n), stream(0, "rings")
        tables = []
        for low, high in zip(RINGS, np.minimum(RINGS[1:], widest.n)):
            if low < high:
                ranks = np.unique(np.linspace(low, high - 1, 8).astype(int))  # eight directions, in effect
                found = widest.query(places, k=ranks + 1)[1]
                tables.append(self._nearest(widest.data[rng.permuted(found, axis=1)[:, 0]]))
        return tables

    def _nearest(self, places: Array) -> Array:
        """The nearest cell of each layer, or -1 where the layer is masked: where that is not within a cell's reach."""
        table = np.full((len(places), self.count), -1)
        for layer, (cells, tree) in enumerate(zip(self.cells, self._trees)):
            if cells.size:
                distance, found = tree.query(places)
                spacing = tree.query(tree.data[found], k=[2])[0][:, 0]
                table[:, layer] = np.where(distance <= spacing, cells[found], -1)
        return table


def _gathered(members: Array, table: Array) -> Array:
    """Unit anomalies as (place, layer, member), and zero where the table has none."""
    return unit_anomalies(members[:, table.ravel()]).reshape(*table.shape, -1) * (table >= 0)[..., None]


def _evidence(here: Array, members: Array, rings: list[Array]) -> Evidence:
    """From unit anomalies at some places, and the state's cells at each distance from those."""
    freedom, count = len(members) - 1, here.shape[1]
    noise, present, alike = 1 / freedom, here.any(axis=2).astype(float), _alike(here)
    signal, measured = np.zeros((count, count)), np.zeros((count, count), bool)
    for table in rings:
        there = _gathered(members, table)
        pairs = present.T @ there.any(axis=2)
        samples = np.maximum(pairs, 1)
        correlations = here @ there.transpose(0, 2, 1)
        excess = np.einsum("pab,pab->ab", correlations, correlations) / samples - noise
        # By chance, r^2 has a variance of about 2 noise^2, and two places share it as far as both layers repeat there.
        other = _alike(there)
        shared = alike @ other.T / np.maximum((alike != 0).astype(float) @ (other != 0).T, 1)
        variance = 2 * (1 / samples + np.maximum(shared, 0)) / (freedom * (freedom + 2)) * (1 - noise)
        degrees = 2 * noise**2 / variance  # of the chi-squared distribution with that mean and variance
        tests = len(rings) * max(int(np.count_nonzero(pairs)), 1)
        by_chance = noise * (_quantiles(degrees, FALSE_ALARM / tests) - 1)
        doubt = (by_chance / np.maximum(excess, by_chance)) ** FADE
        signal = np.maximum(signal, excess * (1 - doubt))
        measured |= pairs > 0
    return Evidence(np.maximum(signal, signal.T) / max(1 - noise, noise), measured | measured.T)


def _quantiles(degrees: Array, chance: float) -> Array:
    """What chi-squared over its degrees of freedom exceeds with this probability, by the cube-root approximation."""
    variance = 2 / (9 * degrees)
    return (1 - variance - ndtri(chance) * np.sqrt(variance)) ** 3


def _alike(anomalies: Array) -> Array:
    """For each layer, the squared correlation less its noise between each pair of places. Zero if either is absent."""
    rows = anomalies[:PAIRED_PLACES].transpose(1, 0, 2)
    first, second = np.triu_indices(rows.shape[1], 1)
    squares = (rows @ rows.transpose(0, 2, 1))[:, first, second] ** 2
    return np.where(squares > 0, squares - 1 / (rows.shape[2] - 1), 0.0)


def learnt_taper(evidence: list[Evidence], members: int, groups: Array) -> Array:
    """A positive definite taper between layers. Those of one group share their factors, set by their closest pair."""
    signal = np.max([part.signal for part in evidence], axis=0)
    measured = np.any([part.measured for part in evidence], axis=0)
    count = groups.max() + 1
    pooled, known = np.zeros((count, count)), np.zeros((count, count), bool)
    np.maximum.at(pooled, (groups[:, None], groups), signal)
    np.logical_or.at(known, (groups[:, None], groups), measured)
    mean_square = pooled + (1 - pooled) / (members - 1)
    wanted = np.where(known, np.minimum(pooled / mean_square / WHOLE_SHARE, 1), 1.0)
    taper = nearest_correlation(wanted, known * mean_square)
    lift = max(-taper.min(), 0.0)  # a filter weighs precisions by the taper, so no entry may be below zero
    return ((taper + lift) / (1 + lift))[np.ix_(groups, groups)]


def nearest_correlation(wanted: Array, weights: Array, sweeps: int = SWEEPS) -> Array:
    """The correlation matrix T with about the least sum of weights * (T - wanted)^2.

    By alternating directions: one copy is kept near `wanted`, not negative and with a diagonal of ones, the other
    positive semidefinite, and their running difference draws them together.
    """
    definite, difference = wanted.copy(), np.zeros_like(wanted)
    np.fill_diagonal(definite, 1.0)
    if np.linalg.eigvalsh(definite)[0] > -1e-12:
        return definite
    pull = weights.mean()
    for _ in range(sweeps):
        near = np.maximum(weights * wanted + pull * (definite - difference), 0) / (weights + pull)
        np.fill_diagonal(near, 1.0)
        values, vectors = np.linalg.eigh(near + difference)
        definite = vectors * np.maximum(values, 0) @ vectors.T
        difference += near - definite
    scale = np.sqrt(definite.diagonal())
    return definite / scale / scale[:, None]
