"""The loop on the user's own random models and estimates."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..core.errors import InputError
from ..core.loop import Estimator, minimise
from ..core.quadratic import MatrixQuadratic, Quadratic
from ..core.runs import Array, Context, Record, Runs
from ..core.settings import LoopSettings, parse_settings
from ..execution.driver import Driver
from ..fitting.estimator import Jacobian
from ..results.fit import Fit, fit_of
from .least_squares import starting_point, warn_of_idle_index
from .solve import check_run

RandomModel: TypeAlias = Callable[[Array, float, np.random.Generator], tuple[ArrayLike, ArrayLike | Jacobian]]
RandomEstimates: TypeAlias = Callable[[Array, Array, float, np.random.Generator], tuple[float, float]]

DEFAULT_TEST = {"eps_p": 1e-6, "eps_d": 1e-6}
"""The paper's test is the only one here, so it needs thresholds where the user gives none."""


def levenberg_marquardt(
    model: RandomModel,
    estimates: RandomEstimates,
    x0: ArrayLike,
    *,
    seed: int = 0,
    callback: Callable[[Record], object] | None = None,
    **options: Any,
) -> Fit:
    """Run the paper's Algorithm 1 as it is, with no scaling, on models and estimates of your own.

    Args:
        model: `model(x, mu, rng)` returns estimates of the residual and of its Jacobian, which may be
            dense, sparse or a `LinearOperator`. The theory asks for a gradient accurate to order 1 / mu.
        estimates: `estimates(x, trial, mu, rng)` returns estimates of the cost at both points. The
            theory asks for an accuracy of order 1 / mu^2.
        x0: the starting point.
        seed: seeds `rng`, which is a fresh stream in every call.
        callback: as for `solve`.
        **options: the parameters of the loop. Without `eps_p` or `eps_d`, both are 1e-6.

    The fit's `evaluations` counts the calls of both functions.
    """
    check_run(seed, None)
    if "eps_p" not in options and "eps_d" not in options:
        options |= DEFAULT_TEST
    settings = parse_settings(LoopSettings, options, "levenberg_marquardt")
    warn_of_idle_index(settings)
    context = Context(int(seed), callback)
    run = minimise(_Custom(model, estimates, context), starting_point(x0), settings, context)
    x, stop = Driver(None, context).run(run)
    return fit_of(x, context.history[-1]["cost"], stop, context)


class _Custom(Estimator):
    """Calls the user's two functions here, and asks the driver for nothing."""

    def __init__(self, model: RandomModel, estimates: RandomEstimates, context: Context) -> None:
        self.build, self.judge, self.context = model, estimates, context

    def quadratic(self, x: Array, mu: float, j: int) -> Runs[Quadratic]:
        yield from ()
        self.context.evaluations += 1
        residual, jacobian = self.build(x.copy(), mu, self.context.rng(j, "model"))
        residual = np.asarray(residual, float).ravel()
        if np.shape(jacobian) != (residual.size, x.size):
            raise InputError(f"model returned a Jacobian of shape {np.shape(jacobian)}, not {(residual.size, x.size)}.")
        model = MatrixQuadratic(
            residual, np.asarray(jacobian, float) if isinstance(jacobian, list | tuple) else jacobian
        )
        if not math.isfinite(model.gradient_norm):
            raise InputError(f"model returned NaN or infinite values at {x}.")
        return model

    def estimates(self, x: Array, steps: list[Array], mu: float, j: int) -> Runs[tuple[float, Sequence[float]]]:
        yield from ()
        self.context.evaluations += len(steps)
        pairs = [self.judge(x.copy(), x + s, mu, self.context.rng(j, "estimates", k)) for k, s in enumerate(steps)]
        # Each trial has an estimate at x of its own. The loop takes one f0, so each keeps its own difference.
        f0 = float(pairs[0][0])
        return f0, [f0 + (there - here) if math.isfinite(there) else math.nan for here, there in pairs]
