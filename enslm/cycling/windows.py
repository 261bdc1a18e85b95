"""One stage of a cycle: from the members at a window's start to estimates along it."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..background.composite import localised_root, sum_root
from ..background.prior import Prior
from ..background.roots import EnsembleRoot, Root
from ..core.runs import Array, Runs
from ..core.status import Halt
from ..forward.trajectory import Leg
from ..inversion.estimator import KnownTerm
from ..linearise.weak import Weak
from ..localisation.kernels import Kernel
from ..methods import slm
from ..problem.flat import Task
from .inflation import FiniteSizeTerm
from .problem import System
from .refinement import FATAL, find_minimum, members_from, refined_members, window_source
from .settings import Carried, Scheme
from .tracking import Tapering


class Analysed(NamedTuple):
    """One stage: the physical means and spreads at some times, members at some, and figures of the fit."""

    means: dict[int, Array]
    spreads: dict[int, Array]
    members: dict[int, Array]
    figures: dict[str, float]
    control: Array | None = None


class Stage:
    """Analyses windows, by the loop or by a baseline."""

    def __init__(self, system: System, scheme: Scheme) -> None:
        self.system, self.scheme, self.context = system, scheme, system.context
        self.tapering = Tapering.of(system, scheme.localization)

    def _prior(self, members: Array, inflation: float, taper: Kernel | None) -> Prior:
        first, share, mean = self.system.prior, self.scheme.static, members.mean(axis=0)
        if share == 1:
            return Prior(mean, first.root, first.transform)
        ensemble = EnsembleRoot(members, mean, inflation)
        if share == 0:
            return Prior(mean, ensemble, first.transform, taper=taper)
        flow: Root = ensemble if taper is None else localised_root(ensemble, taper)
        root = sum_root([first.root, flow], [share, 1 - share])
        return Prior(mean, root, first.transform, anomalies=inflation * (members - mean))

    def _task(self, carried: Carried, members: Array, leg: Leg) -> Runs[Task]:
        system, taper, positions = self.system, None, None
        job = Leg(leg.start, leg.observe, (), system.errors is not None)
        if self.tapering is not None:
            taper, positions = yield from self.tapering.place(carried.memory, members, job, carried.inflation)
        prior, data = self._prior(members, carried.inflation, taper), system.schedule.data(leg.observe)
        task = Task(prior, data, self.scheme.members, system.linear, positions=positions, reports=False, job=job)
        return task if self.tapering is None else self.tapering.with_sites(task)

    def __call__(self, carried: Carried, members: Array, leg: Leg, guess: Array | None) -> Runs[Analysed]:
        """Analyse the members at the leg's start with its observations, from a first iterate if there is one."""
        width, weak = self.system.schedule.rows(leg.observe).size, self.system.errors is not None
        if width == 0 and not weak:
            return (yield from self._forward(members, members.mean(axis=0), leg, _figures()))
        task = yield from self._task(carried, members, leg)
        if self.scheme.method is not slm:
            return (yield from self._baseline(task, leg))

        return (yield from self._loop(task, leg, guess, carried.inflation))

    def _loop(self, task: Task, leg: Leg, guess: Array | None, inflation: float) -> Runs[Analysed]:
        width, weak = task.data.values.size, self.system.errors is not None
        options, rng = self.scheme.options, self.context.lazy_rng("posterior")
        source = window_source(self.system, task, task.prior.taper, options, 1e-4 if self.scheme.static == 0 else None)
        if width == 0:
            assert isinstance(source, Weak)
            latent = source.latent(source.origin())
            return (yield from self._weak(source, latent, (yield from source.chain(latent, 0)), leg, _figures()))
        term = KnownTerm()
        if self.scheme.inflation is None and self.scheme.static == 0 and not weak:
            regions = 1.0 if task.sites is None else max(1.0, task.sites.regions)
            term = FiniteSizeTerm((self.scheme.members - 1) * regions)
        refine = source.name == "differences" and self.scheme.static == 0 and not task.prior.transform
        refine &= self.scheme.members <= 500
        # A carried ensemble's sampling error dwarfs a tighter tolerance.
        tolerance = 0.05 if weak or self.scheme.static else 0.6 * max(1.0, math.sqrt(width / 40))
        policy = {"reuse": False, "confirm": not refine}
        estimator, z, stop = yield from find_minimum(source, term, options, tolerance, guess, **policy)
        point, first, linear = estimator.point, estimator.first, estimator.linear
        if stop.status in FATAL or point is None or first is None:
            raise Halt(stop.status, stop.message)
        precision = term.precision(z, linear)
        figures = _figures(first.misfit, point.misfit, precision * linear.dot(z, z), len(self.context.history))
        figures |= {
            "inflation": inflation / math.sqrt(precision),
            "localization": task.prior.taper.length if task.prior.taper else 0.0,
        }
        figures["nu"] = getattr(term, "nu", math.inf)
        if isinstance(source, Weak):
            return (yield from self._weak(source, point.latent, linear, leg, figures))._replace(control=z)
        if refine:
            states, figures["signal"] = yield from refined_members(self.system, task, point, linear, precision, leg)
            return _summary(leg.keep, states, figures)._replace(control=z)
        members, _, figures["signal"] = source.posterior(linear, point, rng, precision)
        members += point.latent
        return (yield from self._forward(members, point.latent, leg, figures))._replace(control=z)

    def _forward(self, members: Array, centre: Array, leg: Leg, figures: dict[str, float]) -> Runs[Analysed]:
        """Carry analysed members through the window. With a static covariance the estimate is the centre's own run."""
        leg = Leg(leg.start, (), leg.keep)
        _, states = yield from self.system.propagate(members, leg, (0, "members"))
        analysed = _summary(leg.keep, states, figures)
        if self.scheme.static == 1:
            _, path = yield from self.system.propagate(centre[None], leg, (0, "centre"))
            analysed.means.update(zip(leg.keep, path[:, 0]))
        return analysed

    def _weak(self, source: Weak, latent: Array, chain: Any, leg: Leg, figures: dict[str, float]) -> Runs[Analysed]:
        transform, rng = self.system.prior.transform, self.context.rng("posterior")
        path = dict(zip(source.times, (yield from source.path(latent, 10**6))))
        modes, _, figures["signal"] = chain.posterior(2, rng)
        roots = dict(zip(source.times, modes))
        means = {k: transform.to_physical(path[k]) for k in leg.keep}
        spreads = {k: transform.spread(path[k], np.linalg.norm(roots[k], axis=0)) for k in leg.keep}
        end = leg.keep[-1]
        members = transform.to_physical(path[end] + members_from(roots[end], self.scheme.members, rng))
        return Analysed(means, spreads, {end: members}, figures)

    def _baseline(self, task: Task, leg: Leg) -> Runs[Analysed]:
        solution = yield from self.scheme.method.run(task, self.scheme.options, self.context)
        if solution.stop.status in FATAL:
            raise Halt(solution.stop.status, solution.stop.message)
        outputs, states = yield from self.system.propagate(
            solution.ensemble, leg, (0, "analysed"), task.data.values.size
        )
        before, misfits = task.data.misfit(solution.first_prediction), task.data.misfit(outputs)
        after = misfits.mean(axis=0)
        # In observation space, |z|^2 is after'(before - after), and its expectation is the members' variance.
        figures = _figures(before, after, max(after @ (before - after), 0.0), len(self.context.history))
        figures["signal"] = float(misfits.var(axis=0, ddof=1).sum())
        figures["inflation"] = getattr(task.prior.root, "inflation", 1.0)
        figures["localization"] = task.prior.taper.length if task.prior.taper else 0.0
        return _summary(leg.keep, states, figures)


def _summary(times: tuple[int, ...], states: Array, figures: dict[str, float]) -> Analysed:
    size = states.shape[1]
    means = np.ones(size) @ states / size
    offsets = states - means[:, None]
    spreads = np.sqrt(np.einsum("tij,tij->tj", offsets, offsets) / (size - 1))
    return Analysed(dict(zip(times, means)), dict(zip(times, spreads)), dict(zip(times, states)), figures)


def _figures(
    before: Array | None = None, after: Array | None = None, length: float = 0.0, iterations: int = 0
) -> dict[str, float]:
    figures = dict.fromkeys(("observations", "cost", "innovation_rms", "residual_rms", "signal", "localization"), 0.0)
    if before is not None and after is not None:
        misfit, count = float(after @ after), after.size
        figures |= {"observations": count, "cost": (misfit + length) / 2, "residual_rms": math.sqrt(misfit / count)}
        figures["innovation_rms"] = math.sqrt(before @ before / count)
    return figures | {"length": length, "iterations": iterations, "inflation": 1.0}
