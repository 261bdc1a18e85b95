"""Find models by name, ours and other people's alike."""

from collections.abc import Callable
from importlib.metadata import entry_points
from typing import Any

from ..core.errors import check_choice


def find_model(name: str) -> Callable[..., Any]:
    """The class or factory registered under `name` in the entry-point group `enslm.models`."""
    found = entry_points(group="enslm.models")
    check_choice("model", name, sorted(found.names))
    return found[name].load()
