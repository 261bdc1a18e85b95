"""Run a command so that nothing it started outlives it."""

import contextlib
import os
import signal
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path

import psutil


def run_command(arguments: Sequence[str], folder: Path, timeout: float | None, env: Mapping[str, str]) -> str | None:
    """Run without a shell, logging to stdout.log and stderr.log in `folder`. Returns what went wrong, if anything."""
    with (folder / "stdout.log").open("wb") as out, (folder / "stderr.log").open("wb") as err:
        process = subprocess.Popen(
            arguments,
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=out,
            stderr=err,
            env={**os.environ, **env},
            start_new_session=True,
        )
        try:
            status = process.wait(timeout)
        except subprocess.TimeoutExpired:
            return f"was stopped at its time limit of {timeout:g} s"
        finally:
            _end_tree(process)
    if status < 0:
        return f"was killed by signal {-status}"
    return f"exited with status {status}" if status else None


def _end_tree(process: subprocess.Popen[bytes]) -> None:
    """Kill the process group, and any descendant that has left it."""
    family = []
    if process.poll() is None:
        with contextlib.suppress(psutil.Error):
            family = psutil.Process(process.pid).children(recursive=True)
    if hasattr(os, "killpg"):
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
    for child in family:
        with contextlib.suppress(psutil.Error):
            child.kill()
    process.kill()
    process.wait()
