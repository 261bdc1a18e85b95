"""A background whose covariance is known only through fresh draws."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..core.errors import InputError, check_integer
from ..core.memory import require_memory
from ..core.runs import Array, Context
from ..grids.geometry import geometry_of
from ..grids.layout import State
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

    def _anomalies(self, rng: np.random.Generator, size: int) -> Array:
        what = f"The Sampler's draw of {size} members"
        members = self._layout.pack(self.draw(rng, size), what, size)
        if not np.isfinite(members).all():
            raise InputError(f"{what} holds NaN or infinite values where the mean has none. Give both one mask.")
        return self._transform.to_latent(members, what) - self._mean

    def _prior(self, context: Context) -> Prior:
        n = self._layout.size
        wishart = n <= WISHART or (self._size or 0) >= n + 2
        size = self._size or (max(4 * n, 100) if wishart else int(np.clip(2**26 // n, 50, 500)))
        require_memory(3 * size * n, f"A draw of {size} members", "Give the Sampler a smaller size.")
        first = self._anomalies(context.rng("first draw"), size)
        offset, std = first.mean(axis=0), first.std(axis=0)
        if not std.any():
            raise InputError("The Sampler's members are all equal. draw(rng, size) must use rng to vary them.")
        if np.mean(np.abs(offset) > std * max(1.0, 20 / np.sqrt(size))) > 0.25:
            raise InputError("The Sampler's members are not centred on its mean. Return whole members, not anomalies.")
        if wishart:
            draws = Draws(self._anomalies, self._size, self._debias, self._pool, first)
            return Prior(self._mean, root_of_covariance(first.T @ first / size), self._transform, draws)
        first += self._mean - offset
        draws = Draws(self._anomalies, size, self._debias, self._pool)
        root = EnsembleRoot(first, self._mean)
        return Prior(self._mean, root, self._transform, draws, "auto", geometry_of(self._layout))
