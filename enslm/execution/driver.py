"""The one driver: it answers a method's batches with model runs, within the budget."""

import contextlib
import functools
import numbers
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np

from ..core.errors import InputError, ModelError, check_integer
from ..core.runs import Array, Batch, Context, Key, Runs
from ..core.status import Halt, Status
from ..forward.operator import FlatFunction, Ticket
from .archives import from_archive
from .attempts import Executor, Failure, Outcome, Serial, failed
from .checkpoint import Checkpoint
from .files import PathLike
from .progress import Progress
from .screening import Screen

if TYPE_CHECKING:
    import distributed

T = TypeVar("T")
Workers: TypeAlias = "int | str | distributed.Client | None"
"""A number of local processes, a scheduler's address, a client, or None for this process."""

CONNECT_SECONDS = 20
"""How long a scheduler has to answer."""


class Driver:
    """Counts every run, retries failed ones where the batch asks, and blanks those that stay failed.

    A run with a wild output, such as -1e30, is a failed run. A method that asks for no runs needs no executor.
    """

    def __init__(
        self,
        executor: Executor | None,
        context: Context,
        progress: Progress | None = None,
        checkpoint: Checkpoint | None = None,
        forgiving: bool = True,
        executor_of: Callable[[FlatFunction], Executor] = Serial,
    ) -> None:
        self.executor, self.context, self.progress = executor, context, progress
        self.checkpoint, self.forgiving, self.executor_of = checkpoint, forgiving, executor_of
        self.generators: dict[str | int, Executor] = {}
        """What runs each prior's generator."""
        self.troubled: list[Key] = []
        """The batches since the last one in which nothing failed."""
        self.screen = Screen()
        self.wild: list[Ticket] = []
        """The runs that the screen has failed."""
        if checkpoint is not None:
            context.checkpoint_format = checkpoint.format

    def run(self, method: Runs[T]) -> T:
        """Drive a method to its end."""
        outputs: Any = None
        halt = None
        self.screen = Screen()  # a resumed `cycle` skips its finished windows, so their runs must not be witnesses
        try:
            while True:
                batch = method.send(outputs) if halt is None else method.throw(halt)
                try:
                    outputs, halt = self._evaluate(batch) if batch.generator is None else self._draw(batch), None
                except Halt as error:
                    halt = error
        except StopIteration as end:
            return end.value
        finally:
            if self.context.gave_up and self.checkpoint is not None and self.forgiving:
                self.checkpoint.forgive(self.troubled, self.wild)

    def _evaluate(self, batch: Batch) -> Array:
        context, count = self.context, len(batch.states)
        outputs = None if batch.width is None else np.empty((count, batch.width))
        members, key = np.arange(count), (*context.scope, *batch.key)
        failures: dict[int, Failure] = {}
        if batch.whole:
            context.whole_outputs = [None] * count
        for attempt in range(batch.retries + 1):
            needed = members.size * batch.price + batch.reserve
            if needed > context.remaining + 1e-9:
                if batch.first and failures:
                    break
                raise Halt(
                    Status.MAX_EVALUATIONS,
                    f"Stopped after {context.evaluations:.0f} model runs, since the next step needs {needed:.0f} "
                    f"more and max_evaluations is {context.budget}. Raise it to go on.",
                )
            failures = {}
            ticket = Ticket(context.seed, key, members, attempt, batch.job, batch.whole)
            for outcome in self._outcomes(batch, ticket):
                if outcome.outputs is not None and len(outcome.failures) < outcome.members.size:
                    width = outcome.outputs.shape[1]
                    outputs = np.empty((count, width)) if outputs is None else outputs
                    if width == outputs.shape[1]:
                        outputs[slice(None) if outcome.members.size == count else outcome.members] = outcome.outputs
                    else:
                        message = f"The model returned {width} values, and {outputs.shape[1]} before."
                        outcome = failed(outcome.members, Failure(message, malformed=True))
                failures |= outcome.failures
                for member, archive in zip(outcome.members.tolist(), outcome.archives):
                    context.whole_outputs[member] = None if member in failures else from_archive(archive)
                context.evaluations += outcome.members.size * batch.price
                if self.progress is not None:
                    cost = f"cost {context.history[-1]['cost']:.6g}" if context.history else ""
                    self.progress.update(context.evaluations, cost)
            if outputs is not None:
                failures |= self._wild(batch, ticket, outputs, failures)
            if not failures:
                assert outputs is not None
                self.troubled = self.troubled if attempt or batch.key[-1] == "final" else []
                return outputs
            self.troubled.append(key)
            members = np.array(sorted(failures))
            context.failures += members.size
            context.last_failure = failures[members[-1]].message
            if batch.first and failures[members[0]].malformed and context.evaluations <= count * batch.price:
                context.gave_up = True
                raise InputError(failures[members[0]].message)
        if batch.first or outputs is None:
            context.gave_up = True
            raise _first_failure(failures[members[0]])
        outputs[members] = np.nan
        return outputs

    def _draw(self, batch: Batch) -> Array:
        """The outputs of a generator's calls. They are neither counted as runs, nor screened, nor tried again."""
        assert batch.width is not None
        if batch.key[0] not in self.generators:
            self.generators[batch.key[0]] = self.executor_of(batch.generator)
        executor, outputs = self.generators[batch.key[0]], np.full((len(batch.states), batch.width), np.nan)
        ticket = Ticket(self.context.seed, batch.key, np.arange(len(outputs)), 0, None)
        failures: dict[int, Failure] = {}
        for outcome in self._recorded(executor, batch.states, ticket):
            failures |= outcome.failures
            if not outcome.failures:
                outputs[outcome.members] = outcome.outputs
        if failures:
            self.troubled.append(batch.key)
            last = failures[max(failures)]
            self.context.last_draw_failure = last.message
            if last.malformed and len(failures) == len(outputs) and not self.context.evaluations:
                self.context.gave_up = True
                raise InputError(last.message)
        return outputs

    def _wild(self, batch: Batch, ticket: Ticket, outputs: Array, failures: dict[int, Failure]) -> dict[int, Failure]:
        """The failures of the runs whose outputs are finite but wild."""
        if self.context.checkpoint_format == 1:  # its later runs follow from believing every finite output
            return {}
        reasons = self.screen.wild(batch, outputs, failures)
        if not reasons:
            return {}
        self.wild.append(ticket._replace(members=np.array(list(reasons))))
        for member in reasons if batch.whole else ():
            self.context.whole_outputs[member] = None
        return {member: Failure(reason) for member, reason in reasons.items()}

    def _outcomes(self, batch: Batch, ticket: Ticket) -> Iterator[Outcome]:
        if batch.inline is not None:
            return Serial(_Inline(batch.inline)).run(batch.states, ticket)
        assert self.executor is not None
        return self._recorded(self.executor, batch.states, ticket)

    def _recorded(self, executor: Executor, states: Array, ticket: Ticket) -> Iterator[Outcome]:
        """The stored outcomes, and then the others, each stored as soon as it is in."""
        if (checkpoint := self.checkpoint) is None:
            yield from executor.run(states, ticket)
            return
        stored = checkpoint.recall(states, ticket)
        yield from stored
        missing = np.setdiff1d(ticket.members, [outcome.members[0] for outcome in stored])
        if missing.size:
            for outcome in executor.run(states, ticket._replace(members=missing)):
                checkpoint.record(states, ticket, outcome)
                yield outcome


