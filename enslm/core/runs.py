"""How a method asks for model runs.

A method is a generator. It yields a `Batch` of states and is sent their outputs, a row each,
with NaN in the rows of failed runs. It never calls the model, so one driver serves every method.
"""

import functools
import math
import zlib
from collections import Counter
from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from .status import Halt, Status

if TYPE_CHECKING:
    import scipy.sparse
    from scipy.sparse.linalg import LinearOperator

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = "Array | scipy.sparse.sparray | LinearOperator"
Key: TypeAlias = tuple[int | str, ...]
Record: TypeAlias = dict[str, Any]
T = TypeVar("T")

CHECKPOINT_FORMAT = 2
"""Of new checkpoints. A run resumes by replay, so a format also stands for the runs that the methods ask for."""
DRAWS = "draws"


class Observed(NamedTuple):
    """What was observed of each output, and with what error."""

    values: Array
    std: Array


class Batch(NamedTuple):
    """States to run, a row each."""

    states: Array
    key: Key
    """(iteration, purpose): unique in a run. It names random streams, run folders and stored runs."""
    width: int | None = None
    """The length of an output, where it is known."""
    retries: int = 0
    """How often the driver repeats a failed run."""
    reserve: float = 0
    """Runs that must remain in the budget afterwards for this batch to be of use."""
    first: bool = False
    """The starting point: a failure here is an error."""
    job: Any = None
    """Passed on to the function that runs the states, where that has more than one job."""
    price: float = 1
    """What a row counts for in the budget."""
    inline: Callable[..., Any] | None = None
    """Runs the states in place of the model, in this process, and is never replayed from a checkpoint."""
    whole: bool = False
    """Also leave the model's own outputs, unobserved values and labels included, in `Context.whole_outputs`."""
    observed: Observed | None = None
    """Gives the outputs' units, by which the driver tells a wild value from a large one more surely."""
    generator: Any = None
    """A `FlatFunction` that draws members, to run in place of the model. Its key ends in `DRAWS`, and has no scope."""


Runs: TypeAlias = Generator[Batch, Array, T]


def stream(seed: int, *key: int | str) -> np.random.Generator:
    """The random stream of one purpose. It depends on nothing that workers or restarts could change."""
    words = tuple(zlib.crc32(part.encode()) if isinstance(part, str) else int(part) for part in key)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=words))


def succeeded(outputs: Array) -> Array:
    """Which rows come from runs that succeeded. The driver blanks the whole row of any other."""
    return ~np.isnan(outputs[:, 0])


@dataclass
class Context:
    """What a method and the driver share: the seed, the count of runs and the history."""

    seed: int
    callback: Callable[[Record], object] | None = None
    budget: int | None = None
    scope: Key = ()
    """Prefixed to every key, so that the cycles or stages of one run stay apart."""
    evaluations: float = 0
    failures: int = 0
    last_failure: str = ""
    last_draw_failure: str = ""
    gave_up: bool = False
    """Whether failures have ended the run."""
    history: list[Record] = field(default_factory=list)
    whole_outputs: list[Any] = field(default_factory=list)
    """After a batch with `whole`: for each row, the model's own output, or None if its run failed."""
    checkpoint_format: int = CHECKPOINT_FORMAT
    """That of the checkpoint being resumed. A method must ask for the runs that it asked for in that format."""

    derivative_calls: Counter[str] = field(default_factory=Counter)
    """The calls of the user's tangent and adjoint, under their names in the diagnostics."""

    reserved: int = 0
    """Runs of the budget that `afford` holds back for the posterior members."""

    def afford(self, wanted: int, least: int) -> int:
        """How many of the wanted runs fit in the budget, less the reserve. With fewer than `least`, the method ends."""
        spare = self.remaining - self.reserved
        if spare + 1e-9 < least:
            kept = f", of which {self.reserved} are kept for the members" if self.reserved > 1 else ""
            raise Halt(
                Status.MAX_EVALUATIONS,
                f"Stopped after {self.evaluations:.0f} model runs, since the next step needs {least} more and "
                f"max_evaluations is {self.budget}{kept}. Raise it to go on.",
            )
        return int(min(wanted, spare + 1e-9))

    def branch(self, name: str) -> None:
        """Give later runs keys of their own, where the same keys may stand for other states in a checkpoint."""
        self.scope = (*self.scope, name)

    @property
    def remaining(self) -> float:
        """The runs that are left in the budget."""
        return math.inf if self.budget is None else self.budget - self.evaluations

    def rng(self, *key: int | str) -> np.random.Generator:
        """The random stream for `key` within the current scope."""
        return stream(self.seed, *self.scope, *key)

    def lazy_rng(self, *key: int | str) -> Any:
        """`rng`, made only if it is used. Seeding costs as much as a small cycle's linear algebra."""
        return _Lazy(functools.partial(stream, self.seed, *self.scope, *key))

    def report(self, record: Record, state: Callable[[], Array]) -> bool:
        """Add an iteration to the history. True if the callback asks to stop."""
        record["evaluations"] = self.evaluations
        self.history.append(record)
        if self.callback is None:
            return False
        try:
            return bool(self.callback({**record, "iteration": len(self.history) - 1, "state": state()}))
        except StopIteration:
            return True


class _Lazy:
    def __init__(self, make: Callable[[], np.random.Generator]) -> None:
        self._make = make
        self._made: np.random.Generator | None = None

    def __getattr__(self, name: str) -> Any:
        self._made = self._made or self._make()
        return getattr(self._made, name)
