"""What the ensemble Kalman methods share: members, their runs, the gain, and the final account."""

import dataclasses
import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..background.composite import localised_root
from ..background.norms import BackgroundCost
from ..background.prior import Prior
from ..background.roots import DENSE, EnsembleRoot
from ..core.errors import InputError, warn
from ..core.failures import insensitive, redraw, require_majority
from ..core.quadratic import half_square, thin_svd
from ..core.runs import Array, Context, Runs, succeeded
from ..core.status import Halt, Status, Stop
from ..grids.matrices import Sparse
from ..inversion.posteriors import sample_spread
from ..linearise.local import SiteJacobian
from ..localisation.choice import settled
from ..localisation.kernels import Kernel
from ..localisation.significance import local_gain, significant
from ..localisation.sites import Sites
from ..localisation.unplaced import by_correlation, why_untapered
from ..problem.flat import FlatProblem, Solution


def background_cost(prior: Prior, taper: Kernel | None) -> BackgroundCost | None:
    """The background term as a function of x - b. None for a localised covariance too large to invert."""
    if taper is None or not isinstance(prior.root, EnsembleRoot):
        return BackgroundCost(prior.root)
    return BackgroundCost(localised_root(prior.root, taper)) if prior.root.size <= DENSE else None


def anomalies(rows: Array) -> Array:
    """Rows less their mean, over sqrt(N - 1)."""
    return (rows - rows.mean(axis=0)) / math.sqrt(len(rows) - 1)


class Members:
    """An ensemble, a member in each row.

    `states` are transformed states, `misfits` their whitened predictions less the observations, and
    `controls` their whitened offsets from the background, in a basis of the first members' span.
    """

    def __init__(self, problem: FlatProblem, context: Context) -> None:
        self.problem, self.context, self.size = problem, context, problem.members
        self.prior = problem.prior
        controls = self.prior.controls(self.size, context.lazy_rng("members"))
        self.states = self.prior.latent(controls)
        if self.prior.root.size < min(self.prior.root.rank, self.size):  # some controls do not move the state
            u, sigma, _ = thin_svd(anomalies(self.states) * self.prior.root.inverse_std)
            controls = math.sqrt(self.size - 1) * u[:, sigma > 1e-10 * sigma[0]]
        self.controls: Array = controls if controls.shape[1] <= self.size else np.linalg.qr(controls.T)[1].T
        self.misfits = np.zeros((self.size, problem.data.values.size))
        self.localisation = problem.localisation
        if self.localisation.given and self.localisation.positions is None:
            raise InputError(
                "The ensemble methods localise their gain, which needs the observations' positions. Label the "
                "observations with the state's coordinates, or use method='slm'."
            )
        self.residual = np.zeros(problem.data.values.size)
        """The misfit of the mean, as the latest update predicts it."""
        self.links: Sparse | None = None
        """Where there is no taper by distance: the observations that are significant for each cell."""

    @property
    def taper(self) -> Kernel | None:
        """The localisation, if there is one."""
        return self.localisation.kernel

    @property
    def localised(self) -> bool:
        """Whether the updates leave the span of the members."""
        return self.taper is not None or self.links is not None

    @cached_property
    def sites(self) -> Sites:
        """The observations' places in the taper."""
        return self.localisation.sites(self.problem.data)

    @cached_property
    def _background_cost(self) -> Callable[[Array], float] | None:
        return background_cost(self.prior, self.taper) if self.links is None and not self.problem.cycled else None

    def cost(self, misfit: Array) -> float:
        """The MAP cost of the mean with this misfit."""
        term = self._background_cost
        return half_square(misfit) + (term(self.states.mean(axis=0) - self.prior.mean) if term else 0.0)

    def predict(self, states: Array, j: int) -> Runs[Array]:
        """The misfits of states, with NaN rows for those that fail twice. At least half must succeed."""
        outputs = yield self.problem.batch(states, (j, "members"), retries=1, reserve=int(not self.problem.cycled))
        alive = succeeded(outputs)
        require_majority(self.context, alive)
        if j == 0:
            ignored = (outputs[alive] == outputs[alive.argmax()]).all()
            if ignored and not self.problem.cycled and self.problem.matrix is None:
                raise insensitive()
            if self.localisation.undecided:
                ran = slice(None) if alive.all() else alive  # a slice makes no copy
                self._settle(states[ran], outputs[ran])
        return self.problem.data.misfit(outputs)

    def _settle(self, states: Array, outputs: Array) -> None:
        """Choose what the localisation leaves open, from the first members and their predictions."""
        asked, data = self.localisation, self.problem.data
        if asked.positions is not None or self.context.checkpoint_format == 1:
            self.localisation = settled(asked, data, states, outputs, direct=self.problem.matrix is not None)
        elif reason := why_untapered(states, data.values.size):
            self.localisation = asked.without(reason)
        else:
            self.localisation = by_correlation(asked, data, states, outputs, gain=True)
        if self.localisation.chance is not None:
            misfits, chance = data.misfit(outputs), self.localisation.chance
            self.links = significant(states, misfits, chance)

    def evaluate(self, j: int) -> Runs[None]:
        """Run the members. One that fails is redrawn from the Gaussian of the others, prediction and all."""
        self.misfits = yield from self.predict(self.states, j)
        alive = succeeded(self.misfits)
        if not alive.all():
            redraw([self.states, self.controls, self.misfits], alive, self.context.rng(j, "redraw"))
        self.residual = self.misfits.mean(axis=0)

    def noise(self, j: int, width: int | None = None) -> Array:
        """Whitened perturbations of the observations, centred so that they add no noise to the mean."""
        noise = self.context.rng(j, "perturbations").standard_normal((self.size, width or self.residual.size))
        return noise - noise.mean(axis=0)

    def update(self, misfits: Array, innovations: Array, alpha: float) -> None:
        """x += C_xG inv(C_GG + alpha I) innovations, for the predictions `misfits`. No large matrix is formed."""
        seen = anomalies(misfits)
        if self.links is not None:
            self.states = self.states + (local_gain(anomalies(self.states), seen, self.links, alpha) @ innovations.T).T
            own = np.einsum("ij,ij->j", seen, seen)  # each misfit is taken to fall as if it were the only one
            self.residual = self.residual + innovations.mean(axis=0) * own / (own + alpha)
            return
        if self.taper is None:
            u, sigma, vt = thin_svd(seen)
            weights = innovations @ vt.T * (sigma / (sigma**2 + alpha))
            self.residual = self.residual + weights.mean(axis=0) @ (u.T @ anomalies(self.misfits))
            self.states = self.states + weights @ (u.T @ anomalies(self.states))
            self.controls = self.controls + weights @ (u.T @ anomalies(self.controls))
            return
        jacobian = SiteJacobian(self.sites, seen if self.sites.reads is None else self.problem.data.colour(seen))
        weights = jacobian.solve(innovations.T, alpha)
        self.residual = self.residual + innovations.mean(axis=0) - alpha * weights.mean(axis=1)
        weights, modes, self.states = jacobian.scatter(weights), anomalies(self.states), self.states.copy()
        for cells, columns, block in self.sites.state:
            self.states[:, cells] += (block * (modes[:, cells].T @ jacobian.seen[:, columns]) @ weights[columns]).T

    def assimilate(self, j: int, alpha: float, perturb: bool = True) -> None:
        """One Kalman update with the error covariance alpha R."""
        self.update(self.misfits, math.sqrt(alpha) * self.noise(j) * perturb - self.misfits, alpha)

    def report(self, alpha: float) -> float:
        """Record the iteration, and return its estimate of the cost."""
        cost = self.cost(self.residual)
        record = {"cost": cost, "misfit": half_square(self.residual), "alpha": alpha, "sample_size": self.size}
        if self.context.report(record, lambda: self.prior.transform.to_physical(self.states.mean(axis=0))):
            raise Halt(Status.CALLBACK, "The callback stopped the run.")
        return cost


