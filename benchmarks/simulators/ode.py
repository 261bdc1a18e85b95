"""Predators and logistic prey by `solve_ivp` at its default tolerances, with simulated yearly counts of both.

The solver chooses its steps, so the outputs jump by about its tolerance wherever that choice changes.
"""

import numpy as np
from scipy.integrate import solve_ivp
from twins import Unknown, background, draw_twin, numbers

YEARS = np.arange(1.0, 21)
UNKNOWNS = {
    "growth": Unknown(0.6, 0.2),
    "capacity": Unknown(300.0, 0.4),
    "attack": Unknown(0.03, 0.3),
    "conversion": Unknown(0.8, 0.3),
    "death": Unknown(0.8, 0.2),
    "prey": Unknown(30.0, 0.3),
    "predators": Unknown(5.0, 0.3),
}


def simulate(state):
    p = numbers(state)

    def tendency(_, counts):
        prey, predators = counts
        eaten = p["attack"] * prey * predators
        return p["growth"] * prey * (1 - prey / p["capacity"]) - eaten, p["conversion"] * eaten - p["death"] * predators

    solution = solve_ivp(tendency, (0, YEARS[-1]), [p["prey"], p["predators"]], t_eval=YEARS)
    if not solution.success:
        raise RuntimeError(solution.message)
    return solution.y


def errors(counts):
    return 0.05 * abs(counts) + 0.5


def twin(seed):
    return draw_twin(seed, simulate, background(UNKNOWNS), errors)
