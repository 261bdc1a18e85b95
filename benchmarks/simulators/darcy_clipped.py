"""Darcy flow on 28 by 28 cells with a log-permeability that is a Gaussian field clipped to limits.

The heads do not sense that field, which is the unknown, beyond the limits. The 36 observations are simulated.
"""

import numpy as np
from twins import Unknown, background, draw_twin

from enslm_models import Darcy

MODEL = Darcy(28)
LIMIT = 0.7  # about half of the cells lie beyond it
UNKNOWNS = {"latent": Unknown(MODEL.template, 1.0, None, length=0.25)}
PRIOR = background(UNKNOWNS)


def simulate(state):
    return MODEL(np.clip(state.latent.values, -LIMIT, LIMIT))


def twin(seed):
    return draw_twin(seed, simulate, PRIOR, errors=lambda heads: 0.01 * heads.mean())
