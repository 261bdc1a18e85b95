"""Localisation in cycling: its width, and where in the window's first state an observation belongs."""

import bisect
import dataclasses
import math
from collections.abc import Hashable

import numpy as np

from ..core.errors import InputError
from ..core.runs import Array, Runs
from ..forward.points import MatrixFunction, PointOperator
from ..forward.trajectory import Leg
from ..grids.layers import Layers, Sensed
from ..localisation.axes import HORIZONTAL
from ..localisation.choice import REMEMBERED, Chooser
from ..localisation.followers import follow
from ..localisation.seams import seam_evidence, wrapping
from ..localisation.taper import AUTO, NO_LOCALISATION, Localisation, Widths
from ..localisation.unplaced import MOST_PAIRS
from ..observations.schedule import Schedule
from .problem import TimeProblem
from .reach import Reach

SCORE_EVERY = 5
"""Widths are scored at every fifth time, which may cost a run of the members."""
REACH_REMEMBERED = 0.8
"""The members' earlier evidence fades by this factor, since the first members are not like the later ones."""
EARLY, FOLLOW_EVERY = 50, 10
"""An impulse is followed at each of the first times, and then at every tenth."""
IMPULSE = 0.01
"""In standard deviations of the members: small enough to travel linearly."""
FIRST_WINDOWS = 3
"""The drift starts as if so many windows had shown none, so that the first impulses count for little."""
GRAIN = 0.04
"""Shifts are rounded to this share of the half-width, so that the sites can be kept from one window to the next."""
CLEAR = 0.5
"""An operator's outputs are placed if this share of them clearly follow a cell. The others lose less than no taper."""
NETWORK_SAMPLE = 10**5
"""The most places that set the candidate widths."""


