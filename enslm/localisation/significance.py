"""Tell the members' real correlations from those of chance, where distance cannot.

Between independent Gaussian values, the squared correlation of N members has the distribution Beta(1/2, (N - 2)/2).
"""

import math
from collections.abc import Iterator

import numpy as np
import scipy.sparse
from scipy.special import betaincc, betainccinv

from ..core.runs import Array, stream
from .relations import nearest_correlation, unit_anomalies

PIECE = 2**22
"""The most numbers, 32 MB, in a block of work."""
BINS = 40
"""The classes of correlation whose counts are compared with those of chance."""
SWEEPS, SWEPT_CELLS = 8, 300
"""The iterations that make a taper positive definite. A larger one gets as many as the same work allows."""
CHANCES = (1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 1e-4, 1e-5, 1e-6)
"""The candidate levels of significance."""
FOLDS, LEFT_OUT, TRIED_CELLS = 8, 0.05, 150
"""The groups of members that are left out in turn, the share of the members in each, and the cells that are judged."""
CLEAR_GAIN = 0.98
"""A taper must bring the left-out members' squared error below this share of the untapered one."""
BLOCK_CELLS = 64
"""The cells in each of the `blocks`."""


def critical_square(chance: float, members: int) -> float:
    """The squared correlation that independent values exceed with this probability."""
    return float(betainccinv(0.5, (members - 2) / 2, chance))


def squared_correlations(rows: Array, columns: Array) -> Iterator[tuple[slice, Array]]:
    """Between two sets of unit anomalies, some rows at a time."""
    step = max(1, PIECE // len(columns))
    for start in range(0, len(rows), step):
        block = rows[start : start + step] @ columns.T
        yield slice(start, start + step), np.square(block, out=block)


def taper_among(members: Array) -> Array:
    """A positive definite taper between all cells: about the probability that each correlation is real.

    Of the pairs with a correlation of some size, that is the share which chance does not account for.
    """
    unit = unit_anomalies(members)
    sizes = np.abs(unit @ unit.T)
    varies, edges = unit.any(axis=1), np.linspace(0, 1, BINS + 1)
    pairs = sizes[np.triu(np.outer(varies, varies), 1)]
    found = np.histogram(np.minimum(pairs, 1), edges)[0]
    by_chance = -pairs.size * np.diff(betaincc(0.5, (len(members) - 2) / 2, edges**2))
    real = np.maximum(found - by_chance - 3 * np.sqrt(by_chance), 0) / np.maximum(found, 1)  # 3 errors of a count
    real[found == 0] = 1
    real = np.minimum.accumulate(real[::-1])[::-1]  # a weaker correlation is never trusted more
    wanted = real[np.minimum(sizes * BINS, BINS - 1).astype(int)]
    sweeps = math.ceil(SWEEPS * min(1, SWEPT_CELLS / len(wanted)) ** 3)
    return nearest_correlation(wanted, wanted * sizes**2 + 1 / len(members), sweeps)


def significant(values: Array, predictions: Array, chance: float) -> scipy.sparse.csr_array:
    """Which columns of the members' `values` are correlated with which predictions, at this level."""
    limit = critical_square(chance, len(values))
    blocks = squared_correlations(unit_anomalies(values), unit_anomalies(predictions))
    return scipy.sparse.csr_array(scipy.sparse.vstack([scipy.sparse.csr_array(block > limit) for _, block in blocks]))


def local_gain(modes: Array, seen: Array, links: scipy.sparse.csr_array, alpha: float) -> scipy.sparse.csr_array:
    """The gain with which each cell is analysed by its linked observations alone, as in ERT and PESTPP-IES.

    With x a cell's column of `modes`, and Y the linked columns of `seen`, its row is x'Y inv(Y'Y + alpha I).
    """
    counts, size = np.diff(links.indptr), len(modes)
    entries = np.empty(links.nnz)
    for count in np.unique(counts[counts > 0]):
        alike = np.flatnonzero(counts == count)
        for cells in np.array_split(alike, math.ceil(alike.size * count * size / PIECE)):
            places = links.indptr[cells, None] + np.arange(count)
            near, own = seen.T[links.indices[places]], modes.T[cells, :, None]
            turned = near.transpose(0, 2, 1)
            if count <= size:
                entries[places] = np.linalg.solve(_shifted(near @ turned, alpha), near @ own)[..., 0]
            else:
                entries[places] = (near @ np.linalg.solve(_shifted(turned @ near, alpha), own))[..., 0]
    return scipy.sparse.csr_array((entries, links.indices, links.indptr), links.shape)


def _shifted(grams: Array, alpha: float) -> Array:
    diagonals = np.einsum("cii->ci", grams)
    diagonals += alpha + 1e-14 * diagonals.max(axis=1, keepdims=True)  # positive definite despite rounding
    return grams


def blocks(links: scipy.sparse.csr_array) -> Iterator[tuple[Array, Array, Array]]:
    """The links as the rows, the columns and the values of dense blocks, like a kernel's `Tiles`."""
    linked = np.flatnonzero(np.diff(links.indptr))
    for start in range(0, linked.size, BLOCK_CELLS):
        cells = linked[start : start + BLOCK_CELLS]
        columns = np.unique(links[cells].indices)
        yield cells, columns, links[cells][:, columns].toarray().astype(float)


def left_out(members: int) -> list[Array]:
    """The members that each trial leaves out: few, since a smaller ensemble would favour any taper."""
    return list(np.arange(FOLDS * max(1, int(LEFT_OUT * members))).reshape(-1, FOLDS).T)


def best_chance(members: Array, misfits: Array) -> float | None:
    """The level at which left-out members are best estimated from their own predictions. None if no taper does better.

    The error of such an estimate is |x - K y|^2, plus |K|^2 for the noise that the observations would have.
    """
    cells = stream(0, "tried cells").permutation(members.shape[1])[:TRIED_CELLS]
    values, errors = unit_anomalies(members[:, cells]).T, np.zeros(len(CHANCES) + 1)
    for out in left_out(len(members)):
        x, y = np.delete(values, out, axis=0), np.delete(misfits, out, axis=0)
        truths, innovations = values[out] - x.mean(axis=0), misfits[out] - y.mean(axis=0)
        modes, seen = ((rows - rows.mean(axis=0)) / math.sqrt(len(rows) - 1) for rows in (x, y))
        squares = (unit_anomalies(x) @ unit_anomalies(y).T) ** 2
        links = [scipy.sparse.csr_array(squares > critical_square(chance, len(x))) for chance in CHANCES]
        gains = [local_gain(modes, seen, linked, 1.0).toarray() for linked in links]
        gains.append(np.linalg.solve(_shifted((seen @ seen.T)[None], 1.0)[0], modes).T @ seen)
        errors += [np.sum((truths - innovations @ gain.T) ** 2) + out.size * np.sum(gain**2) for gain in gains]
    return CHANCES[errors[:-1].argmin()] if errors[:-1].min() < CLEAR_GAIN * errors[-1] else None
