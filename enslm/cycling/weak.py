"""Windows under the weak constraint."""

import math

import numpy as np

from ..core.failures import require_majority
from ..core.runs import Array, Runs, succeeded
from ..forward.trajectory import Leg
from ..inversion.parts import Analysis, AnalysisSettings
from ..linearise.intervals import COMPLETE, run_path
from ..localisation.taper import AUTO
from ..problem.controls import PathControls
from ..problem.flat import FlatProblem
from .figures import Figures, Seen, WindowEstimate
from .problem import TimeProblem
from .rotations import members_from
from .screening import Expected, Screened, screened
from .settings import Carried, CycleSettings
from .tracking import Tracker
from .weak_sweep import Update, WeakSweep
from .windows import WindowAnalyser

LAST = 10**6
"""The iteration in the key of the run that follows the loop."""


class WeakAnalyser(WindowAnalyser):
    """Each window starts from the filter's members, and assimilates all the observations that it spans.

    A small state that is not localised gets the exact analysis of the loop. Any other gets a sweep of its members.
    """

    def __init__(self, whole: TimeProblem, settings: CycleSettings) -> None:
        super().__init__(whole, settings)
        self.sweep = None
        if whole.context.checkpoint_format > 1 and (self.tracker is not None or whole.size > COMPLETE):
            assert isinstance(settings.options, AnalysisSettings)
            # With static=1 the members are fresh draws, which need a taper whatever the user has said of carried ones.
            tracker = Tracker.of(whole, AUTO) if settings.static == 1 else self.tracker
            self.sweep = WeakSweep(whole, tracker, settings.options, settings.gross_error)

    def __call__(self, carried: Carried, members: Array, leg: Leg, guess: Array | None) -> Runs[WindowEstimate]:
        """Analyse the members at the leg's start with its observations."""
        if self.sweep is None:
            return (yield from super().__call__(carried, members, leg, guess))
        adaptive, transform = self.settings.inflation is None, self.whole.prior.transform
        if self.settings.static:
            mean = members.mean(axis=0)
            members = mean + self._with_static(members - mean)
        swept = yield from self.sweep(members, leg, carried.memory, carried.inflation, adaptive)
        states = transform.to_physical(np.array([swept.members[k] for k in leg.keep]))
        since = carried.done + 1 if self.settings.pooled_times else leg.observe[-1]
        new = [update for k, update in swept.updates.items() if k >= since]
        if not new:
            return WindowEstimate.of_members(leg.keep, states, Figures())
        figures = _figures(new)._replace(status=swept.stop.status, inflation=carried.inflation)
        seen = Seen(*map(np.concatenate, zip(*(update.seen for update in new))))
        return WindowEstimate.of_members(leg.keep, states, figures)._replace(seen=seen)

    def _screened(self, window: FlatProblem, leg: Leg, carried: Carried) -> Runs[Screened]:
        """By members that are given model errors on their way, since those may be most of an innovation."""
        assert window.model_errors is not None
        space, size, rng = PathControls(window.prior, window.model_errors), window.members, self.context.rng("screen")
        controls = rng.standard_normal((size, space.size))
        controls[:, space.spans[0]] = window.prior.controls(size, rng)
        latents = np.array([space.latent(z) for z in controls - controls.mean(axis=0)])
        outputs = yield window.batch(latents, (0, "screen"), retries=2)
        require_majority(self.context, alive := succeeded(outputs))
        moments = outputs[alive].mean(axis=0), outputs[alive].var(axis=0, ddof=min(alive.sum() - 1, 1))
        return screened(
            self.whole.schedule,
            Expected(leg.observe, *moments, size, carried.inflation),
            self.settings.gross_error,
            carried.memory,
        )

    def _estimate(self, window: FlatProblem, analysis: Analysis, leg: Leg, figures: Figures) -> Runs[WindowEstimate]:
        """The weak constraint has a covariance at each time, whose leading modes become the last time's members."""
        transform, rng, point = window.prior.transform, self.context.rng("posterior"), analysis.minimum.point
        path = yield from run_path(window, point.latent, LAST, self.context)
        posterior = analysis.posterior(2, rng)  # its random paths are not needed
        assert posterior.roots is not None
        means = {k: transform.to_physical(path[k - leg.start]) for k in leg.keep}
        spreads = {k: transform.spread(path[k - leg.start], posterior.spread[k - leg.start]) for k in leg.keep}
        end = leg.keep[-1]
        anomalies = members_from(posterior.roots[end - leg.start], window.members, rng)
        members = {end: transform.to_physical(path[end - leg.start] + anomalies)}
        return WindowEstimate(means, spreads, members, figures._replace(signal=posterior.signal))


def _figures(updates: list[Update]) -> Figures:
    """Of some times together."""
    before, after = np.concatenate([u.before for u in updates]), np.concatenate([u.after for u in updates])
    if after.size == 0:
        return Figures()
    return Figures.of_fit(before, after, sum(u.length for u in updates), len(updates))._replace(
        signal=sum(u.signal for u in updates),
        localization=updates[-1].width,
        surprise=math.sqrt(sum(u.surprise**2 * u.after.size for u in updates) / after.size),
    )
