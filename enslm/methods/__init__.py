"""The methods behind `solve`, a file each. Each is a generator that yields batches of states."""

from typing import Any

from . import adaptive_eki, eki, esmda, etkf, lm_enrml, slm, teki

METHODS: dict[str, Any] = {
    "slm": slm,
    "eki": eki,
    "teki": teki,
    "adaptive-eki": adaptive_eki,
    "esmda": esmda,
    "lm-enrml": lm_enrml,
    "etkf": etkf,
}
"""Each module has a `Settings` dataclass and a generator `run(task, settings, context)`."""
