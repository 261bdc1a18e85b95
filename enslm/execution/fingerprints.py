"""What a checkpoint remembers of its problem, so that it can refuse another."""

from typing import Any

import numpy as np

from ..background.prior import Prior
from ..background.roots import Root
from ..grids.layout import Layout
from ..observations.data import Data
from .checkpoint import digest, sketch


def of_root(root: Root) -> Any:
    """The image of a fixed control."""
    return sketch(root.apply(np.cos(np.arange(1, root.rank + 1) ** 2.0)))


def of_problem(prior: Prior, data: Data, observed: Layout, identity: str, width: float | str | None) -> dict[str, Any]:
    """A Python function cannot be told from another, so only programs and built-in operators have an identity."""
    limits = [(span.start, span.stop, *ends) for span, *ends in prior.transform.limits]
    return {
        "set of observations": digest(data.values, observed.valid),
        "observation error": sketch(data.colour(np.cos(np.arange(data.values.size)))),
        "choice of robust errors": not data.gaussian,
        "background state": sketch(prior.mean),
        "background covariance": of_root(prior.root),
        "background option": [width, prior.fingerprint, limits],
        "model": identity,
    }
