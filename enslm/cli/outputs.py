"""What the commands share about their output files."""

import hashlib
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..core.errors import InputError

if TYPE_CHECKING:
    from ..results.result import Result
    from ..results.run import Run

Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace outputs that exist.")]
Seed = Annotated[int, typer.Option(help="The same seed gives the same result.")]


class Receipts:
    """The digests of what was last written from a checkpoint, in a file beside it.

    A continued run repeats all that those outputs hold, so it may replace them, unless they have since been changed.
    """

    def __init__(self, checkpoint: Path) -> None:
        self.checkpoint, self.path = checkpoint, checkpoint.with_name(f"{checkpoint.name}.outputs")

    def cover(self, output: Path) -> bool:
        """Whether a file is such an output."""
        known = self.checkpoint.exists() and self.path.exists()
        return known and _digest(output).encode() in self.path.read_bytes().split()

    def keep(self, outputs: Iterable[Path | None]) -> None:
        """Note the files that have just been written."""
        from ..execution.files import atomic

        with atomic(self.path) as temporary:
            temporary.write_text(
                "".join(f"{_digest(path)}  {path.name}\n" for path in outputs if path and path.exists()), "utf-8"
            )


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def claim(
    outputs: Iterable[Path | None], inputs: Iterable[Path], overwrite: bool, receipts: Receipts | None = None
) -> None:
    """Before any work, refuse outputs that cannot be written or that would destroy something."""
    from ..execution.files import check_output

    paths, inputs = [path for path in outputs if path is not None], list(inputs)
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("Two outputs have the same name. Give each its own.")
    for path in paths:
        if check_output(path).exists():
            if any(source.exists() and path.samefile(source) for source in inputs):
                raise InputError(f"{path} is an input, and inputs are never overwritten. Choose another output name.")
            if not (overwrite or (receipts is not None and receipts.cover(path))):
                raise InputError(f"{path} exists. Pass --overwrite to replace it, or choose another name.")


def conclude(result: "Result | Run", written: Iterable[Path | None]) -> None:
    """Name the files, and exit with status 1 if the run did not succeed."""
    print("Wrote " + ", ".join(str(path) for path in written if path is not None))
    if not result.success:
        typer.echo(f"error: {result.message}", err=True)
        raise typer.Exit(1)


def destination(*choices: Path | None) -> Path:
    """The first path that is given, with its folder made."""
    path = next(choice for choice in choices if choice is not None)
    path.parent.mkdir(parents=True, exist_ok=True)
    return path
