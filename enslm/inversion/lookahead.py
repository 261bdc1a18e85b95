"""Run each trial together with the differences around it, so that no worker waits on a lone run."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from ..core.quadratic import Quadratic
from ..core.runs import Array, Runs, succeeded
from ..core.status import Stop
from ..linearise.columns import EveryColumn
from ..linearise.differences import finite_differences
from ..linearise.jacobians import ColumnJacobian
from ..linearise.lineariser import Linearisation
from ..linearise.probing import SHORTEST
from .estimator import MapEstimator

TOLERANCE = 0.1
"""The default here, where the last digits would each cost a whole batch."""


class LookaheadEstimator(MapEstimator):
    """For n controls a trial is a batch of n runs: itself, and a difference along each direction across the step.

    The slope along the step s needs no run. It is the secant, whose error vanishes with the step.
    """

    ahead: ColumnJacobian | None = None
    """The Jacobian at the latest trial."""

    def linearise(self, j: int) -> Runs[Linearisation]:
        jacobian, self.ahead = self.ahead, None
        return (yield from super().linearise(j)) if jacobian is None else Linearisation(jacobian)

    def estimates(self, x: Array, steps: list[Array], mu: float, j: int) -> Runs[tuple[float, Sequence[float]]]:
        assert self.held is not None and isinstance(self.lineariser, EveryColumn)
        problem, prober, s, old = self.problem, self.lineariser.prober, steps[0], self.held.jacobian
        if self.repeats_a_rejection(s) or len(steps) > 1 or self.context.remaining - self.context.reserved <= s.size:
            return (yield from super().estimates(x, steps, mu, j))

        def run(latents: Array) -> "Runs[Array]":
            outputs = yield problem.batch(latents, (j, "trial-and-probes"))
            with np.errstate(over="ignore", invalid="ignore"):
                self.trials = [problem.point(x + s, latents[0], outputs[0])]
            return outputs

        across = scipy.linalg.null_space(s[None]).T
        offsets = problem.prior.root.apply(across)
        lengths = prober.lengths(offsets, prober.step or SHORTEST)
        differences = yield from finite_differences(run, self.controls.latent(x + s), None, offsets, lengths)
        images, trial = prober.whitened(differences.slopes), self.trials[0]
        if succeeded(images).all() and images.any(axis=1).all():
            along = trial.misfit - self.point.misfit
            self.ahead = ColumnJacobian(across.T @ images + np.outer(s / (s @ s), along), s.size)
        here, there = self.term.costs([x, x + s], old, j)
        return here + self.errors.cost(self.point.misfit), [there + self.errors.cost(trial.misfit)]

    def update(self, x: Array, steps: list[Array], chosen: int | None) -> Array:
        x = super().update(x, steps, chosen)
        assert self.held is not None
        self.ahead = None if chosen is None else self.ahead
        self.held = self.held._replace(worthwhile=np.inf)  # a Jacobian is never reused
        return x

    def verdict(self, quadratic: Quadratic) -> Stop | None:
        stop = super().verdict(quadratic)
        return stop and stop._replace(last_step=False)
