"""Weak-constraint 4D-Var without an adjoint, at a cost linear in the window's length.

The controls are the whitened first state and a whitened model error for each interval:
x_t = M(x_(t-1)) + Q^(1/2) q_t. Each interval is linearised on its own, along a basis of the state,

    a_t = F_t a_(t-1) + G_t q_t,    whitened prediction change = H_t' a_t,

and the step is one backward Riccati sweep and one forward sweep. A small state's basis is complete.
A large one's is the `members` leading modes of the background, carried along by the model.
"""

import math
from typing import Any

import numpy as np

from ..background.composite import leading
from ..background.roots import Root
from ..core.runs import Array, Batch, Context, Runs, succeeded
from ..cycling.problem import System
from ..forward.trajectory import Leg
from ..problem.flat import Point, Task
from .jacobians import Linearisation
from .probing import Source, too_many_failures

COMPLETE = 300
"""The most unknowns for which every interval gets a full Jacobian."""


class Chain(Linearisation):
    """The linearised window. Each list has an entry for each time, and `bases` holds states as rows."""

    def __init__(self, bases: list[Array], moves: list[Array], inputs: list[Array], images: list[Array]) -> None:
        self.bases, self.moves, self.inputs, self.images = bases, moves, inputs, images
        self.control_cuts = np.cumsum([g.shape[1] for g in inputs])[:-1]
        self.data_cuts = np.cumsum([h.shape[1] for h in images])[:-1]
        self.noises = [g @ g.T for g in inputs]

    def apply(self, s: Array) -> Array:
        a, parts = np.zeros(len(self.moves[0])), []
        for f, g, h, q in zip(self.moves, self.inputs, self.images, np.split(s, self.control_cuts)):
            a = f @ a + g @ q
            parts.append(a @ h)
        return np.concatenate(parts)

    def adjoint(self, d: Array) -> Array:
        p, parts = np.zeros(len(self.moves[0])), []
        for f, g, h, part in reversed(list(zip(self.moves, self.inputs, self.images, np.split(d, self.data_cuts)))):
            p = p + h @ part
            parts.append(p @ g)
            p = p @ f
        return np.concatenate(parts[::-1])

    def _sweep(self, d: Array, shift: float) -> list[tuple[Array, Array, Array]]:
        """At each time: inv(I + P W), and the curvature P and slope p of the cost still to come."""
        identity = np.eye(len(self.moves[0]))
        curvature, slope, steps = 0 * identity, 0 * identity[0], []
        for f, w, h, part in reversed(list(zip(self.moves, self.noises, self.images, np.split(d, self.data_cuts)))):
            curvature, slope = curvature + h @ h.T, slope + h @ part
            gain = np.linalg.inv(identity + curvature @ w / shift)
            steps.append((gain, curvature, slope))
            curvature, slope = f.T @ gain @ curvature @ f, (gain @ slope) @ f
            curvature = (curvature + curvature.T) / 2
        return steps[::-1]

    def step(self, pull: Array, d: Array, shift: float) -> Array:
        a, parts = np.zeros(len(self.moves[0])), []
        for f, g, (gain, curvature, slope) in zip(
            self.moves, self.inputs, self._sweep(d - self.apply(pull) / shift, shift)
        ):
            a = f @ a
            parts.append(-(gain @ (curvature @ a + slope)) @ g / shift)
            a = a + g @ parts[-1]
        return np.concatenate(parts) - pull / shift

    def posterior(self, size: int, rng: np.random.Generator) -> tuple[list[Array], Array, float]:
        """A root of the covariance at each time, `size` trajectories of anomalies, and the degrees of freedom."""
        rank, width = len(self.moves[0]), sum(h.shape[1] for h in self.images)
        covariance, members, roots, paths, signal = np.zeros((rank, rank)), np.zeros((size, rank)), [], [], 0.0
        for basis, f, w, h, (gain, *_) in zip(
            self.bases, self.moves, self.noises, self.images, self._sweep(np.zeros(width), 1.0)
        ):
            carry, fresh = gain.T @ f, gain.T @ w
            covariance = carry @ covariance @ carry.T + fresh
            members = members @ carry.T + rng.standard_normal((size, rank)) @ _root(fresh)
            roots.append(_root(covariance) @ basis)
            paths.append((members - members.mean(axis=0)) @ basis)
            signal += float(np.sum(h * (covariance @ h)))
        return roots, np.array(paths), signal


