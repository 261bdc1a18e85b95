"""spotpy's HYMOD, forced by the measured rain and evaporation of the catchment that spotpy ships.

The discharge is simulated: weekly readings over 2013, after a year of spin-up. Parameters reach the
model with five decimals, as they would through an input file. Their limits are those of spotpy's example.
"""

from importlib.resources import files

import numpy as np
import pandas as pd
from spotpy.examples.hymod_python.hymod import hymod
from twins import Unknown, background, draw_twin, numbers

SPIN_UP, DAYS = 366, 731
LITRES_A_SECOND = 1.783e6 / 86400  # from 1 mm a day on 1.783 km²
FORCING = pd.read_csv(files("spotpy.examples.hymod_python") / "hymod_input.csv", sep=";", nrows=DAYS)
RAIN, EVAPORATION = FORCING["rainfall[mm]"].tolist(), FORCING["TURC [mm d-1]"].tolist()

UNKNOWNS = {
    "cmax": Unknown(250.0, 1.0, (1, 500)),
    "bexp": Unknown(0.6, 1.0, (0.1, 2)),
    "alpha": Unknown(0.6, 1.0, (0.1, 0.99)),
    "Rs": Unknown(0.03, 1.0, (0.001, 0.1)),
    "Rq": Unknown(0.5, 1.0, (0.1, 0.99)),
}


def simulate(state):
    written = {name: float(f"{value:.5f}") for name, value in numbers(state).items()}
    return LITRES_A_SECOND * np.array(hymod(RAIN, EVAPORATION, **written)[SPIN_UP::7])


def errors(discharge):
    """A rating curve's 10%, and 0.2 l/s."""
    return 0.1 * discharge + 0.2


def twin(seed):
    return draw_twin(seed, simulate, background(UNKNOWNS), errors)
