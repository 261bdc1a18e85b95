"""Observations sorted by time."""

import inspect
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr
from numpy.typing import ArrayLike

from ..core.errors import InputError, warn
from ..core.runs import Array
from ..forward.clock import TIME, Moment, model_times
from ..forward.operator import Forward, Operator
from ..forward.points import PointOperator
from ..grids.geometry import Geometry
from ..grids.interpolation import ON_LAND, USED, locate
from ..grids.layout import Layout, State
from ..grids.matrices import Sparse
from .data import Data
from .reader import Reader
from .values import Observations


class Resumed(NamedTuple):
    """A start at the last time of an earlier run, whose model clock goes on."""

    label: Moment
    clock: float


class Schedule:
    """Time 0 is the background's, and times 1 to `count` are the observations'.

    Observations that cannot be placed on the state are dropped. The flat observations are those that are left.
    """

    def __init__(
        self,
        observations: Observations,
        states: Layout,
        operator: Operator | None,
        times: ArrayLike | None,
        start: Moment | Resumed | None,
        time_unit: str,
    ) -> None:
        self.layout, self.given = observations._layout, observations._data
        self.time_unit = time_unit
        self.labels, self.when = _when(observations, times)
        """The distinct times, and the index among them of each given observation."""
        begin, numbers = model_times(self.labels, start.label if isinstance(start, Resumed) else start, time_unit)
        if isinstance(start, Resumed):
            begin, numbers = start.clock, numbers + (start.clock - begin)
        self.times: list[float] = [begin, *numbers.tolist()]
        self.count = self.horizon = len(numbers)
        """The horizon stays the count of the first call where a checkpoint is given later times."""
        lead = pd.Timedelta(time_unit) * (numbers[0] - begin) if self.labels.dtype.kind in "MmO" else pd.Timedelta(0)
        self.lead = lead.to_pytimedelta() if self.labels.dtype.kind == "O" else lead.to_timedelta64()
        """For dates, the time from the background to the first observations."""
        self.labels_place = True
        """Whether the coordinates of an operator's observations say where they lie. In format 1 they did not."""
        self.places: Array | None = None
        """Each observation's cell or point, where the operator says so."""
        self.reader = self._reader(observations.values, states, operator)
        self.blocks = self._blocks_by_time(self.when[self.usable])
        """For each time, the blocks of correlated errors among its own observations."""

    def _keep_usable(self, status: Array | None = None) -> None:
        """Drop the given observations whose status is not `USED`, and sort the others by time."""
        self.usable: Array | slice = slice(None)
        """Which of the given observations are the flat ones."""
        self.dropped: dict[str, Array] = {}
        """The others, by the reason."""
        self.whole = self.given
        if status is not None and (status != USED).any():
            self.usable = np.flatnonzero(status == USED)
            self.dropped = {why: np.flatnonzero(status == why) for why in sorted(set(status) - {USED})}
            self.whole = self.given.only(self.usable)
            _complain(self.dropped, status.size)
        when = self.when[self.usable]
        order = np.argsort(when, kind="stable")
        self.members = np.split(order, np.searchsorted(when[order], np.arange(self.count)))
        """The flat observations of each time."""

    def _blocks_by_time(self, when: Array) -> list[list[tuple[slice, Array]]]:
        blocks: list[list[tuple[slice, Array]]] = [[] for _ in self.times]
        for span, factor in self.whole.blocks:
            if np.ptp(when[span]):
                raise InputError("Errors that are correlated between times cannot be cycled. Use solve with a Window.")
            k = when[span.start] + 1
            first = int(np.searchsorted(self.members[k], span.start))
            blocks[k].append((slice(first, first + len(factor)), factor))
        return blocks

    def data(self, observed: tuple[int, ...]) -> Data:
        """The observations of some times, in that order."""
        rows, blocks, offset = self.rows(observed), [], 0
        for k in observed:
            blocks += [(slice(span.start + offset, span.stop + offset), factor) for span, factor in self.blocks[k]]
            offset += self.members[k].size
        return Data(self.whole.values[rows], self.whole.std[rows], tuple(blocks), self.whole.errors)

    def rows(self, observed: tuple[int, ...]) -> Array:
        """The flat observations of some times."""
        return self.members[observed[0]] if len(observed) == 1 else np.concatenate([self.members[k] for k in observed])

    def positions(self, geometry: Geometry) -> Array | None:
        """Where each flat observation lies, if that is known."""
        operator = self.reader.operator
        if self.places is None:
            points = geometry.of_fields(self.layout.fields) if self.layout.labelled else None
            points = None if points is None else points[self.usable]
        else:
            points = geometry.points[self.places] if operator is None else None
        if points is None and isinstance(operator, PointOperator) and self.reader.predictions is not None:
            points = geometry.of_points(operator._observed_points(self.reader.states, self.reader.predictions))
            points = None if points is None else points[self.places]
        elif operator is not None and self.labels_place and self._labelled_along(geometry):
            points = geometry.of_fields(self.layout.fields)
        return points if points is not None and np.isfinite(points).all() else None

    def _labelled_along(self, geometry: Geometry) -> bool:
        """An operator's output may share a dimension's name with the state by chance, so bare indices are no places."""
        fields = self.layout.fields
        bare = any(name in f.labels.dims and name not in f.labels.coords for f in fields for name in geometry.names)
        return self.layout.labelled and not bare

    def _reader(self, values: State, states: Layout, operator: Operator | None) -> Reader:
        layout = self.layout
        labelled = layout.labelled
        gridded = not labelled or all(f.labels.sizes.get(TIME) == self.count for f in layout.fields)
        if operator is None and labelled and states.labelled and not (gridded and _on_the_grid(layout, states)):
            return Reader(self._interpolation(states), self.labels, states)
        if not gridded:
            raise InputError("With an operator, the observations need a `time` dimension without repeats.")
        if labelled:
            one = xr.zeros_like(values.isel({TIME: 0}, drop=True), float)
        else:
            one = np.zeros(layout.fields[0].shape[1:])
        predictions = Layout(one, "One time's observation array")
        numbered = predictions.unpack(np.arange(predictions.size, dtype=float))
        self.places = layout.spread(numbered, "The observations").astype(int)
        if operator is None:
            cells = predictions.pack(states.unpack(np.arange(states.size, dtype=float)), "The state")[self.places]
            self._keep_usable(np.where(np.isnan(cells), ON_LAND, USED) if np.isnan(cells).any() else None)
            self.places = cells[self.usable].astype(int)
            return Reader([self.places[rows] for rows in self.members], self.labels, states)
        self._keep_usable()
        operator = operator if isinstance(operator, Forward) else Forward(operator)
        try:
            timed = TIME in inspect.signature(operator.fn).parameters
        except (TypeError, ValueError):
            timed = False
        return Reader([self.places[rows] for rows in self.members], self.labels, states, operator, predictions, timed)

    def _interpolation(self, states: Layout) -> list[Sparse]:
        """Observations with coordinates of their own, which may move from one time to the next."""
        parts, statuses = [], []
        for field in (field for field in self.layout.fields if field.size):
            names = [name for name in field.labels.coords if name != TIME]
            variable = str(field.name) if len(states.fields) > 1 else None
            matrix, status = locate(states, {name: field.coordinate(name) for name in names}, variable)
            parts.append(matrix)
            statuses.append(status)
        self._keep_usable(np.concatenate(statuses))
        matrix = scipy.sparse.csr_array(scipy.sparse.vstack(parts))[self.usable]
        return [matrix[rows] for rows in self.members]


