"""What a program is told about the step that it is to make: its times, in the forms that a namelist needs."""

import datetime
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..forward.clock import Moment
from ..forward.external import Course
from ..grids.coordinates import is_date

NAMES = ("seed", "start", "stop", "duration", "seconds", "hours", "start_date", "stop_date")
"""The placeholders of a step. The last two need dates, and the two before them dates or durations."""
DIGITS = 12
"""Significant digits of a time: few enough that 3 * 0.1 is written as 0.3."""


@dataclass(frozen=True)
class DateText:
    """A date of any calendar. Its format is one of `strftime`, such as `%Y%m%d`, and by default ISO 8601."""

    date: Moment

    def __format__(self, style: str) -> str:
        if style and "%" not in style:
            raise ValueError("a date takes a format such as %Y-%m-%d or %H")
        return self.date.strftime(style or "%Y-%m-%dT%H:%M:%S")


class Calendar:
    """Turns the model's times back into the user's."""

    def __init__(self, course: Course) -> None:
        label = np.atleast_1d(course.first_label)
        timed = is_date(label) or label.dtype.kind == "m"
        self.unit = pd.Timedelta(course.time_unit).total_seconds() if timed else None
        """The seconds in a unit of model time, if that is known."""
        self._known_time, self._known_date = course.times[1], None
        if is_date(label):
            self._known_date = (label.astype("datetime64[us]") if label.dtype.kind == "M" else label).item()

    def date(self, time: float) -> Moment | None:
        """The date of a model time, as a `datetime` or of cftime. None if the times are not dates."""
        if self._known_date is None or self.unit is None:
            return None
        return self._known_date + datetime.timedelta(seconds=self._seconds(time - self._known_time))

    def _seconds(self, duration: float) -> float:
        """To a ten-thousandth, since dates that went through floating point must still fall on whole seconds."""
        assert self.unit is not None
        return round(duration * self.unit, 4)

    def placeholders(self, start: float, stop: float) -> dict[str, object]:
        """Those of one step, less the seed."""
        values: dict[str, object] = {"start": _tidy(start), "stop": _tidy(stop), "duration": _tidy(stop - start)}
        if self.unit is not None:
            seconds = self._seconds(stop - start)
            values |= {"seconds": _whole(seconds), "hours": _whole(_tidy(seconds / 3600))}
        if self._known_date is not None:
            values |= {"start_date": DateText(self.date(start)), "stop_date": DateText(self.date(stop))}
        return values

    def label(self, time: float) -> str:
        """A time as part of a folder's name."""
        date = self.date(time)
        return f"t{time:g}" if date is None else date.strftime("%Y%m%dT%H%M%S")


def _tidy(time: float) -> float:
    return float(f"{time:.{DIGITS}g}")


def _whole(number: float) -> int | float:
    """Fortran reads 60 into an integer or a real, and 60.0 only into a real."""
    return int(number) if number.is_integer() else number
