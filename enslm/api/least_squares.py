"""Nonlinear least squares on exact, noisy or subsampled residuals."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from ..core.errors import InputError, check_choice, check_number
from ..core.loop import minimise
from ..core.runs import Array, Batch, Context, Key, Record, Runs
from ..core.settings import LoopSettings, parse_settings
from ..core.status import Stop
from ..execution.checkpoint import digest
from ..execution.driver import driving
from ..execution.files import PathLike
from ..fitting.box import Box
from ..fitting.exact import Exact, Scaled
from ..fitting.noisy import Noisy
from ..fitting.rows import Rows, RowSums
from ..fitting.subsampled import Subsampled
from ..forward.operator import FlatFunction, OutputError, Ticket, takes_rng
from ..grids.layout import as_floats
from ..results.display import history_of
from ..results.fit import Fit, parameter_covariance
from .solve import check_run


@dataclass(frozen=True)
class Settings(LoopSettings):
    """The options of `least_squares`, beside those of the loop."""

    max_iterations: int = 10_000
    tolerance: float | None = None
    """Stop when the remaining step is this many standard errors: by default 1e-6, or 0.1 with `data`."""
    growth: str = "variance"
    """With `data`, how the sample grows: by its measured "variance", or by the "paper"'s rule."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.tolerance is not None:
            check_number("tolerance", self.tolerance, closed=True)
        check_choice("growth", self.growth, ("variance", "paper"))


