"""A background whose covariance is known only through fresh draws."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..core.errors import InputError, check_integer, warn
from ..core.memory import require_memory
from ..core.runs import Array, Context
from ..grids.geometry import Geometry
from ..grids.layout import State
from ..localisation.taper import AUTO, NO_LOCALISATION, Localisation
from .prior import Background, Draws, Prior
from .roots import EnsembleRoot, root_of_covariance

WISHART = 1000
"""The largest state whose sample covariance is inverted, unless the user fixes a size that allows it."""


class Sampler(Background):
    """A background with a known mean and an unknown covariance, learnt from fresh members.

    Each iteration inverts the sample covariance of a new draw, which is a Wishart matrix. Above
    1,000 unknowns one large draw serves as an ensemble instead. Draws cost no model runs.

    Args:
        mean: the background state.
        draw: `draw(rng, size)` returns `size` members, members first, using only `rng` for randomness.
        size: the members in each draw. By default it grows until the sampling error is negligible.
        debias: scale the inverse so that its expectation is the true inverse. False, with a fixed
            `size`, is the paper's form.
        pool: keep every draw and use them all, which suits a costly `draw`.
        transform: as for `Gaussian`.
    """

    def __init__(
        self,
        mean: State,
        draw: Callable[[np.random.Generator, int], Any],
        *,
        size: int | None = None,
        debias: bool = True,
        pool: bool = False,
        transform: Any = None,
    ) -> None:
        if not callable(draw):
            raise InputError("draw must be a function draw(rng, size). For fixed members, use Ensemble(members).")
        self._set_mean(mean, transform)
        self.draw, self._size, self._debias, self._pool = draw, size, debias, pool
        n = self._layout.size
        if size is not None:
            check_integer("The Sampler's size", size, 2)
            if size < n + 2 and n <= WISHART:
                raise InputError(
                    f"A Wishart inverse of {n} unknowns needs at least {n + 2} members a draw, but size is {size}. "
                    "Raise size, leave it out so that it grows as needed, or use Ensemble(members)."
                )
        self._wishart = n <= WISHART or (size or 0) >= n + 2
        if not self._wishart and (pool or not debias):
            warn(
                f"pool and debias have no effect on {n:,} unknowns, where one draw serves as an ensemble. "
                f"A size of at least {n + 2:,} gives fresh draws in each iteration."
            )

    def _anomalies(self, rng: np.random.Generator, size: int) -> Array:
        what = f"The Sampler's draw of {size} members"
        members = self._layout.pack(self.draw(rng, size), what, size)
        if not np.isfinite(members).all():
            raise InputError(f"{what} holds NaN or infinite values where the mean has none. Give both one mask.")
        return self._transform.to_latent(members, what) - self._mean

    def _localisation(self) -> Localisation:
        return NO_LOCALISATION if self._wishart else Localisation(AUTO, Geometry(self._layout.fields))

    def _prior(self, context: Context) -> Prior:
        size = self._size or self._first_size()
        require_memory(3 * size * self._layout.size, f"A draw of {size} members", "Give the Sampler a smaller size.")
        first = self._anomalies(context.rng("first draw"), size)
        _check_draw(first)
        if self._wishart:
            draws = Draws(self._anomalies, self._size, self._debias, self._pool, first)
            root = root_of_covariance(first.T @ first / size)
            return Prior(self._mean, root, self._transform, "Wishart draws", draws)
        first += self._mean - first.mean(axis=0)
        draws = Draws(self._anomalies, size, self._debias, self._pool)
        description = f"subspace of one draw of {size}"
        return Prior(self._mean, EnsembleRoot(first, self._mean), self._transform, description, draws)

    def _first_size(self) -> int:
        """Four members for each unknown give a well-conditioned inverse. An ensemble may take half a gigabyte."""
        n = self._layout.size
        return max(4 * n, 100) if self._wishart else int(np.clip(2**26 // n, 50, 500))


def _check_draw(anomalies: Array) -> None:
    """Refuse members that do not vary, or whose mean is far off in a quarter of the cells."""
    offset, std = anomalies.mean(axis=0), anomalies.std(axis=0)
    if not std.any():
        raise InputError("The Sampler's members are all equal. draw(rng, size) must use rng to vary them.")
    far = std * max(1.0, 20 / np.sqrt(len(anomalies)))  # one standard deviation, and 20 standard errors
    if np.mean(np.abs(offset) > far) > 0.25:
        raise InputError("The Sampler's members are not centred on its mean. Return whole members, not anomalies.")
