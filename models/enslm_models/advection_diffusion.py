"""A tracer on the periodic unit square, dc/dt + v . grad c = kappa lap c + f, solved exactly in Fourier space."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.fft

from enslm import Forward

from ._square import square, well_matrix
from ._stepping import Array, as_states, require


class AdvectionDiffusion(Forward):
    """From the initial concentration, or from a steady source, to the concentration at wells over time.

    The prediction has a row for each time and a column for each well. With `advance` it is also a
    time-stepping model, without a source.

    Args:
        n: cells along a side.
        unknown: "initial", or "source" for a tracer that starts at zero.
        velocity: along x and y.
        diffusivity: kappa.
        times: when the wells are read.
        wells: a count along each side, or a list of (x, y).
    """

    def __init__(
        self,
        n: int = 32,
        unknown: str = "initial",
        velocity: Sequence[float] = (0.5, 0.2),
        diffusivity: float = 0.01,
        times: Sequence[float] = (0.1, 0.3, 0.5),
        wells: Any = 4,
    ) -> None:
        require(unknown in ("initial", "source"), f"unknown must be 'initial' or 'source', not {unknown!r}.")
        require(n >= 4 and diffusivity >= 0, "AdvectionDiffusion needs n of at least 4, and no negative diffusivity.")
        self.n, self.unknown, self.times = n, unknown, tuple(times)
        self.template = square(n, "concentration" if unknown == "initial" else "source", periodic=True)
        self.wells, self._read = well_matrix(self.template, wells)
        along_y, along_x = 2 * np.pi * n * scipy.fft.fftfreq(n)[:, None], 2 * np.pi * n * scipy.fft.rfftfreq(n)
        # The shortest wave of an even grid has no direction, so it only decays.
        moving_x, moving_y = (np.where(np.abs(k) < np.pi * (n - 0.5), k, 0) for k in (along_x, along_y))
        self._rate = -1j * (velocity[0] * moving_x + velocity[1] * moving_y) - diffusivity * (along_x**2 + along_y**2)
        super().__init__(self._predict, batched=True, linear=True)

    def _filter(self, fields: Any, response: Array) -> Array:
        spectra = scipy.fft.rfft2(as_states(fields, self.n, self.n))
        return scipy.fft.irfft2(spectra * response, (self.n, self.n)).reshape(np.shape(fields))

    def advance(self, states: Any, start: float, stop: float) -> Array:
        """One concentration field, or members first, at time `stop`."""
        return self._filter(states, np.exp(self._rate * (stop - start)))

    def concentration(self, unknown: Any, time: float) -> Array:
        """The whole field at a time, from the initial state or the source."""
        if self.unknown == "initial":
            return self.advance(unknown, 0.0, time)
        still = np.abs(self._rate) < 1e-12
        return self._filter(
            unknown, np.where(still, time, np.expm1(self._rate * time) / np.where(still, 1, self._rate))
        )

    def _predict(self, unknown: Any) -> Array:
        fields = np.stack([self.concentration(unknown, time) for time in self.times], axis=-3)
        return fields.reshape(*fields.shape[:-2], -1) @ self._read.T
