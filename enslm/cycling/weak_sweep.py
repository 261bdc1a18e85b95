"""The weak constraint for a state of any size: a localised ensemble Kalman smoother, one time after another.

The members are run through an interval and given random model errors. Each then takes the hybrid gain's increment for
its own perturbed observations, at that time and at the earlier ones (Evensen and van Leeuwen 2000). The members'
mean takes the increment of the observations themselves. It needs no differences and no adjoint.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..core.errors import warn
from ..core.failures import redraw, require_majority
from ..core.runs import Array, Runs, stream, succeeded
from ..core.status import Status, Stop
from ..forward.trajectory import Leg
from ..inversion.parts import AnalysisSettings
from ..localisation.kernels import Tiles
from ..localisation.taper import NO_LOCALISATION, Localisation
from .figures import Figures, Seen, half_width
from .hybrid_gain import Innovations, Noise, Weights, anomalies, increments, split
from .inflation import adapt, widened
from .problem import TimeProblem
from .screening import Expected, screened
from .tracking import Tracker
from .transforms import REWEIGHTINGS, SETTLED_WEIGHTS

TOLERANCE = 0.05
"""Of each update's solve, in posterior standard deviations."""
FADED = 0.15
"""An update goes back in time until its correlations have this share of the signal that they had at its own time."""
UNUSED = ("route", "difference_step", "step_solver", "mu0", "mu_min", "eps_p", "eps_d", "trials", "eta1", "eta2", "lam")
"""The options of the loop, which a linear update has no use for."""


class Update(NamedTuple):
    """What one time's observations did. Misfits are whitened, and those of the observations that were kept."""

    seen: Seen
    before: Array
    after: Array
    length: float
    """The squared whitened length of the increment."""
    signal: float
    surprise: float
    width: float
    solved: bool


class Swept(NamedTuple):
    """A window's transformed members by time, and the update of each time that has observations."""

    members: dict[int, Array]
    updates: dict[int, Update]

    @property
    def stop(self) -> Stop:
        """How the solves ended."""
        if all(update.solved for update in self.updates.values()):
            return Stop(Status.CONVERGED, "Each time's update of the members converged.")
        return Stop(Status.MAX_ITERATIONS, "An update did not converge. Thin the observations, or check their errors.")


