"""The Lorenz-63 model, by fourth-order Runge-Kutta."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ._stepping import Array, Identified, as_states, kernel, per_member, require, schedule


@kernel
def _advance(states: Array, sigma: Array, rho: Array, beta: Array, steps: int, dt: float) -> Array:
    result = np.empty_like(states)
    ahead, weights = (dt / 2, dt / 2, dt, 0.0), (dt / 6, dt / 3, dt / 3, dt / 6)
    for k in range(len(states)):
        x, y, z = states[k]
        for _ in range(steps):
            u, v, w, dx, dy, dz = x, y, z, 0.0, 0.0, 0.0
            for substep in range(4):
                du, dv, dw = sigma[k] * (v - u), u * (rho[k] - w) - v, u * v - beta[k] * w
                dx, dy, dz = dx + weights[substep] * du, dy + weights[substep] * dv, dz + weights[substep] * dw
                u, v, w = x + ahead[substep] * du, y + ahead[substep] * dv, z + ahead[substep] * dw
            x, y, z = x + dx, y + dy, z + dz
        result[k, 0], result[k, 1], result[k, 2] = x, y, z
    return result


@dataclass(frozen=True)
class Lorenz63(Identified):
    """Three variables of convection, chaotic at the default parameters (Lorenz 1963)."""

    sigma: float = 10.0
    rho: float = 28.0
    beta: float = 8 / 3
    dt: float = 0.01

    def __post_init__(self) -> None:
        require(self.dt > 0, "Lorenz63 needs a positive dt.")

    @property
    def template(self) -> xr.DataArray:
        """A state of zeros, along the dimension `component`."""
        return xr.DataArray(np.zeros(3), {"component": ["x", "y", "z"]}, name="state")

    def initial_state(self, rng: np.random.Generator) -> xr.DataArray:
        """A random state on the attractor."""
        return self.template.copy(data=self.advance(rng.normal((0, 0, 25), 5), 0.0, 30.0))

    def advance(
        self, states: Any, start: float, stop: float, sigma: Any = None, rho: Any = None, beta: Any = None
    ) -> Array:
        """One state, or members first, at time `stop`. The parameters may differ between members."""
        rows = as_states(states, 3)
        pairs = (sigma, self.sigma), (rho, self.rho), (beta, self.beta)
        parameters = (per_member(value, default, len(rows)) for value, default in pairs)
        return _advance(rows, *parameters, *schedule(start, stop, self.dt)).reshape(np.shape(states))
