"""A model over a time window as a forward operator: strong-constraint 4D-Var."""

import itertools

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..core.errors import warn
from ..grids.layout import MEMBER, Layout, State, is_labelled, single
from .clock import TIME, Moment, model_times
from .external import Course, on_course
from .operator import FlatFunction, Forward, Operator
from .stepping import Stepper, TimeModel, bare, like
from .sweeps import IDENTITY, LinearMap, Link, adjoint_sweep, tangent_sweep

MANY_CELLS = 200
"""Above this, an adjoint that goes unused is worth a warning."""


class Window(Forward):
    """Maps the state at `start` to what is observed at each of `times`, along a dimension `time`.

    Args:
        model: a function `model(state, start, stop)`, or an object with `advance(members, start, stop)`.
        times: the observation times, as numbers or dates.
        operator: from a state to one time's observations. The default observes the state itself.
        start: the time of the state. The default is 0.
        time_unit: for dates, the duration of one unit of model time.
        adjoint: use the `tangent` and `adjoint` of the model, where it and the operator have them.
    """

    def __init__(
        self,
        model: TimeModel,
        times: ArrayLike,
        operator: Operator | None = None,
        *,
        start: Moment | None = None,
        time_unit: str = "1D",
        adjoint: bool = True,
    ) -> None:
        self.model, self.times = model, np.atleast_1d(np.asarray(times))
        self.operator = operator if operator is None or isinstance(operator, Forward) else Forward(operator)
        begin, numbers = model_times(times, start, time_unit)
        self._intervals = list(itertools.pairwise([begin, *numbers.tolist()]))
        course = Course([begin, *numbers.tolist()], self.times[0], time_unit)
        self._stepper = stepper = Stepper.of(on_course(model, course))
        linear = stepper.linear and (self.operator is None or self.operator.linear)
        differentiable = stepper.differentiable and (self.operator is None or self.operator.jvp is not None)
        jvp, vjp = (self._tangent, self._adjoint) if adjoint and differentiable else (None, None)
        self._adjoint_is_blocked = adjoint and stepper.differentiable and not differentiable
        super().__init__(self._predict, stepper.batched, linear, jvp=jvp, vjp=vjp)

    def __call__(self, state: State) -> State:
        """The prediction from one state."""
        return self._single(state)

    def _observe(self, state: State) -> State:
        operator = self.operator
        if operator is None:
            return state
        if operator.batched == self.batched:
            return operator.fn(state)
        if operator.batched:
            return single(operator.fn, state)
        members = [state.isel({MEMBER: k}) for k in range(state.sizes[MEMBER])] if is_labelled(state) else state
        return _stack([operator.fn(member) for member in members], MEMBER, 0)

    def _along_time(self, parts: list[State], axis: int) -> State:
        stacked = _stack(parts, TIME, axis)
        return stacked.assign_coords({TIME: self.times}) if is_labelled(stacked) else stacked

    def _predict(self, state: State) -> State:
        parts = []
        for start, stop in self._intervals:
            state = self._stepper.advance(state, start, stop)
            parts.append(self._observe(state))
        return self._along_time(parts, int(self.batched))

    def _chain(self, state: State) -> list[Link]:
        """Run the model from `state`, and take the derivatives along the way."""
        chain = []
        for start, stop in self._intervals:
            move = self._stepper.derivative(bare(state), start, stop)
            state = self._stepper.advance_one(state, start, stop)
            chain.append(Link(move, self._operator_derivative(state)))
        return chain

    def _operator_derivative(self, state: State) -> LinearMap:
        """It takes and returns perturbations of the state as the model does, without labels."""
        if self.operator is None:
            return IDENTITY
        jvp, vjp = self.operator.jvp, self.operator.vjp
        assert jvp is not None and vjp is not None
        return LinearMap(lambda delta: jvp(state, like(state, delta)), lambda part: bare(vjp(state, part)))

    def _linearised(self, state: State) -> LinearMap:
        chain = self._chain(state)
        return LinearMap(lambda dx: self._tangent(state, dx, chain), lambda dy: self._adjoint(state, dy, chain))

    def _flat(self, states: Layout, predictions: Layout) -> FlatFunction:
        if self._adjoint_is_blocked and states.size > MANY_CELLS:
            warn(
                "The model's adjoint is not used, since the Window's operator has no jvp and vjp. Give them, or use "
                "smooth, which differences the operator, or pass adjoint=False."
            )
        return super()._flat(states, predictions)

    def _tangent(self, state: State, dstate: State, chain: list[Link] | None = None) -> State:
        parts = tangent_sweep(chain or self._chain(state), bare(dstate))
        if self.operator is None and isinstance(state, xr.DataArray):
            labels = state.drop_vars(TIME, errors="ignore").expand_dims({TIME: self.times})
            return labels.copy(data=np.stack(parts))
        return self._along_time(parts, 0)

    def _adjoint(self, state: State, dprediction: State, chain: list[Link] | None = None) -> State:
        if self.operator is None:
            dprediction = bare(dprediction)
        if is_labelled(dprediction):
            parts = [dprediction.isel({TIME: k}, drop=True) for k in range(self.times.size)]
        else:
            parts = list(dprediction)
        return adjoint_sweep(chain or self._chain(state), parts)


def _stack(parts: list[State], dim: str, axis: int) -> State:
    if not is_labelled(parts[0]):
        return np.stack([np.asarray(part) for part in parts], axis)
    stacked = xr.concat([part.drop_vars(dim, errors="ignore").expand_dims(dim) for part in parts], dim)
    return stacked.transpose(MEMBER, ...) if MEMBER in stacked.dims else stacked