class WeakSweep:
    """Carries members through windows.

    Args:
        whole: the problem, with a model error.
        tracker: gives the taper, if there is one.
        options: the user's.
        gross_error: the limit of the gross-error check, or None.
        folds: a gain fits the sampling errors of the members that it came from, and so leaves them too little spread.
            With several, each group of members takes the gain of the others (Houtekamer and Mitchell 1998).
    """

    def __init__(
        self,
        whole: TimeProblem,
        tracker: Tracker | None,
        options: AnalysisSettings,
        gross_error: float | None = None,
        folds: int = 1,
    ) -> None:
        assert whole.errors is not None
        self.whole, self.context, self.errors = whole, whole.context, whole.errors
        self.tracker, self.gross_error, self.folds = tracker, gross_error, folds
        self.tolerance = TOLERANCE if options.tolerance is None else max(options.tolerance, 1e-8)
        for name in UNUSED:
            if getattr(options, name) != getattr(AnalysisSettings, name):
                warn(f"{name} has no effect, since the weak constraint updates these members without the loop.")

    def __call__(
        self, members: Array, leg: Leg, memory: dict[str, Array], inflation: float = 1.0, adaptive: bool = True
    ) -> Runs[Swept]:
        """From the members at the leg's start, to its last observations.

        `inflation` widens each forecast. If it is `adaptive`, it follows the innovations through the window, and
        widens each analysis instead: at most to the forecast's spread, so that it cannot build up unobserved.
        """
        swept, scope, end = Swept({leg.start: members}, {}), self.context.scope, leg.observe[-1]
        for k in range(leg.start + 1, end + 1):
            self.context.scope = (*scope, k, "weak")
            forecast, outputs = yield from self._forecast(swept.members, k, price=1 / (end - leg.start))
            if not adaptive:
                forecast, outputs = widened(forecast, inflation), widened(outputs, inflation)
            errors = self._model_errors(k, len(members))
            if outputs.size == 0:
                swept.members[k] = forecast + errors
                continue
            swept.members[k] = forecast
            swept.updates[k] = yield from self._update(swept.members, outputs, errors, k, memory, inflation)
            if adaptive and inflation > 1:
                before, after = (forecast + errors).std(axis=0), swept.members[k].std(axis=0)
                fall = np.divide(before, after, out=np.ones_like(after), where=after > 0)
                swept.members[k] = widened(swept.members[k], np.clip(fall, 1, inflation))
            if adaptive:
                update = swept.updates[k]
                inflation = adapt(inflation, Figures(length=update.length, signal=update.signal), k)
        self.context.scope = scope
        return swept

    def _forecast(self, path: dict[int, Array], k: int, price: float) -> Runs[tuple[Array, Array]]:
        """The members at time `k` without model error, and their predictions. A failed one is replaced throughout."""
        width = self.whole.schedule.members[k].size
        batch = self.whole.batch(path[k - 1], Leg(k - 1, (k,), (k,)), (0, "forecast"), width, retries=2)
        outputs = yield batch._replace(price=price)
        if not (alive := succeeded(outputs)).all():
            require_majority(self.context, alive)
            path |= {time: rows.copy() for time, rows in path.items()}
            redraw([*path.values(), outputs], alive, self.context.rng("redraw"))
        return self.whole.prior.transform.to_latent(outputs[:, width:], "The model's state"), outputs[:, :width]

    def _model_errors(self, k: int, size: int) -> Array:
        """The same in every window that spans the interval."""
        if not self._elapses(k):
            return np.zeros((size, self.whole.size))
        return self.errors.apply(_centred_normals(stream(self.context.seed, k, "model error"), size, self.errors.rank))

    def _elapses(self, k: int) -> bool:
        return self.whole.schedule.times[k] > self.whole.schedule.times[k - 1]

    def _update(
        self, path: dict[int, Array], outputs: Array, errors: Array, k: int, memory: dict[str, Array], inflation: float
    ) -> Runs[Update]:
        """Analyse the members in `path`, whose last are the forecast without its `errors`."""
        schedule, size, mean = self.whole.schedule, len(outputs), outputs.mean(axis=0)
        noise, cells = None, self.whole.states.size
        if self._elapses(k):
            scale = np.hypot(path[k].std(axis=0), self.errors.std)[:cells]
            noise = Noise(self.errors, self.whole.derivatives.observing(path[k].mean(axis=0)[:cells], k, scale))
        perturbed = outputs if noise is None else outputs + noise.seen(errors)
        variance = perturbed.var(axis=0, ddof=1)
        expected = Expected((k,), mean, variance, len(perturbed), inflation)
        data, kept, surprise = screened(schedule, expected, self.gross_error, memory)

        localisation = NO_LOCALISATION
        if self.tracker is not None:
            localisation = yield from self.tracker.place(memory, path[k - 1], Leg(k - 1, (k,)), 1.0, perturbed)
        kernel, places = localisation.kernel, self._places(localisation, memory, k)
        here = next(places)
        taper = None if kernel is None else Tiles(kernel, here, here)
        innovations = Innovations(anomalies(outputs), noise, data, taper)
        misfit, variance = data.misfit(mean), variance / data.std**2
        shares = self._shares(innovations, misfit, variance)
        (white,), solved = innovations.solve(-misfit[None], shares, variance, self.tolerance)
        change = innovations.forecast(white[None])[0]

        # A weight w stands for an error of 1 / w, so its perturbation is that much larger.
        jitter = _centred_normals(stream(self.context.seed, k, "observation error"), size, mean.size) / shares
        offsets, folds = data.whiten(perturbed - mean), split(size, self.folds)
        pulls = jitter - offsets
        for group, rest in folds:
            if rest.size < size:
                innovations = Innovations(anomalies(outputs[rest]), noise, data, taper)
            pulls[group], reached = innovations.solve(pulls[group], shares, variance, self.tolerance)
            offsets[group] += innovations.forecast(pulls[group])
            solved &= reached

        weights = Weights(data.whiten_adjoint(white), data.whiten_adjoint(pulls), folds)
        moves, clarity = increments(path[k], outputs, weights, kernel, here)
        if noise is not None:
            moves += noise.spread(weights.mean + weights.offsets - weights.offsets.mean(axis=0))
        path[k] = path[k] + errors + moves
        for earlier, there in zip(range(k - 1, min(path) - 1, -1), places):
            moves, left = increments(path[earlier], outputs, weights, kernel, there)
            if left <= FADED * clarity:
                break
            path[earlier] = path[earlier] + left / max(clarity, left) * moves

        after = misfit + change
        seen = Seen(schedule.members[k], mean, data.values + data.colour(after), kept * shares**2)
        signal = float(np.sum((shares * offsets) ** 2)) / (size - 1)
        length, width = float(white @ change), half_width(kernel)
        return Update(seen, (shares * misfit)[kept], (shares * after)[kept], length, signal, surprise, width, solved)

    def _shares(self, innovations: Innovations, misfit: Array, variance: Array) -> Array:
        """The error model's weights, by iteratively reweighted least squares from those of the innovations."""
        errors = innovations.data.errors
        shares = errors.weights(misfit / np.sqrt(1 + variance))
        for _ in range(REWEIGHTINGS):
            if shares is None:
                break
            white, _ = innovations.solve(-misfit[None], shares, variance, self.tolerance)
            before, shares = shares, errors.weights(misfit + innovations.forecast(white)[0])
            if shares is not None and np.abs(shares - before).max() < SETTLED_WEIGHTS:
                break
        return np.ones(misfit.size) if shares is None else shares

    def _places(self, localisation: Localisation, memory: dict[str, Array], k: int) -> Iterator[Array]:
        """Where the observations of time `k` belong in the state of that time, and of each time before it."""
        schedule = self.whole.schedule
        for earlier in range(k, -1, -1):
            if self.tracker is None or localisation.kernel is None:
                yield np.empty(0)
                continue
            positions, lag = self.tracker.positions[schedule.members[k]], schedule.times[k] - schedule.times[earlier]
            if lag and "drift" in memory:
                velocity = memory["drift"][1:] / memory["drift"][0]
                positions = self.tracker.geometry.moved(positions, -lag * np.tile(velocity, (len(positions), 1)))
            yield positions


def _centred_normals(rng: np.random.Generator, size: int, length: int) -> Array:
    normals = rng.standard_normal((size, length))
    return normals - normals.mean(axis=0)