def drive(problem: FlatProblem, context: Context, iterate: Callable[[Members], Runs[Stop]]) -> Runs[Solution]:
    """Run the background, iterate, and run the final mean for its true cost."""
    if problem.noisy:
        warn("noisy has no effect on the ensemble methods, which treat every model alike. It is for method='slm'.")
    if problem.start is not None:
        warn("start has no effect on the ensemble methods, whose members are the background's. It is for method='slm'.")
    problem = yield from problem.settled(context)
    members = Members(problem, context)
    first = yield from problem.first_run(np.empty(0), problem.prior.mean)
    members.residual = first.misfit
    try:
        stop = yield from iterate(members)
    except Halt as halt:
        stop = halt.stop
    mean = members.states.mean(axis=0)
    prediction = problem.data.values + problem.data.colour(members.residual)
    notes: dict[str, object] = {
        "route": "ensemble",
        "covariance": members.prior.description,
        **members.localisation.notes(),
    }
    if context.history and not problem.cycled:
        try:
            outputs = yield problem.batch(mean[None], (len(context.history), "final"), retries=2)
        except Halt:
            outputs = np.full((1, 1), np.nan)
        if succeeded(outputs)[0]:
            prediction = outputs[0]
        else:
            notes["cost_note"] = "an estimate, since the analysis itself could not be run"
        if members._background_cost is None:
            notes["cost_note"] = "the data term only, since this localised covariance cannot be inverted"
    cost, spread = members.cost(problem.data.misfit(prediction)), sample_spread(members.states - mean)
    return Solution(mean, members.states, spread, cost, first.prediction, prediction, stop, notes)


def unfinished(limit: int) -> Stop:
    """The end of a method that ran out of iterations."""
    return Stop(Status.MAX_ITERATIONS, f"Not converged after {limit} iterations. Raise max_iterations.")


@dataclasses.dataclass(frozen=True)
class NoSettings:
    """The settings of a method that has none."""
