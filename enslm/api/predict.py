"""Any forward operator, run on the posterior members."""

import numpy as np
import xarray as xr

from ..core.errors import InputError, ModelError, warn
from ..core.runs import Array, Batch, Context, Runs, succeeded
from ..execution.driver import Workers, driving
from ..forward.operator import Forward, Operator
from ..grids.layout import MEMBER, Layout, State, is_labelled
from ..grids.outputs import arrays_of, as_whole, has_members, split, stack
from ..results.result import Result
from ..results.run import Run


def predict(fn: Operator, result: Result | Run, workers: Workers = None) -> State:
    """Run a forward operator on each posterior member, and return its outputs with `member` first.

    Args:
        fn: a callable, a `Forward`, a `Window`, a `PointOperator` or a `Program`. If it has a parameter
            named `rng`, each run gets its own random generator, which follows from the result's seed.
        result: a `Result`, or a `Run`, whose members are those of its last time.
        workers: as for `solve`.

    The outputs keep the labels that `fn` gives them, and a dict of outputs becomes a Dataset. A run fails if it
    raises or returns no finite value. After three tries its member is left NaN, with an `EnslmWarning`.

    Raises:
        ModelError: every member failed.
    """
    if not isinstance(result, Result | Run):
        raise InputError(
            f"predict(fn, result) needs a Result or a Run, not a {type(result).__name__}. "
            "Read a stored one with open_result."
        )
    forward = fn if isinstance(fn, Forward) else Forward(fn)
    layout, members = _members(result.ensemble)
    context = Context(result.settings["seed"])

    def request() -> Runs[Array]:
        return (yield Batch(members, (0, "predict"), width=1, retries=2, whole=True))

    with driving(forward._flat(layout, _Unobserved()), context, workers, None) as driver:
        alive = succeeded(driver.run(request()))
    if not alive.any():
        raise ModelError(f"All {alive.size} members failed. The last error: {context.last_failure}")
    if not alive.all():
        warn(
            f"{(~alive).sum()} of {alive.size} members failed, and their outputs are NaN. "
            f"The last error: {context.last_failure}"
        )
    outputs = stack(context.whole_outputs)
    if gapped := _members_with_gaps(outputs, alive):
        warn(f"{gapped} of {alive.size} members ran, but have NaN or infinite outputs where other members have values.")
    return outputs


def _members(ensemble: State) -> tuple[Layout, Array]:
    """The layout of one member, and all of them as rows."""
    labelled = is_labelled(ensemble)
    layout = Layout(ensemble.isel({MEMBER: 0}) if labelled else ensemble[0], "A member")
    rows = layout.pack(ensemble, "The ensemble", ensemble.sizes[MEMBER] if labelled else len(ensemble))
    if layout.size == 0 or not np.isfinite(rows).all():
        raise InputError("The result's members hold NaN or infinite values, so they cannot be run. See its message.")
    return layout, rows


def _members_with_gaps(outputs: State, alive: Array) -> int:
    """What every member lacks is a mask, and no gap."""
    parts = [part for part in outputs.values() if MEMBER in part.dims] if isinstance(outputs, xr.Dataset) else [outputs]
    gapped = np.zeros(alive.sum(), bool)
    for values in arrays_of(dict(enumerate(parts))):
        finite = np.isfinite(values).reshape(alive.size, -1)[alive]
        gapped |= (~finite & finite.any(axis=0)).any(axis=1)
    return int(gapped.sum())


class _Unobserved(Layout):
    """Stands in for the observations' layout. It reads an output of any shape as 0, or NaN if it has no value."""

    def __init__(self) -> None:
        super().__init__(np.zeros(1), "The output")

    def pack(self, state: State, what: str, count: int | None = None) -> Array:
        if count is not None and not has_members(state, count):
            raise InputError(f"{what} has no axis for its {count} members. A batched model returns members first.")
        wholes = [as_whole(state)] if count is None else split(state, count)
        usable = [any(np.isfinite(values).any() for values in arrays_of(whole)) for whole in wholes]
        flags = np.where(usable, 0.0, np.nan)
        return flags if count is None else flags[:, None]
