"""What the checkpoint of a run in time must agree with."""

from typing import Any

import numpy as np

from ..core.runs import Array
from ..execution.checkpoint import digest, sketch
from ..execution.fingerprints import of_problem, of_root
from .problem import TimeProblem

COUNT = "number of times"
IN_TIME = (COUNT, "list of times", "set of observations", "observation error", "placing of the observations", "truth")
"""The entries that grow when later observations are added."""


def fingerprint_of(whole: TimeProblem) -> dict[str, Any]:
    """The problem's part. The caller adds its settings."""
    schedule, width = whole.schedule, whole.background._localisation().width
    problem = of_problem(whole.prior, schedule.whole, schedule.layout, whole.function.identity, width)
    errors = whole.errors and of_root(whole.errors)
    return problem | {
        "list of times": digest(schedule.times),
        "model error": errors,
        "parameter": list(whole.parameters),
    }


def first_times(whole: TimeProblem, truth: Array | None, count: int) -> dict[str, Any]:
    """The entries `IN_TIME` of the first `count` times alone, which no later observation changes."""
    schedule, times = whole.schedule, tuple(range(1, count + 1))
    data = schedule.data(times)
    # Interpolation weights are computed, so their last bits may differ between machines.
    cells = np.arange(whole.states.size, dtype=float)
    places = [rows if isinstance(rows, np.ndarray) else rows @ cells for rows in schedule.reader.rows[1 : count + 1]]
    entries = (
        count,
        digest(schedule.times[: count + 1]),
        digest(data.values, [schedule.members[k].size for k in times]),
        sketch(np.append(data.colour(np.cos(np.arange(data.values.size))), 1.0)),
        sketch(np.concatenate([*places, [1.0]])),
        None if truth is None else sketch(truth[:count]),
    )
    return dict(zip(IN_TIME, entries))
