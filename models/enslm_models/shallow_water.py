"""The rotating shallow-water equations on a doubly periodic square.

With the total depth D = depth + h and the vorticity zeta = v_x - u_y, they are

    u_t =  (f + zeta) v - (g h + (u^2 + v^2) / 2)_x
    v_t = -(f + zeta) u - (g h + (u^2 + v^2) / 2)_y
    h_t = -(D u)_x - (D v)_y

They conserve mass and the energy (D (u^2 + v^2) + g h^2) / 2. Small waves have omega^2 = f^2 + g depth k^2.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft
import xarray as xr

from ._stepping import Array, Identified, as_states, require, schedule

FIELDS = {"u": "eastward velocity", "v": "northward velocity", "h": "height above the mean depth"}
STABLE_TURN = 2.5
"""The most radians that the fastest wave may turn in a step. Runge-Kutta's limit is 2.8, and the flow adds a little."""


@dataclass(frozen=True)
class ShallowWater(Identified):
    """A Dataset of `u`, `v` and `h`: Fourier in space, and fourth-order Runge-Kutta steps in time.

    Waves shorter than three cells, whose products would alias, take no part in the flow and only decay.

    Args:
        n: the cells along each side.
        length: of a side.
        coriolis: f.
        gravity: g.
        depth: the mean depth.
        damping: the rate at which a wave of three cells decays. It falls as the eighth power of the wavelength.
        amplitude: the standard deviation of `h` in a random state.
        eddy: the typical wavelength in a random state, as a share of `length`.
        dt: the time step.
    """

    n: int = 32
    length: float = 32.0
    coriolis: float = 0.3
    gravity: float = 1.0
    depth: float = 1.0
    damping: float = 0.1
    amplitude: float = 0.05
    eddy: float = 0.4
    dt: float = 0.5

    def __post_init__(self) -> None:
        require(self.n >= 8, "ShallowWater needs n >= 8.")
        require(
            min(self.length, self.gravity, self.depth, self.amplitude, self.eddy, self.dt) > 0 and self.damping >= 0,
            "ShallowWater needs a positive length, gravity, depth, amplitude, eddy and dt, and no negative damping.",
        )
        longest = STABLE_TURN / math.sqrt(self.coriolis**2 + self.gravity * self.depth * self._cutoff**2)
        require(self.dt <= longest, f"ShallowWater's fastest wave needs dt <= {longest:.3g}, not {self.dt:g}.")

    @property
    def _cutoff(self) -> float:
        """The wavenumber of a wave of three cells."""
        return 2 * math.pi * self.n / (3 * self.length)

    @property
    def _wavenumbers(self) -> tuple[Array, Array]:
        """Along x and along y, shaped for a spectrum of `rfft2`."""
        spacing = self.length / (2 * math.pi * self.n)
        return scipy.fft.rfftfreq(self.n, spacing), scipy.fft.fftfreq(self.n, spacing)[:, None]

    @property
    def template(self) -> xr.Dataset:
        """The state of rest, with the periodic coordinates `y` and `x`."""
        return self._labelled(np.zeros((3, self.n, self.n)))

    def _labelled(self, fields: Array) -> xr.Dataset:
        """From u, v and h along the first axis, with any members next."""
        axis = self.length * np.arange(self.n) / self.n
        dims = ("member", "y", "x")[4 - fields.ndim :]
        return xr.Dataset(
            {name: (dims, values, {"long_name": title}) for (name, title), values in zip(FIELDS.items(), fields)},
            {name: (name, axis, {"period": self.length}) for name in ("y", "x")},
        )

    def draw_members(self, rng: np.random.Generator, size: int) -> xr.Dataset:
        """Random eddies in geostrophic balance, f u = -g h_y and f v = g h_x, with the mass of the state of rest."""
        require(self.coriolis != 0, "Geostrophic balance needs rotation, but coriolis is 0.")
        kx, ky = self._wavenumbers
        k = np.hypot(kx, ky)
        scaled = k * self.eddy * self.length / (2 * math.pi)
        shape = np.where(k < self._cutoff, scaled * np.exp(-(scaled**2)), 0.0)
        variance = np.sum(scipy.fft.irfft2(shape, (self.n, self.n)) ** 2)  # of white noise that is filtered so
        h = scipy.fft.rfft2(rng.standard_normal((size, self.n, self.n))) * shape * self.amplitude / math.sqrt(variance)
        stream = self.gravity / self.coriolis * h
        return self._labelled(scipy.fft.irfft2(np.array([-1j * ky * stream, 1j * kx * stream, h]), (self.n, self.n)))

    def initial_state(self, rng: np.random.Generator) -> xr.Dataset:
        """One more draw of balanced eddies."""
        return self.draw_members(rng, 1).isel(member=0)

    def advance(self, states: Any, start: float, stop: float) -> xr.Dataset:
        """One state, or members first, at time `stop`."""
        require(isinstance(states, xr.Dataset) and set(FIELDS) <= set(states), "The state is a Dataset of u, v and h.")
        steps, dt = schedule(start, stop, self.dt)
        ordered = [states[name].transpose(..., "y", "x") for name in FIELDS]
        grid, (kx, ky) = (self.n, self.n), self._wavenumbers
        k = np.hypot(kx, ky)
        resolved = k < self._cutoff
        d_dx, d_dy = 1j * kx * resolved, 1j * ky * resolved
        decay = np.exp(-dt * self.damping * (k / self._cutoff) ** 8)

        def tendency(spectra: Array) -> Array:
            flow = np.array([*(resolved * spectra), d_dx * spectra[1] - d_dy * spectra[0]])
            u, v, h, zeta = scipy.fft.irfft2(flow, grid)
            spin, thickness, bernoulli = self.coriolis + zeta, self.depth + h, self.gravity * h + (u * u + v * v) / 2
            products = scipy.fft.rfft2(np.array([spin * v, -spin * u, bernoulli, thickness * u, thickness * v]))
            turn_u, turn_v, head, flux_x, flux_y = products
            return np.array(
                [resolved * turn_u - d_dx * head, resolved * turn_v - d_dy * head, -d_dx * flux_x - d_dy * flux_y]
            )

        spectra = scipy.fft.rfft2(np.array([as_states(field, *grid) for field in ordered]))
        with np.errstate(over="ignore", invalid="ignore"):
            for _ in range(steps):
                first = tendency(spectra)
                second = tendency(spectra + dt / 2 * first)
                third = tendency(spectra + dt / 2 * second)
                fourth = tendency(spectra + dt * third)
                spectra = decay * (spectra + dt / 6 * (first + 2 * (second + third) + fourth))
        fields = scipy.fft.irfft2(spectra, grid)
        return states.assign({old.name: old.copy(data=new.reshape(old.shape)) for old, new in zip(ordered, fields)})
