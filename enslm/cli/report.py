"""`enslm report`: a result as a page."""

from pathlib import Path
from typing import Annotated

import typer

from .outputs import Overwrite, claim


def report(
    result: Path,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The page. By default, beside the result.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write one self-contained HTML page about a result."""
    import enslm

    output = output or result.with_suffix(".html")
    claim([output], [result], overwrite)
    enslm.write_report(enslm.open_result(result), output)
    print(f"Wrote {output}")
