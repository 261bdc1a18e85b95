"""Experiment files: TOML, format 1. Each class is a table, and each field a key."""

import datetime
import json
import re
import tomllib
import typing
from pathlib import Path
from typing import Annotated, Any, Literal

import pydantic
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo
from pydantic_core import ErrorDetails

from ..core.errors import InputError, nearest
from ..io.text import is_unicode, read_text

FORMAT = 1


def _beside_the_file(path: Path, info: ValidationInfo) -> Path:
    return (info.context or {})["folder"] / Path(str(path).replace("\\", "/")).expanduser()


File = Annotated[Path, AfterValidator(_beside_the_file)]
Count = Annotated[int, Field(ge=1)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Column = Annotated[str, BeforeValidator(lambda column: str(column) if type(column) is int else column)]
"""A header, or a number."""
Values = float | list[float] | dict[str, float]


def _as_start(value: object) -> object:
    """A date as text in UTC, however TOML or the user wrote it. Anything else is left to be checked as a number."""
    if isinstance(value, str):
        try:
            value = datetime.datetime.fromisoformat(value.strip())
        except ValueError:
            raise ValueError("write a number, or a date such as 2024-01-31T12:00:00") from None
    if isinstance(value, datetime.datetime) and value.tzinfo is not None:
        value = value.astimezone(datetime.UTC).replace(tzinfo=None)
    return value.isoformat() if isinstance(value, datetime.date) else value


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class CallTable(Table):
    """Something to call: a Python object by its `name`, or a program."""

    name: str | None = None
    options: dict[str, Any] = {}
    command: list[str] | None = None
    template: File | None = None
    input: str = "state.nc"
    output: str = "output.nc"
    variable: str | None = None
    folder: File | None = None
    timeout: Positive | None = None
    keep: Literal["failed", "all"] = "failed"
    env: dict[str, str] = {}


class ModelTable(CallTable):
    batched: bool = False
    linear: bool = False
    restart: File | None = None


class GeneratorTable(CallTable):
    size: Count | None = None


class BackgroundTable(Table):
    file: File | None = None
    variable: str | list[str] | None = None
    member_dim: str | None = None
    select: dict[str, object] = {}
    coords: dict[str, str] = {}
    periods: dict[str, Positive] = {}
    mean: Values | None = None
    std: Values | None = None
    length: Positive | None = None
    smoothness: Annotated[float, Field(gt=0)] = 1.5
    transform: str | list[float] | dict[str, str | list[float]] | None = None
    sampler: bool = False
    max_draws: Count | None = None
    localization: Literal["auto", "none"] | Positive | dict[str, Literal["auto", "none"] | float] | None = None
    inflation: Positive = 1.0


class ObservationsTable(Table):
    file: File | None = None
    variable: str | list[str] | None = None
    values: list[float] | list[list[float]] | None = None
    std: Positive | list[float] | list[list[float]] | dict[str, Positive] | None = None
    units: str | None = None
    columns: dict[str, Column] = {}
    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    good_flags: list[int | str] | None = None
    time_window: Positive | None = None
    max_depth: Positive | None = None
    thin: Count = 1
    gross_error: Positive | None = None
    robust: bool = False


class TwinTable(Table):
    std: Positive
    stride: Count = 1
    variable: str | list[str] | None = None
    points: Count | None = None
    options: dict[str, Any] = {}


class WindowTable(Table):
    times: list[float] | None = None
    every: Positive | None = None
    count: Count | None = None
    start: float = 0.0
    adjoint: bool = False


class CycleTable(Table):
    """Only the keys that a file sets are passed on, so the defaults are those of `cycle`."""

    window: Annotated[int, Field(ge=0)] = 1
    shift: Count = 1
    inflation: Literal["auto", "none"] | Positive = "auto"
    static: Annotated[float, Field(ge=0, le=1)] = 0.0
    model_error: Positive | None = None
    parameters: dict[str, tuple[float, Positive]] = {}
    interval: Positive | str | None = None
    gross_error: Literal["none"] | Positive | None = None
    time_unit: str = "1D"
    start: Annotated[float | str, BeforeValidator(_as_start)] | None = None


class MethodTable(Table):
    """Other keys are the method's own options, which the method checks."""

    model_config = ConfigDict(extra="allow", frozen=True)
    name: str = "slm"
    members: Count | None = None
    max_evaluations: Count | None = None
    noisy: bool = False


class CompareTable(Table):
    methods: list[str] | dict[str, dict[str, Any]] | None = None
    seeds: Count | list[int] = 10
    max_evaluations: Count | None = None


class ExecutionTable(Table):
    workers: Count | str | None = None
    checkpoint: File | None = None


class OutputTable(Table):
    result: File | None = None
    report: File | None = None
    comparison: File | None = None


class Experiment(Table):
    format: int = FORMAT
    seed: Annotated[int, Field(ge=0)] = 0
    model: ModelTable | None = None
    background: BackgroundTable
    generator: GeneratorTable | None = None
    observations: ObservationsTable | None = None
    twin: TwinTable | None = None
    window: WindowTable | None = None
    cycle: CycleTable | None = None
    method: MethodTable = MethodTable()
    compare: CompareTable = CompareTable()
    execution: ExecutionTable = ExecutionTable()
    output: OutputTable = OutputTable()


def load(path: Path) -> Experiment:
    """Read and check an experiment file."""
    text = re.sub(r"(?m)^[^\"'\n]+", lambda bare: bare[0].replace("\u00a0", " "), read_text(path))
    try:
        document = tomllib.loads(text)
        if not (json.dumps(document, ensure_ascii=False, default=str).isascii() or is_unicode(path)):
            raise InputError(
                f"{path} has accented values in a code page that cannot be told for sure. Save it as UTF-8."
            )
    except tomllib.TOMLDecodeError as error:
        hint = ""
        if any(quote in text for quote in "\u201c\u201d\u2018\u2019"):
            hint = " Use straight quotes."
        elif "\\" in text:
            hint = " Write paths with forward slashes, or in single quotes."
        raise InputError(f"{path} is not valid TOML: {error}.{hint}") from None
    if isinstance(document.get("format"), int) and document["format"] != FORMAT:
        raise InputError(
            f"{path} has format {document['format']}, and this enslm reads format {FORMAT}. Upgrade enslm."
        )
    try:
        return Experiment.model_validate(document, context={"folder": path.parent})
    except pydantic.ValidationError as error:
        first = min(error.errors(), key=lambda item: item["type"] != "extra_forbidden")
        raise InputError(f"{path}: {_explain(first)}") from None


def _explain(error: ErrorDetails) -> str:
    table: Any = Experiment
    names = [str(part) for part in error["loc"][:2]]
    if len(names) == 2:
        annotation = Experiment.model_fields[names[0]].annotation
        table = (typing.get_args(annotation) or (annotation,))[0]
    where = f"{names[-1]!r}" + (f" in [{names[0]}]" if len(names) == 2 else "")
    if error["type"] == "extra_forbidden":
        return f"unknown key {where}. {nearest(names[-1], table.model_fields)}"
    if error["type"] == "missing":
        return f"{where} is missing."
    return f"{where} cannot be {error['input']!r}. {error['msg']}."
