"""Flags about how a file is read, and `enslm inspect`."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

from ..core.errors import InputError
from ..io.options import Spelling, given_as

Columns = Annotated[
    list[str] | None,
    typer.Option(
        "--column",
        metavar="ROLE=NAME",
        help="The column, by name or number, of lat, lon, depth, time, value, std, variable or flag.",
    ),
]
Encoding = Annotated[str | None, typer.Option(help="A table's text encoding.")]
Decimal = Annotated[str | None, typer.Option(help="A table's decimal mark: . or ,")]
DateOrder = Annotated[str | None, typer.Option(help="dmy, mdy or ymd.")]
GoodFlags = Annotated[str | None, typer.Option(metavar="A,B", help="The quality flags that pass.")]


def pairs(items: list[str] | None, flag: str) -> dict[str, str]:
    """A repeated KEY=VALUE flag."""
    for item in items or ():
        if "=" not in item:
            raise InputError(f"{flag} takes KEY=VALUE, not {item!r}.")
    return {key.strip(): value.strip() for key, _, value in (item.partition("=") for item in items or ())}


def number(text: str, flag: str) -> float:
    """A flag's value as a number."""
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{flag} takes a number here, not {text!r}.") from None


def per_field(items: list[str] | None, flag: str) -> float | dict[str, float] | None:
    """One number for all fields, or NAME=NUMBER for each."""
    if items and len(items) == 1 and "=" not in items[0]:
        return number(items[0], flag)
    return {name: number(value, flag) for name, value in pairs(items, flag).items()} or None


def widths(text: str, flag: str) -> Any:
    """One width, or AXIS=WIDTH for several, separated by commas. The braces and quotes of a dict may be left in."""

    def width(word: str) -> float | str:
        return word.lower() if word.lower() in ("auto", "none") else number(word, flag)

    plain = re.sub(r"[{}'\"]", "", text).replace(":", "=")
    if "=" not in plain:
        return width(text.strip())
    return {axis: width(word) for axis, word in pairs(plain.split(","), flag).items()}


def reading(
    columns: list[str] | None, encoding: str | None, decimal: str | None, date_order: str | None, good_flags: str | None
) -> dict[str, Any]:
    """The flags as keywords."""
    flags = None if good_flags is None else good_flags.split(",")
    return {
        "columns": pairs(columns, "--column"),
        "encoding": encoding,
        "decimal": decimal,
        "date_order": date_order,
        "good_flags": flags,
    }


@given_as(Spelling.FLAGS)
def inspect(
    file: Path,
    column: Columns = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    date_order: DateOrder = None,
    good_flags: GoodFlags = None,
) -> None:
    """Say what is understood of a file, and which flag settles what is not."""
    if file.suffix.lower() == ".toml":
        from ..experiments.schema import load

        print(f"{file}: an experiment")
        for name, table in load(file).model_dump(mode="json", exclude_defaults=True).items():
            print(f"  {name}: {table}")
        return
    from ..io.inspection import describe
    from ..io.records import Reading

    print("\n".join(describe(file, Reading(**reading(column, encoding, decimal, date_order, good_flags)))))
