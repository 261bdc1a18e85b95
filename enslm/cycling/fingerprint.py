"""What the checkpoint of a run in time must agree with."""

from typing import Any

from ..execution.checkpoint import digest
from ..execution.fingerprints import of_problem, of_root
from .problem import TimeProblem


def fingerprint_of(whole: TimeProblem) -> dict[str, Any]:
    """The problem's part. The caller adds its settings."""
    schedule, width = whole.schedule, whole.background._localisation().width
    problem = of_problem(whole.prior, schedule.whole, schedule.layout, whole.function.identity, width)
    errors = whole.errors and of_root(whole.errors)
    return problem | {
        "list of times": digest(schedule.times),
        "model error": errors,
        "parameter": list(whole.parameters),
    }
