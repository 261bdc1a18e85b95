"""One cycle after another: the state that is carried, and the estimates that each cycle gives.

A window ends at the newest observations and assimilates only those, at its start (the iterative
ensemble Kalman smoother of Bocquet and Sakov 2014). With model error or a static covariance,
the members cannot carry what the earlier observations said, so the window instead starts from the
filter's estimate at that time and assimilates all that it spans. Either way, each estimate
uses each observation once.
"""

import dataclasses
import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..background.composite import localised_root, sum_root
from ..background.kernels import Kernel
from ..background.norms import BackgroundCost
from ..background.prior import Prior
from ..background.roots import EnsembleRoot, Root
from ..core.runs import Array, Runs, stream
from ..core.status import Halt
from ..estimates.map_cost import KnownTerm
from ..estimates.task import Task
from ..methods import slm
from .analysis import FATAL, find_minimum, members_from, refined_members, window_source
from .inflation import FiniteSizeTerm, adapt
from .system import System
from .tapering import Tapering
from .trajectory import Leg
from .weak import Weak


@dataclass(frozen=True)
class Scheme:
    """How the cycles are run."""

    method: Any
    options: Any
    window: int
    shift: int
    members: int
    static: float
    inflation: float | None
    """None adapts it."""
    localization: float | str | None


@dataclass
class Carried:
    """All that one cycle hands to the next. A checkpoint stores it."""

    done: int = 0
    """The last time that has been assimilated."""
    members: dict[int, Array] = field(default_factory=dict)
    """Transformed members at the times where a later window may start."""
    final: Array = field(default_factory=lambda: np.empty(0))
    """Physical members at time `done`."""
    inflation: float = 1.0
    memory: dict[str, Array] = field(default_factory=dict)
    """What the localisation has learnt and, with a static covariance, a first iterate for the next window."""

    def arrays(self) -> dict[str, Array]:
        """As plain arrays by name."""
        named = {f"members:{k}": rows for k, rows in self.members.items()} | {
            f"memory:{k}": v for k, v in self.memory.items()
        }
        return named | {"done": np.array(self.done), "final": self.final, "inflation": np.array(self.inflation)}

    @classmethod
    def of(cls, arrays: dict[str, Array]) -> "Carried":
        """The inverse of `arrays`."""
        members = {int(name[8:]): rows for name, rows in arrays.items() if name.startswith("members:")}
        memory = {name[7:]: values for name, values in arrays.items() if name.startswith("memory:")}
        return cls(int(arrays["done"]), members, arrays["final"], float(arrays["inflation"]), memory)


class Analysed(NamedTuple):
    """One stage: the physical means and spreads at some times, members at some, and figures of the fit."""

    means: dict[int, Array]
    spreads: dict[int, Array]
    members: dict[int, Array]
    figures: dict[str, float]
    control: Array | None = None


class Cycler:
    """Runs cycles, one at a time."""

    def __init__(self, system: System, scheme: Scheme) -> None:
        self.system, self.scheme, self.context = system, scheme, system.context
        self.count, size = system.schedule.count, scheme.members
        self.tapering = Tapering.of(system, scheme.localization)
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
        whole, carried = (
            self.system.errors is not None or self.scheme.static == 1,
            dataclasses.replace(carried, memory=dict(carried.memory)),
        )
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
            observed = tuple(range((start if whole else carried.done) + 1, k + 1))
            keep = tuple(sorted({k, *settled, min(following, end)})) if k == end else (k,)
            guess = stages[-1].control if stages else None
            if guess is None and "guess" in carried.memory:
                guess = self.static.controls((carried.memory["guess"] - members.mean(axis=0))[None])[0]
            stages.append((yield from self._stage(carried, members, Leg(start, observed, keep), guess)))

        last, transform = stages[-1], self.system.prior.transform
        if self.scheme.inflation is None and self.scheme.static < 1 and last.figures["observations"]:
            carried.inflation = adapt(carried.inflation, last.figures, end)
        handed = {k: stage.members[k] for k, stage in enumerate(stages, carried.done + 1)} if whole else {}
        handed = handed or {min(following, end): last.members[min(following, end)]}
        kept = {k: rows for k, rows in carried.members.items() if whole and k >= following}
        for k, rows in handed.items():
            rows = transform.to_latent(rows, "The model's state")
            if self.scheme.static == 1:  # the next background is the MAP trajectory, not the members' mean
                centre = (stages[k - end - 1] if whole else last).means[k]
                rows = rows - rows.mean(axis=0) + transform.to_latent(centre, "The model's state")
            kept[k] = self.rotations[k % 31] @ rows if self.rotations else rows
        if self.scheme.static == 1 and self.system.errors is None and end < self.count:
            carried.memory["guess"] = transform.to_latent(last.means[following], "The model's state")
        return dataclasses.replace(carried, done=end, members=kept, final=last.members[end]), stages, settled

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

    def _stage(self, carried: Carried, members: Array, leg: Leg, guess: Array | None) -> Runs[Analysed]:
        width, weak = self.system.schedule.rows(leg.observe).size, self.system.errors is not None
        if width == 0 and not weak:
            return (yield from self._forward(members, members.mean(axis=0), leg, _figures()))
        task = yield from self._task(carried, members, leg)
        if self.scheme.method is not slm:
            return (yield from self._baseline(task, leg))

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
        tolerance = 0.05 if weak or self.scheme.static else 0.6 * max(1.0, math.sqrt(width / 40))
        policy = {"reuse": False, "confirm": not refine}
        estimator, z, stop = yield from find_minimum(source, term, options, tolerance, guess, **policy)
        point, first, linear = estimator.point, estimator.first, estimator.linear
        if stop.status in FATAL or point is None or first is None:
            raise Halt(stop.status, stop.message)
        precision = term.precision(z, linear)
        figures = _figures(first.misfit, point.misfit, precision * linear.dot(z, z), len(self.context.history))
        figures |= {
            "inflation": carried.inflation / math.sqrt(precision),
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
