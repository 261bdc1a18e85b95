"""An external program as the forward model, or as a model in time."""

import os
import shutil
import tempfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np

from ..core.errors import InputError, check_choice, check_number
from ..core.runs import Array
from ..execution.files import PathLike
from ..execution.processes import run_command
from ..forward.external import Course, ExternalModel
from ..forward.operator import FlatFunction, Forward, OutputError, Ticket
from ..grids.layout import MEMBER, Layout, State
from .inputs import NETCDF, PLACEHOLDER, fill, named_values, seed_from, write_state
from .outputs import Predictions, read_predictions
from .stepping import ProgramStep, step_of

T = TypeVar("T")


class RunFailed(RuntimeError):
    """The program gave no usable output."""


class Program(Forward, ExternalModel):
    """Runs a program in a fresh folder for each state.

    As the model of `cycle`, `smooth`, `forecast` or a `Window`, it takes the state in `input` from one time to the
    next, and `output` is the new state. Its arguments, `env` and every text file in the template may then hold
    `{{start}}`, `{{stop}}` and `{{duration}}` in model time, each member's `{{seed}}` and any estimated parameter.
    With dates there are also `{{seconds}}` and `{{hours}}`, and `{{start_date}}` and `{{stop_date}}`, which take
    formats such as `{{stop_date:%Y%m%d}}`.

    Args:
        command: the program and its arguments, as a list. No shell is involved. A program such as
            "./model" is found in the template.
        template: a folder whose contents each run starts with.
        input: the file that receives the state. A `.nc` file is written as netCDF. Any other must be
            in the template, and has its placeholders filled: `{{name}}`, `{{name[3]}}`,
            `{{name:12.5e}}`, and `{{seed}}`, which differs for each run. Arguments may hold them too.
        output: the file of predictions that the program writes: netCDF, or a table of numbers.
        variable: the variable or column of `output`, where it has several.
        folder: where the run folders are made. On a cluster, it and `template` must be shared.
        timeout: seconds after which the program and all its children are killed, and the run fails.
        keep: which run folders stay: "failed" or "all".
        env: more environment variables.
        linear: the program is linear or affine in the state.
        restart: for a model in time, a netCDF file of which `input` is to be a copy, with the state and its date
            put in. The default is the template's own `input`. With neither, `input` holds the state alone.
    """

    def __init__(
        self,
        command: Sequence[PathLike],
        *,
        template: PathLike | None = None,
        input: str = "state.nc",
        output: str = "output.nc",
        variable: str | None = None,
        folder: PathLike = "runs",
        timeout: float | None = None,
        keep: str = "failed",
        env: Mapping[str, str] | None = None,
        linear: bool = False,
        restart: PathLike | None = None,
    ) -> None:
        if isinstance(command, str | os.PathLike) or not command:
            raise InputError('command must be a list, such as ["./model", "-n", "4"]. It never passes through a shell.')
        check_choice("keep", keep, ("failed", "all"))
        if timeout is not None:
            check_number("timeout", timeout)
        self.files = RunFiles(template, input, output, variable)
        self.command, self.folder = [str(part) for part in command], Path(folder).resolve()
        self.timeout, self.keep, self.env = timeout, keep, dict(env or {})
        self.restart = None if restart is None else Path(restart).resolve()
        if restart is not None and self.files.text is not None:
            raise InputError(f"restart is a netCDF file, so input must be one too, and not {input!r}.")
        source, name = self.files.template, self.command[0]
        if source is not None and self.folder.is_relative_to(source):
            raise InputError(f"The run folders would lie inside the template {source}. Choose another folder.")
        self.copied = source is not None and not os.path.isabs(name) and (source / name).is_file()
        found = shutil.which(str(source / name) if source and self.copied else name, path=self.env.get("PATH"))
        if found is None:
            raise InputError(f"The program {name!r} is not in the template or on PATH, or is not executable.")
        self.executable = os.path.abspath(found)
        super().__init__(self.__call__, linear=linear)

    def __call__(self, state: State, **placeholders: object) -> Predictions:
        """Run once, and return the predictions. Keywords fill placeholders of their names."""
        return self._run(state, "run", {"seed": 0, **placeholders}, lambda prediction: prediction)

    def _run(
        self, state: State, name: str, placeholders: Mapping[str, object], accept: Callable[[Predictions], T]
    ) -> T:
        return self._run_in_folder(
            name,
            lambda folder: self.files.prepare(folder, state, placeholders),
            lambda folder: accept(self.files.collect(folder)),
        )

    def _run_in_folder(
        self,
        name: str,
        prepare: Callable[[Path], Mapping[str, object]],
        collect: Callable[[Path], T],
        fill_env: bool = False,
    ) -> T:
        """One run. `prepare` fills its folder and returns the placeholders, and `collect` reads the outcome."""
        self.folder.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix=f"{name}-", dir=self.folder))
        values = prepare(folder)
        env = {key: fill(text, values) for key, text in self.env.items()} if fill_env else self.env
        program = str(folder / self.command[0]) if self.copied else self.executable
        problem = run_command([program, *(fill(part, values) for part in self.command[1:])], folder, self.timeout, env)
        kind: type[Exception] = RunFailed
        if problem is None:
            try:
                result = collect(folder)
            except InputError as error:
                problem, kind = (
                    f"gave no usable output: {str(error).rstrip('.')}",
                    type(error) if isinstance(error, OutputError) else kind,
                )
            else:
                if self.keep == "failed":
                    shutil.rmtree(folder, ignore_errors=True)
                return result
        with (folder / "stderr.log").open("rb") as log:
            log.seek(max(0, log.seek(0, os.SEEK_END) - 300))
            said = " ".join(log.read().decode(errors="replace").split())
        (folder / "failure.log").write_text(f"{self.command[0]} {problem}\n")
        raise kind(f"{self.command[0]} {problem}. " + (f"It said: {said} " if said else "") + f"See {folder}")

    def _flat(self, states: Layout, predictions: Layout) -> FlatFunction:
        self._refuse_restart()
        self.files.check(states, self.command[1:])
        return _Runs(self, states, predictions)

    def _on_course(self, course: Course) -> ProgramStep:
        return step_of(self, course)

    def _refuse_restart(self) -> None:
        if self.restart is not None:
            raise InputError("restart is for a program that steps in time, as in cycle or a Window. Leave it out.")

    def _generator(self, layout: Layout, mean: State) -> tuple["_Members", str]:
        """As the `draw` of a Sampler, which need not read the mean."""
        self._refuse_restart()
        fill("\n".join([self.files.text or "", *self.command[1:]]), {"seed": 0, "size": 1, **named_values(mean)})
        return _Members(self, layout, mean), self._identity

    @property
    def _identity(self) -> str:
        return " ".join([Path(self.command[0]).name, *self.command[1:]])


