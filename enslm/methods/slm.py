"""The stochastic Levenberg-Marquardt method: one analysis, and its posterior."""

from dataclasses import dataclass

from ..core.runs import Context, Runs
from ..inversion.analyse import analyse
from ..inversion.parts import AnalysisSettings, Request
from ..inversion.routes import check_route
from ..problem.flat import FlatProblem, Solution


@dataclass(frozen=True)
class Settings(AnalysisSettings):
    """The options of `method="slm"`."""

    def __post_init__(self) -> None:
        super().__post_init__()
        check_route(self.route)


def run(problem: FlatProblem, settings: Settings, context: Context) -> Runs[Solution]:
    """Minimise the MAP cost."""
    analysis = yield from analyse(Request(problem, settings, context))
    point, posterior = analysis.minimum.point, analysis.posterior(problem.members, context.rng("posterior"))
    members = posterior.anomalies
    members += point.latent  # in place, since they may be most of the memory in use
    notes = analysis.notes | {"degrees_of_freedom": posterior.signal}
    predictions = analysis.first.prediction, point.prediction
    return Solution(point.latent, members, posterior.spread, analysis.cost, *predictions, analysis.stop, notes)
