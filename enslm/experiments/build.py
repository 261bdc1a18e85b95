"""Turn a checked experiment file into a model, a background and observations."""

import functools
import importlib.util
import inspect
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..api.twin import in_time, simulate
from ..background.covariances import Matern
from ..background.gaussian import Gaussian
from ..background.prior import Background
from ..background.sampler import Sampler
from ..core.errors import EnslmWarning, InputError, ModelError, nearest
from ..core.runs import Array, stream
from ..forward.operator import Forward, takes_rng
from ..forward.stepping import Stepper
from ..forward.window import Window
from ..grids.layout import Layout, State
from ..io.backgrounds import BackgroundFiles, expand
from ..io.formats import NETCDF, format_of
from ..io.observations import counts, read_observations
from ..io.options import Spelling, given_as
from ..io.records import Reading
from ..observations.values import Observations
from ..problem.problem import Problem
from ..programs.outputs import read_observed_outputs
from ..programs.program import Program
from .plugins import find_model
from .schema import CallTable, Experiment, ModelTable, ObservationsTable, TwinTable


def _from_file(folder: Path, name: str) -> Any:
    """The object `file.py:name`. Its module is left out of sys.modules, so that it travels to workers whole."""
    file, _, attribute = name.rpartition(":")
    path = folder / file.replace("\\", "/")
    spec = importlib.util.spec_from_file_location(f"_enslm_{path.stem}", path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise InputError(f"The model file {path} does not exist, or is not a Python file.")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    if str(path.parent.resolve()) not in sys.path:
        sys.path.append(str(path.parent.resolve()))
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        raise InputError(f"The model file {path} fails to load: {type(error).__name__}: {error}") from error
    finally:
        del sys.modules[spec.name]
    if not hasattr(module, attribute):
        names = [key for key, value in vars(module).items() if callable(value)]
        raise InputError(f"{path} defines no {attribute!r}. {nearest(attribute, names)}")
    return getattr(module, attribute)


def build_model(table: CallTable, folder: Path) -> Any:
    """A plug-in or a class is called with the options. A function is given them on every run."""
    if table.command and table.name is None:
        first, *rest = table.command
        copied = table.template is not None and (table.template / first).is_file()
        first = str(folder / first) if "/" in first and not copied else first
        keywords = table.model_dump(exclude={"name", "options", "batched", "size", "command", "folder"})
        return Program([first, *rest], folder=table.folder or folder / "runs", **keywords)
    if table.name is None or table.command:
        which = "[model]" if isinstance(table, ModelTable) else "[generator]"
        raise InputError(
            f"{which} needs either a `command`, or a `name`: a built-in model, an entry point or 'file.py:function'."
        )
    if isinstance(table, ModelTable) and table.restart is not None:
        raise InputError("`restart` in [model] is for a `command`. Remove it.")
    own = ":" in table.name
    found = _from_file(folder, table.name) if own else find_model(table.name)
    if table.options:
        parameters = inspect.signature(found).parameters
        for key in table.options:
            if key not in parameters and not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
                raise InputError(f"The model {table.name!r} has no option {key!r}. {nearest(key, parameters)}")
    if own and not inspect.isclass(found):
        return functools.partial(found, **table.options) if table.options else found
    try:
        return found(**table.options)
    except TypeError as error:
        raise InputError(f"The options of the model {table.name!r} do not fit it: {error}") from error


def _warn_of_point_keys(table: ObservationsTable) -> None:
    """Some keys act while a background is interpolated to observations, which a [model] does for itself."""
    keys = ("units", "time_window", "max_depth", "thin", "gross_error")
    if unused := [key for key in keys if key in table.model_dump(exclude_defaults=True)]:
        message = f"With a [model], these keys of [observations] are not used: {', '.join(unused)}. Remove them."
        warnings.warn(message, EnslmWarning, stacklevel=2)


def _observed_part(exact: State, twin: TwinTable, count: int, rng: np.random.Generator) -> State:
    """The twin's `variable`s, at `points` cells that are drawn anew for each of `count` times. The rest is NaN."""
    if twin.variable is not None:
        names = [twin.variable] if isinstance(twin.variable, str) else twin.variable
        Layout(exact, "The model's output").check_names(names, "`variable` in [twin]")
        exact = exact[names] if isinstance(exact, xr.Dataset) else exact
    if twin.points is None:
        return exact
    if twin.stride != 1:
        raise InputError("[twin] takes `points` or `stride`, and not both.")
    layout = Layout(exact, "The model's output")
    values = layout.pack(exact, "The model's output").copy()
    for field in layout.fields:
        by_time = values[field.span].reshape(count, -1)
        if twin.points > by_time.shape[1]:
            raise InputError(f"`points` in [twin] is {twin.points}, but a time has only {by_time.shape[1]} values.")
        by_time[rng.random(by_time.shape).argsort(axis=1) >= twin.points] = np.nan
    return layout.unpack(values)


class Setup:
    """An experiment's parts. A twin experiment makes a new truth and new observations for each seed."""

    def __init__(self, experiment: Experiment, folder: Path, load_model: bool = True) -> None:
        self.experiment, self.folder = experiment, folder
        if (experiment.observations is None) == (experiment.twin is None):
            raise InputError("An experiment needs exactly one of the tables [observations] and [twin].")
        table = experiment.model
        if table is None and (
            experiment.observations is None or experiment.observations.file is None or experiment.cycle
        ):
            raise InputError("An experiment needs a [model], unless it analyses a file of observations at points.")
        self.run_folder = (table and table.folder) or folder / "runs"
        wanted = table is not None and (load_model or experiment.twin is not None or table.name is not None)
        self.model: Any = build_model(table, folder) if table is not None and wanted else None
        self.steps_a_program = isinstance(self.model, Program) and bool(experiment.cycle or experiment.window)
        if self.steps_a_program:
            self._restart_from_the_background()
        self.true_model: Any = self.model
        if table is not None and experiment.twin is not None and experiment.twin.options:
            options = table.options | experiment.twin.options
            self.true_model = build_model(table.model_copy(update={"options": options}), folder)

    def _restart_from_the_background(self) -> None:
        """A program that is given no other restart file reads copies of the background's own."""
        program, source = self.model, self.experiment.background.file
        settled = program.restart or program.files.restart_in_template or program.files.text is not None
        if not settled and source is not None and format_of(first := expand(source)[0]) is NETCDF:
            program.restart = first.resolve()

    @property
    def inputs(self) -> list[Path]:
        """The files that are read."""
        tables = (self.experiment.background, self.experiment.observations)
        files = [table.file for table in tables if table is not None]
        files.append(self.experiment.model.restart if self.experiment.model else None)
        return expand([file for file in files if file is not None])

    def times(self) -> Array:
        """The observation times of [window]."""
        table = self.experiment.window
        if table is not None and table.times is not None:
            return np.array(table.times)
        if table is None or table.every is None or table.count is None:
            raise InputError("[window] needs the observation times: `times`, or `every` and `count`.")
        return table.start + table.every * np.arange(1, table.count + 1)

    def forward(self, model: Any) -> Forward:
        """The operator from a state to predicted observations."""
        table, window = self.experiment.model, self.experiment.window
        assert table is not None
        if window is not None:
            return Window(model, self.times(), start=window.start, adjoint=window.adjoint)
        if not callable(model):
            raise InputError(f"The model {table.name!r} steps in time, so it needs a [window] with observation times.")
        return model if isinstance(model, Forward) else Forward(model, table.batched, table.linear)

    def _mean(self) -> State:
        table, template = self.experiment.background, None if self.model is None else Stepper(self.model).template
        if isinstance(table.mean, dict):
            return xr.Dataset(table.mean)
        if template is not None:
            layout = Layout(template, "The model's state")
            return layout.unpack(layout.spread(0.0 if table.mean is None else table.mean, "The background mean"))
        if table.mean is None:
            raise InputError("[background] needs a `file` or a `mean`.")
        return np.atleast_1d(np.array(table.mean))

    def gaussian(self, mean: State) -> Gaussian:
        """The background's covariance about a mean."""
        table = self.experiment.background
        if table.std is None:
            raise InputError("[background] needs a `std`, or a `file` of members.")
        if table.length is None:
            return Gaussian(mean, std=table.std, transform=table.transform)
        return Gaussian(mean, Matern(table.std, table.length, table.smoothness), transform=table.transform)

    def _from_file(self, std: float | None = None) -> Background:
        table = self.experiment.background
        if table.file is None or table.variable is None:
            raise InputError("[background] needs the `variable` to read from its file.")
        with given_as(Spelling.KEYS):
            files = BackgroundFiles.read(
                table.file, table.variable, table.member_dim, table.select, table.coords, table.periods
            )
            return (files.at_one_time() if self.steps_a_program else files).background(
                std or table.std,
                table.length,
                table.smoothness,
                table.localization or "auto",
                table.inflation,
                table.transform,
                bare=True,
            )

    def _generated(self, rng: np.random.Generator) -> tuple[Background, State | None]:
        """The background of a [generator], which also draws a twin's truth."""
        table, generator = self.experiment.background, self.experiment.generator
        assert generator is not None
        unused = {"std", "length", "smoothness", "inflation"} | (set() if self.experiment.cycle else {"localization"})
        if given := sorted(unused & table.model_fields_set):
            raise InputError(f"With a [generator], its draws give the covariance. Remove {given[0]} from [background].")
        mean = self._mean() if table.file is None else self._from_file(std=1.0).mean
        draw = build_model(generator, self.folder)
        sampler = Sampler(mean, draw, table.max_draws, size=generator.size, transform=table.transform)
        if self.experiment.twin is None:
            return sampler, None
        layout, size = sampler._layout, generator.size or 1
        return sampler, layout.unpack(layout.pack(sampler.draw(rng, size), "The generator's draw", size)[0])

    def background(self, seed: int) -> tuple[Background, State | None]:
        """The background and, in a twin experiment, the truth."""
        table, twin, rng = self.experiment.background, self.experiment.twin, stream(seed, "twin")
        if self.experiment.generator is not None:
            return self._generated(rng)
        if not (table.model_fields_set - {"localization", "max_draws"}) and hasattr(self.model, "draw_members"):
            truth = None if twin is None else self.true_model.initial_state(rng)
            return Sampler(self._mean(), self.model.draw_members, table.max_draws), truth
        if table.max_draws is not None and not table.sampler:
            raise InputError("max_draws in [background] needs a [generator], or `sampler = true`.")
        truth = None
        if table.file is not None:
            gaussian = self._from_file()
        elif twin is not None and table.mean is None and (draw_state := Stepper(self.true_model).initial_state):
            truth = draw_state(rng)
            gaussian = self.gaussian(self.gaussian(truth).draw(rng))
        else:
            gaussian = self.gaussian(self._mean())
        if not isinstance(gaussian, Gaussian):
            if twin is not None or table.sampler:
                raise InputError("A [twin] or a sampler draws from the background, which needs a `std` and no members.")
            return gaussian, None
        truth = gaussian.draw(rng) if twin is not None and truth is None else truth
        return gaussian.sampler(max_draws=table.max_draws) if table.sampler else gaussian, truth

    def observations(self, seed: int, truth: State | None) -> Observations:
        """Read from the file, or simulated from the truth."""
        table, twin = self.experiment.observations, self.experiment.twin
        if twin is not None:
            forward, rng = self.forward(self.true_model), stream(seed, "twin noise")
            try:
                exact = forward._single(truth, **({"rng": rng} if takes_rng(forward.fn) else {}))
            except Exception as error:
                raise ModelError(f"The model failed on the twin's truth. {type(error).__name__}: {error}") from error
            count = 1 if self.experiment.window is None else self.times().size
            if self.experiment.window is not None and self.experiment.cycle is not None:
                exact = in_time(exact, self.times())
            return simulate(
                _observed_part(exact, twin, count, stream(seed, "twin points")), twin.std, twin.stride, rng, count
            )
        assert table is not None
        _warn_of_point_keys(table)
        if table.file is None:
            if table.values is None or table.std is None:
                raise InputError("[observations] needs a `file`, or `values` and `std`.")
            return Observations(np.array(table.values), std=table.std, robust=table.robust)
        reading = Reading(**table.model_dump(include=set(Reading.__annotations__)))
        with given_as(Spelling.KEYS):
            return read_observed_outputs(table.file, table.variable, table.std, reading, table.robust)

    def problem(self, seed: int) -> tuple[Problem, State | None]:
        """The inverse problem, and its truth where that is known."""
        background, truth = self.background(seed)
        table = self.experiment.observations
        if self.experiment.model is None and table is not None and table.file is not None:
            keywords = table.model_dump(exclude={"file", "values"})
            with given_as(Spelling.KEYS):
                operator, observations, rows = read_observations(table.file, background, **keywords)
            print(f"Observations: {counts(rows)}", file=sys.stderr)
            return Problem(operator, background, observations), None
        return Problem(self.forward(self.model), background, self.observations(seed, truth)), truth
