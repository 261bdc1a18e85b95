"""A progress bar for long work in a terminal, and nothing at all in a log."""

import sys
import time
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import rich.progress


class Progress:
    """Appears once the work has lasted a second."""

    def __init__(self, enabled: bool | None, unit: str, total: float | None) -> None:
        self.enabled = bool(sys.stderr and sys.stderr.isatty()) if enabled is None else enabled
        self.unit, self.total = unit, total
        self.started = time.monotonic()
        self.bar: rich.progress.Progress | None = None

    def update(self, done: float, note: str = "") -> None:
        """Show how much is done."""
        if not self.enabled or time.monotonic() - self.started < 1:
            return
        if self.bar is None:
            from rich import console, progress

            columns = (progress.BarColumn(), progress.TextColumn("{task.description}"), progress.TimeElapsedColumn())
            self.bar = progress.Progress(
                *columns, console=console.Console(stderr=True), transient=True, redirect_stdout=False
            )
            self.line = self.bar.add_task("", total=self.total)
            self.bar.start()
        of = "" if self.total is None else f" of {self.total:,.0f}"
        self.bar.update(self.line, completed=done, description=f"{done:,.0f}{of} {self.unit} {note}")

    def close(self) -> None:
        """Remove the bar."""
        if self.bar is not None:
            self.bar.stop()
