"""Choose what "auto" leaves open: distances from the innovations, and the taper between layers from the members."""

import dataclasses
from collections.abc import Hashable
from functools import cached_property

import numpy as np

from ..core.runs import Array
from ..observations.data import Data
from .axes import AUTO, HORIZONTAL, Width
from .kernels import Kernel
from .relations import Relations, learnt_taper
from .taper import Localisation
from .width import WidthScores

REMEMBERED = 0.95
"""Earlier scores fade by this factor with each new one."""
MOST_UNBANDED = 3000
"""With no horizontal taper the observations' covariance is dense, so for more than these none is learnt at all."""

Memory = dict[str, Array]


class Chooser:
    """Gathers evidence in a dict `memory`, which a checkpoint can hold. `network` sets the candidate widths."""

    def __init__(self, localisation: Localisation, network: Array | None) -> None:
        self.scores: dict[Hashable, WidthScores] = {}
        for axis, width in localisation.distances.items():
            if width == AUTO and network is not None:
                columns = np.flatnonzero(localisation.columns(axis))
                self.scores[axis] = WidthScores(network[:, columns], localisation.shape)
        self._first = localisation

    @cached_property
    def _relations(self) -> Relations:
        """A vertical axis of the geometry is left out, so that the levels of a column lie at one place."""
        layers = self._first.layers
        assert layers is not None
        return Relations(layers.geometry.points[:, self._level_free], layers.of_cells, len(layers))

    @cached_property
    def _level_free(self) -> Array:
        layers = self._first.layers
        assert layers is not None
        return np.flatnonzero([name not in layers.verticals for name in layers.geometry.columns])

    def relate(self, memory: Memory, asked: Localisation, members: Array, outputs: Array | None) -> None:
        """Learn the taper between layers. `outputs` are the members' predictions, where a model has made them."""
        if asked.layers is None or len(members) > members.shape[1]:  # so many members span the state
            return
        if len(members) < 3 or not asked.axes.learnt_groups(asked.layers).any():  # two members correlate fully
            return
        axes, sensed, count = asked.axes, asked.sensed, len(asked.layers)
        stand_ins = np.arange(count * (1 if sensed is None else 1 + sensed.copies)) % count
        evidence = [self._relations.among_layers(members)]
        if sensed is not None and asked.positions is not None:
            places, numbers = asked.positions[:, self._level_free], _layer_numbers(asked.positions)
            memory["followed"] = followed = np.where(np.arange(stand_ins.size) < count, stand_ins, -1)
            for number in np.unique(numbers[numbers >= count]) if outputs is not None else ():
                own = numbers == number
                followed[number] = self._relations.followed(members, outputs[:, own], places[own])  # type: ignore[index]
            if (followed[numbers] >= 0).all():
                stand_ins = np.where(followed >= 0, followed, stand_ins)
            else:  # an axis along which some observations have no place is not tapered
                del memory["followed"]
                vertical = axes.vertical if sensed.tells_level else None
                axes = axes._replace(vertical=vertical, variables=axes.variables if sensed.tells_variable else None)
            if outputs is not None:
                evidence.append(self._relations.of_observations(members, outputs, places, stand_ins[numbers]))
        taper = learnt_taper(evidence, len(members), axes.learnt_groups(asked.layers))
        memory["layers"] = taper[np.ix_(stand_ins, stand_ins)]

    def score(self, memory: Memory, asked: Localisation, data: Data, outputs: Array, inflation: float = 1.0) -> None:
        """Add these innovations' scores of each width, with the others at their best so far."""
        positions = asked.positions
        assert positions is not None
        if len(self.scores) > 1 and not self.has_scored(memory):  # a first guess, for each to be judged beside
            for axis in self.scores:
                memory[_key(axis)] = 1e-3 * self._scores(axis, memory, asked, data, outputs, inflation)
        for axis in self.scores:
            scores = self._scores(axis, memory, asked, data, outputs, inflation)
            memory[_key(axis)] = scores + REMEMBERED * memory.get(_key(axis), 0 * scores)

    def has_scored(self, memory: Memory) -> bool:
        """Whether every width that is chosen from the innovations has some scores."""
        return all(_key(axis) in memory for axis in self.scores)

    def _scores(
        self, axis: Hashable, memory: Memory, asked: Localisation, data: Data, outputs: Array, inflation: float
    ) -> Array:
        assert asked.positions is not None
        scale = np.zeros(asked.columns(axis).size)
        for other, width in asked.distances.items():
            if other != axis and width == AUTO and _key(other) in memory:
                width = float(self.scores[other].widths[memory[_key(other)].argmin()])
            if other != axis and isinstance(width, float):
                scale[asked.columns(other)] = 1 / width
        layers = dataclasses.replace(asked, learnt=memory.get("layers")).between_layers
        others = Kernel(asked.positions, 1.0, asked.shape, scale, layers)
        along = asked.positions[:, np.flatnonzero(asked.columns(axis))]
        return self.scores[axis](along, data, outputs, inflation, others)

    def distances(self, memory: Memory, asked: Localisation) -> dict[Hashable, Width]:
        """The given half-widths, and the best of the others."""
        chosen = {axis: scores.best(memory[_key(axis)]) for axis, scores in self.scores.items()}
        return {axis: chosen.get(axis) if width == AUTO else width for axis, width in asked.distances.items()}

    def chosen(self, memory: Memory, asked: Localisation) -> Localisation:
        """The localisation that the evidence so far favours."""
        distances, learnt = self.distances(memory, asked), memory.get("layers")
        if not any(distances.values()) and asked.positions is not None and len(asked.positions) > MOST_UNBANDED:
            learnt = None
        if "followed" in memory and (memory["followed"][_layer_numbers(asked.positions)] < 0).any():
            learnt = None  # some observations are of a kind that has yet to be placed
        sources = ["the innovations"] * bool(self.scores) + ["the members"] * (learnt is not None)
        note = f"chosen from {' and '.join(sources)}" if sources else None
        return dataclasses.replace(asked.with_distances(distances).without(note), learnt=learnt)


def _layer_numbers(positions: Array | None) -> Array:
    assert positions is not None
    return np.round(positions[:, -1]).astype(int)


def _key(axis: Hashable) -> str:
    return "scores" if axis == HORIZONTAL else f"scores along {axis}"


def settled(asked: Localisation, data: Data, members: Array, outputs: Array | None, direct: bool) -> Localisation:
    """With every width chosen, for one analysis.

    Args:
        asked: with the observations' positions, if they have any.
        data: the observations.
        members: the background's, as rows.
        outputs: their predictions, or None if they were not run.
        direct: whether those are the state's own values, so that they say nothing more of its layers.
    """
    if not asked.undecided:
        return asked
    if not asked.geometry or ((outputs is None or asked.positions is None) and not asked.given):
        return asked.without("none, since the observations have no positions" if asked.geometry else None)
    memory: Memory = {}
    chooser = Chooser(asked, None if outputs is None else asked.positions)
    chooser.relate(memory, asked, members, None if direct else outputs)
    if outputs is not None and asked.positions is not None:
        chooser.score(memory, asked, data, outputs)
    return chooser.chosen(memory, asked)
