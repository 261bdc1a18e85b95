"""Find outputs that are finite and yet no prediction, such as a simulator's -1e30 for a dry cell.

Size alone proves nothing, since units are arbitrary. So a value is compared with its witnesses: the same output in
the batch's other runs and in the first run, and the observation where the batch has one. It is wild in two cases.

- It is a customary marker for "no value", to seven digits, and lies well outside the range of the witnesses.
- It is huge, and a gulf of ten orders of magnitude parts it from the witnesses. That finds a marker that has been
  scaled or averaged, and a run that blew up. Heavy tails leave no such gulf, and neither do most steep models.

The starting point has no other runs beside it, and may honestly be far off. There only a marker is wild.
The constants are a judgement that errs towards believing the model, and are not fitted to anything.
"""

from collections.abc import Collection

import numpy as np

from ..core.runs import Array, Batch, Observed
from ..core.shortcuts import largest
from ..forward.trajectory import Leg

_FILLS = (9.969209968386869e36, 9.96921e36, 9.97e36, 3.4028235e38, 3.4e38)
"""netCDF's default fill value and the largest single-precision number, as they are commonly written."""
_EITHER_SIGN = (9999, 9999.9, 9999.99, 99999, 999999, *_FILLS, *(10.0**power for power in range(15, 309)))
_NEGATIVE = (999, 999.25, 999.9, 999.99, 32767, 32768, 99999.9, 9999999, 1e8, 1e9, 1e10, 1e12)
MARKERS = np.sort([*_EITHER_SIGN, *(-size for size in (*_EITHER_SIGN, *_NEGATIVE))])
LEAST_MARKER = float(np.abs(MARKERS).min())
SINGLE = 1e-7
"""A marker may have passed through single precision."""
HUGE, GULF = 1e15, 1e10
"""The least size of a wild value that is no marker, and the least ratio between it and its largest witness."""
RANGES = 2
"""A marker is wild if it lies this many times its witnesses' range outside it."""
ERRORS, FIRST_ERRORS = 3, 100
"""It must also lie this many observation errors outside, or at the starting point this many."""
HUGE_ERRORS = 1e6
"""Or this many if it is huge: with large units, a round number such as 1e30 may well be a prediction."""


class Screen:
    """Judges a batch once all its runs are in, so neither their order nor a resume can change the verdict."""

    def __init__(self) -> None:
        self.anchors: dict[tuple[Leg | None, int], Array] = {}
        """The first sound output of each job and width."""

    def wild(self, batch: Batch, outputs: Array, failed: Collection[int] = ()) -> dict[int, str]:
        """Why each wild row counts as a failed run, of those that have not `failed` already."""
        if not (batch.job is None or isinstance(batch.job, Leg)):  # other jobs return sums, and no predictions
            return {}
        members = [k for k in range(len(outputs)) if k not in failed] if failed else range(len(outputs))
        values = outputs[members] if failed else outputs
        kind, reasons = (batch.job, outputs.shape[1]), {}
        if largest(values) >= LEAST_MARKER * (1 - SINGLE):
            columns, wild = _judge(values, self.anchors.get(kind), batch.observed, batch.first)
            for row in np.flatnonzero(wild.any(axis=1)):
                reasons[members[row]] = _reason(values[row], columns[wild[row]], batch.observed)
        if kind not in self.anchors and len(reasons) < len(values):
            self.anchors[kind] = outputs[next(k for k in members if k not in reasons)].copy()
        return reasons


def _reason(output: Array, columns: Array, observed: Observed | None) -> str:
    column = columns[0]
    others = f" and {columns.size - 1} more" if columns.size > 1 else ""
    beside = "" if observed is None else f", where {observed.values[column]:.6g} was observed"
    return (
        f"The model returned {output[column]:.6g} in output {column}{others}{beside}. That is taken for a marker of a "
        "missing value or a blow-up, and the run for a failure. Have the model return a real value there, "
        "or leave that observation out."
    )


