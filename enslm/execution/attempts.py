"""One attempt at some model runs, with every kind of failure caught and described."""

import math
import traceback
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from ..core.runs import Array
from ..core.shortcuts import every
from ..forward.operator import FlatFunction, OutputError, Ticket
from .archives import to_archive

PIECE = 2**24
"""The most numbers that one call of a batched model is given."""


class Failure(NamedTuple):
    """Why a run gave no output."""

    message: str
    trace: str = ""
    malformed: bool = False
    """The model ran, but its output has the wrong shape or labels."""
    cause: BaseException | None = None


class Outcome(NamedTuple):
    """What came of one call: outputs for `members`, unless all failed, and the failures by member."""

    members: Array
    outputs: Array | None
    failures: dict[int, Failure]
    archives: tuple[bytes, ...] = ()
    """The whole output of each of `members`, if the ticket asked for it."""


class Executor(Protocol):
    """Where model runs are made."""

    def run(self, states: Array, ticket: Ticket) -> Iterator[Outcome]:
        """The outcomes of the ticket's members, which are rows of `states`, as they finish."""


def attempt(function: FlatFunction, states: Array, ticket: Ticket) -> Outcome:
    """Call the function once."""
    try:
        outputs, wholes = function.whole(states, ticket) if ticket.whole else (function(states, ticket), [])
        archives = tuple(map(to_archive, wholes))
    except (Exception, SystemExit) as error:
        malformed = isinstance(error, OutputError)
        message = str(error) if malformed else f"{type(error).__name__}: {error}"
        return failed(ticket.members, Failure(message, traceback.format_exc(), malformed, error))
    finite = np.isfinite(outputs)
    if every(finite):
        return Outcome(ticket.members, outputs, {}, archives)
    width = outputs.shape[1]
    failures = {
        int(member): Failure(f"The model returned NaN or infinite values in {width - count} of {width} outputs.")
        for member, count in zip(ticket.members, finite.sum(axis=1))
        if count < width
    }
    return Outcome(ticket.members, outputs, failures, archives)


def failed(members: Array, failure: Failure) -> Outcome:
    """The outcome of runs that all failed for one reason."""
    return Outcome(members, None, dict.fromkeys(members.tolist(), failure))


def rows(states: Array, members: Array) -> Array:
    """Some rows, without a copy where they adjoin."""
    first, last = members.item(0), members.item(-1)
    return states[first : last + 1] if last - first + 1 == len(members) else states[members]


def calls(function: FlatFunction, states: Array, ticket: Ticket, slots: int = 1) -> list[Array]:
    """The members of each call. A retry runs alone, so that one bad member cannot spoil the others again."""
    members = ticket.members
    if not function.batched or ticket.attempt > 0:
        return list(members[:, None])
    size = min(max(1, PIECE // states.shape[1]), math.ceil(len(states) / slots))
    if size >= len(states):
        return [members]
    # Cuts at fixed places give a resumed run the same calls, and so the same bits.
    return np.split(members, np.flatnonzero(np.diff(members // size)) + 1)


class Serial:
    """Runs the model in this process."""

    def __init__(self, function: FlatFunction) -> None:
        self.function = function

    def run(self, states: Array, ticket: Ticket) -> Iterator[Outcome]:
        """The outcomes of the ticket's members, as they finish."""
        for members in calls(self.function, states, ticket):
            part = ticket if members is ticket.members else ticket._replace(members=members)
            yield attempt(self.function, rows(states, members), part)
