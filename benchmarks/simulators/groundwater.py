"""An invented valley aquifer with 3,638 unknowns of very unequal importance, 40 simulated observations, and forecasts.

    S dh/dt = div(T grad h) + recharge + leakance (deep - h) + river and boundary inflows - pumping

on 30 by 30 cells, by finite volumes, in metres and days. A river runs along the eastern edge, and the
northern edge has a general-head boundary. Observed are the steady heads, their fall over a season without
recharge, and the river's gain in two reaches. Forecast are the heads, drawdowns and gains once new wells
pump, and the gains at the end of the dry season. The forecasts' observations are NaN.
"""

import numpy as np
import scipy.linalg
import xarray as xr
from twins import Unknown, background, draw_twin

N, CELL = 30, 200.0
CENTRES = CELL * (np.arange(N) + 0.5)
GRID = xr.DataArray(np.ones((N, N)), {"y": CENTRES, "x": CENTRES}, ("y", "x"))
STAGE = np.linspace(20.0, 24.0, N)  # of the river, from south to north
DEEP_HEAD = 25.0
DRY_STEPS, DRY_STEP = 3, 40.0

# Places are (row, column), with row 0 in the south.
WELLS = ((6, 20), (11, 9), (16, 23), (22, 15), (25, 6))
NEW_WELLS, NEW_RATE = ((8, 13), (19, 8), (20, 21)), 600.0
PIEZOMETERS = tuple((2 + 5 * i + j % 2, 3 + 7 * j + i % 3) for i in range(6) for j in range(4))
LOGGERS = (0, 2, 3, 5, 7, 8, 10, 12, 13, 15, 17, 18, 20, 22)  # the piezometers that record the dry season
SITES = (*NEW_WELLS, (0, 0), (14, 14), (27, 27))
REACHES = ("south", "north")

UNKNOWNS = {
    "transmissivity": Unknown(400 * GRID, 0.9, length=1200.0),
    "recharge": Unknown(4e-4 * GRID, 0.25, length=2000.0),
    "storage": Unknown(0.1 * GRID, 0.3, length=1500.0),
    "leakance": Unknown(1e-6 * GRID, 0.7, length=1500.0),
    "river_bed": Unknown(xr.DataArray(np.full(N, 300.0), dims="river_cell"), 0.8),
    "pumping": Unknown(xr.DataArray(np.full(len(WELLS), 500.0), dims="well"), 0.15),
    "transmissivity_factor": Unknown(1.0, 0.4),
    "recharge_factor": Unknown(1.0, 0.2),
    "boundary_head": Unknown(30.0, 1.0, None),
}
BOUNDARY_CONDUCTANCE = 20.0
PRIOR = background(UNKNOWNS)

# The names of each kind of output, and the absolute and relative error of its observations.
KINDS = {
    "head": (range(len(PIEZOMETERS)), 0.05, 0),
    "fall": (LOGGERS, 0.02, 0),
    "gain": (REACHES, 50.0, 0.05),
    "dry_gain": (REACHES, np.nan, 0),
    "future_gain": (REACHES, np.nan, 0),
    "future_head": (range(len(SITES)), np.nan, 0),
    "drawdown": (range(len(SITES)), np.nan, 0),
}
LABELS, ABSOLUTE, RELATIVE = map(
    np.array, zip(*[(f"{kind}_{name}", *error) for kind, (names, *error) in KINDS.items() for name in names])
)
OUTPUTS = xr.DataArray(np.zeros(LABELS.size), {"output": LABELS})


def solver(transmissivity, exchange):
    """The heads as a function of the inflows, where each cell also loses `exchange` times its head."""
    resistance = 1 / transmissivity
    across_x, across_y = 2 / (resistance[:, 1:] + resistance[:, :-1]), 2 / (resistance[1:] + resistance[:-1])
    band = np.zeros((N, N, N + 1))
    band[:, :-1, 1], band[:-1, :, N] = -across_x, -across_y
    band[..., 0] = exchange - band[..., 1] - band[..., N]
    band[:, 1:, 0] += across_x
    band[1:, :, 0] += across_y
    factor = scipy.linalg.cholesky_banded(band.reshape(N * N, N + 1).T, lower=True)
    return lambda inflow: scipy.linalg.cho_solve_banded((factor, True), inflow.ravel()).reshape(N, N)


def at(places):
    return tuple(np.transpose(places))


def simulate(state):
    p = {name: variable.values for name, variable in state.variables.items()}
    transmissivity = p["transmissivity_factor"] * p["transmissivity"]
    recharge = p["recharge_factor"] * p["recharge"] * CELL**2

    exchange = p["leakance"] * CELL**2
    inflow = exchange * DEEP_HEAD
    exchange[:, -1] += p["river_bed"]
    inflow[:, -1] += p["river_bed"] * STAGE
    exchange[-1] += BOUNDARY_CONDUCTANCE
    inflow[-1] += BOUNDARY_CONDUCTANCE * p["boundary_head"]
    inflow[at(WELLS)] -= p["pumping"]
    new_pumping = np.zeros((N, N))
    new_pumping[at(NEW_WELLS)] = NEW_RATE

    steady = solver(transmissivity, exchange)
    today, future = steady(inflow + recharge), steady(inflow + recharge - new_pumping)
    capacity = p["storage"] * CELL**2 / DRY_STEP
    implicit_step, dry = solver(transmissivity, exchange + capacity), today
    for _ in range(DRY_STEPS):
        dry = implicit_step(inflow + capacity * dry)

    def gain(heads):
        return (p["river_bed"] * (heads[:, -1] - STAGE)).reshape(len(REACHES), -1).sum(axis=1)

    outputs = {
        "head": today[at(PIEZOMETERS)],
        "fall": (today - dry)[at(PIEZOMETERS)][list(LOGGERS)],
        "gain": gain(today),
        "dry_gain": gain(dry),
        "future_gain": gain(future),
        "future_head": future[at(SITES)],
        "drawdown": (today - future)[at(SITES)],
    }
    return OUTPUTS.copy(deep=False, data=np.concatenate([outputs[kind] for kind in KINDS]))


def errors(outputs):
    """NaN for a forecast."""
    return ABSOLUTE + RELATIVE * abs(outputs)


def twin(seed):
    return draw_twin(seed, simulate, PRIOR, errors)
