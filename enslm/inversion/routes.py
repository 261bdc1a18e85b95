"""Choose how to linearise a problem, from its size and from what is known about the model."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from ..background.composite import leading, localised_root
from ..background.norms import BackgroundCost
from ..background.prior import Prior
from ..background.roots import DENSE, EnsembleRoot
from ..core.errors import InputError
from ..core.memory import require_memory
from ..core.runs import Array, Context, Runs, succeeded
from ..linearise.directions import FreshDirections
from ..linearise.local import Local, find_sites
from ..linearise.probing import Differences, Source, Supplied
from ..localisation.kernels import Kernel
from ..localisation.width import WidthScores
from ..problem.flat import Point, Task

ROUTES = ("differences", "directions", "jacobian", "adjoint", "local")
SMALL = 200
"""Up to this many unknowns, a localised covariance is used exactly, whatever the model."""


class Localisation(NamedTuple):
    """The taper, if there is one, and a sentence on how it came about."""

    kernel: Kernel | None
    note: str | None

    def notes(self) -> dict[str, Any]:
        """What the result records."""
        return {"localization": None if self.kernel is None else self.kernel.length, "localization_note": self.note}


def wants_innovations(task: Task) -> bool:
    """Whether the half-width is to be chosen from the members' predictions."""
    return task.prior.localization == "auto" and bool(task.prior.geometry) and task.positions is not None


def localise(task: Task, outputs: Array | None) -> Localisation:
    """The taper that the user asked for. `outputs` are the members' predictions, where `wants_innovations`."""
    width, geometry, note = task.prior.localization, task.prior.geometry, None
    if task.prior.taper is not None:
        return Localisation(task.prior.taper, None)
    if width == "auto" and outputs is not None and task.positions is not None:
        scores = WidthScores(task.positions)
        width, note = scores.best(scores(task.positions, task.data, outputs)), "chosen from the innovations"
    elif width == "auto":
        width, note = None, "none, since the observations have no positions" if geometry else None
    if width is None:
        return Localisation(None, note)
    if not geometry:
        raise InputError(
            "Localisation needs positions, and the state has no numeric coordinates. Use localization=None."
        )
    return Localisation(Kernel(geometry.points, float(width)), note)


def member_outputs(task: Task) -> Runs[Array | None]:
    """The predictions that `localise` needs, from at most `members` members."""
    root = task.prior.root
    if not (wants_innovations(task) and isinstance(root, EnsembleRoot)):
        return None
    members = root.members if task.matrix is not None else root.members[: task.members]
    if task.matrix is not None:
        outputs = np.stack([task.matrix @ task.prior.transform.to_physical(member) for member in members])
    else:
        outputs = yield task.batch(members, (0, "width"), retries=1)
        outputs = outputs[succeeded(outputs)]
    if len(outputs) < 2:
        return None
    return outputs.mean(axis=0) + root.inflation * (outputs - outputs.mean(axis=0))


def choose_source(task: Task, taper: Kernel | None, route: str | None, step: float | None, context: Context) -> Source:
    """The way to linearise that needs the fewest model runs, unless the user has named one."""
    root, width = task.prior.root, task.data.values.size
    known = task.derivatives is not None or task.matrix is not None
    if route in ("jacobian", "adjoint") and not known:
        raise InputError(f"route={route!r} needs derivatives: give Forward a jacobian, or jvp and vjp.")

    kernel = taper or root.kernel
    placed = task.matrix is not None and kernel is not None and kernel.placed[task.matrix.indices].all()
    local = placed or (taper is not None and task.matrix is None and task.positions is not None)
    if route == "local" and not local:
        raise InputError("route='local' needs a localised Ensemble, and observations with the state's coordinates.")
    exact = not placed and (root.size <= SMALL or task.derivatives is not None or root.rank > task.members)
    if kernel is not None and local and (route == "local" or (route is None and not exact)):
        return Local(task, context, find_sites(task, kernel), step)
    if taper is not None:
        assert isinstance(root, EnsembleRoot)
        root = localised_root(root, taper)

    wishart = task.prior.draws is not None and task.prior.draws.first is not None
    if route is None and known:
        cheap = task.matrix is not None or (task.derivatives is not None and task.derivatives.cheap)
        small = min(root.rank, width) <= (DENSE if cheap else 0) and root.rank * width <= 2**25
        route = "jacobian" if small or wishart else "adjoint"
    elif route is None:
        route = "differences" if root.rank <= task.members else "directions"
    if route == "directions" and not wishart:
        root = leading(root, 12 * task.members)
    if route in ("differences", "jacobian"):
        require_memory(
            root.rank * 3 * (width + (root.size if route == "differences" else 0)),
            f"A full Jacobian of {root.rank:,} controls and {width:,} observations",
            "Leave route unset, or use fewer members.",
        )
    task = dataclasses.replace(task, prior=dataclasses.replace(task.prior, root=root))
    if route in ("jacobian", "adjoint"):
        return Supplied(task, context, explicit=route == "jacobian" or wishart)
    return (Differences if route == "differences" else FreshDirections)(task, context, step)


def start(task: Task) -> Runs[Point]:
    """Run the background."""
    latent = task.prior.mean.copy()
    prediction = yield from task.first_run(latent)
    return Point(np.empty(0), latent, prediction, task.data.misfit(prediction))


def background_cost(prior: Prior, taper: Kernel | None) -> BackgroundCost | None:
    """The background term as a function of x - b. None for a localised covariance too large to invert."""
    if taper is None or not isinstance(prior.root, EnsembleRoot):
        return BackgroundCost(prior.root)
    return BackgroundCost(localised_root(prior.root, taper)) if prior.root.size <= DENSE else None
