"""Localisation in cycling: its width, and where in the window's first state an observation belongs."""

import dataclasses

import numpy as np

from ..core.errors import InputError
from ..core.runs import Array, Runs
from ..forward.trajectory import Leg
from ..grids.geometry import Geometry
from ..localisation.taper import AUTO, NO_LOCALISATION, Localisation
from ..localisation.width import WidthScores
from .problem import TimeProblem

SCORE_EVERY, REMEMBERED = 5, 0.95
"""Widths are scored at every fifth time, which costs a run of the members, and earlier scores fade by this factor."""
EARLY, FOLLOW_EVERY = 50, 10
"""An impulse is followed at each of the first times, and then at every tenth."""
IMPULSE = 0.01
"""In standard deviations of the members: small enough to travel linearly."""
FIRST_WINDOWS = 3
"""The drift starts as if so many windows had shown none, so that the first impulses count for little."""
GRAIN = 0.04
"""Shifts are rounded to this share of the half-width, so that the sites can be kept from one window to the next."""
NETWORK_SAMPLE = 10**5
"""The observations whose positions set the candidate widths."""


class Tracker:
    """Learns as the cycles go. What it has learnt is in the dict `memory`, which the cycles carry.

    An observation at the end of a window tells of the state upstream at its start. So now and then
    one run follows a small impulse, and the observations are moved back by the mean drift of those.
    """

    def __init__(self, whole: TimeProblem, geometry: Geometry, positions: Array, width: float | str) -> None:
        self.whole, self.geometry, self.positions, self.width = whole, geometry, positions, width
        self.latest = Localisation(None, geometry, parameters=whole.size - whole.states.size)
        self.scores = None
        if width == AUTO:
            self.scores = WidthScores(np.unique(positions[:NETWORK_SAMPLE], axis=0), self.latest.shape)

    @classmethod
    def of(cls, whole: TimeProblem, width: float | str | None) -> "Tracker | None":
        """None if there is to be no localisation."""
        geometry = Geometry(whole.states.fields, indices=width != AUTO) if width else None
        positions = whole.schedule.positions(geometry) if geometry else None
        if geometry and positions is not None and width:
            return cls(whole, geometry, positions, width)
        if isinstance(width, float):
            raise InputError("Localisation needs the observations' positions. Label them with the state's coordinates.")
        return None

    def place(
        self, memory: dict[str, Array], members: Array, leg: Leg, inflation: float, outputs: Array | None = None
    ) -> Runs[Localisation]:
        """The localisation of `members` at the leg's start. `outputs` are their predictions, if those have been run."""
        schedule, newest = self.whole.schedule, leg.observe[-1]
        positions = self.positions[schedule.rows(leg.observe)]
        width = yield from self._width(memory, members, leg, positions, inflation, outputs)
        if width is None:
            return NO_LOCALISATION

        counts = [schedule.members[k].size for k in leg.observe]
        lags = np.repeat([schedule.times[k] - schedule.times[leg.start] for k in leg.observe], counts)
        if lags.any() and (newest <= EARLY or newest % FOLLOW_EVERY == 0):
            yield from self._follow(memory, members, leg, positions, lags)
        if "drift" in memory:
            elapsed, travelled = memory["drift"][0], memory["drift"][1:]
            shifts = lags[:, None] * travelled / elapsed
            positions = self.geometry.moved(positions, -np.round(shifts / (GRAIN * width)) * GRAIN * width)
        if width != self.latest.width or not np.array_equal(positions, self.latest.positions):  # type: ignore[arg-type]
            self.latest = dataclasses.replace(self.latest, width=width, positions=positions)
        return self.latest

    def _width(
        self,
        memory: dict[str, Array],
        members: Array,
        leg: Leg,
        positions: Array,
        inflation: float,
        outputs: Array | None,
    ) -> Runs[float | None]:
        if self.scores is None:
            return float(self.width)
        if leg.observe[-1] % SCORE_EVERY == 0 or "scores" not in memory:
            if outputs is None:
                outputs, _ = yield from self.whole.propagate(members, leg, (0, "width"), len(positions))
            scores = self.scores(positions, self.whole.schedule.data(leg.observe), outputs, inflation)
            memory["scores"] = scores + REMEMBERED * memory.get("scores", 0 * scores)
        return self.scores.best(memory["scores"])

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
