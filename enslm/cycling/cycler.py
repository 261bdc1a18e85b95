"""One cycle after another: the state that is carried, and the estimates that each cycle gives.

A window ends at the newest observations and assimilates only those, at its start (the iterative
ensemble Kalman smoother of Bocquet and Sakov 2014). With model error or a static covariance,
the members cannot carry what the earlier observations said, so the window instead starts from the
filter's estimate at that time and assimilates all that it spans. Either way, each estimate
uses each observation once.
"""

import bisect
import dataclasses
from functools import cached_property

from ..background.norms import BackgroundCost
from ..core.runs import Array, Runs, stream
from ..forward.trajectory import Leg
from .ensemble import EnsembleAnalyser
from .figures import WindowEstimate
from .inflation import adapt, factors, widened
from .problem import TimeProblem
from .rotations import rotations
from .settings import Carried, CycleSettings
from .weak import WeakAnalyser
from .windows import WindowAnalyser

ROTATIONS, MOST_ROTATED = 31, 200
"""The rotations that are made once and used in turn, and the most members for which that is cheap."""


def _analyser(whole: TimeProblem, settings: CycleSettings) -> EnsembleAnalyser | WindowAnalyser:
    if whole.errors is not None:
        return WeakAnalyser(whole, settings)
    carried = settings.static < 1 and whole.context.checkpoint_format > 1
    return EnsembleAnalyser(whole, settings) if carried else WindowAnalyser(whole, settings)


class Cycler:
    """Runs cycles, one at a time."""

    def __init__(self, whole: TimeProblem, settings: CycleSettings) -> None:
        self.whole, self.settings, self.context = whole, settings, whole.context
        self.count, size = whole.schedule.count, settings.members
        self.analyser = _analyser(whole, settings)
        self.restarts = whole.errors is not None or settings.static == 1
        """Whether each window starts from the filter's estimate, and assimilates all that it spans."""
        rng = stream(self.context.seed, "rotations")
        self.rotations = rotations(size, ROTATIONS, rng) if size <= MOST_ROTATED else []

    @cached_property
    def static(self) -> BackgroundCost:
        """The inverse of the static covariance's root."""
        return BackgroundCost(self.whole.prior.root)

    def draw(self, done: int) -> Runs[None]:
        """Make the draws of the cycle that follows time `done`, if a prior is a Sampler."""
        if self.settings.static == 0 and done == 0:
            yield from self.whole.draw_members(self.settings.members)
        elif self.settings.static:
            progress = min(self._window_after(done)[1] / self.whole.schedule.horizon, 1.0)
            if (yield from self.whole.draw_for_window(progress)):
                vars(self).pop("static", None)

    def first(self) -> Carried:
        """The state before any observation."""
        prior = self.whole.prior
        members = prior.latent(prior.controls(self.settings.members, stream(self.context.seed, "members")))
        return Carried(0, {0: members}, prior.transform.to_physical(members), self.settings.inflation or 1.0)

    def _window_after(self, done: int) -> tuple[int, int]:
        """The start and the end of the window that follows time `done`."""
        index = bisect.bisect_right(self.settings.ends, done)
        return self.settings.starts[index], self.settings.ends[index]

    def cycle(self, carried: Carried) -> Runs[tuple[Carried, list[WindowEstimate], range]]:
        """The next state, an estimate for each new time, and the times whose smoother estimates are now final."""
        start, end = self._window_after(carried.done)
        following = self._window_after(end)[0] if end < self.count else end + 1
        settled = range(max(start, 1), min(following, end + 1))
        carried = dataclasses.replace(carried, memory=dict(carried.memory))
        self.context.scope, self.context.history = (end, "cycle"), []
        if isinstance(self.analyser, EnsembleAnalyser):
            estimates, path = yield from self.analyser(carried, start, end)
            return self._carry_on(carried, estimates[-1], path[min(following, end) - start :], end), estimates, settled
        estimates = yield from self._by_windows(self.analyser, carried, start, end, following, settled)
        return self._hand_on(carried, estimates, following), estimates, settled

    def _carry_on(self, carried: Carried, last: WindowEstimate, path: Array, end: int) -> Carried:
        """The members at the last times up to `end`, inflated and turned alike."""
        shares = carried.memory.pop("shares", None)
        inflation: Array | float = carried.inflation if last.figures.observations else 1.0
        if self.settings.inflation is None and last.figures.observations and shares is not None:
            carried.inflation = adapt(carried.inflation, last.figures, end)
            inflation = factors(carried.inflation, shares)
        path = widened(path, inflation)
        path = self.rotations[end % ROTATIONS] @ path if self.rotations else path
        members = dict(enumerate(path, end + 1 - len(path)))
        return dataclasses.replace(carried, done=end, members=members, final=last.members[end])

    def _by_windows(
        self, analyser: WindowAnalyser, carried: Carried, start: int, end: int, following: int, settled: range
    ) -> Runs[list[WindowEstimate]]:
        """An estimate for each new time, from analyses at the window's start."""
        held = max(k for k in carried.members if k <= start)
        members = carried.members[held]
        if held < start:
            _, (members,) = yield from self.whole.propagate(members, Leg(held, (), (start,)), (0, "forecast"))
            members = self.whole.prior.transform.to_latent(members, "The model's state")

        estimates: list[WindowEstimate] = []
        new = range(carried.done + 1, end + 1)
        for k in new[-1:] if self.settings.pooled_times else new:
            # Lengthening the window a time at a step gives each filter estimate, and eases a chaotic cost.
            self.context.scope, self.context.history = (k, "cycle"), []
            observed = tuple(range((start if self.restarts else carried.done) + 1, k + 1))
            keep = tuple(sorted({k, *settled, min(following, end)})) if k == end else (k,)
            if k == end and self.context.checkpoint_format > 1:  # the same runs, whether or not this cycle is the last
                keep = tuple(range(start, end + 1))
            guess = estimates[-1].control if estimates else None
            if guess is None and "guess" in carried.memory:
                guess = self.static.controls((carried.memory["guess"] - members.mean(axis=0))[None])[0]
            estimates.append((yield from analyser(carried, members, Leg(start, observed, keep), guess)))
        return [estimates[-1]._replace(seen=None)] * (len(new) - len(estimates)) + estimates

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
