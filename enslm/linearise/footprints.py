"""A sparse Jacobian from a few dozen runs, whatever the size of the state, where each output senses only a few cells.

Every run moves all the cells at random. Each output's slopes are then regressed on the cells around the one that they
follow best, and around the one that their residuals follow best, and so on: a matching pursuit by blocks (Tropp and
Gilbert 2007). With more runs than cells in a footprint, a residual of nothing shows that the footprint is whole.
"""

import math

import numpy as np
import scipy.sparse
from scipy.spatial import cKDTree

from ..core.failures import too_many_failures
from ..core.runs import Array, Runs, stream, succeeded
from ..grids import coordinates
from ..grids.layout import Layout
from ..problem.flat import Point
from .jacobians import Jacobian, ProductJacobian
from .lineariser import Linearisation, Lineariser
from .probing import ROUNDED, Prober

PROBES = (32, 64, 128, 192)
"""The runs that are tried in turn."""
BLOCKS, FILLED = (1, 8, 12, 20, 24, 32, 36), 0.7
"""The cells that each round adds to a footprint. It may hold this share of the number of runs."""
EXACT, CLOSE = 1e-4, 5e-3
"""As shares of an output's slopes: what a whole footprint leaves, and what will do."""
BLURRED = 0.03
"""What will do where the model's rounding blurs the differences themselves."""
PROGRESS = 0.4
"""More runs are tried only if the last lowered what the outputs leave on average by this factor."""
COMPARED = 2**23
"""The most correlations between outputs and cells that are held at once."""
TIE = 1e-6
"""Equal distances would be ranked by their last bits, which differ between machines, so cells are moved by this."""
KEYS = 10_000
"""Keeps the keys of one iteration's batches apart."""


def cell_points(states: Layout | None, size: int) -> Array:
    """Places for `size` unknowns, by the indices of the state's arrays, which are what a model's stencils follow.

    An axis with a period is a circle. Unknowns that follow the state, or have none, lie on a line beside it.
    """
    fields = [] if states is None else [field for field in states.fields if field.size]
    columns: list[Array] = []
    for dim in dict.fromkeys(dim for field in fields for dim in field.labels.dims):
        index, closed, length = np.zeros(size), False, 1
        for field in (field for field in fields if dim in field.labels.dims):
            grid = np.indices(field.shape, sparse=True)[field.labels.dims.index(dim)]
            index[field.span] = field.compress(np.broadcast_to(grid, field.shape))
            closed, length = bool(coordinates.period(field.labels[dim].variable)), field.labels.sizes[dim]
        radius = length / (2 * np.pi)
        columns += [radius * np.cos(index / radius), radius * np.sin(index / radius)] if closed else [index]
    cells = sum(field.size for field in fields)
    columns.append(np.where(np.arange(size) < cells, 0, np.arange(size)))
    return np.column_stack(columns) + TIE * stream(0, "ties").random((size, len(columns)))


class Footprints(Lineariser):
    """`points` place the cells, so that a footprint can grow by neighbours."""

    advice = "The outputs may sense the whole state: use route='directions'."

    def __init__(self, prober: Prober, points: Array) -> None:
        self.prober, self.problem, self.context = prober, prober.problem, prober.context
        self.pursuit, self.runs = Pursuit(points, self.problem.data.values.size), PROBES[0]
        self._found: Linearisation | None = None
        self.close = BLURRED if prober.stencil is ROUNDED else CLOSE

    def suits(self, point: Point) -> Runs[bool]:
        """Whether the model has small footprints here. If so, that was the first linearisation."""
        self._found, left = yield from self._measure(point, 0)
        return left <= self.close

    def sharpen(self) -> bool:
        return self.prober.sharpen()

    def linearise(self, point: Point, previous: Jacobian | None, j: int) -> Runs[Linearisation]:
        found, self._found = self._found, None
        return found or (yield from self._measure(point, j))[0]

    def _measure(self, point: Point, j: int) -> Runs[tuple[Linearisation, float]]:
        """With more runs until they suffice. Also the largest share of an output's slopes that is left unexplained."""
        root, data = self.problem.prior.root, self.problem.data
        moves, slopes = np.empty((0, root.size)), np.empty((0, data.values.size))
        typical = math.inf
        totals = [total for total in PROBES if total == self.runs or self.runs < total <= root.size / 2]
        for attempt, self.runs in enumerate(totals):
            rng, count = self.context.rng(j, attempt, "footprints"), self.runs - len(moves)
            # The smooth part of a move shows where a footprint is, and the rough part tells its cells apart.
            offsets = root.apply(rng.standard_normal((count, root.rank)))
            offsets += root.std * rng.choice([-1.0, 1.0], offsets.shape)
            images = yield from self.prober.slopes(point, offsets, j + KEYS * (attempt + 1), attempts=3)
            alive = succeeded(images)
            if 2 * alive.sum() < count:
                raise too_many_failures(self.context, int((~alive).sum()), count)
            moves = np.vstack([moves, offsets[alive] * root.inverse_std])
            slopes = np.vstack([slopes, data.colour(images[alive])])
            matrix, left = self.pursuit(moves, slopes)
            before, typical = typical, float(left.mean())
            if left.max() <= self.close or typical > PROGRESS * before or self.context.remaining < 3 * self.runs:
                break
        self.faithful = bool(left.max() <= EXACT)
        if self.close == BLURRED:  # each residual pulls on the state with this share of error, in the last step too
            self.floor = 2 * float(np.linalg.norm(np.minimum(left, BLURRED)))
        matrix = scipy.sparse.csr_array(matrix @ scipy.sparse.diags(root.inverse_std))
        return Linearisation(ProductJacobian(root, np.ones(root.size), matrix, data)), float(left.max())


