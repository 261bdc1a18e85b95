"""Ask and tell, for people who schedule their own model runs."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..background.prior import Background
from ..core.errors import InputError
from ..core.runs import Array
from ..execution.archives import to_archive
from ..execution.attempts import Outcome
from ..execution.checkpoint import Checkpoint, stored_format
from ..execution.driver import Driver
from ..execution.files import PathLike
from ..forward.operator import Forward, Ticket
from ..grids.layout import State
from ..observations.values import Observations
from ..problem.problem import Problem
from ..results.result import Result
from .solve import Plan

TURN_SECONDS = 600
"""How long a call waits for the checkpoint. Jobs that finish together tell together, so each waits its turn."""


class _Pending(Exception):
    """Leaves the method where it needs runs that nobody has told."""

    def __init__(self, states: dict[int, Array]) -> None:
        self.states = states


class _Asking:
    """An `Executor` that makes no run, and notes each in the checkpoint."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        self.checkpoint = checkpoint

    def run(self, states: Array, ticket: Ticket) -> Iterator[Outcome]:
        raise _Pending(self.checkpoint.request(states, ticket))


class AskTell:
    """`solve`, with the model runs left to you. Everything is in the checkpoint, so the process may exit at any time.

    Args:
        background: as for `Problem`.
        observations: as for `Problem`.
        checkpoint: the file that holds the work. Pass the same arguments whenever you open it.
        linear: the model is linear or affine.

    The other arguments are those of `solve`.
    """

    def __init__(
        self,
        background: Background,
        observations: Observations,
        checkpoint: PathLike,
        method: str = "slm",
        members: int | None = None,
        seed: int = 0,
        max_evaluations: int | None = None,
        *,
        linear: bool = False,
        noisy: bool = False,
        **options: Any,
    ) -> None:
        problem = Problem(Forward(self.ask, linear=linear), background, observations)
        self._path, self._arguments = (
            checkpoint,
            (problem, method, members, seed, max_evaluations, noisy, None, options),
        )
        with self._open():
            pass

    @contextlib.contextmanager
    def _open(self) -> Iterator[tuple[Plan, Checkpoint]]:
        plan = Plan(*self._arguments, checkpoint_format=stored_format(self._path, TURN_SECONDS))
        with contextlib.closing(Checkpoint(self._path, plan.fingerprint(), wait=TURN_SECONDS)) as checkpoint:
            yield plan, checkpoint

    def ask(self) -> dict[int, State]:
        """The states that are waiting to be run, by id. They can run at once. Empty when the method has finished."""
        with self._open() as (plan, checkpoint):
            try:
                Driver(_Asking(checkpoint), plan.context, checkpoint=checkpoint, forgiving=False).run(plan.start())
            except _Pending as pending:
                return {run: plan.states.unpack(state.copy()) for run, state in pending.states.items()}
        return {}

    def tell(self, outputs: Mapping[int, State | BaseException | None]) -> None:
        """Store the predictions of some or all of the waiting runs, by id. None or an exception marks a failed run."""
        if not isinstance(outputs, Mapping):
            raise InputError("tell takes a dict from the ids that ask returned to the model's outputs.")
        with self._open() as (plan, checkpoint):
            answers: dict[int, Array | str] = {}
            archives: dict[int, bytes] = {}
            for run, output in outputs.items():
                if output is None or isinstance(output, BaseException):
                    answers[int(run)] = f"The run failed. {output or ''}"
                    continue
                values = plan.observed.pack(output, f"The output of run {run}")
                answers[int(run)] = (
                    values if np.isfinite(values).all() else "The model returned NaN or infinite values."
                )
                if checkpoint.wants_whole(int(run)):
                    archives[int(run)] = to_archive(output)
            checkpoint.answer(answers, archives)

    def result(self) -> Result:
        """The result, once `ask` returns nothing."""
        with self._open() as (plan, checkpoint):
            try:
                return plan.result(
                    Driver(_Asking(checkpoint), plan.context, checkpoint=checkpoint, forgiving=False).run(plan.start())
                )
            except _Pending as pending:
                raise InputError(
                    f"{len(pending.states)} runs are still waiting. Ask for them, and tell their outputs."
                ) from None
