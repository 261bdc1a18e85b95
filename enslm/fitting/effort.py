"""How much noise is in a step, and where the next runs of a noisy fit should go.

Far from the minimum, each iteration runs one stencil and two repeats of its trial. At the noise
floor, repeats grow, and go to whichever of the residual and the Jacobian limits the step. The
constants were found by trial.
"""

import math
from typing import NamedTuple

import numpy as np

from .bounded import BoundedQuadratic
from .estimator import TINY
from .running_jacobian import RunningJacobian
from .running_residual import RunningResidual

FLOOR = 5
"""A step is at the noise floor if it promises less than this many times the cost that its noise adds."""
LEAST_REPEATS, MOST_REPEATS = 2, 1e5
"""Of a trial. Two are the fewest that measure the noise."""
POOL_SHARE = 0.3
"""At the floor, an iteration adds this share of the runs that are already pooled."""
SPENT_SHARE = 0.1
"""But no more than this share of all runs so far, so that little of a budget is left unused."""


class StepNoise(NamedTuple):
    """The expected cost that errors of the estimates add, through the step."""

    from_residual: float
    from_jacobian: float

    @property
    def total(self) -> float:
        """Of both, which are taken to be independent."""
        return self.from_residual + self.from_jacobian


def step_noise(model: BoundedQuadratic, gamma: float, centre: RunningResidual, slopes: RunningJacobian) -> StepNoise:
    """Propagate the doubts to the step s = -inv(H) J'r, with H = J'J + gamma I.

    Errors dr and dJ change it, to first order, by -inv(H) (J'dr + dJ'(r + J s) + J'dJ s). An error
    e in the step adds e'H e / 2 to the damped model. Each doubt is shared among the residuals in
    proportion to their noise, and the term J'dJ s is bounded by |dJ s|^2 / 2.
    """
    rows = centre.mean.size
    _, sigma, vt = model.svd
    root = vt / np.sqrt(sigma**2 + gamma)[:, None]  # inv(H) = root' root
    shares = (centre.noise + TINY) / np.sum(centre.noise + TINY)

    leverages = np.sum((model.jacobian[:rows] @ root.T) ** 2, axis=1)
    from_residual = 0.5 * centre.doubt * shares @ leverages

    s = model.minimiser(gamma)
    left = (model.residual + model.jacobian @ s)[:rows]
    duals = slopes.axes.duals * model.scale
    through_gradient = np.sum((root @ duals.T) ** 2, axis=0) * (shares @ left**2)
    through_step = (duals @ s) ** 2
    return StepNoise(from_residual, 0.5 * (through_gradient + through_step) @ slopes.doubt)


class Effort(NamedTuple):
    """The repeats of the next batches, and the streaks that set them."""

    repeats: int = 1
    """Of a trial."""
    stencils: int = 1
    """Of the differences. With none, the Jacobian is kept."""
    floored: int = 0
    """The models in a row whose steps were at the noise floor."""
    rejections: int = 0
    """The steps in a row that were rejected."""
    measured: int = 0
    """The stencils in a row that were run at the noise floor."""

    def planned(
        self, gain: float, noise: StepNoise, centre: RunningResidual, slopes: RunningJacobian, spent: float
    ) -> "Effort":
        """After a model whose step promises `gain`, when `spent` runs have been made."""
        if not gain < FLOOR * noise.total:
            return self._replace(repeats=LEAST_REPEATS, stencils=1, floored=0)

        # The runs, and the whole stencils, that each estimate is worth. A slope's variance is level / (2 h^2).
        pooled_runs = centre.level / centre.doubt
        pooled_stencils = np.median(centre.level / (2 * slopes.h**2 * slopes.doubt + TINY))
        price = 2 * slopes.axes.directions.shape[1]

        # Each error falls as one over its pool, so error / pool is what one more run removes.
        floored = self.floored + 1
        if noise.from_residual / pooled_runs > noise.from_jacobian / (price * max(pooled_stencils, 1)):
            wanted = math.ceil(min(POOL_SHARE * pooled_runs + floored, MOST_REPEATS))
            repeats = min(max(LEAST_REPEATS, wanted), LEAST_REPEATS + int(SPENT_SHARE * spent))
            return self._replace(repeats=repeats, stencils=0, floored=floored)
        stencils = max(1, int(min(POOL_SHARE * pooled_stencils, SPENT_SHARE * spent / price)))
        return self._replace(repeats=LEAST_REPEATS, stencils=stencils, floored=floored)

    def with_stencil(self) -> "Effort":
        """With at least one stencil."""
        return self._replace(stencils=max(self.stencils, 1))

    def measuring(self) -> "Effort":
        """As a stencil is run."""
        return self._replace(measured=self.measured + 1 if self.floored else 0)

    def rejected(self) -> "Effort":
        """After a rejected step. Above the floor, the Jacobian is good enough to keep."""
        return self._replace(rejections=self.rejections + 1, stencils=self.stencils if self.floored else 0)

    def accepted(self, stale: bool) -> "Effort":
        """After a move, which may have left the Jacobian stale."""
        return (self.with_stencil() if stale else self)._replace(rejections=0)