def _complain(dropped: dict[str, Array], total: int) -> None:
    """A few points on land are usual. Most of them mean that the coordinates do not match."""
    count = sum(rows.size for rows in dropped.values())
    reasons = ", ".join(f"{rows.size:,} are {why}" for why, rows in dropped.items())
    remedy = "Check that their coordinates have the background's units and cover its region."
    if count == total:
        raise InputError(f"No observation can be used: {reasons}. {remedy}")
    if 2 * count > total:
        warn(f"Most of the {total:,} observations are dropped: {reasons}. {remedy}")


def _on_the_grid(observed: Layout, states: Layout) -> bool:
    """Whether the observations are a selection of the state's own cells."""
    by_name = {field.name: field.labels for field in states.fields}
    for field in observed.fields:
        seen, grid = field.labels, by_name.get(field.name, states.fields[0].labels)
        if set(seen.dims) - {TIME} != set(grid.dims):
            return len(seen.coords) < 2
        for dim in set(grid.indexes) & set(seen.indexes):
            if seen.indexes[dim].dtype.kind == "f" and not seen.indexes[dim].isin(grid.indexes[dim]).all():
                return False
    return True


def _when(observations: Observations, times: ArrayLike | None) -> tuple[Array, Array]:
    """The distinct times in order, and the index among them of each flat observation."""
    layout, values = observations._layout, observations.values
    if layout.labelled and TIME in values.coords:
        if times is not None:
            raise InputError("The observations have their own `time` coordinate, so leave times= out.")
        if values[TIME].isnull().any() or any(TIME not in field.labels.coords for field in layout.fields):
            raise InputError("Some observations have no time. Give each one, or drop them.")
        labels = np.unique(values[TIME].values)
        return labels, np.searchsorted(labels, np.concatenate([field.coordinate(TIME) for field in layout.fields]))
    if times is None:
        raise InputError("The observations need a `time` coordinate. For a plain array with time first, pass times=.")
    labels, field = np.atleast_1d(np.asarray(times)), layout.fields[0]
    if layout.labelled:
        raise InputError("Give labelled observations their times with assign_coords(time=...), and leave times= out.")
    if field.shape[:1] != labels.shape:
        raise InputError(
            f"There are {labels.size} times, but the observations have shape {field.shape}. Put time first."
        )
    return labels, field.coordinate("dim_0")
