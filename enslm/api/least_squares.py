"""Nonlinear least squares on exact, noisy or subsampled residuals."""

import dataclasses
import functools
import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds

from ..core.errors import EnslmWarning, InputError, check_choice, check_number
from ..core.runs import Array, Batch, Context, Key, Record, Runs
from ..core.settings import LoopSettings, parse_settings
from ..execution.checkpoint import digest
from ..execution.driver import driving
from ..execution.files import PathLike
from ..fitting.box import Box
from ..fitting.covariance import parameter_covariance
from ..fitting.estimator import Jacobian, named
from ..fitting.exact import Exact
from ..fitting.noisy import RUNS_PER_PARAMETER, Noisy
from ..fitting.residuals import Residuals, checked_jacobian, dense_jacobian
from ..fitting.row_sums import RowSums
from ..fitting.rows import Data, Rows
from ..fitting.stages import fit_in_stages, fit_on_samples
from ..fitting.subsampled import Subsampled
from ..forward.operator import FlatFunction, takes_rng
from ..grids.layout import as_floats
from ..results.fit import Fit, fit_of
from .solve import check_run

T = TypeVar("T")

EXACT_TOLERANCE = 1e-6
"""In standard errors. Near the minimum, more digits cost few runs."""
ROUGH_TOLERANCE = 0.01
"""On rough residuals, more digits would describe the roughness."""
SUBSAMPLED_TOLERANCE = 0.1
"""There, each further step costs passes over all rows."""


@dataclass(frozen=True)
class Settings(LoopSettings):
    """The options of `least_squares`, beside those of the loop."""

    max_iterations: int = 10_000
    tolerance: float | None = None
    """Stop when the remaining step is this many standard errors: by default 1e-6, 0.01 if the residuals
    prove rough, or 0.1 with `data`.
    With `noisy`, the step's noise counts too, and the default is to use the whole budget."""
    growth: str = "variance"
    """With `data`, how the sample grows: by its measured "variance", or by the "paper"'s rule."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.tolerance is not None:
            check_number("tolerance", self.tolerance, closed=True)
        check_choice("growth", self.growth, ("variance", "paper"))

    def tolerance_or(self, default: float) -> float:
        """The user's tolerance, or else that of the kind of fit."""
        return default if self.tolerance is None else self.tolerance


