"""The derivatives of a run in time: the model's own, and the operator's own or its differences."""

import functools
from dataclasses import dataclass

import numpy as np

from ..background.roots import Root
from ..core.errors import warn
from ..core.runs import Array, Context, Matrix, stream
from ..forward.operator import Ticket
from ..forward.trajectory import Leg, Trajectory
from ..linearise.operators import OperatorSlopes
from ..linearise.supplied import CENTRAL_STEP
from ..observations.reader import Reader

MOST_PARAMETERS = 200
"""The most values of parameters that are differenced beside an adjoint, at two runs each."""
TRUE_TANGENT = 0.01
"""The share by which a tangent that is not told the parameters may miss the differences without a warning."""


class TimeDerivatives:
    """Decides whether the model's adjoint can serve, and says why if it cannot."""

    def __init__(self, trajectory: Trajectory, reader: Reader, context: Context) -> None:
        self.trajectory, self.reader, self.context = trajectory, reader, context
        self._doubted = False

    @functools.cached_property
    def usable(self) -> bool:
        """Whether the model has an adjoint that serves this run."""
        model, parameters = self.trajectory.model, self.trajectory.size - self.trajectory.states.size
        if not model.differentiable or (self.reader.operator is None and not parameters):
            return model.differentiable
        if self.context.checkpoint_format == 1:
            return False
        obstacles = {
            "it has no tangent(state, dstate, start, stop)": not model.has_tangent,
            "the model is random": model.seeded or model.ticketed,
            f"it says nothing of the {parameters:,} parameters, which are too many to difference. Make them a field of "
            "the state": parameters > MOST_PARAMETERS,
        }
        reason = next((reason for reason, holds in obstacles.items() if holds), None)
        if reason is not None:
            warn(f"The model's adjoint is not used, since {reason}.")
        return reason is None

    def along(self, leg: Leg, root: Root) -> "LegDerivatives | None":
        """For a window whose background has this root. None without a usable adjoint."""
        return LegDerivatives(self, leg, root) if not leg.errors and self.usable else None

    @functools.cached_property
    def _operator_slopes(self) -> OperatorSlopes:
        return OperatorSlopes(self.trajectory.states)

    def observing(self, state: Array, k: int, scale: Array) -> Matrix:
        """The derivative of the predictions at time `k`. `scale` is each cell's unit for any differences."""
        if self.reader.differentiable or self.reader.rows[k].size == 0:
            return self.reader.jacobian(state, k)
        return self._operator_slopes(lambda states: self.reader(states, k), state, scale)

    def jacobian(self, x: Array, leg: Leg, std: Array) -> Matrix:
        """The derivative of the leg's predictions with respect to the state's cells."""
        scale = std[: self.trajectory.states.size]
        matrix = self.trajectory.jacobian(x, leg, functools.partial(self.observing, scale=scale))
        if not self._doubted and (unknown := self.trajectory.model.derivatives_lack(self.trajectory.parameters)):
            self._check(matrix, x, leg, scale, unknown)
        return matrix

    def _check(self, matrix: Matrix, x: Array, leg: Leg, scale: Array, unknown: list[str]) -> None:
        """A tangent that is not told a parameter is right only if it does not depend on it."""
        offset = CENTRAL_STEP * scale * stream(0, "tangent").uniform(-1, 1, scale.size)
        ticket, whole_offset = Ticket(0, (), np.zeros(1, int), 0, leg), np.pad(offset, (0, x.size - offset.size))
        ahead, behind = (self.trajectory((x + side * whole_offset)[None], ticket)[0] for side in (1, -1))
        self.context.derivative_calls["tangent_calls"] += leg.observe[-1] - leg.start
        change = (ahead - behind) / 2
        if (miss := np.linalg.norm(matrix @ offset - change)) > TRUE_TANGENT * np.linalg.norm(change):
            self._doubted = True
            warn(
                f"The model's tangent is off by {miss / max(np.linalg.norm(change), miss):.0%} at the estimated "
                f"parameters, so the estimate may be too. Let tangent and adjoint take the keywords {unknown}."
            )


@dataclass(frozen=True)
class LegDerivatives:
    """The model's own tangent and adjoint along one leg."""

    derivatives: TimeDerivatives
    leg: Leg
    root: Root
    cheap = False
    first_runner = None

    def at(self, x: Array) -> Matrix:
        """The Jacobian at the leg's first state. It has no columns for parameters."""
        return self.derivatives.jacobian(x, self.leg, self.root.std)
