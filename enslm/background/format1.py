"""A `Sampler` as checkpoints of format 1 knew it. Their runs follow from these very draws, which were not stored."""

import dataclasses

import numpy as np

from ..core.runs import Array, Context, Key, Runs, succeeded
from .draws import PIECE, Draws, Generator
from .prior import Prior
from .roots import EnsembleRoot
from .unknown import Plain, affordable

WISHART = 1000
"""The largest state whose sample covariance was inverted, unless the user fixed a size that allowed it."""


class _InProcess(Draws):
    """Each purpose has a random stream of its own."""

    def now(self, count: int, context: Context, purpose: Key) -> Array:
        rng, in_loop = context.rng(*purpose), len(purpose) > 1
        piece = max(PIECE // self.generator.mean.size, 100) if in_loop else count
        rows = np.vstack([self.generator.anomalies(rng, min(piece, count - k)) for k in range(0, count, piece)])
        self.asked, self._kept = self.asked + count, self._kept + int(succeeded(rows).sum())
        return rows[succeeded(rows)]

    def fresh(self, count: int, context: Context, purpose: Key = ()) -> Runs[Array]:
        yield from ()
        return self.now(count, context, purpose)


def inverted(cells: int, size: int | None) -> bool:
    """Whether the state got a Wishart inverse, and not one draw as an ensemble."""
    return cells <= WISHART or (size or 0) >= cells + 2


def first_prior(
    generator: Generator, prior: Prior, size: int | None, debias: bool, pool: bool, context: Context
) -> Prior:
    """The prior with its first draw, of which the checkpoint holds a fingerprint."""
    draws, cells = _InProcess(generator, None, None, ""), prior.mean.size
    if inverted(cells, size):
        plain = Plain(draws, size, debias, pool)
        prior = dataclasses.replace(prior, fingerprint=(size, debias, pool))
        return plain.rooted(prior, draws.now(plain.wanted_first, context, ("first draw",)))
    members = draws.now(size or affordable(cells), context, ("first draw",))
    members += prior.mean - members.mean(axis=0)
    root, description = EnsembleRoot(members, prior.mean), f"subspace of one draw of {len(members)}"
    return dataclasses.replace(prior, root=root, description=description, fingerprint=(len(members), debias, pool))