def least_squares(
    fun: Callable[..., Any],
    x0: Any,
    jac: Callable[..., Any] | None = None,
    bounds: Any = None,
    noisy: bool = False,
    max_evaluations: int | None = None,
    seed: int = 0,
    *,
    args: tuple[Any, ...] = (),
    kwargs: Mapping[str, Any] | None = None,
    data: Any = None,
    workers: Any = None,
    checkpoint: PathLike | None = None,
    callback: Callable[[Record], object] | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Fit:
    """Minimise |fun(x)|^2 / 2.

    Args:
        fun: `fun(x, *args, **kwargs)` returns the residuals. A trial that raises, or returns NaN or
            inf, is a rejected step. With a parameter named `rng`, each call gets its own generator.
        x0: the starting point. Its magnitudes scale the steps.
        jac: returns the Jacobian, dense, sparse or as a `LinearOperator`. The default is differences.
        bounds: `(low, high)` or a `scipy.optimize.Bounds`. No evaluation crosses them.
        noisy: the residuals vary from call to call. The fit then improves until `max_evaluations`,
            which defaults to 200 (n + 1).
        max_evaluations: a hard limit on calls of `fun`, or with `data` on passes over it.
        seed: the same seed gives the same fit.
        args: more arguments for `fun` and `jac`.
        kwargs: more keywords for `fun` and `jac`.
        data: rows to subsample: an array, a DataFrame, a Dataset, or a tuple or dict of arrays, any
            of them backed by dask. The calls are then `fun(x, rows, *args)`, with some of the rows.
        workers: as for `solve`.
        checkpoint: as for `solve`.
        callback: as for `solve`.
        progress: as for `solve`.
        **options: `tolerance`, `growth`, and the parameters of the loop.
    """
    check_run(seed, max_evaluations)
    settings = parse_settings(Settings, options, "least_squares")
    x = starting_point(x0)
    box = _box(bounds, x)
    if not callable(fun) or not (jac is None or callable(jac)):
        raise InputError("fun must be a function, and jac a function or None.")
    if noisy and data is not None:
        raise InputError("noisy=True and data= cannot be combined. Noise in the data rows needs only data=.")
    context, seeded = Context(int(seed), callback, max_evaluations), takes_rng(fun)
    fun = functools.partial(_call, fun, args, kwargs or {})
    jac = functools.partial(_call, jac, args, kwargs or {}) if jac else None
    tolerance = (1e-6 if data is None else 0.1) if settings.tolerance is None else settings.tolerance

    function: FlatFunction = Residuals(fun, seeded)
    checked = functools.partial(_jacobian, jac, noisy) if jac else None
    estimator: Scaled
    if data is not None:
        function = RowSums(fun, jac, Rows(data))
        estimator = Subsampled(x, box, context, tolerance, function.rows, settings.growth, jac is not None)
    elif noisy:

        def sample(points: Array, key: Key, first: bool) -> Runs[Array]:
            return (yield Batch(points, key, estimator.rows or None, retries=2 * first, first=first))

        estimator = Noisy(x, box, context, 0.0, sample, checked)
        context.budget = max_evaluations or 200 * (x.size + 1)
    else:
        estimator = Exact(x, box, context, tolerance, checked)

    rows = function.rows.count if isinstance(function, RowSums) else None
    fingerprint = {"kind of run": "least_squares", "start or bound": digest(x, *box), "seed": seed, "noisy": noisy}
    fingerprint |= {"number of rows": rows, "use of jac": jac is not None, **dataclasses.asdict(settings)}
    with driving(function, context, workers, progress, checkpoint, lambda: fingerprint) as driver:
        x, stop = driver.run(minimise(estimator, x, settings, context))
    if not estimator.rows:
        raise InputError(f"max_evaluations is too small for a first model. {stop.message}")
    covariance = parameter_covariance(estimator.jacobian, box.low == box.high, estimator.cost, estimator.rows)
    return fit_of(x, estimator.cost, estimator.final(stop), context, covariance, rows)


def fit_of(
    x: Array, cost: float, stop: Stop, context: Context, covariance: Array | None = None, rows: int | None = None
) -> Fit:
    """Gather a finished run."""
    return Fit(
        x=x,
        std=None if covariance is None else np.sqrt(covariance.diagonal()),
        covariance=covariance,
        cost=float(cost),
        evaluations=math.ceil(context.evaluations - 1e-9),
        row_evaluations=None if rows is None else round(context.evaluations * rows),
        failures=context.failures,
        status=stop.status,
        message=stop.message,
        history=history_of(context.history),
    )


def starting_point(x0: Any) -> Array:
    """A checked copy of x0."""
    x = np.array(as_floats(x0, "x0"), ndmin=1)
    if x.ndim != 1 or x.size == 0 or not np.isfinite(x).all():
        raise InputError(
            f"x0 must be a vector of finite numbers. It has shape {x.shape}, with {np.isfinite(x).sum()} finite."
        )
    return x


def _box(bounds: Any, x: Array) -> Box:
    pair = (None, None) if bounds is None else (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    try:
        low, high = pair
        sides = (-np.inf if low is None else low, np.inf if high is None else high)
        box = Box(*(np.broadcast_to(np.asarray(side, float), x.shape) for side in sides))
    except (TypeError, ValueError):
        raise InputError(f"bounds must be a pair (low, high), each a number or {x.size} numbers.") from None
    if not (box.low <= box.high).all():
        raise InputError("Each lower bound must be at most its upper bound. Use inf where there is none.")
    if (outside := (x < box.low) | (x > box.high)).any():
        raise InputError(
            f"x0[{outside.argmax()}] = {x[outside.argmax()]:g} lies outside its bounds. Start within them."
        )
    return box


def _call(fn: Callable[..., Any], args: tuple[Any, ...], kwargs: Mapping[str, Any], *first: Any, **more: Any) -> Any:
    return fn(*first, *args, **kwargs, **more)


def _jacobian(jac: Callable[..., Any], dense: bool, x: Array, rows: int) -> Any:
    matrix = jac(x.copy())
    if scipy.sparse.issparse(matrix):
        matrix = scipy.sparse.csr_array(matrix)
    elif not isinstance(matrix, LinearOperator):
        matrix = np.array(as_floats(matrix, "The Jacobian"))
        matrix = matrix.reshape(rows, x.size) if matrix.ndim < 2 and matrix.size == rows * x.size else matrix
    if matrix.shape != (rows, x.size):
        raise InputError(f"jac returned shape {matrix.shape}, but there are {rows} residuals and {x.size} parameters.")
    if not np.isfinite(matrix @ np.ones(x.size)).all():
        raise InputError(f"jac returned NaN or infinite values at {x}. Mend it, or leave it out to use differences.")
    return matrix @ np.eye(x.size) if dense else matrix


@dataclass
class Residuals(FlatFunction):
    """A residual function, one point at a time."""

    fun: Callable[..., Any]
    seeded: bool

    def __call__(self, states: Array, ticket: Ticket) -> Array:
        x = states[0].copy()
        values = self.fun(x, rng=ticket.rng()) if self.seeded else self.fun(x)
        try:
            residuals = as_floats(values, "The output of fun").reshape(1, -1)
        except InputError as error:
            raise OutputError(str(error)) from None
        if residuals.size == 0:
            raise OutputError("fun returned no residuals.")
        return residuals
