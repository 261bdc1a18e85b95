"""A background whose covariance is known only through fresh draws."""

import dataclasses
from collections.abc import Callable
from typing import Protocol, runtime_checkable

import numpy as np

from ..core.errors import InputError, check_integer, warn
from ..core.runs import Context
from ..grids.geometry import Geometry
from ..grids.layout import Layout, State
from ..localisation.taper import AUTO, NO_LOCALISATION, Localisation
from . import format1
from .draws import Draws, Generator
from .prior import Background, Prior
from .roots import DiagonalRoot
from .transforms import TransformSpec
from .unknown import FEWEST, Plain, Pooled, Unknown

Draw = Callable[[np.random.Generator, int], State]


@runtime_checkable
class External(Protocol):
    """A program that can serve as a generator."""

    def _generator(self, layout: Layout, mean: State) -> tuple[Draw, str]:
        """Its `draw`, and what a checkpoint can tell about it."""


class Sampler(Background):
    """A background with a known mean and an unknown covariance, learnt from fresh members.

    Each iteration draws more members and pools them. With enough of them, the inverse covariance is
    the Wishart one. With fewer it is regularised, as far as held-out members show that it should be.
    Draws are not model runs, but like them they go to the workers, are kept in the checkpoint, and may fail.

    Args:
        mean: the background state.
        draw: `draw(rng, size)` returns `size` members, members first, using only `rng` for randomness.
            Or a `Program` that is given the mean and a `{{seed}}`, and writes a member.
        max_draws: a hard limit on the members asked for in all, failed ones included. Without it,
            drawing stops at a sampling error of 0.015 posterior standard deviations, or 0.1 for a `Program`.
        size: the members in each call of `draw`, or in each output of a `Program`.
        debias: False gives the paper's inverse, (N - 1) inv(S), with no regularisation.
        pool: False uses each draw in one iteration only, as the paper does, with no regularisation.
            That needs more members in a draw than there are unknowns. By default it follows `debias`.
        transform: as for `Gaussian`.
    """

    def __init__(
        self,
        mean: State,
        draw: Draw | External,
        max_draws: int | None = None,
        *,
        size: int | None = None,
        debias: bool = True,
        pool: bool | None = None,
        transform: TransformSpec = None,
    ) -> None:
        if not callable(draw):
            raise InputError("draw must be a function draw(rng, size). For fixed members, use Ensemble(members).")
        self._set_mean(mean, transform)
        if size is not None:
            check_integer("The Sampler's size", size, 1)
        self._costly = isinstance(draw, External)
        self._identity: str | None = None
        if isinstance(draw, External):
            (draw, self._identity), size = draw._generator(self._layout, self.mean), size or 1
        self.draw, self._limit, self._size, self._debias, self._pool = draw, max_draws, size, debias, pool
        self._plain = self._check_plain() if pool is False or not debias else False
        if max_draws is not None:
            check_integer("max_draws", max_draws, max(self._layout.size + 2 if self._plain else FEWEST, size or 1))

    def _check_plain(self) -> bool:
        """Whether the paper's form, which has been asked for, is possible."""
        n = self._layout.size
        if self._size is not None and self._size < n + 2 and n <= format1.WISHART:
            raise InputError(
                f"A plain Wishart inverse of {n} unknowns needs at least {n + 2} members a draw, but size is "
                f"{self._size}. Raise size, or leave pool and debias unset, so that the draws are pooled."
            )
        if not format1.inverted(n, self._size):
            warn(
                f"pool=False and debias=False have no effect on {n:,} unknowns, whose draws are pooled and "
                f"regularised. The paper's plain form needs a size of at least {n + 2:,}."
            )
        return format1.inverted(n, self._size)

    def _localisation(self) -> Localisation:
        """For the methods that take the draws of a large state as an ensemble."""
        small = format1.inverted(self._layout.size, self._size)
        return NO_LOCALISATION if small else Localisation(AUTO, Geometry(self._layout.fields))

    def _prior(self, context: Context, name: str = "background") -> Prior:
        generator = Generator(self.draw, self._layout, self._transform, self._mean)
        undrawn = Prior(self._mean, DiagonalRoot(np.ones(self._mean.size)), self._transform)
        if context.checkpoint_format == 1:
            return format1.first_prior(generator, undrawn, self._size, self._debias, bool(self._pool), context)
        draws = Draws(generator, self._size, self._limit, name)
        unknown: Unknown = Pooled(draws, self._costly)
        if self._plain:
            unknown = Plain(draws, self._size, self._debias, bool(self._pool))
        options = self._size, self._debias, self._plain and self._pool, self._plain, self._identity
        return dataclasses.replace(undrawn, unknown=unknown, fingerprint=options)