def _root(covariance: Array) -> Array:
    """Rows whose outer products sum to the covariance, largest first."""
    values, vectors = np.linalg.eigh((covariance + covariance.T) / 2)
    return (vectors * np.sqrt(np.maximum(values, 0))).T[::-1]


class Weak(Source):
    """Linearises the window interval by interval. A run of one interval counts as that share of a model run."""

    name = "weak constraint"

    def __init__(self, task: Task, context: Context, system: System, step: float | None) -> None:
        super().__init__(task, context, step)
        assert system.errors is not None
        self.system, self.leg = system, task.job
        self.times = tuple(range(self.leg.start, self.leg.observe[-1] + 1))
        self.roots: list[Root] = [task.prior.root, *[system.errors] * (len(self.times) - 1)]
        self.weights = [1.0, *(np.diff(system.schedule.times[self.times[0] : self.times[-1] + 1]) > 0)]
        self.scale = np.hypot(task.prior.root.std, system.errors.std)
        self.scale[self.scale == 0] = self.scale.max()
        self.faithful = system.size <= COMPLETE
        self.samples = system.size if self.faithful else min(task.members, task.prior.root.rank)
        if not self.faithful:
            self.tolerance = 0.02 * math.sqrt(task.data.values.size)

    def origin(self) -> Array:
        return np.zeros(sum(root.rank for root in self.roots))

    def latent(self, z: Array) -> Array:
        parts = np.split(z, np.cumsum([root.rank for root in self.roots])[:-1])
        row = np.concatenate([weight * root.apply(part) for weight, root, part in zip(self.weights, self.roots, parts)])
        row[: self.system.size] += self.task.prior.mean
        return row

    def path(self, latent: Array, j: int) -> Runs[Array]:
        """The transformed unknowns at each time."""
        size, transform = self.system.size, self.task.prior.transform
        leg = Leg(self.leg.start, (), self.times, True)
        outputs = yield Batch(transform.to_physical(latent)[None], (j, "path"), len(self.times) * size, 2, job=leg)
        if not succeeded(outputs)[0]:
            raise too_many_failures(self.context, 1, 1)
        return transform.to_latent(outputs.reshape(-1, size), "The model's state")

    def _first_basis(self) -> Array:
        if self.faithful:
            return np.eye(self.system.size)
        root = leading(self.task.prior.root, self.samples)
        modes = root.columns(np.argsort(-root.weights, kind="stable")[: self.samples])
        return np.linalg.qr((modes / self.scale).T)[0].T

    def linearise(self, point: Point, previous: Any, j: int) -> Runs[Chain]:
        return self.chain(point.latent, j)

    def chain(self, latent: Array, j: int) -> Runs[Chain]:
        """The linearisation along the trajectory of a first state and model errors."""
        path, transform = (yield from self.path(latent, j)), self.task.prior.transform
        basis, h = self._first_basis(), self.step or 1e-6
        bases, moves, inputs, images = [], [np.zeros((len(basis),) * 2)], [], []
        for x, root, weight, k in zip(path, self.roots, self.weights, self.times):
            observed = (k,) if k in self.leg.observe else ()
            width = self.system.schedule.members[k].size if observed else 0
            bases.append(basis * self.scale)
            inputs.append(weight * root.adjoint(basis / self.scale))
            leg = Leg(k, observed, () if k == self.times[-1] else (k + 1,))
            states, price = (
                transform.to_physical(np.vstack([x, x + h * bases[-1]])),
                len(leg.keep) / max(len(path) - 1, 1),
            )
            outputs = states[:, :0]
            if width or leg.keep:
                total = width + len(leg.keep) * x.size
                outputs = yield Batch(states, (j, f"interval-{k}"), total, 4, reserve=1, job=leg, price=price)
                if failed := int((~succeeded(outputs)).sum()):
                    raise too_many_failures(self.context, failed, len(states))
            change = (outputs[1:, :width] - outputs[0, :width]) / h
            images.append(self.system.schedule.data(observed).whiten(change) if width else change)
            if leg.keep:
                ends = transform.to_latent(outputs[:, width:], "The model's state")
                moved = ((ends[1:] - ends[0]) / (h * self.scale)).T
                if not self.faithful:
                    turned, moved = np.linalg.qr(moved)
                    basis = turned.T
                moves.append(moved)
        return Chain(bases, moves, inputs, images)
