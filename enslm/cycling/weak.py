"""Windows under the weak constraint."""

from ..core.runs import Runs
from ..forward.trajectory import Leg
from ..inversion.parts import Analysis
from ..linearise.intervals import run_path
from ..problem.flat import FlatProblem
from .figures import Figures, WindowEstimate
from .rotations import members_from
from .windows import WindowAnalyser

LAST = 10**6
"""The iteration in the key of the run that follows the loop."""


class WeakAnalyser(WindowAnalyser):
    """Each window starts from the filter's members, and assimilates all the observations that it spans."""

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
