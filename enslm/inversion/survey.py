"""A few runs that tell whether a model is linear, how rough it is, and how short a difference may be."""

import math
from typing import NamedTuple

import numpy as np

from ..core.errors import warn
from ..core.failures import insensitive
from ..core.runs import Array, Context, Runs, succeeded
from ..linearise.differences import EPS
from ..linearise.probing import SHORTEST
from ..linearise.roughness import FALL, NODES, roughness_along
from ..problem.flat import FlatProblem, Point

BACK = -0.6
"""The second of two runs lies this far along the first's offset. No odd or even function then passes for linear."""
RETREATS = (1.0, 0.3, 0.03, 1e-3, 1e-5)
"""The scales that are tried in turn, in background standard deviations, until the model gives tame outputs."""
WILD = 1e5
"""Outputs that move by this many times the start's misfit and error are no place to measure anything."""
EXACTLY, NEARLY = 1e-9, 0.01
"""Linear to this share of the outputs' change, and so nearly linear, in errors, that members need no check."""
LINE = 0.15
"""The line's half-length in background standard deviations: long enough to meet jumps, and short enough for a
smooth model to be a polynomial along it."""
LINE_NODES = np.append(NODES, SHORTEST / LINE)
ZOOM, ZOOMS, BENT, STEEP_FALL = 0.1, 2, 0.3, 0.45
"""The line is made this much shorter, so many times, where its curvature is this share of its slope and its
coefficients still fall by this factor."""
NUDGE, TRIES = 0.93, 5
"""A run on the line that fails is moved by this factor towards the centre, up to so many times."""
CLEAN = 1e-3
"""The error, as a share of the change, that a difference of the shortest step may have."""
CLEAR, LONGEST = 30, 0.3
"""A longer step is at least this many times the roughness, and at most this many standard deviations."""
GRAINY = 0.1
"""A shortest step that changes nothing, or by this share of the roughness, shows rounding or noise and not jumps."""
BEYOND = 3.0
"""Roughness that is this many times the noise or the grain is of another kind, and will not average out."""
FAR = 3.0
"""A model that ignores moves of this many standard deviations ignores its input."""
REPEATS = 3
LENIENT_FALL, JUMP_SHARE = 0.3, 0.03
"""On a long line, only a floor that falls no faster than this, and is this share of the curvature, counts as a jump."""


class Survey(NamedTuple):
    """What is known of the model's character."""

    step: float = SHORTEST
    """For finite differences, in background standard deviations."""
    roughness: float | None = None
    """Its length over all the observations, in units of their errors. None if it was not measured."""
    linear: bool = False
    nearly_linear: bool = False
    noise: float | None = None
    """The length of the standard deviations between repeated runs, where the user has said that they vary."""
    grainy: bool = False
    """Whether the roughness is the same at every scale. Long differences then rise above it."""

    @property
    def grain(self) -> float:
        """The roughness that any two runs will show."""
        return self.roughness or 0.0 if self.grainy else 0.0


def survey(
    problem: FlatProblem, start: Point, context: Context, shortcut: bool = True, together: bool = False
) -> Runs[Survey]:
    """Run two states on either side of the start, and then a short line through one of them.

    The line passes through a typical member and not through the start, which is often special: far
    from every threshold, or right on one.

    Args:
        problem: the problem, with the root from which to draw offsets.
        start: the first iterate.
        context: for the random directions.
        shortcut: a model that is linear across the first two runs needs no line.
        together: make all the runs in one batch, as long as none fails.
    """
    root = problem.prior.root
    normals = context.rng("survey").standard_normal((2, root.rank))
    offset, direction = root.apply(normals / np.sqrt(np.mean(normals**2, axis=1, keepdims=True)))
    tame = WILD * max(1.0, float(np.linalg.norm(start.misfit)))
    for retreat, scale in enumerate(RETREATS):
        centre, along = start.latent + scale * offset, scale * LINE * direction
        states = np.vstack([centre, start.latent + BACK * scale * offset, centre + LINE_NODES[1:, None] * along])
        first = yield from _changes(problem, start, states if together else states[:2], (retreat, "survey"))
        if (np.linalg.norm(first[:2], axis=1) < tame).all():
            break
    else:
        return Survey()

    size, bend = np.linalg.norm(first[0]), np.linalg.norm(first[1] - BACK * first[0])
    if shortcut and scale == 1 and size > 0 and bend <= EXACTLY * size + _rounding(problem, start):
        return Survey(roughness=0.0, linear=True, nearly_linear=True)
    line, length = np.vstack([first[0], first[2:]]) if together else None, scale * LINE
    for zoom in range(ZOOMS + 1):
        nodes, line = yield from _line(problem, start, centre, length * direction, first[0], line, zoom)
        if not succeeded(line).all():
            return Survey()
        if not _only_steep(nodes, line):
            break
        if zoom < ZOOMS:
            line, length = None, ZOOM * length
    assert line is not None
    if not (first[:2].any() or line.any()):
        return (yield from _beyond_a_plateau(problem, start, np.vstack([offset, direction])))
    found = _from_line(nodes, line, length)._replace(nearly_linear=bool(scale == 1 and bend <= NEARLY and size > 1))
    # An output that is rounded so coarsely that the line stays on one step is at least as rough as the others.
    on_the_line = (line != line[0]).any(axis=0)
    if found.grainy and on_the_line.any():
        responsive = on_the_line | first[:2].any(axis=0)
        found = found._replace(roughness=found.grain * math.sqrt(responsive.sum() / on_the_line.sum()))
    return found


