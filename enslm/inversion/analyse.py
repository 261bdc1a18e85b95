"""The one analysis behind `solve`, `smooth` and each window of `cycle`."""

import dataclasses

import numpy as np

from ..background.roots import EnsembleRoot
from ..core.runs import Array, Runs, succeeded
from ..core.status import Halt
from ..problem.flat import FlatProblem
from .parts import Analysis, Request
from .routes import choose_route


def analyse(request: Request) -> Runs[Analysis]:
    """Settle the localisation, choose a route, and follow it to the estimate."""
    if request.problem.localisation.undecided:
        request = yield from _with_width(request)
    problem = request.problem
    route, request = choose_route(request)
    analysis = yield from route.analyse(request)
    notes = {"route": route.name, "covariance": problem.prior.description, **problem.localisation.notes()}
    return analysis._replace(notes=notes | analysis.notes)


def _with_width(request: Request) -> Runs[Request]:
    """Choose the half-width of an "auto" localisation."""
    problem, first, outputs = request.problem, request.first, None
    try:
        if problem.localisation.needs_predictions:
            first = first or (yield from problem.first_run(np.empty(0), problem.prior.mean.copy()))
            outputs = yield from _member_predictions(problem)
        localisation = problem.localisation.settled(problem.data, outputs)
    except Halt:  # the loop will find the same, and say so
        localisation = problem.localisation.without("none, since the budget ended first")
    return dataclasses.replace(request, problem=dataclasses.replace(problem, localisation=localisation), first=first)


def _member_predictions(problem: FlatProblem) -> Runs[Array | None]:
    """The inflated predictions of the background's members: all for an interpolation, else at most `members`."""
    root, transform = problem.prior.root, problem.prior.transform
    assert isinstance(root, EnsembleRoot)
    if problem.matrix is not None:
        outputs = np.stack([problem.matrix @ transform.to_physical(member) for member in root.members])
    else:
        outputs = yield problem.batch(root.members[: problem.members], (0, "width"), retries=1)
        outputs = outputs[succeeded(outputs)]
    if len(outputs) < 2:
        return None
    mean = outputs.mean(axis=0)
    return mean + root.inflation * (outputs - mean)
