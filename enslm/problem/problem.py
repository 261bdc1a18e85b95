"""An inverse problem: a forward operator, a background and observations."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from ..core.errors import InputError
from ..forward.operator import Forward
from ..observations.values import Observations

if TYPE_CHECKING:
    from ..background.prior import Background


class Problem:
    """Find the state x that minimises |forward(x) - y|^2_R / 2 + |x - b|^2_B / 2.

    Args:
        forward: a `Forward`, or any callable from one state to predicted observations.
        background: a `Gaussian`, a `Sampler` or an `Ensemble`, which gives b and B.
        observations: the `Observations`, which give y and R.
    """

    def __init__(
        self, forward: Forward | Callable[..., Any], background: "Background", observations: Observations
    ) -> None:
        check_inputs(background, observations)
        self.forward = forward if isinstance(forward, Forward) else Forward(forward)
        self.background = background
        self.observations = observations

    def __repr__(self) -> str:
        return f"<Problem: {self.background!r}, {self.observations!r}>"


def check_inputs(background: object, observations: object) -> None:
    """Refuse bare arrays where their uncertainty is needed too."""
    if not hasattr(background, "_prior"):
        raise InputError(
            f"The background must be a Gaussian, a Sampler or an Ensemble, not a {type(background).__name__}. "
            "Wrap a single state as Gaussian(state, std=...)."
        )
    if not isinstance(observations, Observations):
        raise InputError(
            f"The observations must be an Observations, not a {type(observations).__name__}. "
            "Wrap the values as Observations(values, std=...)."
        )
