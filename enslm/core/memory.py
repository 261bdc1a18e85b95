"""Refuse what cannot fit in memory before it is tried."""

import functools
from pathlib import Path

import psutil

from .errors import InputError


@functools.cache
def memory_limit() -> int:
    """The bytes that this process may use: the machine's, or less inside a container or a batch job."""
    limit = psutil.virtual_memory().total
    for name in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            limit = min(limit, int(Path(name).read_text()))
        except (OSError, ValueError):
            continue
    return limit


def require_memory(numbers: float, what: str, alternative: str) -> None:
    """Refuse a request for this many double-precision numbers if they cannot fit."""
    if 8 * numbers > memory_limit():
        raise InputError(
            f"{what} needs about {8 * numbers / 2**30:,.1f} GiB of memory, and this machine has "
            f"{memory_limit() / 2**30:,.1f} GiB. {alternative}"
        )
