"""Measure a model's roughness from a few runs on a short line, after the idea of Moré and Wild (2011).

The outputs along the line are expanded in orthonormal polynomials. A smooth output's coefficients
fall geometrically with the degree. Jumps, kinks, ripple, rounding and noise all put a floor under
them, and for independent noise that floor is its standard deviation.
"""

from typing import NamedTuple

import numpy as np

from ..core.runs import Array

NODES = np.array([0.0, -1.0, -0.7071, -0.3183, 0.3679, 0.6601, 0.9802])
"""Where the runs lie on a line from -1 to 1. They are uneven, so that no rounding or ripple repeats between them."""
FALL = 0.1
"""A smooth output's coefficients fall at least by this factor from one degree to the next. A kink's fall by 0.6."""


class Roughness(NamedTuple):
    """What a line shows of each output, in the outputs' units, for a line of half-length one."""

    floor: Array
    """The size of the two highest coefficients: the roughness, or for a smooth output a bound on it."""
    rough: Array
    """Whether the coefficients stop falling."""
    slope: Array
    curvature: Array

    @property
    def level(self) -> float:
        """The length of the roughness over all outputs."""
        return float(np.linalg.norm(self.floor[self.rough]))


def roughness_along(outputs: Array, nodes: Array = NODES, fall: float = FALL) -> Roughness:
    """From the outputs at seven `nodes`, a row each."""
    basis, triangle = np.linalg.qr(np.vander(nodes, increasing=True))
    coefficients = basis.T @ (outputs - outputs[0])
    sizes = np.abs(coefficients)
    floor = np.hypot(sizes[5], sizes[6]) / np.sqrt(2)
    # Any one coefficient may vanish by chance, so the fall is judged from three.
    smooth_bound = np.max([fall**3 * sizes[2], fall**2 * sizes[3], fall**2 * sizes[4]], axis=0)
    slope, curvature = coefficients[1] / triangle[1, 1], 2 * coefficients[2] / triangle[2, 2]
    return Roughness(floor, floor > smooth_bound, slope, curvature)
