"""EPA SWMM 5 on an invented storm sewer: simulated flows at two meters and the depth of a pond, over one storm.

Routing is by the dynamic wave, with a variable step. Pipes can surcharge, the pond can spill
over a weir, and the results come from SWMM's output file, which is in single precision.
"""

import tempfile
from pathlib import Path

import numpy as np
from swmm.toolkit import output, solver
from swmm.toolkit.shared_enum import ElementType, LinkAttribute, NodeAttribute, Time
from twins import Unknown, background, draw_twin, numbers

UNKNOWNS = {
    "paved_upper": Unknown(35.0, 0.5, (0, 100)),  # per cent
    "paved_lower": Unknown(60.0, 0.5, (0, 100)),
    "width": Unknown(150.0, 0.5),  # m
    "n_pervious": Unknown(0.2, 0.4),
    "depression": Unknown(1.5, 0.5),  # mm, on paved ground
    "infiltration": Unknown(6.0, 0.5, (0, 40)),  # mm/h, Horton's final rate
    "n_pipe": Unknown(0.014, 0.15),
    "orifice": Unknown(0.62, 0.4, (0.3, 0.9)),
}
RAIN = (2, 5, 12, 30, 55, 28, 10, 4, 3, 14, 32, 16, 5, 1)  # mm/h, every ten minutes
STORM = "\n".join(f"storm {k // 6}:{k % 6}0 {rate}" for k, rate in enumerate(RAIN))
INPUT = """\
[OPTIONS]
FLOW_UNITS CMS
INFILTRATION HORTON
FLOW_ROUTING DYNWAVE
START_DATE 06/01/2020
END_DATE 06/01/2020
END_TIME 04:00:00
REPORT_STEP 00:10:00
[RAINGAGES]
gauge INTENSITY 0:10 1.0 TIMESERIES storm
[TIMESERIES]
{storm}
[SUBCATCHMENTS]
s1 gauge j1 6 {paved_upper} {width} 1.5 0
s2 gauge j2 4 {paved_upper} {width} 1.0 0
s3 gauge j3 5 {paved_lower} {width} 0.6 0
s4 gauge j4 3 {paved_lower} {width} 0.5 0
[SUBAREAS]
s1 0.013 {n_pervious} {depression} 4 25 OUTLET
s2 0.013 {n_pervious} {depression} 4 25 OUTLET
s3 0.013 {n_pervious} {depression} 4 25 OUTLET
s4 0.013 {n_pervious} {depression} 4 25 OUTLET
[INFILTRATION]
s1 40 {infiltration} 4 7 0
s2 40 {infiltration} 4 7 0
s3 40 {infiltration} 4 7 0
s4 40 {infiltration} 4 7 0
[JUNCTIONS]
j1 15.1 3
j2 13.95 3
j3 13.7 3
j4 12.8 3
[STORAGE]
pond 10.5 3.5 0 FUNCTIONAL 200 1 900
[OUTFALLS]
brook 10.0 FREE
spill 10.0 FREE
[CONDUITS]
c1 j1 j2 200 {n_pipe} 0 0
c2 j2 j3 50 {n_pipe} 0 0
c3 j3 j4 200 {n_pipe} 0 0
c4 j4 pond 180 {n_pipe} 0 1.5
[ORIFICES]
outlet pond brook SIDE 0 {orifice}
[WEIRS]
crest pond spill TRANSVERSE 1.4 1.7
[XSECTIONS]
c1 CIRCULAR 0.525 0 0 0
c2 CIRCULAR 0.675 0 0 0
c3 CIRCULAR 0.825 0 0 0
c4 CIRCULAR 0.9 0 0 0
outlet CIRCULAR 0.3 0 0 0
crest RECT_OPEN 1.5 3 0 0
[REPORT]
NODES pond
LINKS c2 c4
"""


def read(path):
    """The series that the section REPORT names: both flows, and then the depth."""
    handle = output.init()
    output.open(handle, path)
    try:
        last = output.get_times(handle, Time.NUM_PERIODS) - 1
        links = range(output.get_proj_size(handle)[ElementType.LINK.value])
        flows = [output.get_link_series(handle, link, LinkAttribute.FLOW_RATE, 0, last) for link in links]
        return np.array([*flows, output.get_node_series(handle, 0, NodeAttribute.INVERT_DEPTH, 0, last)])
    finally:
        output.close(handle)


def simulate(state):
    with tempfile.TemporaryDirectory() as folder:
        source, report, results = (f"{folder}/sewer.{suffix}" for suffix in ("inp", "rpt", "out"))
        Path(source).write_text(INPUT.format(storm=STORM, **numbers(state)))
        try:
            solver.swmm_open(source, report, results)  # swmm_run would print its progress
            solver.swmm_start(True)
            while solver.swmm_step():
                pass
            solver.swmm_end()
        finally:
            solver.swmm_close()
        return read(results)


def errors(outputs):
    """5% and 5 l/s on a flow, and 2 cm on the depth."""
    return np.vstack([0.05 * abs(outputs[:2]) + 0.005, np.full_like(outputs[2], 0.02)])


def twin(seed):
    return draw_twin(seed, simulate, background(UNKNOWNS), errors)
