"""A new run that starts where an earlier one ended, from its result alone."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from ..background.ensemble import Ensemble
from ..background.prior import Background
from ..core.errors import InputError
from ..core.runs import Record, stream
from ..forward.clock import TIME, Moment
from ..grids.layout import MEMBER
from ..localisation.axes import Widths
from ..observations.schedule import Resumed
from ..results.run import Run
from .problem import TimeProblem
from .settings import Carried

if TYPE_CHECKING:
    from .cycler import Cycler

DEFAULT_TIME_UNIT = "1D"


def handover(whole: TimeProblem, carried: Carried) -> Record:
    """What a run's settings must hold for another run, or a forecast, to go on from it."""

    def limits(background: Background) -> dict[str, list[float]]:
        by_start = {span.start: [low, high] for span, low, high in background._transform.limits}
        return {str(f.name): by_start[f.span.start] for f in background._layout.fields if f.span.start in by_start}

    named = {"": whole.background, **whole.parameters}
    return {
        "elapsed": whole.schedule.times[carried.done],
        "last_inflation": carried.inflation,
        "transforms": {name: limits(prior) for name, prior in named.items() if prior._transform} or None,
    }


class Restart:
    """What `cycle` takes from a `Run` that is its background."""

    def __init__(self, run: Run, start: Moment | None, time_unit: str, static: float) -> None:
        self.run, settings = run, run.settings
        if run.history.sizes[TIME] == 0:
            raise InputError("This Run has no analysis to start from. Give the background that it was given.")
        if static:
            raise InputError(
                "A Run holds members, and no static covariance. Repeat its call with its checkpoint and the later "
                "observations added, or give a Gaussian around its last analysis."
            )
        self.start, self.time_unit = Resumed(run.history[TIME].values[-1], settings["elapsed"]), settings["time_unit"]
        if time_unit not in (DEFAULT_TIME_UNIT, self.time_unit):
            raise InputError(f"The Run's time_unit is {self.time_unit!r}, and its clock goes on. Leave time_unit out.")
        if start is not None and str(start) not in (settings["start"], str(self.start.label)):
            raise InputError(f"A run from a Run starts at its last time, {self.start.label}. Leave start out.")
        self.background = self._ensemble("", run.ensemble, settings["localization"])
        names = [str(name).removesuffix("_members") for name in run.parameters if MEMBER in run.parameters[name].dims]
        self.estimated = {name: self._ensemble(name, run.parameters[f"{name}_members"].values) for name in names}

    def _ensemble(self, name: str, members: object, localization: Widths = None) -> Ensemble:
        limits = (self.run.settings.get("transforms") or {}).get(name, {})
        by_field = hasattr(members, "data_vars")
        return Ensemble(
            members, localization=localization, transform=limits if by_field else next(iter(limits.values()), None)
        )

    def parameters(self, given: Mapping[str, Background] | None) -> dict[str, Background]:
        """The run's own, whose members stand for any prior of the same name, and then any new ones."""
        return {**self.estimated, **(given or {}), **self.estimated}

    def seed(self, seed: int) -> int:
        """A seed of its own, or each day's run would draw the random numbers of the day before."""
        return int(stream(seed, "restart", repr(self.start.clock)).integers(2**63))

    def check(self, whole: TimeProblem) -> None:
        """Refuse observations that the run has had."""
        if whole.schedule.times[1] <= whole.schedule.times[0]:
            raise InputError(f"The Run has assimilated the time {self.start.label}. Pass only later observations.")

    def carried(self, first: Carried, cycler: "Cycler") -> Carried:
        """With the run's own members, which keep the correlations between state and parameters, and its inflation."""
        own = np.hstack([part._members for part in (self.background, *self.estimated.values())])
        members = first.members[0].copy()
        if len(own) == len(members):
            members[:, : own.shape[1]] = own
        inflation = cycler.settings.inflation or self.run.settings.get("last_inflation", first.inflation)
        final = cycler.whole.prior.transform.to_physical(members)
        return dataclasses.replace(first, members={0: members}, final=final, inflation=inflation)