def is_marker(values: Array) -> Array:
    """Which values are customary markers for "no value"."""
    above = np.searchsorted(MARKERS, values).clip(1, MARKERS.size - 1)
    return np.isclose(values, MARKERS[above], SINGLE, 0) | np.isclose(values, MARKERS[above - 1], SINGLE, 0)


def _judge(values: Array, anchor: Array | None, observed: Observed | None, first: bool) -> tuple[Array, Array]:
    """The columns that deserve a look, and which of their entries are wild."""
    ends = np.array([values.min(axis=0), values.max(axis=0)])
    suspect = (is_marker(ends) | (np.abs(ends) >= HUGE)).any(axis=0)
    columns = np.flatnonzero(suspect)
    if columns.size == 0:
        return columns, np.zeros((len(values), 0), bool)
    runs = values[:, columns] if anchor is None else np.vstack([values[:, columns], anchor[columns]])
    marker = is_marker(runs)
    if observed is not None:
        observed = Observed(observed.values[columns], observed.std[columns])
    with np.errstate(over="ignore", invalid="ignore"):
        if first and observed is None:
            other_outputs = np.abs(ends[:, ~suspect]).max(initial=0) or np.inf
            wild = marker & _unmistakable(runs) & (np.abs(runs) > GULF * other_outputs)
        elif first:
            wild = _absurd_markers(runs, marker, ~marker, observed, FIRST_ERRORS)
        else:
            believed = np.zeros(columns.size) if anchor is None else np.where(marker[-1], 0, np.abs(runs[-1]))
            wild = _beyond_a_gulf(runs, believed, observed)
            wild |= _absurd_markers(runs, marker, ~marker & ~wild, observed, ERRORS)
    return columns, wild[: len(values)]


def _unmistakable(markers: Array) -> Array:
    """A positive marker such as 1e30 may be a unit, times a round number. The others hardly can."""
    return (markers < 0) | (markers >= min(_FILLS) * (1 - SINGLE))


def _beyond_a_gulf(runs: Array, believed: Array, observed: Observed | None) -> Array:
    """Sort each column by size. All above the first gulf is wild. Sizes up to `believed` are known to be sound."""
    if observed is not None:
        believed = np.maximum(believed, np.abs(observed.values) + observed.std)
    sizes = np.sort(np.abs(runs), axis=0)
    below = np.maximum(np.vstack([believed, sizes[:-1]]), believed)
    gulf = (sizes >= HUGE) & (sizes > GULF * below)
    if observed is None:
        # Nothing gives the units. Zeros say nothing of them, and one run may be a start far from the solution.
        gulf &= below > 0
        gulf[:2] = False
    return np.abs(runs) >= np.where(gulf, sizes, np.inf).min(axis=0)


def _absurd_markers(runs: Array, marker: Array, witness: Array, observed: Observed | None, errors: float) -> Array:
    """The markers that lie well outside the range of their column's witnesses."""
    low, high = runs.min(axis=0, where=witness, initial=np.inf), runs.max(axis=0, where=witness, initial=-np.inf)
    if observed is None:
        shows_units = (witness & (runs != 0)).sum(axis=0) >= 2  # as for a gulf, neither zeros nor one run do
        marker, least_gap = marker & witness.any(axis=0) & (shows_units | _unmistakable(runs)), np.zeros(1)
    else:
        low, high = np.minimum(low, observed.values), np.maximum(high, observed.values)
        least_gap = np.where(np.abs(runs) < HUGE * (1 - SINGLE), errors, HUGE_ERRORS) * observed.std
    gap = np.maximum(low - runs, runs - high)
    wrong_sign = (runs < 0) & (low >= 0)
    return marker & (gap > np.abs(runs) / 2) & (gap > least_gap) & (wrong_sign | (gap > RANGES * (high - low)))