class RunFiles:
    """What goes into a run's folder, and what is read from it."""

    def __init__(self, template: PathLike | None, input: str, output: str, variable: str | None) -> None:
        self.template = None if template is None else Path(template).resolve()
        self.input, self.output, self.variable, self.text = input, output, variable, None
        if self.template is not None and not self.template.is_dir():
            raise InputError(f"The template {template} is not a folder.")
        for name in (input, output):
            if os.path.isabs(name) or ".." in Path(name).parts:
                raise InputError(f"{name!r} must lie inside the run's folder, or the runs would share it.")
        if Path(input).suffix.lower() not in NETCDF:
            if self.template is None or not (self.template / input).is_file():
                raise InputError(f"The text input {input!r} must be a file in the template, with placeholders.")
            self.text = (self.template / input).read_bytes().decode("utf-8", "surrogateescape")

    @property
    def restart_in_template(self) -> Path | None:
        """The template's own netCDF input, if it has one."""
        if self.template is None or self.text is not None or not (self.template / self.input).is_file():
            return None
        return self.template / self.input

    def check(
        self, states: Layout, arguments: Sequence[str] = (), placeholders: Mapping[str, object] | None = None
    ) -> None:
        """Refuse placeholders that cannot be filled, or a text input that would never see the state."""
        values, text = named_values(states.unpack(np.zeros(states.size))), "\n".join([self.text or "", *arguments])
        fill(text, {"seed": 0, **(placeholders or {}), **values})
        if self.text is not None and not any(match[1] in values for match in PLACEHOLDER.finditer(text)):
            raise InputError(f"{self.input} has no placeholder for the state, such as {{{{{next(iter(values))}}}}}.")

    def prepare(
        self,
        folder: Path,
        state: State,
        placeholders: Mapping[str, object],
        write: Callable[[State, Path], None] = write_state,
    ) -> dict[str, object]:
        """Fill a run's folder, with `write` for a netCDF input. Returns the values of the placeholders."""
        if self.template is not None:
            shutil.copytree(self.template, folder, dirs_exist_ok=True)
            folder.chmod(folder.stat().st_mode | 0o700)
        values, target = {**placeholders, **named_values(state)}, folder / self.input
        for stale in (folder / self.output, target):  # an old output must never pass for this run's
            stale.unlink(missing_ok=True)
        target.parent.mkdir(parents=True, exist_ok=True)
        if self.text is None:
            write(state, target)
        else:
            target.write_bytes(fill(self.text, values).encode("utf-8", "surrogateescape"))
        return values

    def collect(self, folder: Path) -> Predictions:
        """The predictions in a run's folder."""
        return read_predictions(folder / self.output, self.variable)


@dataclass
class _Runs(FlatFunction):
    program: Program
    states: Layout
    predictions: Layout

    def __post_init__(self) -> None:
        self.identity = self.program._identity

    def _accept(self, prediction: Predictions) -> tuple[Array, list[State]]:
        try:
            values = self.predictions.pack(prediction, "The output")
        except InputError as error:
            raise OutputError(str(error)) from None
        if not np.isfinite(values).all():
            raise InputError("it holds NaN or infinite values")
        return values[None], [prediction]

    def __call__(self, states: Array, ticket: Ticket) -> Array:
        return self.whole(states, ticket)[0]

    def whole(self, states: Array, ticket: Ticket) -> tuple[Array, list[State]]:
        *_, iteration, purpose = ticket.key
        name = f"iteration{iteration:03}-{purpose}-member{ticket.members[0]:03}-try{ticket.attempt + 1}"
        return self.program._run(self.states.unpack(states[0].copy()), name, seed_from(ticket.rng()), self._accept)


@dataclass
class _Members:
    """A program's output as background members."""

    program: Program
    layout: Layout
    mean: State

    def __call__(self, rng: np.random.Generator, size: int) -> State:
        def accept(output: Predictions) -> Array:
            several = size > 1 or MEMBER in getattr(output, "dims", ())
            if isinstance(output, np.ndarray) and output.size == size * self.layout.cells:  # a table's numbers
                output = output.reshape(size, -1) if several else output.ravel()
            try:
                return np.atleast_2d(self.layout.pack(output, "The generator's output", size if several else None))
            except InputError as error:
                raise OutputError(f"{error} The Sampler's size says how many members each run writes.") from None

        return self.layout.unpack(self.program._run(self.mean, "draw", seed_from(rng) | {"size": size}, accept))
