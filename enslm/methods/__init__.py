"""The methods behind `solve`, a file each. Each is a generator that yields batches of states."""

from typing import Any, Protocol

from ..core.runs import Context, Runs
from ..problem.flat import FlatProblem, Solution
from . import adaptive_eki, eki, esmda, etkf, lm_enrml, slm, teki


class Method(Protocol):
    """What each module here has."""

    @property
    def Settings(self) -> type[Any]:
        """A frozen dataclass of the method's options."""

    def run(self, problem: FlatProblem, settings: Any, context: Context) -> Runs[Solution]:
        """The method, given its own kind of settings."""


METHODS: dict[str, Method] = {
    "slm": slm,
    "eki": eki,
    "teki": teki,
    "adaptive-eki": adaptive_eki,
    "esmda": esmda,
    "lm-enrml": lm_enrml,
    "etkf": etkf,
}
