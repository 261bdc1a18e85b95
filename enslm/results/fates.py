"""What became of each observation of a run in time."""

import numpy as np
import xarray as xr

from ..core.runs import Array, Record
from ..forward.clock import TIME
from ..grids.interpolation import OFF_GRID, ON_LAND, USED
from ..observations.robust import OUTLIER
from ..observations.schedule import Schedule
from .diagnostics import OBSERVATION, labelled_table

SET_ASIDE, REJECTED, NOT_REACHED = "outlier", "rejected", "not reached"
ALWAYS_COUNTED = (USED, SET_ASIDE, REJECTED, OFF_GRID, ON_LAND)
PHRASES = {SET_ASIDE: "set aside as outliers", REJECTED: "rejected by the gross-error check"}


def fates_table(schedule: Schedule, seen: Array, reached: int) -> xr.Dataset:
    """A row for each given observation, of a run that reached so many times.

    The rows of `seen` are the backgrounds, the analyses and the weights of the flat observations.
    """
    background, analysis, weight = seen

    def given(flat: Array, otherwise: float) -> Array:
        column = np.full(schedule.when.size, otherwise)
        column[schedule.usable] = flat
        return column if schedule.dropped else flat

    columns = {"value": schedule.given.values.copy(), "std": schedule.given.std.copy()}
    columns |= {"background": given(background, np.nan), "analysis": given(analysis, np.nan)}
    weight, status = given(weight, 0.0), np.empty(schedule.when.size, object)
    status[:] = USED  # every row then refers to the one string
    status[weight < OUTLIER] = SET_ASIDE
    status[weight == 0] = REJECTED
    status[schedule.when >= reached] = NOT_REACHED
    for why, rows in schedule.dropped.items():
        status[rows] = why
    table = labelled_table(schedule.layout, columns, weight).drop_vars("status", errors="ignore")
    table["status"] = OBSERVATION, status, {"long_name": "what became of the observation"}
    first, *others = schedule.layout.fields
    for dim in () if others else first.labels.dims[0 if schedule.layout.labelled else 1 :]:
        if dim not in (*table.variables, *first.labels.coords, OBSERVATION):  # the index is all that tells where it was
            table.coords[dim] = OBSERVATION, first.coordinate(dim)
    return table if TIME in table.coords else table.assign_coords({TIME: (OBSERVATION, schedule.labels[schedule.when])})


def fitted_table(schedule: Schedule, background: Array, analysis: Array) -> xr.Dataset:
    """The same for one analysis of all the times."""
    weight = schedule.whole.errors.shares(schedule.whole.misfit(analysis))
    return fates_table(schedule, np.array([background, analysis, weight]), schedule.count)


def _key(status: str) -> str:
    return "observations_" + status.replace(" ", "_")


def counts_of(table: xr.Dataset) -> Record:
    """The number of observations with each status, as diagnostics."""
    status = table["status"].values
    return {_key(word): int(np.sum(status == word)) for word in (*ALWAYS_COUNTED, *sorted(set(status)))}


def with_account(message: str, counts: Record) -> str:
    """With a sentence on the observations that were left out, if any were."""
    words = {key.removeprefix(_key("")).replace("_", " "): count for key, count in counts.items() if count}
    parts = [f"{n:,} {PHRASES.get(word, word)}" for word, n in words.items() if word not in (USED, NOT_REACHED)]
    return f"{message} Of the observations given: {', '.join(parts)}." if parts else message
