"""Fresh background members, which are asked for as model runs are: the driver makes them, and may store them."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..core.errors import InputError, ModelError, warn
from ..core.runs import DRAWS, Array, Batch, Context, Key, Runs, succeeded
from ..forward.operator import FlatFunction, OutputError, Ticket
from ..grids.layout import Layout, State
from .screening import MemberScreen, check_draw
from .transforms import Transform

CALLS, LEAST_CALL, PIECE = 16, 10, 2**21
"""A request is split into so many calls, for the workers. Each is for at least so many members, and at most so many
numbers. None of this depends on the workers, so the result does not either."""
HOPELESS = 3
"""After so many requests on end that give no member, the generator is not asked again."""


@dataclass
class Generator(FlatFunction):
    """The user's `draw`. Its input is a number of members, and its output their anomalies, each with a flag."""

    draw: Callable[[np.random.Generator, int], State]
    layout: Layout
    transform: Transform
    mean: Array

    def anomalies(self, rng: np.random.Generator, size: int) -> Array:
        """Transformed members less the mean. One that failed is NaN."""
        what, members = f"The Sampler's draw of {size} members", self.draw(rng, size)
        try:
            rows = self.layout.pack(members, what, size)
            whole, anomalies = np.isfinite(rows).all(axis=1), np.full(rows.shape, np.nan)
            anomalies[whole] = self.transform.to_latent(rows[whole], what) - self.mean
        except InputError as error:
            raise OutputError(str(error)) from None
        return anomalies

    def __call__(self, states: Array, ticket: Ticket) -> Array:
        anomalies = self.anomalies(ticket.rng(), int(states[0, 0]))
        return np.column_stack([succeeded(anomalies), np.nan_to_num(anomalies, copy=False)]).reshape(1, -1)


class Draws:
    """One run's supply of members, within the user's limit."""

    def __init__(self, generator: Generator, size: int | None, limit: int | None, name: str) -> None:
        self.generator, self.size, self.limit, self.name = generator, size, limit, name
        self.asked = self._kept = self._batches = self._fruitless = 0
        self._screen, self._warned = MemberScreen(), False

    @property
    def failed(self) -> int:
        """The members that were asked for, and not kept."""
        return self.asked - self._kept

    @property
    def remaining(self) -> float:
        """The members that may still be asked for, in whole calls."""
        if self._fruitless >= HOPELESS:
            return 0
        return math.inf if self.limit is None else (self.limit - self.asked) // (self.size or 1) * (self.size or 1)

    def fresh(self, count: int, context: Context, purpose: Key = ()) -> Runs[Array]:
        """The anomalies of `count` new members, in whole calls and within the limit, less those that fail."""
        cells, parts = self.generator.mean.size, []
        count = int(min(math.ceil(count / (self.size or 1)) * (self.size or 1), self.remaining))
        while count:
            size = self.size or min(max(count // CALLS, LEAST_CALL), max(PIECE // cells, 1), count)
            calls, key = min(count // size, CALLS * LEAST_CALL), (self.name, self._batches, DRAWS)
            sizes = np.full((calls, 1), float(size))
            outputs = yield Batch(sizes, key, size * (cells + 1), price=0, generator=self.generator)
            rows = outputs.reshape(calls * size, cells + 1)
            parts.append(rows[rows[:, 0] == 1, 1:])
            self._batches, self.asked, count = self._batches + 1, self.asked + len(rows), count - len(rows)
        rows = np.vstack([np.empty((0, cells)), *parts])
        if not self._kept and len(rows) > 2:
            check_draw(rows)
        rows = self._screen.sound(rows)
        self._kept += len(rows)
        if parts:
            self._fruitless = 0 if len(rows) else self._fruitless + 1
        if self._kept and not self._warned and (self._fruitless == HOPELESS or self.failed > self._kept):
            self._warned = True
            warn(f"The Sampler keeps failing, so the run goes on with the members it has. {self._why(context)}")
        return rows

    def at_least(self, least: int, wanted: int, context: Context, purpose: Key = ()) -> Runs[Array]:
        """A draw that is made up to `least` members if some fail, as far as the generator and the limit allow."""
        rows = yield from self.fresh(wanted, context, purpose)
        while len(rows) < least and self.remaining:
            rows = np.vstack([rows, (yield from self.fresh(least - len(rows), context, purpose))])
        return rows

    def first(self, least: int, wanted: int, context: Context) -> Runs[Array]:
        """The first draw, checked before any model run."""
        rows = yield from self.at_least(least, wanted, context, ("first draw",))
        if len(rows) < least:
            context.gave_up = True
            message = f"Only {len(rows)} of the Sampler's {self.asked} members are usable, and {least} are needed."
            raise (ModelError if context.last_draw_failure else InputError)(f"{message} {self._why(context)}")
        return rows

    def _why(self, context: Context) -> str:
        if context.last_draw_failure:
            return f"The last error: {context.last_draw_failure}"
        if self._screen.reason:
            return self._screen.reason
        if self.failed:
            return "The others hold NaN or infinite values where the mean has none. Give both one mask."
        return "Raise max_draws."

    def notes(self) -> dict[str, object]:
        """What the result says of the draws."""
        return {"draws": self.asked, "failed_draws": self.failed}