def least_squares(
    fun: Callable[..., ArrayLike],
    x0: ArrayLike,
    jac: Callable[..., ArrayLike | Jacobian] | None = None,
    bounds: Sequence[ArrayLike | None] | Bounds | None = None,
    noisy: bool = False,
    max_evaluations: int | None = None,
    seed: int = 0,
    *,
    args: tuple[object, ...] = (),
    kwargs: Mapping[str, object] | None = None,
    data: Data = None,
    workers: Any = None,
    checkpoint: PathLike | None = None,
    callback: Callable[[Record], object] | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Fit:
    """Minimise |fun(x)|^2 / 2.

    Args:
        fun: `fun(x, *args, **kwargs)` returns the residuals. A trial that raises, or returns NaN or
            inf, is a rejected step. With a parameter named `rng`, and no `data`, each call gets its own
            generator.
        x0: the starting point. Its magnitudes scale the steps.
        jac: returns the Jacobian, dense, sparse or as a `LinearOperator`. The default is differences.
        bounds: `(low, high)` or a `scipy.optimize.Bounds`. No evaluation crosses them.
        noisy: the residuals vary from call to call. The fit then improves until `max_evaluations`,
            which defaults to 200 (n + 1), or until it is within a `tolerance`, if one is given.
            Rounding, jumps and ripple need no flag: the fit measures them.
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
    given = _box(bounds, x)
    box = given.closed(x)
    if not callable(fun) or not (jac is None or callable(jac)):
        raise InputError("fun must be a function, and jac a function or None.")
    if noisy and data is not None:
        raise InputError("noisy=True and data= cannot be combined. Noise in the data rows needs only data=.")
    warn_of_idle_index(settings)
    if data is None and settings.growth != Settings.growth:
        _warn("growth has no effect without data=, since there are no rows to sample. Pass data=, or leave it out.")
    if data is not None and _awaits_rng(fun, args, kwargs or {}):
        _warn("With data=, fun is given no rng: it must give the same residuals for the same rows. Remove its rng.")

    context, seeded = Context(int(seed), callback, max_evaluations), takes_rng(fun)
    fun = functools.partial(_call, fun, args, kwargs or {})
    jac = None if jac is None else functools.partial(_call, jac, args, kwargs or {})
    function: FlatFunction = Residuals(fun, seeded)
    if data is not None:
        function, tolerance = RowSums(fun, jac, Rows(data)), settings.tolerance_or(SUBSAMPLED_TOLERANCE)
        subsampled = Subsampled(x, box, context, tolerance, function.rows, settings.growth, jac is not None)
        method = fit_on_samples(subsampled, x, settings)
    else:
        checked = None if jac is None else functools.partial(checked_jacobian, jac)
        exact = Exact(x, box, context, settings.tolerance_or(EXACT_TOLERANCE), checked)
        averaging = functools.partial(_noisy, box, context, settings.tolerance_or(0.0), jac) if noisy else None
        method = fit_in_stages(exact, averaging, settings.tolerance_or(ROUGH_TOLERANCE), settings)
    if noisy:
        context.budget = max_evaluations or RUNS_PER_PARAMETER * (x.size + 1)

    rows = function.rows.count if isinstance(function, RowSums) else None
    fingerprint = {"kind of run": "least_squares", "start or bound": digest(x, *given), "seed": seed, "noisy": noisy}
    fingerprint |= {"number of rows": rows, "use of jac": jac is not None, **dataclasses.asdict(settings)}
    with driving(function, context, workers, progress, checkpoint, lambda: fingerprint) as driver:
        x, stop, estimator = driver.run(method)
    if not estimator.rows:
        raise InputError(f"max_evaluations is too small for a first model. {stop.message}")
    covariance, stop = parameter_covariance(estimator, box.low == box.high), estimator.final(stop)
    if stop.status.success and estimator.idle.any():
        stop = stop._replace(message=f"{stop.message} No effect was found of {named(estimator.idle)} near this fit.")
    return fit_of(x, estimator.cost, stop, context, covariance, rows, estimator.roughness)


def _noisy(
    box: Box, context: Context, tolerance: float, jac: Callable[[Array], ArrayLike | Jacobian] | None, x: Array
) -> Noisy:
    """The estimator that averages repeated runs, from `x`."""

    def sample(points: Array, key: Key, first: bool) -> Runs[Array]:
        return (yield Batch(points, key, estimator.rows or None, retries=2 * first, first=first))

    estimator = Noisy(
        x, box, context, tolerance, sample, None if jac is None else functools.partial(dense_jacobian, jac)
    )
    return estimator


def warn_of_idle_index(settings: LoopSettings) -> None:
    """`gradient_index` belongs to the test on `eps_d`."""
    if settings.eps_d is None and settings.gradient_index != LoopSettings.gradient_index:
        message = "gradient_index has no effect without eps_d, whose test it scales. Pass eps_d, or leave it out."
        warnings.warn(message, EnslmWarning, stacklevel=3)


def _warn(message: str) -> None:
    warnings.warn(message, EnslmWarning, stacklevel=3)


def _awaits_rng(fun: Callable[..., ArrayLike], args: tuple[object, ...], kwargs: Mapping[str, object]) -> bool:
    """Whether `fun(x, rows, *args, **kwargs)` leaves a parameter named `rng` without a generator."""
    if not takes_rng(fun) or "rng" in kwargs:
        return False
    parameters = inspect.signature(fun).parameters
    filled_by_position = list(parameters).index("rng") < 2 + len(args)
    return parameters["rng"].kind is inspect.Parameter.KEYWORD_ONLY or not filled_by_position


def starting_point(x0: ArrayLike) -> Array:
    """A checked copy of x0."""
    x = np.array(as_floats(x0, "x0"), ndmin=1)
    if x.ndim != 1 or x.size == 0 or not np.isfinite(x).all():
        raise InputError(
            f"x0 must be a vector of finite numbers. It has shape {x.shape}, with {np.isfinite(x).sum()} finite."
        )
    return x


def _box(bounds: Sequence[ArrayLike | None] | Bounds | None, x: Array) -> Box:
    """Checked bounds. Anything with `lb` and `ub` is read as SciPy's `Bounds`."""
    if bounds is None:
        bounds = (None, None)
    elif hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = (bounds.lb, bounds.ub)
    try:
        low, high = bounds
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


def _call(
    fn: Callable[..., T], args: tuple[object, ...], kwargs: Mapping[str, object], *first: object, **more: object
) -> T:
    """`fn` with the user's extra arguments. Unlike a closure, a partial of this can be pickled."""
    return fn(*first, *args, **kwargs, **more)
