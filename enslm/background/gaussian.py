"""A background with a known covariance."""

import numpy as np

from ..core.errors import InputError
from ..core.runs import Context
from ..grids.layout import PerCell, State
from .covariances import CovarianceSpec, independent, root_of
from .prior import Background, Prior
from .sampler import Sampler
from .transforms import TransformSpec


class Gaussian(Background):
    """A background with a known mean and covariance.

    Args:
        mean: the background state. Cells that are NaN are masked.
        cov: a matrix over the flattened state, a covariance object such as `Matern`, or a dict
            with one of those for each field.
        std: in place of `cov`, the standard deviation of independent cells: a number, anything
            that broadcasts to the state, or a dict or Dataset with one of those for each field.
        transform: "log" for a positive field, (low, high) for a bounded one, or a dict with one of
            those for some fields. `mean` is then the median, in physical units, and the covariance
            is that of the logarithm or the logit.
    """

    def __init__(
        self,
        mean: State,
        cov: CovarianceSpec | None = None,
        *,
        std: PerCell | None = None,
        transform: TransformSpec = None,
    ) -> None:
        if (std is None) == (cov is None):
            raise InputError("A Gaussian background needs its uncertainty: give exactly one of cov= and std=.")
        self._set_mean(mean, transform)
        self._transform_spec = transform
        self._root = independent(std, self._layout) if cov is None else root_of(cov, self._layout)

    def draw(self, rng: np.random.Generator, size: int | None = None) -> State:
        """`size` random members, members first, or one state without it."""
        z = rng.standard_normal(self._root.rank if size is None else (size, self._root.rank))
        return self._layout.unpack(self._transform.to_physical(self._mean + self._root.apply(z)))

    def sampler(
        self, *, size: int | None = None, debias: bool = True, pool: bool | None = None, max_draws: int | None = None
    ) -> Sampler:
        """This background with its covariance hidden behind draws, for experiments."""
        spec = self._transform_spec
        sampler = Sampler(self.mean, self.draw, max_draws, size=size, debias=debias, pool=pool, transform=spec)
        sampler._identity = f"{np.linalg.norm(self._root.adjoint(np.cos(np.arange(self._root.size)))):.5g}"
        return sampler

    def _prior(self, context: Context, name: str = "background") -> Prior:
        return Prior(self._mean, self._root, self._transform)
