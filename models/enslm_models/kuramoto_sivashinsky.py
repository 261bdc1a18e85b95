"""The Kuramoto-Sivashinsky equation, u_t = -u u_x - u_xx - u_xxxx, on a periodic line."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft
import xarray as xr

from ._stepping import Array, Identified, as_states, require, schedule


@functools.lru_cache(maxsize=16)
def _coefficients(n: int, length: float, dt: float) -> tuple[Array, ...]:
    """Those of ETDRK4, as means over a contour to avoid cancellation (Kassam and Trefethen 2005)."""
    k = 2 * np.pi * n / length * scipy.fft.rfftfreq(n)
    growth = dt * (k**2 - k**4)
    z = growth[:, None] + np.exp(1j * np.pi * (np.arange(32) + 0.5) / 32)
    e = np.exp(z)
    weights = (
        (np.exp(z / 2) - 1) / z,
        (-4 - z + e * (4 - 3 * z + z**2)) / z**3,
        (2 + z + e * (z - 2)) / z**3,
        (-4 - 3 * z - z**2 + e * (4 - z)) / z**3,
    )
    derivative = -0.5j * np.where(2 * np.arange(k.size) == n, 0, k)
    return derivative, np.exp(growth), np.exp(growth / 2), *(dt * weight.mean(axis=1).real for weight in weights)


@dataclass(frozen=True)
class KuramotoSivashinsky(Identified):
    """`n` points on a domain of this `length`: Fourier in space, and fourth-order exponential steps in time."""

    n: int = 128
    length: float = 32 * math.pi
    dt: float = 0.5

    def __post_init__(self) -> None:
        require(
            self.n >= 8 and self.length > 0 and self.dt > 0,
            "KuramotoSivashinsky needs n >= 8, and a positive length and dt.",
        )

    @property
    def template(self) -> xr.DataArray:
        """A state of zeros, with the periodic coordinate `x`."""
        x = xr.Variable("x", self.length * np.arange(self.n) / self.n, {"period": self.length})
        return xr.DataArray(np.zeros(self.n), {"x": x}, name="u", attrs={"long_name": "Kuramoto-Sivashinsky state"})

    def initial_state(self, rng: np.random.Generator) -> xr.DataArray:
        """A random state on the attractor, with zero mean."""
        noise = 0.1 * rng.standard_normal(self.n)
        return self.template.copy(data=self.advance(noise - noise.mean(), 0.0, 200.0))

    def advance(self, states: Any, start: float, stop: float) -> Array:
        """One state, or members first, at time `stop`."""
        steps, dt = schedule(start, stop, self.dt)
        derivative, whole, half, midway, first, middle, last = _coefficients(self.n, self.length, dt)

        def advection(spectrum: Array) -> Array:
            return derivative * scipy.fft.rfft(scipy.fft.irfft(spectrum, self.n) ** 2)

        v = scipy.fft.rfft(as_states(states, self.n))
        with np.errstate(over="ignore", invalid="ignore"):
            for _ in range(steps):
                at_v = advection(v)
                a = half * v + midway * at_v
                at_a = advection(a)
                at_b = advection(half * v + midway * at_a)
                at_c = advection(half * a + midway * (2 * at_b - at_v))
                v = whole * v + first * at_v + 2 * middle * (at_a + at_b) + last * at_c
        return scipy.fft.irfft(v, self.n).reshape(np.shape(states))