def _beyond_a_plateau(problem: FlatProblem, start: Point, offsets: Array) -> Runs[Survey]:
    """Nothing has moved. A model that answers only to a far longer move is as rough as its answer is large."""
    changes = yield from _changes(problem, start, start.latent + FAR * np.vstack([offsets, -offsets]), (0, "plateau"))
    sizes = np.linalg.norm(changes[succeeded(changes)], axis=1)
    if not sizes.any():
        raise insensitive()
    return Survey(LONGEST, float(sizes.max()))


def _line(
    problem: FlatProblem, start: Point, centre: Array, along: Array, at_centre: Array, known: Array | None, zoom: int
) -> Runs[tuple[Array, Array]]:
    """The nodes of a line, and the changes there. `known` are those at the usual nodes, if they have been run."""
    nodes = LINE_NODES.copy()
    changes = np.vstack([at_centre, np.full((nodes.size - 1, at_centre.size), np.nan)]) if known is None else known
    for attempt in range(TRIES):
        if (missing := ~succeeded(changes)).any():
            nodes[missing] *= NUDGE if attempt or known is not None else 1
            states = centre + nodes[missing, None] * along
            changes[missing] = yield from _changes(problem, start, states, (zoom, f"line-{attempt}"))
    return nodes, changes


def _only_steep(nodes: Array, changes: Array) -> bool:
    """Whether a line fails the test of smoothness only by bending so much, as an exponential does."""
    strict, lenient = (roughness_along(changes[:-1], nodes[:-1], fall) for fall in (FALL, STEEP_FALL))
    bent = np.linalg.norm(strict.curvature) > BENT * np.linalg.norm(strict.slope)
    return bool(bent and lenient.level < 0.1 * strict.level)


def repeats(problem: FlatProblem, start: Point, found: Survey) -> Runs[Survey]:
    """Add the noise of a model that is said to be random, which a line cannot tell from other roughness."""
    changes = yield from _changes(problem, start, np.tile(start.latent, (REPEATS, 1)), (0, "repeats"))
    runs = np.vstack([0 * start.misfit, changes[succeeded(changes)]])
    noise = float(np.linalg.norm(runs.std(axis=0, ddof=1))) if len(runs) > 1 else math.inf
    if noise == 0:
        warn("noisy has no effect, since repeated runs of the model agree. Its roughness is measured in any case.")
    return found._replace(noise=noise)


def jumps_between(
    problem: FlatProblem, start: Point, end: Array, misfit: Array, j: int, grain: float = 0.0
) -> Runs[bool]:
    """Whether roughness explains a surprise on the way to the transformed state `end`, which had this misfit.

    The survey's own line can pass between rare jumps. This one may be long, so its test is lenient. Roughness
    of about the known `grain` is no news.
    """
    nodes = np.sort(NODES)
    shares = (nodes[1:-1] - nodes[0]) / (nodes[-1] - nodes[0])
    inner = yield from _changes(problem, start, start.latent + shares[:, None] * (end - start.latent), (j, "between"))
    if not succeeded(inner).all():
        return False
    found = roughness_along(np.vstack([0 * misfit, inner, misfit - start.misfit]), nodes, LENIENT_FALL)
    return found.level > max(JUMP_SHARE * float(np.linalg.norm(found.curvature)), NEARLY, BEYOND * grain)


def _changes(problem: FlatProblem, start: Point, states: Array, key: tuple[int, str]) -> Runs[Array]:
    outputs = yield problem.batch(states, key)
    with np.errstate(over="ignore", invalid="ignore"):
        changes = problem.data.whiten(outputs - start.prediction)
        changes[~np.isfinite(np.linalg.norm(changes, axis=1))] = np.nan
    return changes


def _rounding(problem: FlatProblem, start: Point) -> float:
    """What double precision alone does to the whitened outputs, with room for a long sum."""
    return 10 * EPS * float(np.linalg.norm(start.prediction / problem.data.std))


def _from_line(nodes: Array, changes: Array, length: float) -> Survey:
    """The last node lies a shortest step from the centre, and shows whether a difference that short is sound."""
    found = roughness_along(changes[:-1], nodes[:-1])
    slope = np.linalg.solve(np.vander(nodes[:-1], increasing=True), changes[:-1] - changes[0])[1]
    error = np.linalg.norm(changes[-1] - changes[0] - nodes[-1] * slope)
    if error <= CLEAN * nodes[-1] * np.linalg.norm(slope):
        return Survey(SHORTEST * length / LINE, found.level)
    # A difference errs by about 2 noise / h + h curvature / 2, which is least at h = 2 sqrt(noise / curvature).
    noise, curvature = float(np.linalg.norm(found.floor)), float(np.linalg.norm(found.curvature))
    balanced = 2 * length * math.sqrt(noise / max(curvature, 1e-300))
    change = np.linalg.norm(changes[-1] - changes[0])
    grainy = bool(change == 0 or change > GRAINY * found.level)
    return Survey(min(max(balanced, CLEAR * noise, SHORTEST), LONGEST * length / LINE), found.level, grainy=grainy)