class Tracker:
    """Learns as the cycles go. What it has learnt is in the dict `memory`, which the cycles carry.

    An observation at the end of a window tells of the state upstream at its start. So now and then
    one run follows a small impulse, and the observations are moved back by the mean drift of those.
    """

    def __init__(self, whole: TimeProblem, asked: Localisation) -> None:
        assert asked.geometry is not None and asked.positions is not None
        self.whole, self.geometry, self.positions = whole, asked.geometry, asked.positions
        self.by_members = asked.distances.get(HORIZONTAL) == AUTO and whole.context.checkpoint_format > 1
        """Whether the members choose the horizontal width. Any other that is open is left to the innovations."""
        self.asked = asked
        """With the positions of every time's observations."""
        self.latest = NO_LOCALISATION
        self.follows = False
        """Whether the observations have no positions, and are placed at the cells that they follow."""
        self._cells: Array = np.empty(0, int)
        """Those for which `positions` hold."""
        self.ends: tuple[int, ...] | None = None
        """The last time of each cycle, where a cycle is not one time."""
        # The cells set the candidate widths, so that observations added to a checkpoint cannot change them.
        cells = self.geometry.points[np.isfinite(self.geometry.points).all(axis=1)]
        places = cells[:: 1 + len(cells) // NETWORK_SAMPLE]
        places = asked.positions[:NETWORK_SAMPLE] if whole.context.checkpoint_format == 1 else places
        network = np.unique(places, axis=0) if asked.undecided else None
        self.chooser = Chooser(asked, network)
        if self.by_members:
            self.chooser.scores.pop(HORIZONTAL, None)
        self.may_wrap = asked.geometry.indexed and asked.width == AUTO
        """Whether it has to find out which axes are periodic."""

    @classmethod
    def of(cls, whole: TimeProblem, width: Widths) -> "Tracker | None":
        """None if there is to be no localisation."""
        schedule, replaying = whole.schedule, whole.context.checkpoint_format == 1
        asked = Localisation.of(width, whole.states.fields, indices=schedule.places is not None and not replaying)
        asked = asked.horizontal() if replaying else asked
        positions = schedule.positions(asked.geometry) if asked.geometry else None
        if positions is None:
            if asked.given:
                raise InputError(
                    "Localisation needs the observations' positions. Label them with the state's coordinates."
                )
            return None if replaying else cls._following(whole, asked)
        asked = asked.observed_at(positions, None if asked.layers is None else _sensed(schedule, asked.layers))
        return cls(whole, dataclasses.replace(asked, parameters=whole.size - whole.states.size))

    @classmethod
    def _following(cls, whole: TimeProblem, asked: Localisation) -> "Tracker | None":
        """For an operator whose outputs have no positions. Until they are placed, they all stand at one cell."""
        entries, outputs = whole.schedule.places, whole.schedule.reader.predictions
        if not asked.geometry or entries is None or outputs is None or outputs.size * whole.size > MOST_PAIRS:
            return None
        cells = np.full(entries.size, np.isfinite(asked.geometry.points[:, 0]).argmax())
        tracker = cls(whole, _at_cells(dataclasses.replace(asked, parameters=whole.size - whole.states.size), cells))
        tracker.follows = True
        return tracker

    def place(
        self, memory: dict[str, Array], members: Array, leg: Leg, inflation: float, outputs: Array | None = None
    ) -> Runs[Localisation]:
        """The localisation of `members` at the leg's start. `outputs` are their predictions, if those have been run."""
        schedule, newest = self.whole.schedule, leg.observe[-1]
        counts = [schedule.members[k].size for k in leg.observe]
        lags = np.repeat([max(schedule.times[k] - schedule.times[leg.start], 0) for k in leg.observe], counts)
        if self.may_wrap:
            self._wrap(memory, members, newest)
        if self.follows:
            if not (yield from self._find_cells(memory, members, leg, outputs)):
                return NO_LOCALISATION
            lags = 0 * lags  # the cells that they follow are upstream already
        positions = self.positions[schedule.rows(leg.observe)]
        chosen = dataclasses.replace(self.asked, positions=positions)
        if chosen.undecided:
            yield from self._learn(memory, chosen, members, leg, inflation, outputs, bool(lags.any()))
            chosen = self.chooser.chosen(memory, chosen)
        if self.by_members:
            width = self._reach(memory, members, newest)
            chosen = chosen.with_distances(chosen.distances | {HORIZONTAL: width if width < math.inf else None})
        chosen = self.latest if _same_taper(chosen, self.latest) else chosen  # which has its kernel and sites
        if chosen.kernel is None:
            return NO_LOCALISATION

        width = chosen.kernel.length
        if lags.any() and width < math.inf and (newest <= EARLY or newest % FOLLOW_EVERY == 0):
            yield from self._follow(memory, members, leg, positions, lags)
        if "drift" in memory and width < math.inf:
            elapsed, travelled = memory["drift"][0], memory["drift"][1:]
            shifts = lags[:, None] * travelled / elapsed
            positions = self.geometry.moved(positions, -np.round(shifts / (GRAIN * width)) * GRAIN * width)
        unmoved = np.array_equal(positions, chosen.positions)  # type: ignore[arg-type]
        self.latest = chosen if unmoved else dataclasses.replace(chosen, positions=positions)
        return self.latest

    def _find_cells(self, memory: dict[str, Array], members: Array, leg: Leg, outputs: Array | None) -> Runs[bool]:
        """Place the observations at the cells that they follow. False if too few follow any."""
        schedule, reader = self.whole.schedule, self.whole.schedule.reader
        assert schedule.places is not None and reader.predictions is not None
        entries = schedule.places[schedule.rows(leg.observe)]
        if len(members) < 4 or entries.size == 0:
            return False
        placed = np.flatnonzero(np.isfinite(self.geometry.points[:, 0]))
        unsure = "cells followed" not in memory or (memory["clearly followed"][entries] < 1).any()
        if reader.timed or self._is_due(leg.observe[-1]) or unsure:
            if outputs is None:
                outputs, _ = yield from self.whole.propagate(members, leg, (0, "cells"), entries.size)
            follow(memory, members[:, placed], outputs, entries, reader.predictions.size, fixed=not reader.timed)
        cells = placed[memory["cells followed"].astype(int)]
        if not np.array_equal(cells, self._cells):
            self.asked, self._cells = _at_cells(self.asked, cells[schedule.places]), cells
            assert self.asked.positions is not None
            self.positions = self.asked.positions
        return bool(memory["clearly followed"][entries].mean() >= CLEAR)

    def _reach(self, memory: dict[str, Array], members: Array, newest: int) -> float:
        """The horizontal half-width, with the members' evidence added now and then."""
        if "reach" not in memory or (self._is_due(newest) and memory["reached"] != newest):
            asked, columns = self.asked, np.flatnonzero(self.asked.columns(HORIZONTAL))
            layers = np.zeros(len(self.geometry.points)) if asked.layers is None else asked.layers.of_cells
            reach = Reach(self.geometry.points[:, columns], layers, asked.shape)
            errors = reach.errors(members, self.whole.context.rng("reach"))
            memory["reach errors"] = errors + REACH_REMEMBERED * memory.get("reach errors", 0 * errors)
            last = float(memory["reach"]) if "reach" in memory else None
            memory["reach"] = np.array(reach.best(memory["reach errors"], float(memory.get("seen", 1.0)), last))
            memory["reached"] = np.array(newest)
        return float(memory["reach"])

    def _is_due(self, newest: int) -> bool:
        """At each of the first cycles, and then now and then."""
        cycle = newest if self.ends is None else bisect.bisect_left(self.ends, newest) + 1
        return cycle < SCORE_EVERY or cycle % SCORE_EVERY == 0

    def _learn(
        self,
        memory: dict[str, Array],
        asked: Localisation,
        members: Array,
        leg: Leg,
        inflation: float,
        outputs: Array | None,
        lagged: bool,
    ) -> Runs[None]:
        """Now and then, add to the evidence. Layers are related at each of the first times too, as balances set in."""
        schedule, newest = self.whole.schedule, leg.observe[-1]
        due = newest % SCORE_EVERY == 0 or not self.chooser.has_scored(memory)
        relate = asked.layers is not None and (due or self._is_due(newest) or "layers" not in memory)
        modelled = lagged or schedule.reader.operator is not None
        due &= bool(self.chooser.scores)
        if outputs is None and (due or (relate and modelled)):
            outputs, _ = yield from self.whole.propagate(members, leg, (0, "width"), schedule.rows(leg.observe).size)
        if relate:
            self.chooser.relate(memory, asked, members, outputs if modelled else None)
        if due and outputs is not None:
            self.chooser.score(memory, asked, schedule.data(leg.observe), outputs, inflation)

    def _wrap(self, memory: dict[str, Array], members: Array, newest: int) -> None:
        """Close the axes of a plain array whose ends the members have shown to be neighbours."""
        if self._is_due(newest) or "seams" not in memory:
            evidence = seam_evidence(self.geometry, members)
            memory["seams"] = evidence + REMEMBERED * memory.get("seams", 0 * evidence)
        periods: dict[Hashable, float | None] = wrapping(self.geometry, memory["seams"])
        if periods != self.geometry.axes:
            self.geometry = self.geometry.with_periods(periods)
            self.asked = dataclasses.replace(self.asked, geometry=self.geometry)
            if self.follows:
                self._cells = np.empty(0, int)
                return
            positions = self.whole.schedule.positions(self.geometry)
            assert positions is not None
            self.positions = positions if self.asked.layers is None else np.c_[positions, self.positions[:, -1]]
            self.asked = dataclasses.replace(self.asked, geometry=self.geometry, positions=self.positions)

    def _follow(self, memory: dict[str, Array], members: Array, leg: Leg, positions: Array, lags: Array) -> Runs[None]:
        """Add the time and the distance that an impulse at a random cell travels, weighted by its energy."""
        points = self.geometry.points
        cell = self.whole.context.rng("impulse").choice(np.flatnonzero(np.isfinite(points[:, 0])))
        pair = np.tile(members.mean(axis=0), (2, 1))
        pair[1, cell] += IMPULSE * members[:, cell].std()
        outputs = yield self.whole.batch(pair, leg, (0, "impulse"), len(positions))
        energy = self.whole.schedule.data(leg.observe).whiten(outputs[1] - outputs[0]) ** 2
        if energy.sum() > 0:  # false too if a run failed
            travel = np.column_stack([lags, self.geometry.offsets(positions, points[cell])])
            start = np.eye(1, travel.shape[1])[0] * FIRST_WINDOWS * lags.max()
            memory["drift"] = memory.get("drift", start) + energy @ travel / energy.sum()


def _at_cells(asked: Localisation, cells: Array) -> Localisation:
    assert asked.geometry is not None
    sensed = None if asked.layers is None else Sensed(asked.layers.of_cells[cells])
    return asked.observed_at(asked.geometry.points[cells], sensed)


def _same_taper(a: Localisation, b: Localisation) -> bool:
    return a.geometry is b.geometry and a.distances == b.distances and a.learnt is b.learnt


def _sensed(schedule: Schedule, layers: Layers) -> Sensed:
    """The layer of each flat observation: that of the cells which it reads, or else what its labels say."""
    reader = schedule.reader
    if schedule.places is not None and reader.operator is None:
        return Sensed(layers.of_cells[schedule.places])
    if isinstance(reader.operator, PointOperator) and reader.predictions is not None:
        function = reader.operator._flat(reader.states, reader.predictions)
        assert isinstance(function, MatrixFunction)
        return Sensed((function.matrix @ layers.of_cells)[schedule.places])
    sensed = layers.of_fields(schedule.layout.fields)
    return sensed._replace(layers=sensed.layers[schedule.usable])
