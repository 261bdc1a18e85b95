"""Users' times as the model's numbers."""

import cftime
import numpy as np
import pytest

from enslm import InputError
from enslm.forward.clock import model_times

MARCH = np.array(["2020-03-01"], "datetime64[D]")


@pytest.mark.parametrize(
    ("times", "start", "begin", "number"),
    [
        ([3], 1, 1, 3),
        (MARCH, "2020-02-28", 0, 8),
        ([cftime.Datetime360Day(2020, 3, 1)], "2020-02-28", 0, 12),
        (np.array([18], "timedelta64[h]"), "6h", 0, 2),
    ],
)
def test_numbers_dates_and_durations(times, start, begin, number):
    found = model_times(times, start, "6h")
    assert (found[0], found[1].tolist()) == (begin, [number])


REFUSALS = {
    "at least one": ([], None, "1D"),
    "must increase": ([1, 1], None, "1D"),
    "before the background's": ([1], 2, "1D"),
    "start= must give the date": (MARCH, None, "1D"),
    "all be numbers, or all be dates": ([1], "2020-01-01", "1D"),
    "time_unit must be": (MARCH, "2020-01-01", "fortnight"),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refused(message):
    with pytest.raises(InputError, match=message):
        model_times(*REFUSALS[message])
