"""A model over a time window as a forward operator: strong-constraint 4D-Var."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from ..grids.layout import MEMBER, State, is_labelled, single
from .operator import Forward
from .stepping import TIME, advance, bare, is_batched, like, model_times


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
        model: Any,
        times: Any,
        operator: Forward | Callable[..., Any] | None = None,
        *,
        start: Any = None,
        time_unit: str = "1D",
        adjoint: bool = True,
    ) -> None:
        self.model, self.times = model, np.atleast_1d(np.asarray(times))
        self.operator = operator if operator is None or isinstance(operator, Forward) else Forward(operator)
        begin, numbers = model_times(times, start, time_unit)
        self._legs = list(zip([begin, *numbers[:-1].tolist()], numbers.tolist()))
        linear = getattr(model, "linear", False) is True and (self.operator is None or self.operator.linear)
        adjoint = adjoint and hasattr(model, "adjoint") and (self.operator is None or self.operator.jvp is not None)
        jvp, vjp = (self._tangent, self._adjoint) if adjoint else (None, None)
        super().__init__(self._predict, is_batched(model), linear, jvp=jvp, vjp=vjp)

    def __call__(self, state: State) -> Any:
        """The prediction from one state."""
        return self._single(state)

    def _observe(self, state: State) -> Any:
        operator = self.operator
        if operator is None:
            return state
        if operator.batched == self.batched:
            return operator.fn(state)
        if operator.batched:
            return single(operator.fn, state)
        members = [state.isel({MEMBER: k}) for k in range(state.sizes[MEMBER])] if is_labelled(state) else state
        return _stack([operator.fn(member) for member in members], MEMBER, 0)

    def _along_time(self, parts: list[Any], axis: int) -> Any:
        stacked = _stack(parts, TIME, axis)
        return stacked.assign_coords({TIME: self.times}) if is_labelled(stacked) else stacked

    def _predict(self, state: State) -> Any:
        parts = []
        for leg in self._legs:
            state = advance(self.model, state, *leg)
            parts.append(self._observe(state))
        return self._along_time(parts, int(self.batched))

    def _trajectory(self, state: State) -> list[State]:
        states = [state]
        for leg in self._legs:
            states.append(single(lambda x, leg=leg: advance(self.model, x, *leg), states[-1]))  # type: ignore[misc]
        return states

    def _tangent(self, state: State, dstate: State) -> Any:
        path, parts, delta = self._trajectory(bare(state)), [], bare(dstate)
        for before, after, leg in zip(path, path[1:], self._legs):
            delta = self.model.tangent(before, delta, *leg)
            jvp = self.operator and self.operator.jvp
            parts.append(jvp(like(state, after), like(state, delta)) if jvp else delta)
        if self.operator is None and isinstance(state, xr.DataArray):
            return state.drop_vars(TIME, errors="ignore").expand_dims({TIME: self.times}).copy(data=np.stack(parts))
        return self._along_time(parts, 0)

    def _adjoint(self, state: State, dprediction: Any) -> State:
        path, delta = self._trajectory(bare(state)), 0.0
        vjp = self.operator and self.operator.vjp
        dprediction = dprediction if vjp else bare(dprediction)
        for k in reversed(range(len(self._legs))):
            part = dprediction.isel({TIME: k}, drop=True) if is_labelled(dprediction) else dprediction[k]
            delta = delta + (bare(vjp(like(state, path[k + 1]), part)) if vjp else part)
            delta = self.model.adjoint(path[k], delta, *self._legs[k])
        return delta


def _stack(parts: list[Any], dim: str, axis: int) -> Any:
    if not is_labelled(parts[0]):
        return np.stack([np.asarray(part) for part in parts], axis)
    stacked = xr.concat([part.drop_vars(dim, errors="ignore").expand_dims(dim) for part in parts], dim)
    return stacked.transpose(MEMBER, ...) if MEMBER in stacked.dims else stacked
