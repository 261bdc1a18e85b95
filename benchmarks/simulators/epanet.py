"""EPANET 2.2 on the example network Net3, as wntr ships them: two days of simulated pressures and tank levels.

The level of a tank switches the river pump, so a small change can move a switch past a reading,
and a pressure then jumps. The unknowns multiply the pipes' roughness coefficients and the demands.
"""

import tempfile
from importlib.resources import files

import numpy as np
from twins import Unknown, background, draw_twin, numbers
from wntr.epanet.toolkit import ENepanet
from wntr.epanet.util import EN

NETWORK = str(files("wntr") / "library" / "networks" / "Net3.inp")
HOUR = 3600
DURATION, INTERVAL = 48 * HOUR, 3 * HOUR
GAUGES, TANKS = ("15", "61", "101", "123", "193", "219", "253"), ("1", "2", "3")
PRESSURE_STD, LEVEL_STD = 0.7, 0.3  # psi and ft, or 0.5 m and 0.1 m of water

PIPES = {"c_small": 10, "c_medium": 12, "c_large": 24, "c_trunk": np.inf}  # the widest of each, in inches
ZONES = {"demand_north": 155, "demand_centre": 200, "demand_south": np.inf}  # the last junction of each
INDUSTRY = "203"  # the largest user
UNKNOWNS = (
    {name: Unknown(1.0, 0.15) for name in PIPES}
    | {name: Unknown(1.0, 0.2) for name in ZONES}
    | {"demand_industry": Unknown(1.0, 0.1)}
)


def group(limits, value):
    return next(name for name, limit in limits.items() if value <= limit)


def scale(network, factors):
    for link in range(1, network.ENgetcount(EN.LINKCOUNT) + 1):
        if network.ENgetlinktype(link) == EN.PIPE:
            factor = factors[group(PIPES, round(network.ENgetlinkvalue(link, EN.DIAMETER)))]
            network.ENsetlinkvalue(link, EN.ROUGHNESS, factor * network.ENgetlinkvalue(link, EN.ROUGHNESS))
    for node in range(1, network.ENgetcount(EN.NODECOUNT) + 1):
        if demand := network.ENgetnodevalue(node, EN.BASEDEMAND):
            name = network.ENgetnodeid(node)
            factor = factors["demand_industry" if name == INDUSTRY else group(ZONES, int(name))]
            network.ENsetnodevalue(node, EN.BASEDEMAND, factor * demand)


def readings(network):
    gauges, tanks = ([network.ENgetnodeindex(name) for name in names] for names in (GAUGES, TANKS))
    value, rows = network.ENgetnodevalue, []
    network.ENsettimeparam(EN.DURATION, DURATION)
    network.ENopenH()
    network.ENinitH(0)
    while True:
        time = network.ENrunH()
        if time > 0 and time % INTERVAL == 0:
            pressures = [value(node, EN.PRESSURE) for node in gauges]
            rows.append(pressures + [value(node, EN.HEAD) - value(node, EN.ELEVATION) for node in tanks])
        if network.ENnextH() == 0:
            network.ENcloseH()
            return np.array(rows)


def simulate(state):
    """A row for each time: the pressures, and then the levels."""
    with tempfile.TemporaryDirectory() as folder:
        network = ENepanet()
        network.ENopen(NETWORK, f"{folder}/net3.rpt", f"{folder}/net3.bin")
        try:
            scale(network, numbers(state))
            return readings(network)
        finally:
            network.ENclose()


def errors(outputs):
    return np.broadcast_to([PRESSURE_STD] * len(GAUGES) + [LEVEL_STD] * len(TANKS), outputs.shape)


def twin(seed):
    return draw_twin(seed, simulate, background(UNKNOWNS), errors)
