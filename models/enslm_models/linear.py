"""A linear model, for which every answer has a closed form."""

from typing import Any

import numpy as np
import xarray as xr

from enslm import Forward

from ._stepping import Array, as_states, require, schedule


class Linear(Forward):
    """The forward operator y = A x. A square A is also a time-stepping model, applied once every `dt`.

    Without a matrix, A blurs `n` cells on [0, 1] with a Gaussian of sd `width`, at `outputs` places.
    """

    def __init__(self, matrix: Any = None, *, dt: float = 1.0, n: int = 100, outputs: int = 20, width: float = 0.03):
        if matrix is None:
            centres = (np.arange(outputs)[:, None] + 0.5) / outputs
            matrix = np.exp(-0.5 * ((np.linspace(0, 1, n) - centres) / width) ** 2)
            matrix /= matrix.sum(axis=1, keepdims=True)
        self.matrix, self.dt = np.array(matrix, float), dt
        require(self.matrix.ndim == 2 and dt > 0, "Linear needs a 2-D matrix and a positive dt.")
        super().__init__(self._multiply, batched=True, linear=True, jacobian=self.matrix)

    @property
    def template(self) -> xr.DataArray:
        """A state of zeros, with the coordinate `x` from 0 to 1."""
        n = self.matrix.shape[1]
        return xr.DataArray(np.zeros(n), {"x": np.linspace(0, 1, n)}, name="state")

    def _multiply(self, states: Any) -> Array:
        return np.asarray(states) @ self.matrix.T

    def _power(self, start: float, stop: float) -> Array:
        steps, dt = schedule(start, stop, self.dt)
        require(self.matrix.shape[0] == self.matrix.shape[1], "Only a square matrix can step in time.")
        require(dt == self.dt, f"Linear steps by dt = {self.dt:g}, which does not lead from {start:g} to {stop:g}.")
        return np.linalg.matrix_power(self.matrix, steps)

    def advance(self, states: Any, start: float, stop: float) -> Array:
        """One state, or members first, at time `stop`."""
        return (as_states(states, self.matrix.shape[1]) @ self._power(start, stop).T).reshape(np.shape(states))

    def tangent(self, state: Any, dstate: Any, start: float, stop: float) -> Array:
        """The derivative of `advance` along `dstate`."""
        return self.advance(dstate, start, stop)

    def adjoint(self, state: Any, dstate: Any, start: float, stop: float) -> Array:
        """The transpose of `tangent`."""
        return np.asarray(dstate) @ self._power(start, stop)
