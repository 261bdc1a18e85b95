"""The methods behind `solve`, a file each. Each is a generator that yields batches of states."""

from typing import Any

from . import slm

METHODS: dict[str, Any] = {"slm": slm}
"""Each module has a `Settings` dataclass and a generator `run(task, settings, context)`."""
