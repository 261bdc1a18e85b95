"""A model in time: the forms in which users give it, and the one form in which the package uses it."""

import inspect
from collections.abc import Callable, Iterable
from typing import Any, Protocol, TypeAlias, cast

import numpy as np
import xarray as xr

from ..core.errors import InputError
from ..grids.layout import State, is_labelled, single
from .external import TicketedStep
from .operator import takes_rng
from .sweeps import LinearMap


class StepFunction(Protocol):
    """A function that takes one state from `start` to `stop`. It may change the state that it is given."""

    def __call__(self, state: State, start: float, stop: float, /) -> State: ...


class BatchedModel(Protocol):
    """An object that steps many states at once."""

    def advance(self, members: State, start: float, stop: float, /) -> State:
        """The members, which come first, at `stop`. They are plain arrays unless the state is a Dataset."""


class Differentiable(Protocol):
    """A model of either form with its own derivatives. They take one state, plain as for `advance`.

    Both are also given those of the estimated parameters that they take as keywords.
    """

    def tangent(self, state: State, dstate: State, start: float, stop: float, /) -> State:
        """The derivative of the step from `state`, along `dstate`."""

    def adjoint(self, state: State, dstate: State, start: float, stop: float, /) -> State:
        """The transpose of `tangent`."""


TimeModel: TypeAlias = StepFunction | BatchedModel
"""What users give. Its step may take estimated parameters and a random generator `rng` as keywords.

It may be `Differentiable`. It may also have any of `linear`, `dt`, `template`, `identity` and
`initial_state`, which mean what they do on `Stepper`.
"""


class Stepper:
    """A user's `TimeModel` with every optional part filled in. Nothing else looks at the user's object."""

    def __init__(self, model: TimeModel) -> None:
        advance = getattr(model, "advance", None)
        step = model if advance is None else advance
        if not callable(step):
            raise InputError(
                "The model must be a function model(state, start, stop), or have a method "
                f"advance(members, start, stop). It is a {type(model).__name__}."
            )
        self._given = model
        self.step: Callable[..., State] = step
        """The user's own callable."""
        self.batched = advance is not None
        """Whether `step` takes members first."""
        self.seeded = takes_rng(step)
        """Whether `step` asks for a random generator."""
        self.ticketed = isinstance(model, TicketedStep)
        """Whether `step` asks which run it is making."""
        self.linear = getattr(model, "linear", False) is True
        """Whether the step is linear or affine in the state."""
        self.differentiable = getattr(model, "adjoint", None) is not None
        """Whether the model has derivatives of its own."""
        dt, identity = getattr(model, "dt", None), getattr(model, "identity", None)
        self.dt = dt if isinstance(dt, float | int) else None
        """The model's fixed time step. Intervals that are whole numbers of it may be run in one call."""
        self.identity = identity if isinstance(identity, str) else ""
        """Text that changes whenever the model's results would, so that a checkpoint can refuse another model."""
        self.initial_state: Callable[[np.random.Generator], State] | None = getattr(model, "initial_state", None)
        """Draws a plausible state, for the truth of a twin experiment."""

    @classmethod
    def of(cls, model: "TimeModel | Stepper") -> "Stepper":
        """The adapter of a model. One that is adapted already is returned as it is."""
        return model if isinstance(model, Stepper) else cls(model)

    @property
    def template(self) -> State | None:
        """A state with the model's shape and coordinates. It is read on demand, since a model may have to build it."""
        return getattr(self._given, "template", None)

    def advance(self, state: State, start: float, stop: float) -> State:
        """The state at `stop`, with its labels. A batched model takes members. The input is left unchanged."""
        if stop == start:
            return state
        state = state.copy(deep=True) if is_labelled(state) else np.array(state, subok=True)
        return like(state, self.step(bare(state) if self.batched else state, start, stop))

    def advance_one(self, state: State, start: float, stop: float) -> State:
        """As `advance`, for one state whatever the model takes."""
        if self.batched:
            return like(state, single(lambda members: self.advance(members, start, stop), bare(state)))
        return self.advance(state, start, stop)

    @property
    def has_tangent(self) -> bool:
        """Whether the adjoint comes with the tangent that the steps need too."""
        return getattr(self._given, "tangent", None) is not None

    def derivatives_lack(self, names: Iterable[str]) -> list[str]:
        """Those of these keywords that the tangent or the adjoint does not take."""
        model = cast(Differentiable, self._given)
        return [name for name in names if not (accepts(model.tangent, name) and accepts(model.adjoint, name))]

    def derivative(self, state: State, start: float, stop: float, **parameters: State) -> LinearMap:
        """The model's own derivative of the step from `state`."""
        model: Any = self._given

        def tangent(delta: State) -> State:
            if not self.has_tangent:
                raise InputError("The model has an adjoint but no tangent(state, dstate, start, stop). Give it both.")
            return model.tangent(state, delta, start, stop, **parameters)

        return LinearMap(tangent, lambda delta: model.adjoint(state, delta, start, stop, **parameters))


def accepts(function: Callable[..., object], name: str) -> bool:
    """Whether a function takes a keyword."""
    accepted = inspect.signature(function).parameters
    return name in accepted or any(p.kind is p.VAR_KEYWORD for p in accepted.values())


def bare(state: State) -> State:
    """What a model's methods are given."""
    return state.values if isinstance(state, xr.DataArray) else state


def like(state: State, values: State) -> State:
    """A model's plain output with the labels of its input."""
    if isinstance(state, xr.DataArray) and not isinstance(values, xr.DataArray):
        return state.copy(deep=False, data=np.asarray(values))
    return values
