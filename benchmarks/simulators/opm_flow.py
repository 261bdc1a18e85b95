"""OPM Flow on an invented waterflood of three layers: simulated quarterly rates and injection pressures.

It needs the program `flow`, which Debian has in libopm-simulators-bin. Flow chooses its time steps and
Newton iterations, the injector switches to pressure control at its limit, and the summary is in single precision.
"""

import os
import struct
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from twins import Unknown, background, draw_twin, numbers

UNKNOWNS = {
    "k_top": Unknown(300.0, 0.6),  # mD
    "k_middle": Unknown(60.0, 0.6),
    "k_bottom": Unknown(150.0, 0.6),
    "anisotropy": Unknown(0.02, 1.0),  # vertical over horizontal
    "porosity": Unknown(0.2, 0.4, (0.05, 0.35)),
    "water_end_point": Unknown(0.4, 0.5, (0.1, 0.9)),
    "corey_water": Unknown(2.5, 0.6, (1.5, 5)),
    "residual_oil": Unknown(0.22, 0.6, (0.05, 0.4)),
}
CONNATE_WATER = 0.2
VECTORS = ("WOPR:PROD", "WWPR:PROD", "WBHP:INJ")
DECK = """\
RUNSPEC
DIMENS
6 1 3 /
OIL
WATER
METRIC
START
1 JAN 2020 /
WELLDIMS
2 3 1 2 /
TABDIMS
/
EQLDIMS
/
UNIFOUT
GRID
DX
18*60 /
DY
18*100 /
DZ
18*5 /
TOPS
6*2000 /
PERMX
6*{k_top} 6*{k_middle} 6*{k_bottom} /
COPY
PERMX PERMY /
PERMX PERMZ /
/
MULTIPLY
PERMZ {anisotropy} /
/
PORO
18*{porosity} /
PROPS
SWOF
{saturations} /
PVTW
200 1.01 4e-5 0.5 0 /
PVDO
50 1.12 2.9
200 1.10 3.0
500 1.07 3.2 /
DENSITY
850 1020 1 /
ROCK
200 5e-5 /
SOLUTION
EQUIL
2000 200 2200 0 /
SUMMARY
RPTONLY
WOPR
PROD /
WWPR
PROD /
WBHP
INJ /
SCHEDULE
WELSPECS
INJ G 1 1 2000 WATER /
PROD G 6 1 2000 OIL /
/
COMPDAT
INJ 1 1 1 3 OPEN 2* 0.2 /
PROD 6 1 1 3 OPEN 2* 0.2 /
/
WCONINJE
INJ WATER OPEN RATE 80 1* 250 /
/
WCONPROD
PROD OPEN BHP 5* 170 /
/
TSTEP
10*91 /
END
"""
# Open MPI would otherwise start a daemon, and both would listen on every interface.
ALONE = {
    "OMP_NUM_THREADS": "1",
    "OMPI_MCA_ess_singleton_isolated": "1",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self",
    "HWLOC_COMPONENTS": "-gl,-opencl",
}
COMMAND = ("flow", "FLOOD.DATA", "--threads-per-process=1", "--output-mode=none", "--enable-async-ecl-output=false")


def saturation_table(p):
    """Corey's curves, with an exponent of 2 for oil and no capillary pressure."""
    mobile = np.linspace(0, 1, 11)
    water = CONNATE_WATER + mobile * (1 - CONNATE_WATER - p["residual_oil"])
    rows = zip(water, p["water_end_point"] * mobile ** p["corey_water"], (1 - mobile) ** 2)
    return "\n".join(f"{sw:.6f} {krw:.6f} {kro:.6f} 0" for sw, krw, kro in rows)


def arrays(path):
    """The (name, bytes) of each array in an Eclipse binary file. These are short enough for one record each."""
    data, records, at = path.read_bytes(), [], 0
    while at < len(data):
        (size,) = struct.unpack_from(">i", data, at)
        records.append(data[at + 4 : at + 4 + size])
        at += size + 8
    return [(header[:8].decode().strip(), body) for header, body in zip(records[::2], records[1::2])]


def summary(folder):
    """A row for each of VECTORS, and a column for each report step."""
    index = dict(arrays(folder / "FLOOD.SMSPEC"))
    keywords, wells = (np.frombuffer(index[name], "S8").astype(str) for name in ("KEYWORDS", "WGNAMES"))
    names = [f"{keyword.strip()}:{well.strip()}" for keyword, well in zip(keywords, wells)]
    steps = []
    for name, body in arrays(folder / "FLOOD.UNSMRY"):
        if name == "SEQHDR":
            steps.append(None)
        elif name == "PARAMS":  # the last time step of a report step stays
            steps[-1] = np.frombuffer(body, ">f4")
    return np.array(steps, float).T[[names.index(vector) for vector in VECTORS]]


def simulate(state):
    p = numbers(state)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "FLOOD.DATA").write_text(DECK.format(saturations=saturation_table(p), **p))
        environment = os.environ | ALONE | {"TMPDIR": folder}
        subprocess.run(COMMAND, cwd=folder, env=environment, check=True, capture_output=True, timeout=60)
        return summary(Path(folder))


def errors(outputs):
    """5% and 0.5 m³ a day on a rate, and 1 bar on the pressure."""
    return np.vstack([0.05 * abs(outputs[:2]) + 0.5, np.ones_like(outputs[2])])


def twin(seed):
    return draw_twin(seed, simulate, background(UNKNOWNS), errors)
