"""The observation term of the MAP cost, as a function of whitened misfits."""

import numpy as np

from ..core.quadratic import half_square
from ..core.runs import Array


class ErrorModel:
    """Gaussian errors, whose term is |d|^2 / 2. Another distribution overrides `cost` and `weights`."""

    def cost(self, misfit: Array) -> float:
        """The negative log likelihood of the whitened misfit d, up to a constant."""
        return half_square(misfit)

    def weights(self, misfit: Array) -> Array | None:
        """The w for which |w d|^2 / 2 has the term's gradient at this misfit. None stands for ones.

        Steps and the posterior then come from iteratively reweighted least squares.
        """
        return None

    def weights_within(self, misfit: Array, variance: Array) -> Array | None:
        """The weights of misfits that also carry this whitened variance of their predictions.

        Each misfit is judged against its whole variance, and the error alone is widened to account for it.
        """
        judged = self.weights(misfit / np.sqrt(1 + variance))
        return None if judged is None else judged / np.sqrt(1 + variance * (1 - judged**2))

    def shares(self, misfit: Array) -> Array:
        """The share of its stated precision that each observation has at this misfit."""
        weights = self.weights(misfit)
        return np.ones(misfit.size) if weights is None else weights**2
