"""A program as a model in time: it advances a restart file from `{{start}}` to `{{stop}}`."""

import functools
import itertools
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..core.errors import InputError
from ..core.runs import Array, stream
from ..forward.clock import TIME
from ..forward.external import Course, TicketedStep
from ..forward.operator import OutputError, Ticket
from ..grids.coordinates import find
from ..grids.layout import Layout, State, is_labelled
from ..results.netcdf import to_dataset
from .inputs import PLACEHOLDER, fill, seed_from, write_state
from .placeholders import NAMES, Calendar
from .restarts import Restart, read_state

if TYPE_CHECKING:
    from .program import Program

LARGEST_FORM = 2**20
"""In bytes. A larger file in the template is data, and is not searched for placeholders."""
MEMBER_RUNS = ("members", "forecast", "analysed", "width", "screen")
"""The purposes of the batches whose rows are the members. All other runs are compared with each other, as a probe is
with its base or a trial with the iterate, and so share one seed."""


class ProgramStep(TicketedStep):
    """The step function of a `Program`."""

    def __init__(self, program: "Program", course: Course, forms: dict[Path, str]) -> None:
        self.program, self.course, self.calendar = program, course, Calendar(course)
        self.linear, self.identity = program.linear, program._identity
        self.forms = forms
        """The texts in the template that have placeholders of a step, by their paths in it."""
        self._settled: tuple[Layout, Restart | None] | None = None
        if course.states is not None:
            self._settle(course.states)

    def _settle(self, states: Layout) -> tuple[Layout, Restart | None]:
        """Check all that can be checked without a run, and find the restart file."""
        program, files = self.program, self.program.files
        if files.variable is not None and len(states.fields) > 1 and files.text is None:
            raise InputError("The program's output is read by the names of the state's fields. Leave `variable` out.")
        self._check_placeholders(states)
        source = program.restart or files.restart_in_template
        first_date = self.calendar.date(self.course.times[0])
        self._settled = states, None if source is None else Restart(source, states, files.variable, first_date)
        return self._settled

    def _check_placeholders(self, states: Layout) -> None:
        program, course = self.program, self.course
        found = _placeholders_in(program, self.forms)
        used = {match[1] for match in found}
        if unused := [name for name in course.parameters if name not in used]:
            raise InputError(f"The program is never given the parameter {unused[0]!r}. Write {{{{{unused[0]}}}}}.")
        steps = [step for step in itertools.pairwise(course.times) if step[1] > step[0]] or [(0.0, 0.0)]
        first = self.calendar.placeholders(*steps[0])
        if lacking := sorted(used & set(NAMES) - {"seed", *first}):
            raise InputError(f"The placeholder {{{{{lacking[0]}}}}} needs dates, but the times are plain numbers.")
        parameters = {name: layout.unpack(np.zeros(layout.size)) for name, layout in course.parameters.items()}
        program.files.check(states, [match[0] for match in found], first | parameters)
        timed = " ".join({match[0] for match in found if match[1] in first})
        for step in steps[1:] if timed else ():  # a format for whole numbers must fit every one
            fill(timed, self.calendar.placeholders(*step))

    def __call__(
        self, state: State, start: float, stop: float, /, ticket: Ticket | None = None, **parameters: State
    ) -> State:
        """Run the program once."""
        states, restart = self._settled or self._settle(Layout(state, "The state"))
        times = f"{self.calendar.label(start)}-{self.calendar.label(stop)}"
        placeholders = self.calendar.placeholders(start, stop) | _seed(ticket, start) | parameters
        name = times
        if ticket is not None:
            *_, iteration, purpose = ticket.key
            name += f"-iteration{iteration:0>3}-{purpose}-member{ticket.members[0]:03}-try{ticket.attempt + 1}"
        very_first = start == self.course.times[0] and (ticket is None or ticket.members[0] == 0)

        def collect(folder: Path) -> Array:
            output = folder / self.program.files.output
            try:
                flat = read_state(output, states, self.program.files.variable)
            except InputError as error:
                raise OutputError(str(error)) if output.is_file() else error from None
            if not np.isfinite(flat).all():
                raise InputError("it holds NaN or infinite values in cells that the background does not mask")
            if restart is not None and very_first:
                restart.warn_of_lost_changes(output)
            return flat

        prepare = functools.partial(self._prepare, state=state, start=start, placeholders=placeholders)
        return states.unpack(self.program._run_in_folder(name, prepare, collect, fill_env=True))

    def _prepare(
        self, folder: Path, state: State, start: float, placeholders: Mapping[str, object]
    ) -> dict[str, object]:
        """Fill a run's folder. Returns the values of the placeholders."""
        assert self._settled is not None
        (states, restart), date = self._settled, self.calendar.date(start)

        def write(state: State, target: Path) -> None:
            if restart is not None:
                restart.write(target, states.pack(state, "The state"), date)
            elif date is None:
                write_state(state, target)
            else:
                name = find(state, "time") if is_labelled(state) else None
                dataset = to_dataset(state)
                stamp = date if name is None else (dataset[name].dims, np.full(dataset[name].shape, date))
                write_state(dataset.assign_coords({name or TIME: stamp}), target)

        values = self.program.files.prepare(folder, state, placeholders, write)
        for name, text in self.forms.items():
            mode = (folder / name).stat().st_mode
            (folder / name).chmod(mode | 0o200)
            (folder / name).write_bytes(fill(text, values).encode("utf-8", "surrogateescape"))
        return values


class RandomProgramStep(ProgramStep):
    """That of a program that reads `{{seed}}`. Asking for `rng` marks it as random, though its seed is the ticket's."""

    def __call__(
        self,
        state: State,
        start: float,
        stop: float,
        /,
        ticket: Ticket | None = None,
        rng: np.random.Generator | None = None,
        **parameters: State,
    ) -> State:
        return super().__call__(state, start, stop, ticket, **parameters)


def step_of(program: "Program", course: Course) -> ProgramStep:
    """The step function of a program on a course."""
    files = program.files
    forms = _forms(files.template, {*NAMES, *course.parameters}, but=(files.input, files.output))
    random = any(match[1] == "seed" for match in _placeholders_in(program, forms))
    return (RandomProgramStep if random else ProgramStep)(program, course, forms)


def _placeholders_in(program: "Program", forms: Mapping[Path, str]) -> list[re.Match[str]]:
    texts = [*program.command[1:], *program.env.values(), *forms.values(), program.files.text or ""]
    return [match for text in texts for match in PLACEHOLDER.finditer(text)]


def _seed(ticket: Ticket | None, start: float) -> dict[str, object]:
    """A member has one seed for a step, however often the iterations and the windows make it. A retry has another."""
    when = repr(float(start))
    if ticket is None:
        return seed_from(stream(0, "truth", when))
    if ticket.key[-1] in MEMBER_RUNS:
        return seed_from(stream(ticket.seed, "step", when, int(ticket.members[0]), ticket.attempt))
    return seed_from(stream(ticket.seed, "shared step", when, ticket.attempt))


def _forms(template: Path | None, names: set[str], but: tuple[str, ...]) -> dict[Path, str]:
    """The text files under `template` that have a placeholder with one of these names."""
    forms = {}
    for path in sorted(template.rglob("*")) if template is not None else ():
        assert template is not None
        own = path.relative_to(template)
        if path.is_file() and path.stat().st_size <= LARGEST_FORM and own not in map(Path, but):
            text = path.read_bytes().decode("utf-8", "surrogateescape")
            if "\0" not in text and any(match[1] in names for match in PLACEHOLDER.finditer(text)):
                forms[own] = text
    return forms
