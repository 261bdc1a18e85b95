"""The analysis of one window: from the members at its start to estimates along it."""

import dataclasses
import functools
import math

import numpy as np

from ..background.composite import localised_root, sum_root
from ..background.prior import Prior
from ..background.roots import EnsembleRoot, Root
from ..core.errors import warn
from ..core.runs import Array, Runs
from ..core.status import Halt
from ..forward.trajectory import Leg
from ..inversion.analyse import analyse
from ..inversion.parts import Analysis, AnalysisSettings, Policy, Request
from ..inversion.routes import SMALL
from ..inversion.survey import Survey
from ..inversion.terms import BackgroundTerm
from ..localisation.taper import NO_LOCALISATION, Localisation
from ..problem.flat import FlatProblem
from .figures import Figures, Seen, WindowEstimate, half_width
from .inflation import FiniteSizeTerm
from .problem import FATAL, TimeProblem
from .refinement import refined_members
from .screening import Expected, Screened, screened
from .settings import Carried, CycleSettings
from .tracking import Tracker

ENSEMBLE_STEP, STEP_IN_FORMAT_1 = 0.05, 1e-4
"""The difference step along carried members, in their spreads. It must rise above single precision's rounding."""
SUSPECT = 1.5
"""Innovations of up to this RMS, in observation errors, are no surprise whatever the background's spread."""
TOLERANCE, LOCAL_TOLERANCE, ENSEMBLE_TOLERANCE = 0.05, 0.25, 0.6
"""In posterior standard deviations. A carried ensemble's sampling error dwarfs a tight one. Unlocalised members take
one more step after the loop."""
TYPICAL_OBSERVATIONS = 40
"""The ensemble's tolerance was found with this many. Like the step's length, it grows with their root."""
MOST_REFINED = 500
"""The most members that are refined, which takes products of square matrices of that size."""


