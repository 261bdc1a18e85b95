"""Models that must be told about the run that they are part of, as a program that reads dates and files must."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeVar, cast

from ..grids.layout import Layout, State
from .clock import Moment
from .operator import Ticket

Model = TypeVar("Model")


class Course(NamedTuple):
    """The run in time that a model is about to make."""

    times: Sequence[float]
    """The model's times: that of the first state, and then every stop."""
    first_label: Moment
    """`times[1]` as the user gave it. If it is a date, it ties the model's clock to a calendar."""
    time_unit: str
    states: Layout | None = None
    """The layout of a state, where it is known beforehand."""
    parameters: Mapping[str, Layout] = {}


class TicketedStep:
    """A step function that is also told which run it is making, where the driver makes it."""

    def __call__(self, state: State, start: float, stop: float, /, ticket: Ticket | None = None) -> State:
        raise NotImplementedError


class ExternalModel:
    """Becomes a step function once the course is known."""

    def _on_course(self, course: Course) -> TicketedStep:
        """The step function. Whatever would keep it from making this run is refused now."""
        raise NotImplementedError


def on_course(model: Model, course: Course) -> Model:
    """The model that makes this run. Any but an external one is returned as it is."""
    return cast(Model, model._on_course(course)) if isinstance(model, ExternalModel) else model