class Pursuit:
    """Finds the footprints of `outputs` outputs among cells at `points`, and remembers where they were."""

    def __init__(self, points: Array, outputs: int) -> None:
        self.points, self.tree = points, cKDTree(points)
        self.centres = np.full(outputs, -1)
        """For each output whose footprint has been found, the cell that it senses most."""

    def __call__(self, moves: Array, slopes: Array) -> tuple[scipy.sparse.csr_array, Array]:
        """The sparse H with slopes = moves H', and the share of each output's slopes that it leaves."""
        by_cell = np.ascontiguousarray(moves.T)
        directions = (by_cell / np.maximum(np.linalg.norm(by_cell, axis=1, keepdims=True), 1e-300)).astype(np.float32)
        width = slopes.shape[1]
        pieces = np.array_split(np.arange(width), min(width, 1 + width * len(by_cell) // COMPARED))
        matrices, left = zip(*(self._pursue_some(by_cell, directions, slopes.T[rows], rows) for rows in pieces))
        return scipy.sparse.csr_array(scipy.sparse.vstack(matrices)), np.concatenate(left)

    def _pursue_some(
        self, by_cell: Array, directions: Array, slopes: Array, outputs: Array
    ) -> tuple[scipy.sparse.csr_array, Array]:
        """For some outputs, which have a row of `slopes` each."""
        (size, runs), lengths = by_cell.shape, np.linalg.norm(slopes, axis=1)
        targets = slopes / np.where(lengths > 0, lengths, 1)[:, None]
        widths = [width for width in np.cumsum(BLOCKS) if width <= min(FILLED * runs, size)] or [1]
        cells, weights = np.zeros((len(slopes), widths[-1]), int), np.zeros((len(slopes), widths[-1]))
        residuals, left = targets.copy(), np.where(lengths > 0, 1.0, 0.0)
        for held, width in zip([0, *widths], widths):
            if (rows := np.flatnonzero(left > EXACT)).size == 0:
                break
            # A footprint that was found before is sought there first, for two rounds.
            peaks = self.centres[outputs[rows]] if held <= BLOCKS[0] else np.full(rows.size, -1)
            peaks[peaks < 0] = np.abs(residuals[rows[peaks < 0]].astype(np.float32) @ directions.T).argmax(axis=1)
            near = self.tree.query(self.points[peaks], k=np.arange(1, width + 1))[1]
            near = np.where((near == peaks[:, None]).any(axis=1, keepdims=True), near, np.c_[peaks, near[:, :-1]])
            known = (near[:, :, None] == cells[rows, None, :held]).any(axis=2)
            new_first = np.argsort(known, axis=1, kind="stable")[:, : width - held]
            cells[rows, held:width] = np.take_along_axis(near, new_first, axis=1)

            columns = by_cell[cells[rows, :width]]
            gram = columns @ columns.transpose(0, 2, 1) + 1e-12 * np.eye(width)  # constant cells do not move
            solved = np.linalg.solve(gram, columns @ targets[rows, :, None])
            weights[rows, :width] = solved[..., 0]
            residuals[rows] = targets[rows] - np.sum(solved * columns, axis=1)
            left[rows] = np.linalg.norm(residuals[rows], axis=1) * math.sqrt(runs / max(runs - width, 1))
        strongest = cells[np.arange(len(cells)), np.abs(weights).argmax(axis=1)]
        self.centres[outputs] = np.where((left <= CLOSE) & (lengths > 0), strongest, -1)
        starts = widths[-1] * np.arange(len(slopes) + 1)
        matrix = scipy.sparse.csr_array(
            ((weights * lengths[:, None]).ravel(), cells.ravel(), starts), (len(slopes), size)
        )
        matrix.eliminate_zeros()
        return matrix, left
