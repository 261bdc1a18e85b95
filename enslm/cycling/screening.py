"""Judge a window's innovations: how surprising they are, and which are gross errors.

One far value may be an error. Several that agree, or one that comes again at the same place, are news that the
model lacks, and a filter that rejected them would never learn it. Only absurd values are rejected regardless.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from ..core.runs import Array
from ..execution.screening import is_marker
from ..observations.data import Data
from ..observations.robust import MEDIAN_SIZE
from ..observations.schedule import Schedule

IGNORED = 1e8
"""The factor on a rejected observation's error."""
DOUBT = 10
"""The variance of this many members may well be half the true one, and that of fewer far less."""
ABSURD = 40
"""Times the limit: no event that a model can follow lies so far off."""
CHORUS, CHORUS_SHARE = 3, 0.05
"""So many far values on one side, and this share of all, are no coincidence."""
ALERT = 5
"""The windows after such news in which far values are believed at once."""


class Screened(NamedTuple):
    """The verdict on some observations."""

    data: Data
    """With the rejected ones replaced by their predictions, and errors so large that they have no effect."""
    kept: Array
    surprise: float
    """The RMS of the innovations, each over its standard deviation without inflation. Far ones count as at the limit,
    and absurd ones not at all, unless most are."""


class Expected(NamedTuple):
    """What some members predict for the observations of some times."""

    times: tuple[int, ...]
    mean: Array
    variance: Array
    members: int
    inflation: float = 1.0
    """The factor that their spread has been given."""


def screened(schedule: Schedule, expected: Expected, limit: float | None, memory: dict[str, Array]) -> Screened:
    """Reject the isolated observations that lie over `limit` standard deviations from their predictions.

    A filter that has lost track sees many large innovations, and needs them. So the limit grows with their median.
    """
    data = schedule.data(expected.times)
    innovations, errors = data.values - expected.mean, data.std**2
    with np.errstate(over="ignore"):
        sizes = np.abs(innovations) / np.sqrt(errors + (1 + (DOUBT / expected.members) ** 2) * expected.variance)
        bare = np.abs(innovations) / np.sqrt(errors + expected.variance / expected.inflation**2)
    kept, counted = np.ones((2, sizes.size), bool)
    if limit is not None and sizes.max() > limit:
        marked = (sizes > limit) & (is_marker(data.values) | (np.abs(data.values) > 1e15 * data.std))
        others = sizes[~marked]
        edge = limit * (max(float(np.median(others)) / MEDIAN_SIZE, 1.0) if others.size > 2 else 1.0)
        absurd = marked | (sizes > ABSURD * edge)
        far = (sizes > edge) & ~absurd
        kept = ~absurd & (~far | _are_news(schedule, expected.times, far, innovations, memory))
        bare, counted = np.where(kept, bare, limit), ~absurd if 2 * absurd.sum() <= absurd.size else counted
    elif "alert" in memory:
        _are_news(schedule, expected.times, ~kept, innovations, memory)
    surprise = math.sqrt(np.mean((data.errors.shares(bare) * np.minimum(bare, 1e100) ** 2)[counted]))
    if not kept.all():
        values, std = np.where(kept, data.values, expected.mean), np.where(kept, data.std, IGNORED * data.std)
        data = dataclasses.replace(data, values=values, std=std)
    return Screened(data, kept, surprise)


def _are_news(
    schedule: Schedule, times: tuple[int, ...], far: Array, innovations: Array, memory: dict[str, Array]
) -> bool:
    """Whether the far observations confirm each other, or those of the last window."""
    latest = np.column_stack([schedule.rows(times)[far], _places(schedule, times)[far], np.sign(innovations[far])])
    # A row is a flat observation, its place and its side. Overlapping windows see one observation again.
    both = np.unique(np.vstack([memory.get("far", latest), latest]), axis=0)
    again = len(np.unique(both[:, 1:], axis=0)) < len(both)
    together = abs(latest[:, 2].sum()) >= max(CHORUS, CHORUS_SHARE * far.size)
    alert = ALERT if far.any() and (again or together) else max(int(memory.get("alert", 0)) - 1, 0)
    memory["far"], memory["alert"] = latest, np.array(alert)
    return alert > 0


def _places(schedule: Schedule, times: tuple[int, ...]) -> Array:
    """For each observation: its cell, the cell that it reads most, or its place in the operator's output."""
    parts = [schedule.reader.rows[k] for k in times]
    return np.concatenate([p if isinstance(p, np.ndarray) else np.ravel(p.argmax(axis=1)) for p in parts if p.shape[0]])
