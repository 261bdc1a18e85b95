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
from ..core.runs import Runs, stream
from ..forward.trajectory import Leg
from .inflation import adapt
from .problem import System
from .refinement import members_from
from .settings import Carried, Scheme
from .windows import Analysed, Stage


class Cycler:
    """Runs cycles, one at a time."""

    def __init__(self, system: System, scheme: Scheme) -> None:
        self.system, self.scheme, self.context = system, scheme, system.context
        self.count, size = system.schedule.count, scheme.members
        self.stage = Stage(system, scheme)
        self.restarts = system.errors is not None or scheme.static == 1
        """Whether each window starts from the filter's estimate, and assimilates all that it spans."""
        # Turning the members at random, about their mean, keeps outliers from building up.
        rng = stream(self.context.seed, "rotations")
        basis = members_from(np.eye(size - 1), size, rng) / math.sqrt(size - 1) if size <= 200 else None
        self.rotations = [
            basis @ members_from(np.eye(size - 1), size, rng).T / math.sqrt(size - 1) + 1 / size
            for _ in range(31)
            if basis is not None
        ]

    @cached_property
    def static(self) -> BackgroundCost:
        """The inverse of the static covariance's root."""
        return BackgroundCost(self.system.prior.root)

    def first(self) -> Carried:
        """The state before any observation."""
        prior = self.system.prior
        members = prior.latent(prior.controls(self.scheme.members, stream(self.context.seed, "members")))
        return Carried(0, {0: members}, prior.transform.to_physical(members), self.scheme.inflation or 1.0)

    def _start(self, done: int) -> int:
        """Where the window that follows time `done` starts."""
        return max(0, min(done + self.scheme.shift, self.count) - self.scheme.window)

    def cycle(self, carried: Carried) -> Runs[tuple[Carried, list[Analysed], range]]:
        """The next state, a stage for each new time, and the times whose smoother estimates are now final."""
        start, end = self._start(carried.done), min(carried.done + self.scheme.shift, self.count)
        following = self._start(end) if end < self.count else end + 1
        carried = dataclasses.replace(carried, memory=dict(carried.memory))
        self.context.scope = (end, "cycle")
        held = max(k for k in carried.members if k <= start)
        members = carried.members[held]
        if held < start:
            _, (members,) = yield from self.system.propagate(members, Leg(held, (), (start,)), (0, "forecast"))
            members = self.system.prior.transform.to_latent(members, "The model's state")

        stages: list[Analysed] = []
        settled = range(max(start, 1), min(following, end + 1))
        for k in range(carried.done + 1, end + 1):
            # Lengthening the window a time at a step gives each filter estimate, and eases a chaotic cost.
            self.context.scope, self.context.history = (k, "cycle"), []
            observed = tuple(range((start if self.restarts else carried.done) + 1, k + 1))
            keep = tuple(sorted({k, *settled, min(following, end)})) if k == end else (k,)
            guess = stages[-1].control if stages else None
            if guess is None and "guess" in carried.memory:
                guess = self.static.controls((carried.memory["guess"] - members.mean(axis=0))[None])[0]
            stages.append((yield from self.stage(carried, members, Leg(start, observed, keep), guess)))

        return self._hand_on(carried, stages, following), stages, settled

    def _hand_on(self, carried: Carried, stages: list[Analysed], following: int) -> Carried:
        """The state for a next window that starts at time `following`."""
        last, end, transform = stages[-1], carried.done + len(stages), self.system.prior.transform
        if self.scheme.inflation is None and self.scheme.static < 1 and last.figures["observations"]:
            carried.inflation = adapt(carried.inflation, last.figures, end)
        handed = {k: stage.members[k] for k, stage in enumerate(stages, carried.done + 1)} if self.restarts else {}
        handed = handed or {min(following, end): last.members[min(following, end)]}
        kept = {k: rows for k, rows in carried.members.items() if self.restarts and k >= following}
        for k, rows in handed.items():
            rows = transform.to_latent(rows, "The model's state")
            if self.scheme.static == 1:  # the next background is the MAP trajectory, not the members' mean
                centre = stages[k - end - 1].means[k]
                rows = rows - rows.mean(axis=0) + transform.to_latent(centre, "The model's state")
            kept[k] = self.rotations[k % 31] @ rows if self.rotations else rows
        if self.scheme.static == 1 and self.system.errors is None and end < self.count:
            carried.memory["guess"] = transform.to_latent(last.means[following], "The model's state")
        return dataclasses.replace(carried, done=end, members=kept, final=last.members[end])
