"""The Lorenz-96 model, dx_i/dt = (x_(i+1) - x_(i-2)) x_(i-1) - x_i + F, by fourth-order Runge-Kutta."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ._stepping import Array, Identified, as_states, kernel, per_member, require, schedule

LANES = 32
"""Members that step together. They lie side by side in memory, so the inner loops vectorise."""


@kernel
def _add_slope(at: Array, x: Array, forcing: Array, ahead: float, weight: float, nxt: Array, total: Array) -> None:
    """One of a step's four slopes, on flat arrays with two cells of halo before and one after."""
    size = forcing.size
    lanes = (at.size - size) // 3
    left2, left, here, right = at[:size], at[lanes:], at[2 * lanes :], at[3 * lanes :]
    base, out = x[2 * lanes :], nxt[2 * lanes :]
    for i in range(size):
        slope = (right[i] - left2[i]) * left[i] - here[i] + forcing[i]
        out[i] = base[i] + ahead * slope
        total[i] += weight * slope
    _wrap(nxt, size, lanes)


@kernel
def _wrap(x: Array, size: int, lanes: int) -> None:
    head, tail = x[size:], x[size + 2 * lanes :]
    for i in range(2 * lanes):
        x[i] = head[i]
    first = x[2 * lanes :]
    for i in range(lanes):
        tail[i] = first[i]


@kernel
def _advance(states: Array, forcing: Array, steps: int, dt: float) -> Array:
    count, n = states.shape
    result = np.empty_like(states)
    groups = (count + LANES - 1) // LANES
    for group in range(groups):
        first = group * count // groups
        lanes = (group + 1) * count // groups - first
        size = n * lanes
        x, a, b = np.empty(size + 3 * lanes), np.empty(size + 3 * lanes), np.empty(size + 3 * lanes)
        force, total, cells = np.empty(size), np.zeros(size), x[2 * lanes :]
        for i in range(n):
            for k in range(lanes):
                cells[i * lanes + k] = states[first + k, i]
                force[i * lanes + k] = forcing[first + k]
        for _ in range(steps):
            _wrap(x, size, lanes)
            _add_slope(x, x, force, dt / 2, 1.0, a, total)
            _add_slope(a, x, force, dt / 2, 2.0, b, total)
            _add_slope(b, x, force, dt, 2.0, a, total)
            _add_slope(a, x, force, 0.0, 1.0, b, total)
            for i in range(size):
                cells[i] += dt / 6 * total[i]
                total[i] = 0.0
        for i in range(n):
            for k in range(lanes):
                result[first + k, i] = cells[i * lanes + k]
    return result


@kernel
def _slope_points(x: Array, forcing: float, steps: int, dt: float) -> Array:
    """The four states at which each step takes the slope."""
    n = x.size
    points, x, total = np.empty((steps, 4, n)), x.copy(), np.zeros(n)
    ahead, weights = (dt / 2, dt / 2, dt, 0.0), (dt / 6, dt / 3, dt / 3, dt / 6)
    for step in range(steps):
        for i in range(n):
            points[step, 0, i], total[i] = x[i], 0.0
        for substep in range(4):
            at = points[step, substep]
            for i in range(n):
                slope = (at[i + 1 - n] - at[i - 2]) * at[i - 1] - at[i] + forcing
                total[i] += weights[substep] * slope
                if substep < 3:
                    points[step, substep + 1, i] = x[i] + ahead[substep] * slope
        for i in range(n):
            x[i] += total[i]
    return points


@kernel
def _tangent(points: Array, dx: Array, dt: float) -> Array:
    n = dx.size
    dx, v, slope, total = dx.copy(), np.empty(n), np.empty(n), np.empty(n)
    ahead, weights = (dt / 2, dt / 2, dt, 0.0), (dt / 6, dt / 3, dt / 3, dt / 6)
    for step in range(len(points)):
        for i in range(n):
            v[i], total[i] = dx[i], 0.0
        for substep in range(4):
            at = points[step, substep]
            for i in range(n):
                slope[i] = (v[i + 1 - n] - v[i - 2]) * at[i - 1] + (at[i + 1 - n] - at[i - 2]) * v[i - 1] - v[i]
            for i in range(n):
                total[i] += weights[substep] * slope[i]
                v[i] = dx[i] + ahead[substep] * slope[i]
        for i in range(n):
            dx[i] += total[i]
    return dx


@kernel
def _adjoint(points: Array, dy: Array, dt: float) -> Array:
    n = dy.size
    dy, v, slope, total = dy.copy(), np.zeros(n), np.empty(n), np.zeros(n)
    ahead, weights = (dt / 2, dt / 2, dt, 0.0), (dt / 6, dt / 3, dt / 3, dt / 6)
    for step in range(len(points) - 1, -1, -1):
        for substep in range(3, -1, -1):
            at = points[step, substep]
            for i in range(n):
                slope[i] = weights[substep] * dy[i] + ahead[substep] * v[i]
            for i in range(n):
                right, right2 = i + 1 - n, i + 2 - n
                v[i] = slope[i - 1] * at[i - 2] - slope[right2] * at[right] - slope[i]
                v[i] += slope[right] * (at[right2] - at[i - 1])
                total[i] += v[i]
        for i in range(n):
            dy[i], total[i] = dy[i] + total[i], 0.0
    return dy


@dataclass(frozen=True)
class Lorenz96(Identified):
    """`n` variables on a ring, chaotic at the usual forcing of 8 (Lorenz 1996)."""

    n: int = 40
    forcing: float = 8.0
    dt: float = 0.05

    def __post_init__(self) -> None:
        require(self.n >= 4 and self.dt > 0, "Lorenz96 needs n of at least 4 and a positive dt.")

    @property
    def template(self) -> xr.DataArray:
        """A state of zeros, with the periodic coordinate `x`."""
        x = xr.Variable("x", np.arange(self.n, dtype=np.int32), {"long_name": "site", "period": float(self.n)})
        return xr.DataArray(np.zeros(self.n), {"x": x}, name="state", attrs={"long_name": "Lorenz-96 state"})

    def initial_state(self, rng: np.random.Generator) -> xr.DataArray:
        """A random state on the attractor."""
        return self.template.copy(data=self.advance(self.forcing + rng.standard_normal(self.n), 0.0, 20.0))

    def advance(self, states: Any, start: float, stop: float, forcing: Any = None) -> Array:
        """One state, or members first, at time `stop`. `forcing` may differ between members."""
        rows = as_states(states, self.n)
        force = per_member(forcing, self.forcing, len(rows))
        return _advance(rows, force, *schedule(start, stop, self.dt)).reshape(np.shape(states))

    def tangent(self, state: Any, dstate: Any, start: float, stop: float, forcing: Any = None) -> Array:
        """The derivative of `advance` at one state, along `dstate`."""
        return self._linear(_tangent, state, dstate, start, stop, forcing)

    def adjoint(self, state: Any, dstate: Any, start: float, stop: float, forcing: Any = None) -> Array:
        """The transpose of `tangent`."""
        return self._linear(_adjoint, state, dstate, start, stop, forcing)

    def _linear(self, sweep: Any, state: Any, dstate: Any, start: float, stop: float, forcing: Any) -> Array:
        steps, dt = schedule(start, stop, self.dt)
        points = _slope_points(as_states(state, self.n)[0], per_member(forcing, self.forcing, 1).item(), steps, dt)
        return sweep(points, as_states(dstate, self.n)[0], dt)
