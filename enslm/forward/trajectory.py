"""The model over part of the schedule, on flat vectors: what the driver runs in 4D-Var."""

import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..core.errors import InputError
from ..core.runs import Array
from ..grids.layout import Layout
from ..observations.schedule import Reader
from .operator import FlatFunction, OutputError, Ticket, takes_rng
from .stepping import is_batched


class Leg(NamedTuple):
    """From time `start`: the predictions at the times `observe`, followed by the states at the times `keep`."""

    start: int
    observe: tuple[int, ...] = ()
    keep: tuple[int, ...] = ()
    errors: bool = False
    """Each row holds, after its state, a model error to add at the end of each interval."""


@dataclass
class Trajectory(FlatFunction):
    """A row is a state followed by the model's estimated parameters, which do not change in time."""

    model: Any
    states: Layout
    parameters: dict[str, Layout]
    times: list[float]
    reader: Reader | None

    def __post_init__(self) -> None:
        self.vectorised = is_batched(self.model)
        self.step = self.model.advance if self.vectorised else self.model
        self.seeded = takes_rng(self.step)
        self.batched = self.vectorised and not self.seeded
        self.size = self.states.size + sum(layout.size for layout in self.parameters.values())
        field = self.states.fields[0]
        self.bare = self.vectorised and self.states.shell is None
        self.plain = self.bare and field.valid is None and len(field.shape) == 1
        # Intervals of whole model steps can be joined without changing a bit.
        dt = getattr(self.model, "dt", None)
        steps = np.diff(self.times) / dt if isinstance(dt, float | int) else np.full(1, 0.5)
        self.joins = self.batched and bool(np.abs(steps - steps.round()).max() < 1e-6)
        self.identity = (
            repr(self.model)
            if type(self.model).__module__.startswith("enslm_models.") and hasattr(self.model, "__dataclass_fields__")
            else ""
        )

    def advance(self, x: Array, first: int, last: int, keywords: dict[str, Any]) -> Array:
        """Rows of states at time `last`. The model is given a copy, which it may change."""
        start, stop = self.times[first], self.times[last]
        if start == stop:
            return x
        if self.bare:
            result = self.step(
                x.copy() if self.plain else self.states.fields[0].expand(x.copy()), start, stop, **keywords
            )
            if self.plain and type(result) is np.ndarray and result.shape == x.shape and result.dtype == x.dtype:
                return result
        else:
            result = self.step(
                self.states.unpack(x.copy() if self.vectorised else x[0].copy()), start, stop, **keywords
            )
        return self.states.pack(result, "The model's output", len(x) if self.vectorised else None).reshape(x.shape)

    def __call__(self, states: Array, ticket: Ticket) -> Array:
        leg, n = ticket.job, self.states.size
        x, constants = states[:, :n], states[:, n : self.size]
        keywords = {"rng": ticket.rng()} if self.seeded else {}
        for name, layout in self.parameters.items():
            values, constants = constants[:, : layout.size].copy(), constants[:, layout.size :]
            keywords[name] = layout.unpack(values if self.vectorised else values[0])
        stops = sorted({leg.start, *leg.observe, *leg.keep})
        if leg.errors or not self.joins:
            stops = list(range(leg.start, stops[-1] + 1))
        predictions, kept = [], []
        try:
            for first, last in itertools.pairwise([leg.start, *stops]):
                x = self.advance(x, first, last, keywords)
                if leg.errors and last > first:
                    x = x + states[:, (last - leg.start) * self.size :][:, :n]
                if last in leg.observe and self.reader is not None:
                    predictions.append(self.reader(x, last))
                if last in leg.keep:
                    kept += [x, states[:, n : self.size]]
        except InputError as error:
            raise OutputError(str(error)) from None
        return predictions[0] if len(predictions) == 1 and not kept else np.concatenate(predictions + kept, axis=1)
