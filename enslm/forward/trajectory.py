"""The model over part of the schedule, on flat vectors: what the driver runs in 4D-Var."""

import itertools
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..core.errors import InputError
from ..core.runs import Array, Matrix
from ..grids.layout import Layout, State
from .derivatives import finite
from .operator import FlatFunction, OutputError, Ticket
from .stepping import Stepper, TimeModel
from .sweeps import IDENTITY, LinearMap, Link, adjoint_sweep, tangent_sweep

WHOLE_STEPS = 1e-6
"""An interval within this many steps of a whole number is whole: it allows for rounding in times such as 3 * 0.1."""

Keywords: TypeAlias = dict[str, State | np.random.Generator | Ticket]
"""What a step takes beside the state and the times: estimated parameters, `rng` and `ticket`."""


class Leg(NamedTuple):
    """From time `start`: the predictions at the times `observe`, followed by the states at the times `keep`."""

    start: int
    observe: tuple[int, ...] = ()
    keep: tuple[int, ...] = ()
    errors: bool = False
    """Each row holds, after its state, a model error to add at the end of each interval."""


class Observer(Protocol):
    """Predicts the observations of each time from flat states."""

    def __call__(self, states: Array, k: int) -> Array:
        """The predictions at time `k`, with a row for each state."""

    @property
    def differentiable(self) -> bool:
        """Whether `jacobian` may be called."""

    def jacobian(self, state: Array, k: int) -> Matrix:
        """The derivative of the predictions at time `k`, at one state."""


