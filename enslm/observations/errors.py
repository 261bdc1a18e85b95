"""The observation term of the MAP cost, as a function of whitened misfits."""

from ..core.quadratic import half_square
from ..core.runs import Array


class ErrorModel:
    """Gaussian errors, whose term is |d|^2 / 2. Another distribution overrides both methods."""

    def cost(self, misfit: Array) -> float:
        """The negative log likelihood of the whitened misfit d, up to a constant."""
        return half_square(misfit)

    def weights(self, misfit: Array) -> Array | None:
        """The w for which |w d|^2 / 2 has the term's gradient at this misfit. None stands for ones.

        Steps and the posterior then come from iteratively reweighted least squares.
        """
        return None
