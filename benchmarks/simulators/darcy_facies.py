"""Darcy flow on 28 by 28 cells with two facies: sand where a Gaussian field is positive, and silt elsewhere.

The heads are piecewise constant in that field, which is the unknown. The 36 observations are simulated.
"""

import numpy as np
from twins import Unknown, background, draw_twin

from enslm_models import Darcy

MODEL = Darcy(28)
CONTRAST = 1.0  # the log-permeability is plus or minus this
UNKNOWNS = {"latent": Unknown(MODEL.template, 1.0, None, length=0.25)}
PRIOR = background(UNKNOWNS)


def simulate(state):
    return MODEL(np.where(state.latent.values > 0, CONTRAST, -CONTRAST))


def twin(seed):
    return draw_twin(seed, simulate, PRIOR, errors=lambda heads: 0.01 * heads.mean())