class _Inline(FlatFunction):
    def __init__(self, call: Callable[[Array, Ticket], Array]) -> None:
        self.call = call

    def __call__(self, states: Array, ticket: Ticket) -> Array:
        return self.call(states, ticket)


def _first_failure(failure: Failure) -> ModelError:
    error = ModelError(f"The model failed at the starting point. {failure.message}")
    error.__cause__ = failure.cause
    if failure.cause is None and failure.trace:
        error.add_note(failure.trace)
    return error


@contextlib.contextmanager
def connect(workers: Workers) -> Iterator["distributed.Client | None"]:
    """The dask client behind a `workers` argument, or None for this process."""
    if workers is None:
        yield None
        return
    import distributed

    from .cluster import local_client

    if isinstance(workers, distributed.Client):
        yield workers
    elif isinstance(workers, str) and ":" in workers:
        try:
            client = distributed.Client(workers, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"No dask scheduler answers at {workers}. Start it, or mend the address.") from error
        with client:
            yield client
    elif isinstance(workers, numbers.Integral):
        check_integer("workers", workers, 1)
        with local_client(int(workers)) as client:
            yield client
    else:
        raise InputError(
            f"workers must be None, a number, a scheduler's address or a distributed.Client, not {workers!r}."
        )


@contextlib.contextmanager
def driving(
    function: FlatFunction,
    context: Context,
    workers: Workers,
    progress: bool | None,
    checkpoint: PathLike | None = None,
    fingerprint: Callable[[], Mapping[str, object]] = dict,
) -> Iterator[Driver]:
    """A driver, with its checkpoint, cluster and progress bar open for the whole run."""
    with contextlib.ExitStack() as stack:
        store = None
        if checkpoint is not None:
            store = stack.enter_context(contextlib.closing(Checkpoint(checkpoint, fingerprint())))
        executor: Executor = Serial(function)
        executor_of: Callable[[FlatFunction], Executor] = Serial
        if (client := stack.enter_context(connect(workers))) is not None:
            from .cluster import Cluster, where_possible

            executor, executor_of = Cluster(function, client), functools.partial(where_possible, client)
        bar = stack.enter_context(contextlib.closing(Progress(progress, "model runs", context.budget)))
        yield Driver(executor, context, bar if bar.enabled else None, store, executor_of=executor_of)
