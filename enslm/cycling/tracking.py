"""Localisation in cycling: its width, and where in the window's first state an observation belongs."""

import dataclasses
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..core.runs import Array, Runs
from ..forward.trajectory import Leg
from ..grids.geometry import Geometry
from ..linearise.local import observation_sites
from ..localisation.kernels import Kernel
from ..localisation.width import WidthScores
from ..problem.flat import Task
from .problem import System


class Tapering:
    """Learns as the cycles go. What it has learnt is in the dict `memory`, which the cycles carry.

    An observation at the end of a window tells of the state upstream at its start. So now and then
    one run follows a small impulse, and the observations are moved back by the mean drift of those.
    """

    def __init__(self, system: System, geometry: Geometry, positions: Array, width: float | str) -> None:
        self.system, self.geometry, self.positions, self.width = system, geometry, positions, width
        unplaced = np.full((system.size - system.states.size, positions.shape[1]), np.nan)
        self.kernel = Kernel(np.vstack([geometry.points, unplaced]))
        self.scores = WidthScores(np.unique(positions[: 10**5], axis=0)) if width == "auto" else None
        self.network: Any = None
        self.sites: Any = None

    @classmethod
    def of(cls, system: System, width: float | str | None) -> "Tapering | None":
        """None if there is to be no localisation."""
        geometry = Geometry(system.states.fields, indices=width != "auto") if width else None
        positions = system.schedule.positions(geometry) if geometry else None
        if geometry and positions is not None and width:
            return cls(system, geometry, positions, width)
        if isinstance(width, float):
            raise InputError("Localisation needs the observations' positions. Label them with the state's coordinates.")
        return None

    def place(
        self, memory: dict[str, Array], members: Array, leg: Leg, inflation: float
    ) -> Runs[tuple[Kernel | None, Array]]:
        """The taper for a window, and its observations' positions."""
        system, schedule, newest = self.system, self.system.schedule, leg.observe[-1]
        positions, width = self.positions[schedule.rows(leg.observe)], self.width
        if self.scores is not None:
            if newest % 5 == 0 or "scores" not in memory:
                outputs, _ = yield from system.propagate(members, leg, (0, "width"), len(positions))
                scores = self.scores(positions, schedule.data(leg.observe), outputs, inflation)
                memory["scores"] = scores + 0.95 * memory.get("scores", 0 * scores)
            width = self.scores.best(memory["scores"]) or "none"
        if isinstance(width, str):
            return None, positions

        counts = [schedule.members[k].size for k in leg.observe]
        lags = np.repeat([schedule.times[k] - schedule.times[leg.start] for k in leg.observe], counts)
        if lags.any() and (newest <= 50 or newest % 10 == 0):
            yield from self._follow(memory, members, leg, positions, lags)
        if "drift" in memory:
            shifts = lags[:, None] * memory["drift"][1:] / memory["drift"][0]
            positions = self.geometry.moved(positions, -np.round(shifts / (0.04 * width)) * 0.04 * width)
        return dataclasses.replace(self.kernel, length=width), positions

    def _follow(self, memory: dict[str, Array], members: Array, leg: Leg, positions: Array, lags: Array) -> Runs[None]:
        cell = self.system.context.rng("impulse").choice(np.flatnonzero(self.kernel.placed))
        pair = np.tile(members.mean(axis=0), (2, 1))
        pair[1, cell] += 1e-2 * members[:, cell].std()
        outputs = yield self.system.batch(pair, leg, (0, "impulse"), len(positions))
        energy = self.system.schedule.data(leg.observe).whiten(outputs[1] - outputs[0]) ** 2
        if energy.sum() > 0:  # false too if a run failed
            travel = np.column_stack([lags, self.geometry.offsets(positions, self.kernel.points[cell])])
            # The first entry starts at a few windows, so that the first impulses count for little.
            start = np.eye(1, travel.shape[1])[0] * 3 * lags.max()
            memory["drift"] = memory.get("drift", start) + energy @ travel / energy.sum()

    def with_sites(self, task: Task) -> Task:
        """The task with its sites, which are kept for as long as the network stays."""
        taper = task.prior.taper
        if taper is None or task.positions is None:
            return task
        network = None if task.data.blocks else (taper.length, task.positions.tobytes())
        if network is None or network != self.network:
            self.network, self.sites = network, observation_sites(task, taper)
        return dataclasses.replace(task, sites=self.sites)
