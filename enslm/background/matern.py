"""The Matérn family of correlation functions."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.special

from ..core.runs import Array
from ..localisation.kernels import Shape


@dataclass(frozen=True)
class MaternShape(Shape):
    """The Matérn correlation at `r` lengths: 2^(1 - nu) / Gamma(nu) t^nu K_nu(t), with t = sqrt(2 nu) r.

    This is equation (4.14) of Rasmussen and Williams (2006). An infinite smoothness gives exp(-r^2 / 2).
    """

    smoothness: float

    def __call__(self, r: Array) -> Array:
        nu = self.smoothness
        if math.isinf(nu):
            return np.exp(-0.5 * r * r)
        t = math.sqrt(2 * nu) * r
        if nu in (0.5, 1.5, 2.5):
            return np.exp(-t) * (1 if nu == 0.5 else 1 + t if nu == 1.5 else 1 + t + t * t / 3)
        t = np.clip(t, 1e-12 if nu < 10 else 1e-4, 1e4)  # where neither factor overflows
        bessel = scipy.special.k1(t) if nu == 1 else scipy.special.kv(nu, t)
        return np.where(r > 0, 2 ** (1 - nu) / math.gamma(nu) * t**nu * bessel, 1.0)

    @property
    def support(self) -> float:
        """The distance beyond which the correlation is below 1e-9."""
        r = np.linspace(1, 100, 400)
        return float(r[np.argmax(np.append(self(r)[:-1], 0) < 1e-9)])
