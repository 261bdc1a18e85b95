"""One cycle after another: the state that is carried, and the estimates that each cycle gives.

A window ends at the newest observations and assimilates only those, at its start (the iterative
ensemble Kalman smoother of Bocquet and Sakov 2014). With model error or a static covariance,
the members cannot carry what the earlier observations said, so the window instead starts from the
filter's estimate at that time and assimilates all that it spans. Either way, each estimate
uses each observation once.
"""

import dataclasses
import math
from functools import cached_property

import numpy as np

from ..background.norms import BackgroundCost
from ..core.runs import Array, Runs, stream
from ..forward.trajectory import Leg
from .figures import WindowEstimate
from .inflation import adapt
from .problem import TimeProblem
from .rotations import members_from
from .settings import Carried, CycleSettings
from .weak import WeakAnalyser
from .windows import WindowAnalyser

ROTATIONS, MOST_ROTATED = 31, 200
"""The rotations that are made once and used in turn, and the most members for which that is cheap."""


def _rotations(size: int, rng: np.random.Generator) -> list[Array]:
    """Random turns of members about their mean, which keep outliers from building up (Sakov and Oke 2008)."""
    identity, scale = np.eye(size - 1), math.sqrt(size - 1)
    basis = members_from(identity, size, rng) / scale
    return [basis @ members_from(identity, size, rng).T / scale + 1 / size for _ in range(ROTATIONS)]


class Cycler:
    """Runs cycles, one at a time."""

    def __init__(self, whole: TimeProblem, settings: CycleSettings) -> None:
        self.whole, self.settings, self.context = whole, settings, whole.context
        self.count, size = whole.schedule.count, settings.members
        self.analyser = (WindowAnalyser if whole.errors is None else WeakAnalyser)(whole, settings)
        self.restarts = whole.errors is not None or settings.static == 1
        """Whether each window starts from the filter's estimate, and assimilates all that it spans."""
        self.rotations = _rotations(size, stream(self.context.seed, "rotations")) if size <= MOST_ROTATED else []

    @cached_property
    def static(self) -> BackgroundCost:
        """The inverse of the static covariance's root."""
        return BackgroundCost(self.whole.prior.root)

    def draw(self, done: int) -> Runs[None]:
        """Make the draws of the cycle that follows time `done`, if a prior is a Sampler."""
        if self.settings.static == 0 and done == 0:
            yield from self.whole.draw_members(self.settings.members)
        elif self.settings.static:
            progress = min(done + self.settings.shift, self.count) / self.count
            if (yield from self.whole.draw_for_window(progress)):
                vars(self).pop("static", None)

    def first(self) -> Carried:
        """The state before any observation."""
        prior = self.whole.prior
        members = prior.latent(prior.controls(self.settings.members, stream(self.context.seed, "members")))
        return Carried(0, {0: members}, prior.transform.to_physical(members), self.settings.inflation or 1.0)

    def _start(self, done: int) -> int:
        """Where the window that follows time `done` starts."""
        return max(0, min(done + self.settings.shift, self.count) - self.settings.window)

    def cycle(self, carried: Carried) -> Runs[tuple[Carried, list[WindowEstimate], range]]:
        """The next state, an estimate for each new time, and the times whose smoother estimates are now final."""
        start, end = self._start(carried.done), min(carried.done + self.settings.shift, self.count)
        following = self._start(end) if end < self.count else end + 1
        carried = dataclasses.replace(carried, memory=dict(carried.memory))
        self.context.scope = (end, "cycle")
        held = max(k for k in carried.members if k <= start)
        members = carried.members[held]
        if held < start:
            _, (members,) = yield from self.whole.propagate(members, Leg(held, (), (start,)), (0, "forecast"))
            members = self.whole.prior.transform.to_latent(members, "The model's state")

        estimates: list[WindowEstimate] = []
        settled = range(max(start, 1), min(following, end + 1))
        for k in range(carried.done + 1, end + 1):
            # Lengthening the window a time at a step gives each filter estimate, and eases a chaotic cost.
            self.context.scope, self.context.history = (k, "cycle"), []
            observed = tuple(range((start if self.restarts else carried.done) + 1, k + 1))
            keep = tuple(sorted({k, *settled, min(following, end)})) if k == end else (k,)
            guess = estimates[-1].control if estimates else None
            if guess is None and "guess" in carried.memory:
                guess = self.static.controls((carried.memory["guess"] - members.mean(axis=0))[None])[0]
            estimates.append((yield from self.analyser(carried, members, Leg(start, observed, keep), guess)))

        return self._hand_on(carried, estimates, following), estimates, settled

    def _hand_on(self, carried: Carried, estimates: list[WindowEstimate], following: int) -> Carried:
        """The state for a next window that starts at time `following`."""
        last, end, transform = estimates[-1], carried.done + len(estimates), self.whole.prior.transform
        if self.settings.inflation is None and self.settings.static < 1 and last.figures.observations:
            carried.inflation = adapt(carried.inflation, last.figures, end)
        handed = (
            {k: estimate.members[k] for k, estimate in enumerate(estimates, carried.done + 1)} if self.restarts else {}
        )
        handed = handed or {min(following, end): last.members[min(following, end)]}
        kept = {k: rows for k, rows in carried.members.items() if self.restarts and k >= following}
        for k, rows in handed.items():
            rows = transform.to_latent(rows, "The model's state")
            if self.settings.static == 1:  # the next background is the MAP trajectory, not the members' mean
                centre = estimates[k - end - 1].means[k]
                rows = rows - rows.mean(axis=0) + transform.to_latent(centre, "The model's state")
            kept[k] = self.rotations[k % ROTATIONS] @ rows if self.rotations else rows
        if self.settings.static == 1 and self.whole.errors is None and end < self.count:
            carried.memory["guess"] = transform.to_latent(last.means[following], "The model's state")
        return dataclasses.replace(carried, done=end, members=kept, final=last.members[end])
