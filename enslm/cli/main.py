"""The `enslm` command. Commands import what they need when they run, so that help is quick."""

import sys
import warnings
from typing import Annotated

import typer

from ..core.errors import InputError, ModelError
from ..core.version import __version__
from .assimilate import assimilate
from .demo import demo
from .experiments import compare, run
from .jobs import ask, tell
from .reading import inspect
from .report import report

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (demo, assimilate, run, compare, ask, tell, report, inspect):
    app.command()(command)


@app.callback(invoke_without_command=True)
def _root(version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False) -> None:
    """Data assimilation and ensemble inversion by stochastic Levenberg-Marquardt."""
    if version:
        print(f"enslm {__version__}")


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"warning: {message}", file=sys.stderr)


def main(arguments: list[str] | None = None) -> None:
    """Run a command. A fault in the input ends with one line and exit status 2, and a failed run with 1."""
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="enslm")
        except Exception as error:
            if not isinstance(error, InputError | ModelError | OSError | MemoryError):
                raise
            print("error:", *str(error).split(), file=sys.stderr)
            sys.exit(2 if isinstance(error, InputError) else 1)
