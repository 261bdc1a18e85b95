"""Weak-constraint 4D-Var without an adjoint: each interval of the window is linearised on its own.

The basis of the state is complete. A run of one interval counts as that share of a model run. Only a checkpoint of
format 1 brings a large state here, whose basis is the `members` leading modes of the background, carried along.
"""

import numpy as np

from ..background.composite import leading
from ..core.failures import too_many_failures
from ..core.runs import Array, Batch, Context, Runs, succeeded
from ..forward.trajectory import Leg
from ..problem.controls import PathControls
from ..problem.flat import FlatProblem, Point
from .chain import ChainJacobian, TimeStep
from .differences import finite_differences
from .jacobians import Jacobian
from .lineariser import Linearisation, Lineariser, unfaithful_tolerance
from .probing import Stencil

COMPLETE = 300
"""The most unknowns for which every interval gets a full Jacobian."""


def run_path(problem: FlatProblem, latent: Array, j: int, context: Context) -> Runs[Array]:
    """The transformed unknowns at each time of the window, from a first state and model errors."""
    assert problem.model_errors is not None
    times, transform, size = problem.model_errors.times, problem.prior.transform, problem.prior.mean.size
    leg = Leg(times[0], keep=times, errors=True)
    outputs = yield Batch(transform.to_physical(latent)[None], (j, "path"), len(times) * size, retries=2, job=leg)
    if not succeeded(outputs)[0]:
        raise too_many_failures(context, 1, 1)
    return transform.to_latent(outputs.reshape(-1, size), "The model's state")


class EachInterval(Lineariser):
    """Differences from each time to the next."""

    def __init__(
        self, problem: FlatProblem, controls: PathControls, context: Context, step: float, stencil: Stencil
    ) -> None:
        self.problem, self.controls, self.context, self.step = problem, controls, context, step
        self.stencil = stencil
        root = problem.prior.root
        self.scale = np.hypot(root.std, controls.errors.root.std)
        """The unit of each unknown, in which the basis is orthonormal."""
        self.scale[self.scale == 0] = self.scale.max()
        self.faithful = root.size <= COMPLETE
        self.runs = root.size if self.faithful else min(problem.members, root.rank)
        if not self.faithful:
            self.tolerance = unfaithful_tolerance(problem.data.values.size)

    def linearise(self, point: Point, previous: Jacobian | None, j: int) -> Runs[Linearisation]:
        errors = self.controls.errors
        path = yield from run_path(self.problem, point.latent, j, self.context)
        basis, move, links = self._first_basis(), np.zeros((self.runs, self.runs)), []
        for t, (x, root) in enumerate(zip(path, self.controls.roots)):
            states, width = basis * self.scale, errors.observations[t]
            slopes = yield from self._interval(x, states, t, j)
            links.append(
                TimeStep(states, move, errors.elapses[t] * root.adjoint(basis / self.scale), slopes[:, :width])
            )
            if t + 1 < len(path):
                move = (slopes[:, width:] / self.scale).T
                if not self.faithful:
                    turned, move = np.linalg.qr(move)
                    basis = turned.T
        whitened = self.problem.data.whiten(np.hstack([link.images for link in links]))
        images = np.split(whitened, np.cumsum(errors.observations)[:-1], axis=1)
        return Linearisation(ChainJacobian([link._replace(images=part) for link, part in zip(links, images)]))

    def sharpen(self) -> bool:
        before, self.stencil = self.stencil, self.stencil.sharpened()
        return self.stencil is not before

    def _first_basis(self) -> Array:
        if self.faithful:
            return np.eye(self.runs)
        root = leading(self.problem.prior.root, self.runs)
        modes = root.columns(np.argsort(-root.weights, kind="stable")[: self.runs])
        return np.linalg.qr((modes / self.scale).T)[0].T

    def _interval(self, x: Array, directions: Array, t: int, j: int) -> Runs[Array]:
        """The slopes of the predictions at the window's time `t`, beside those of the state at the next."""
        errors, transform = self.controls.errors, self.problem.prior.transform
        k, width = errors.times[t], errors.observations[t]
        leg = Leg(k, observe=(k,) if width else (), keep=errors.times[t + 1 : t + 2])
        if not (leg.observe or leg.keep):
            return directions[:, :0]

        def run(latents: Array) -> "Runs[Array]":
            states, total = transform.to_physical(latents), width + len(leg.keep) * x.size
            price = len(leg.keep) / max(len(errors.times) - 1, 1)
            outputs = yield Batch(states, (j, f"interval-{k}"), total, retries=4, reserve=1, job=leg, price=price)
            if failed := int((~succeeded(outputs)).sum()):
                raise too_many_failures(self.context, failed, len(states))
            if leg.keep:
                outputs[:, width:] = transform.to_latent(outputs[:, width:], "The model's state")
            return outputs

        steps = self.stencil.steps(np.full(len(directions), self.step))
        return (yield from finite_differences(run, x, None, directions, steps)).slopes
