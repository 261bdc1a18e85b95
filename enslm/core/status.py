"""Why a run ended."""

import enum
from typing import NamedTuple


class Status(enum.Enum):
    """Why a run ended. The first five count as success."""

    CONVERGED = "converged"
    """The remaining step is below the tolerance."""
    RESIDUAL = "residual"
    """The paper's test |r| <= eps_p fired, or the data are fitted to their errors."""
    GRADIENT = "gradient"
    """The paper's test on the scaled gradient fired."""
    NOISE_FLOOR = "noise_floor"
    """The remaining step cannot be told from sampling error, noise or rounding."""
    COMPLETED = "completed"
    """A method with a fixed schedule reached its end."""
    MAX_EVALUATIONS = "max_evaluations"
    """The next batch of model runs did not fit in the budget."""
    MAX_ITERATIONS = "max_iterations"
    """The limit on iterations was reached."""
    STALLED = "stalled"
    """No step lowers the cost, though the linearisation says that one should."""
    CALLBACK = "callback"
    """The callback asked to stop."""
    MODEL_FAILED = "model_failed"
    """Too many model runs failed. The result holds the best state so far."""
    INSENSITIVE = "insensitive"
    """The model's output does not depend on its input."""
    DIVERGED = "diverged"
    """A cycled filter lost track of the observations, or a result is not finite."""

    @property
    def success(self) -> bool:
        """Whether the estimate can be taken as the method's answer."""
        return self.value in ("converged", "residual", "gradient", "noise_floor", "completed")


class Stop(NamedTuple):
    """A decision to stop. With `last_step`, the step already paid for is tried first."""

    status: Status
    message: str
    last_step: bool = False


class Halt(Exception):
    """Ends a method from outside or from deep within. The method catches it and reports its best state."""

    def __init__(self, status: Status, message: str) -> None:
        super().__init__(message)
        self.stop = Stop(status, message)
