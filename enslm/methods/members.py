"""What the ensemble Kalman methods share: members, their runs, the gain, and the final account."""

import dataclasses
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..core.quadratic import half_square, thin_svd
from ..core.runs import Array, Context, Runs, succeeded
from ..core.status import Halt, Status, Stop
from ..inversion.posteriors import sample_spread
from ..inversion.routes import Localisation, background_cost, localise, wants_innovations
from ..linearise.local import Dual, Sites, observation_sites
from ..linearise.probing import insensitive, too_many_failures
from ..localisation.kernels import Kernel
from ..problem.flat import Solution, Task


def anomalies(rows: Array) -> Array:
    """Rows less their mean, over sqrt(N - 1)."""
    return (rows - rows.mean(axis=0)) / math.sqrt(len(rows) - 1)


def redraw(arrays: list[Array], alive: Array, rng: np.random.Generator) -> None:
    """Replace the rows of failed members, in every array alike, by draws from the Gaussian of the others."""
    mix = rng.standard_normal(((~alive).sum(), alive.sum()))
    for rows in arrays:
        rows[~alive] = rows[alive].mean(axis=0) + mix @ anomalies(rows[alive])


class Members:
    """An ensemble, a member in each row.

    `states` are transformed states, `misfits` their whitened predictions less the observations, and
    `controls` their whitened offsets from the background, in a basis of the first members' span.
    """

    def __init__(self, task: Task, context: Context) -> None:
        self.task, self.context, self.size = task, context, task.members
        self.prior = task.prior.settled(context)
        controls = self.prior.controls(self.size, context.lazy_rng("members"))
        self.states = self.prior.latent(controls)
        if self.prior.root.size < min(self.prior.root.rank, self.size):  # some controls do not move the state
            u, sigma, _ = thin_svd(anomalies(self.states) * self.prior.root.inverse_std)
            controls = math.sqrt(self.size - 1) * u[:, sigma > 1e-10 * sigma[0]]
        self.controls: Array = controls if controls.shape[1] <= self.size else np.linalg.qr(controls.T)[1].T
        self.misfits = np.zeros((self.size, task.data.values.size))
        self.localisation = Localisation(None, None)
        if isinstance(self.prior.localization, float) and task.positions is None:
            raise InputError(
                "The ensemble methods localise their gain, which needs the observations' positions. Label the "
                "observations with the state's coordinates, or use method='slm'."
            )
        self.residual = np.zeros(task.data.values.size)
        """The misfit of the mean, as the latest update predicts it."""

    @property
    def taper(self) -> Kernel | None:
        """The localisation, if there is one."""
        return self.localisation.kernel

    @cached_property
    def sites(self) -> Sites:
        """The observations' places in the taper."""
        assert self.taper is not None
        return observation_sites(self.task, self.taper)

    @cached_property
    def _background_cost(self) -> Callable[[Array], float] | None:
        return background_cost(self.prior, self.taper) if self.task.reports else None

    def cost(self, misfit: Array) -> float:
        """The MAP cost of the mean with this misfit."""
        term = self._background_cost
        return half_square(misfit) + (term(self.states.mean(axis=0) - self.prior.mean) if term else 0.0)

    def predict(self, states: Array, j: int) -> Runs[Array]:
        """The misfits of states, with NaN rows for those that fail twice. At least half must succeed."""
        outputs = yield self.task.batch(states, (j, "members"), retries=1, reserve=int(self.task.reports))
        alive = succeeded(outputs)
        if alive.sum() < max(2, len(alive) / 2):
            raise too_many_failures(self.context, int((~alive).sum()), len(alive))
        if j == 0:
            if self.task.reports and self.task.matrix is None and (outputs[alive] == outputs[alive.argmax()]).all():
                raise insensitive()
            self.localisation = localise(self.task, outputs[alive] if wants_innovations(self.task) else None)
        return self.task.data.misfit(outputs)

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
        if self.taper is None:
            u, sigma, vt = thin_svd(seen)
            weights = innovations @ vt.T * (sigma / (sigma**2 + alpha))
            self.residual = self.residual + weights.mean(axis=0) @ (u.T @ anomalies(self.misfits))
            self.states = self.states + weights @ (u.T @ anomalies(self.states))
            self.controls = self.controls + weights @ (u.T @ anomalies(self.controls))
            return
        dual = Dual(self.sites, seen if self.sites.reads is None else self.task.data.colour(seen))
        weights = dual.solve(innovations.T, alpha)
        self.residual = self.residual + innovations.mean(axis=0) - alpha * weights.mean(axis=1)
        weights, modes, self.states = dual.scatter(weights), anomalies(self.states), self.states.copy()
        for cells, columns, block in self.sites.state:
            self.states[:, cells] += (block * (modes[:, cells].T @ dual.seen[:, columns]) @ weights[columns]).T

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


def drive(task: Task, context: Context, iterate: Callable[[Members], Runs[Stop]]) -> Runs[Solution]:
    """Run the background, iterate, and run the final mean for its true cost."""
    members = Members(task, context)
    first = yield from task.first_run(task.prior.mean)
    members.residual = task.data.misfit(first)
    try:
        stop = yield from iterate(members)
    except Halt as halt:
        stop = halt.stop
    mean = members.states.mean(axis=0)
    prediction = task.data.values + task.data.colour(members.residual)
    notes: dict[str, Any] = {"route": "ensemble", "covariance": task.prior.description, **members.localisation.notes()}
    if context.history and task.reports:
        try:
            outputs = yield task.batch(mean[None], (len(context.history), "final"), retries=2)
        except Halt:
            outputs = np.full((1, 1), np.nan)
        if succeeded(outputs)[0]:
            prediction = outputs[0]
        else:
            notes["cost_note"] = "an estimate, since the analysis itself could not be run"
        if members._background_cost is None:
            notes["cost_note"] = "the data term only, since this localised covariance is too large to invert"
    cost, spread = members.cost(task.data.misfit(prediction)), sample_spread(members.states - mean)
    return Solution(mean, members.states, spread, cost, first, prediction, stop, notes)


def unfinished(limit: int) -> Stop:
    """The end of a method that ran out of iterations."""
    return Stop(Status.MAX_ITERATIONS, f"Not converged after {limit} iterations. Raise max_iterations.")


@dataclasses.dataclass(frozen=True)
class NoSettings:
    """The settings of a method that has none."""
