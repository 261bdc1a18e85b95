"""Observations that were read from a file, which serve one analysis and a run in time alike."""

from ..core.errors import InputError
from ..forward.operator import Operator
from ..forward.points import PointOperator
from .values import Observations


class PlacedObservations(Observations):
    """A plain list of values in the order of a `PointOperator`, which remembers when and where they were taken."""

    _operator: PointOperator
    _timed: Observations | str
    """The same values with their times and places as coordinates, or why there are none."""


def for_a_run_in_time(
    observations: Observations, operator: Operator | None, times: object
) -> tuple[Observations, Operator | None]:
    """What `cycle` and `smooth` work on. Values with their own places need no operator."""
    if not isinstance(observations, PlacedObservations) or times is not None:
        return observations, operator
    if operator is not None and operator is not observations._operator:
        raise InputError("Observations from read_observations bring their own places. Leave operator= out.")
    if isinstance(observations._timed, str):
        raise InputError(observations._timed)
    return observations._timed, None