class Trajectory(FlatFunction):
    """A row is a state followed by the model's estimated parameters, which do not change in time.

    Args:
        model: the user's model, or its adapter.
        states: the layout of a state.
        parameters: the layout of each estimated parameter, by the keyword that the model takes it as.
        times: the model's times. A `Leg` names them by index.
        reader: predicts the observations. Without one, legs only keep states.
    """

    def __init__(
        self,
        model: TimeModel | Stepper,
        states: Layout,
        parameters: dict[str, Layout],
        times: list[float],
        reader: Observer | None,
    ) -> None:
        self.model = Stepper.of(model)
        self.states, self.parameters, self.times, self.reader = states, parameters, times, reader
        self.size = states.size + sum(layout.size for layout in parameters.values())
        self.identity = self.model.identity
        # A random model gets one stream for each run, so it gets one run at a time.
        self.batched = self.model.batched and not self.model.seeded

        field = states.fields[0]
        self._takes_arrays = self.model.batched and states.shell is None
        self._takes_rows = self._takes_arrays and field.valid is None and len(field.shape) == 1
        # Intervals of whole model steps can be joined without changing a bit.
        self._joins_intervals = self.batched and _whole_steps(times, self.model.dt)

    def __call__(self, states: Array, ticket: Ticket) -> Array:
        leg: Leg = ticket.job
        n = self.states.size
        x, parameters = states[:, :n], states[:, n : self.size]
        keywords = self._keywords(parameters, ticket)
        stops = sorted({leg.start, *leg.observe, *leg.keep})
        if leg.errors or not self._joins_intervals:
            stops = list(range(leg.start, stops[-1] + 1))

        predictions, kept = [], []
        try:
            for first, last in itertools.pairwise([leg.start, *stops]):
                x = self.advance(x, first, last, keywords)
                if leg.errors and last > first:
                    offset = (last - leg.start) * self.size
                    x = x + states[:, offset : offset + n]
                if last in leg.observe and self.reader is not None:
                    predictions.append(self.reader(x, last))
                if last in leg.keep:
                    kept += [x, parameters]
        except InputError as error:
            raise OutputError(str(error)) from None
        return predictions[0] if len(predictions) == 1 and not kept else np.concatenate(predictions + kept, axis=1)

    def _keywords(self, parameters: Array, ticket: Ticket) -> Keywords:
        keywords: Keywords = {"rng": ticket.rng()} if self.model.seeded else {}
        if self.model.ticketed:
            keywords["ticket"] = ticket
        return keywords | self._parameter_keywords(parameters, self.model.batched) if self.parameters else keywords

    def _parameter_keywords(self, parameters: Array, batched: bool) -> Keywords:
        keywords: Keywords = {}
        for name, layout in self.parameters.items():
            values, parameters = parameters[:, : layout.size].copy(), parameters[:, layout.size :]
            keywords[name] = layout.unpack(values if batched else values[0])
        return keywords

    def advance(self, x: Array, first: int, last: int, keywords: Keywords) -> Array:
        """Rows of states at time `last`. The model is given a copy, which it may change."""
        start, stop, model = self.times[first], self.times[last], self.model
        if start == stop:
            return x
        if self._takes_rows:
            given = x.copy()
        elif self._takes_arrays:
            given = self.states.fields[0].expand(x.copy())
        else:
            given = self.states.unpack(x.copy() if model.batched else x[0].copy())
        result = model.step(given, start, stop, **keywords)
        if self._takes_rows and type(result) is np.ndarray and result.shape == x.shape and result.dtype == x.dtype:
            return result  # with a cheap model, `pack` would be a good part of the time
        return self.states.pack(result, "The model's output", len(x) if model.batched else None).reshape(x.shape)

    def jacobian(self, x: Array, leg: Leg, observe: Callable[[Array, int], Matrix] | None = None) -> LinearOperator:
        """The derivative of the leg's flat predictions with respect to the state, by the model's own adjoint.

        Args:
            x: the physical state at the leg's start, followed by any parameters.
            leg: the times.
            observe: gives the derivative of one time's predictions, where the reader cannot.
        """
        assert self.reader is not None
        observe, n = observe or self.reader.jacobian, self.states.size
        x, parameters = x[:n], x[None, n:]
        chain, widths = [], []
        for k in range(leg.start, leg.observe[-1] + 1):
            move, seen = IDENTITY, None
            if k > leg.start:
                move = self._step_derivative(x, parameters[0], k)
                x = self.advance(x[None], k - 1, k, self._parameter_keywords(parameters, self.model.batched))[0]
            if k in leg.observe:
                matrix = observe(x, k)
                seen = LinearMap(matrix.dot, matrix.T.dot)
                widths.append(matrix.shape[0])
            chain.append(Link(move, seen))
        boundaries = np.cumsum(widths)[:-1]

        def tangent(dx: Array) -> Array:
            return np.concatenate(tangent_sweep(chain, dx.ravel()))

        def adjoint(dy: Array) -> Array:
            return adjoint_sweep(chain, np.split(dy.ravel(), boundaries))

        return LinearOperator((sum(widths), n), tangent, adjoint, dtype=float)

    def _step_derivative(self, x: Array, parameters: Array, k: int) -> LinearMap:
        """That of the step from `x` at time k - 1 to time k, between flat vectors."""
        keywords = self._parameter_keywords(parameters[None], batched=False)
        for name in self.model.derivatives_lack(keywords):
            del keywords[name]

        def given(flat: Array, fill: float) -> State:
            states, flat = self.states, flat.copy()
            return states.fields[0].expand(flat, fill) if states.shell is None else states.unpack(flat, fill)

        def between_flat_vectors(product: Callable[[State], State], name: str) -> Callable[[Array], Array]:
            return lambda delta: finite(self.states.pack(product(given(delta, 0.0)), f"The model's {name}"), name)

        step = self.model.derivative(given(x, np.nan), self.times[k - 1], self.times[k], **keywords)
        return LinearMap(between_flat_vectors(step.tangent, "tangent"), between_flat_vectors(step.adjoint, "adjoint"))


def _whole_steps(times: list[float], dt: float | None) -> bool:
    """Whether every interval is a whole number of the model's steps."""
    if dt is None:
        return False
    steps = np.diff(times) / dt
    return bool(np.abs(steps - steps.round()).max() < WHOLE_STEPS)