class WindowAnalyser:
    """Analyses windows, by the loop or by a baseline."""

    def __init__(self, whole: TimeProblem, settings: CycleSettings) -> None:
        self.whole, self.settings, self.context = whole, settings, whole.context
        self.tracker = Tracker.of(whole, settings.localization)
        self.weak = whole.errors is not None
        self.ensemble_only = settings.static == 0 and not self.weak
        """Whether the carried members are the whole covariance."""
        self._options = functools.lru_cache(maxsize=8)(self._options_for)

    def __call__(self, carried: Carried, members: Array, leg: Leg, guess: Array | None) -> Runs[WindowEstimate]:
        """Analyse the members at the leg's start with its observations, from a first iterate if there is one."""
        if self.whole.schedule.rows(leg.observe).size == 0 and not self.weak:
            return (yield from self._run_on(members, members.mean(axis=0), leg, Figures()))
        localisation = NO_LOCALISATION
        if self.tracker is not None:
            localisation = yield from self.tracker.place(
                carried.memory, members, leg._replace(keep=()), carried.inflation
            )
        window = self.problem(members, leg, localisation, carried.inflation)
        verdict = None
        if self.context.checkpoint_format > 1 and window.data.values.size:
            verdict = yield from self._screened(window, leg, carried)
        estimate = yield from self.analysed(window, leg, guess, carried, verdict)
        if estimate.seen is None:
            return estimate
        new = leg.observe[leg.observe.index(carried.done + 1) :] if self.settings.pooled_times else leg.observe[-1:]
        start = estimate.seen.rows.size - self.whole.schedule.rows(new).size
        return estimate._replace(seen=Seen(*(values[start:] for values in estimate.seen)))

    def analysed(
        self, window: FlatProblem, leg: Leg, guess: Array | None, carried: Carried, verdict: Screened | None
    ) -> Runs[WindowEstimate]:
        """By the loop or by a baseline, without the observations that have been rejected."""
        window = window if verdict is None else dataclasses.replace(window, data=verdict.data)
        if isinstance(self.settings.options, AnalysisSettings):
            estimate = yield from self._by_the_loop(window, leg, guess, carried)
        else:
            estimate = yield from self._by_a_baseline(window, leg)
        if verdict is None or estimate.seen is None:
            return estimate
        seen = estimate.seen._replace(weight=estimate.seen.weight * verdict.kept)
        return estimate._replace(figures=estimate.figures._replace(surprise=verdict.surprise), seen=seen)

    def _screened(self, window: FlatProblem, leg: Leg, carried: Carried) -> Runs[Screened]:
        """By the background's run. Members of the window's own covariance are run only if an innovation is large."""
        data, prior, limit, leg = window.data, window.prior, self.settings.gross_error, leg._replace(keep=())
        (mean,), _ = yield from self.whole.propagate(prior.mean[None], leg, (0, "screen"), data.values.size)
        sizes, variance = np.abs(mean - data.values) / data.std, np.zeros(mean.size)
        if sizes.max() > (limit or math.inf) or math.sqrt(np.mean(sizes**2)) > SUSPECT:
            members = prior.latent(prior.controls(window.members, self.context.rng("screen")))
            outputs, _ = yield from self.whole.propagate(members, leg, (1, "screen"), data.values.size)
            variance = outputs.var(axis=0, ddof=1)
        expected = Expected(leg.observe, mean, variance, window.members)
        return screened(self.whole.schedule, expected, limit, carried.memory)

    def problem(self, members: Array, leg: Leg, localisation: Localisation, inflation: float) -> FlatProblem:
        """The inverse problem for the state at the leg's start."""
        first, share = self.whole.prior, self.settings.static
        mean = members.sum(axis=0) / len(members)
        prior = Prior(mean, first.root if share == 1 else EnsembleRoot(members, mean, inflation), first.transform)
        if 0 < share < 1:
            assert isinstance(prior.root, EnsembleRoot)
            flow: Root = prior.root if localisation.kernel is None else localised_root(prior.root, localisation.kernel)
            anomalies = inflation * (members - mean)
            if self.context.checkpoint_format > 1:  # without the static share, each analysis would only shrink them
                anomalies = self._with_static(anomalies)
            prior = Prior(mean, sum_root([first.root, flow], [share, 1 - share]), first.transform, anomalies=anomalies)
            localisation = NO_LOCALISATION
        route = self.settings.options.route if isinstance(self.settings.options, AnalysisSettings) else None
        return self.whole.window(prior, leg, self.settings.members, route, localisation, cycled=True)

    def _with_static(self, anomalies: Array) -> Array:
        """Anomalies with the static covariance's share, from fresh draws."""
        share, prior = self.settings.static, self.whole.prior
        static = prior.root.apply(prior.controls(len(anomalies), self.context.rng("static members")))
        return math.sqrt(1 - share) * anomalies + math.sqrt(share) * static

    def _options_for(self, observations: int, localised: bool) -> AnalysisSettings:
        """The user's options, with cycling's own defaults."""
        options = self.settings.options
        assert isinstance(options, AnalysisSettings)
        if localised and options.route not in (None, "local"):
            warn("route has no effect on the windows that are localised, which take the route 'local'.")
            options = dataclasses.replace(options, route=None)
        if options.tolerance is None:
            loose = LOCAL_TOLERANCE if localised and self.context.checkpoint_format > 1 else ENSEMBLE_TOLERANCE
            loose *= max(1.0, math.sqrt(observations / TYPICAL_OBSERVATIONS))
            options = dataclasses.replace(options, tolerance=loose if self.ensemble_only else TOLERANCE)
        if self.ensemble_only and options.difference_step is None and (localised or options.route is None):
            step = ENSEMBLE_STEP if self.context.checkpoint_format > 1 else STEP_IN_FORMAT_1
            options = dataclasses.replace(options, difference_step=step)
        return options

    def _freedom(self, window: FlatProblem) -> float:
        """The nu of the finite-size term: N - 1 for each independent region. Infinite for a Gaussian term."""
        if self.settings.inflation is not None or not self.ensemble_only:
            return math.inf
        regions = 1.0 if window.localisation.kernel is None else window.localisation.sites(window.data).regions
        return (window.members - 1) * max(1.0, regions)

    def _by_the_loop(
        self, window: FlatProblem, leg: Leg, guess: Array | None, carried: Carried
    ) -> Runs[WindowEstimate]:
        localised, freedom = window.localisation.kernel is not None, self._freedom(window)
        options = self._options(window.data.values.size, localised)
        along_members = self.ensemble_only and not localised and options.route in (None, "differences")
        refine = along_members and not window.prior.transform and window.members <= MOST_REFINED
        policy = Policy(reuse=False, confirm=not refine, few_controls=SMALL)
        term = BackgroundTerm() if freedom == math.inf else FiniteSizeTerm(freedom)
        known = Survey(float(carried.memory["step"])) if "step" in carried.memory else None
        analysis = yield from analyse(Request(window, options, self.context, policy, term, guess, survey=known))
        if known is None and analysis.request is not None and analysis.request.survey is not None:
            carried.memory["step"] = np.array(analysis.request.survey.step)
        point, jacobian, precision = analysis.minimum
        if analysis.stop.status in FATAL or jacobian is None:
            raise Halt(analysis.stop.status, analysis.stop.message)

        figures = Figures()
        if point.misfit.size:
            length = precision * jacobian.dot(point.control, point.control)
            figures = Figures.of_fit(analysis.first.misfit, point.misfit, length, len(self.context.history))
            figures = figures._replace(
                inflation=carried.inflation / math.sqrt(precision),
                localization=half_width(window.localisation.kernel),
                freedom=freedom,
            )
        figures = figures._replace(status=analysis.stop.status)
        if refine:
            states, signal = yield from refined_members(self.whole, window, analysis.minimum, leg)
            estimate = WindowEstimate.of_members(leg.keep, states, figures._replace(signal=signal))
        else:
            estimate = yield from self._estimate(window, analysis, leg, figures)
        if point.misfit.size == 0:
            return estimate
        seen = self._seen(window, leg, analysis.first.prediction, point.prediction)
        return estimate._replace(control=point.control, seen=seen)

    def _seen(self, window: FlatProblem, leg: Leg, before: Array, after: Array) -> Seen:
        weights = window.data.errors.weights(window.data.misfit(after))
        return Seen(
            self.whole.schedule.rows(leg.observe), before, after, np.ones(after.size) if weights is None else weights**2
        )

    def _estimate(self, window: FlatProblem, analysis: Analysis, leg: Leg, figures: Figures) -> Runs[WindowEstimate]:
        """The estimates along the window, from the analysis at its start."""
        centre = analysis.minimum.point.latent
        posterior = analysis.posterior(window.members, self.context.lazy_rng("posterior"))
        return self._run_on(centre + posterior.anomalies, centre, leg, figures._replace(signal=posterior.signal))

    def _run_on(self, members: Array, centre: Array, leg: Leg, figures: Figures) -> Runs[WindowEstimate]:
        """Carry analysed members through the window. With a static covariance the estimate is the centre's own run."""
        leg = Leg(leg.start, (), leg.keep)
        _, states = yield from self.whole.propagate(members, leg, (0, "members"))
        estimate = WindowEstimate.of_members(leg.keep, states, figures)
        if self.settings.static == 1:
            _, path = yield from self.whole.propagate(centre[None], leg, (0, "centre"))
            estimate.means.update(zip(leg.keep, path[:, 0]))
        return estimate

    def _by_a_baseline(self, window: FlatProblem, leg: Leg) -> Runs[WindowEstimate]:
        solution = yield from self.settings.method.run(window, self.settings.options, self.context)
        if solution.stop.status in FATAL:
            raise Halt(solution.stop.status, solution.stop.message)
        data, root = window.data, window.prior.root
        outputs, states = yield from self.whole.propagate(solution.ensemble, leg, (0, "analysed"), data.values.size)
        before, misfits = data.misfit(solution.first_prediction), data.misfit(outputs)
        after = misfits.mean(axis=0)
        # In observation space, |z|^2 is after'(before - after), and its expectation is the members' variance.
        figures = Figures.of_fit(before, after, max(after @ (before - after), 0.0), len(self.context.history))
        figures = figures._replace(
            signal=float(misfits.var(axis=0, ddof=1).sum()),
            inflation=root.inflation if isinstance(root, EnsembleRoot) else 1.0,
            localization=half_width(window.localisation.kernel),
        )
        seen = self._seen(window, leg, solution.first_prediction, outputs.mean(axis=0))
        return WindowEstimate.of_members(leg.keep, states, figures._replace(status=solution.stop.status))._replace(
            seen=seen
        )
