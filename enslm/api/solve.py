"""Solve an inverse problem."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from ..background.ensemble import Ensemble
from ..background.prior import Background
from ..core.errors import InputError, check_choice, check_integer, warn
from ..core.memory import require_memory
from ..core.runs import CHECKPOINT_FORMAT, Array, Context, Record, Runs
from ..core.settings import parse_settings
from ..execution.checkpoint import sketch, stored_format
from ..execution.driver import driving
from ..execution.files import PathLike
from ..execution.fingerprints import of_problem
from ..forward.derivatives import Derivatives
from ..forward.operator import Forward
from ..forward.points import MatrixFunction, PointOperator
from ..grids.layers import Sensed
from ..grids.layout import State
from ..grids.matrices import Sparse
from ..grids.names import names_of
from ..grids.outputs import stack
from ..localisation.taper import AUTO, Localisation, Widths, check_localization
from ..methods import METHODS
from ..problem.flat import FlatProblem, Solution
from ..problem.problem import Problem
from ..results.diagnostics import fit_statistics, misfit_warning, observation_table
from ..results.display import history_of
from ..results.result import Result


def solve(
    problem: Problem,
    method: str = "slm",
    members: int | None = None,
    seed: int = 0,
    max_evaluations: int | None = None,
    workers: Any = None,
    checkpoint: PathLike | None = None,
    *,
    noisy: bool = False,
    start: State | None = None,
    localization: Widths = None,
    callback: Callable[[Record], object] | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Result:
    """Estimate the state and its uncertainty.

    Args:
        problem: the forward operator, the background and the observations.
        method: "slm", "eki", "teki", "adaptive-eki", "esmda", "lm-enrml" or "etkf".
        members: the model runs of one linearisation, and the size of the posterior ensemble.
            The default is 50, or the size of a fixed `Ensemble`.
        seed: the same seed gives the same result, whatever the workers.
        max_evaluations: a hard limit on model runs, failed ones included.
        workers: None for this process, a number of local processes, a dask scheduler's address,
            or a `distributed.Client`.
        checkpoint: a file that keeps every finished model run. The same call resumes from it.
        noisy: the model is random, so its noise is measured and averaged out.
        start: the first iterate, where that is not the background: an earlier estimate, or a state
            at which the model is known to run. The background still sets the cost.
        localization: as for `Ensemble`, whose own it replaces, or "none". With it the ensemble methods
            also localise the members that they draw from a `Gaussian` or a `Sampler`.
        callback: called after each iteration with a dict of its history row and its `state`.
            A true return value stops the run.
        progress: show a progress bar. By default only a terminal gets one.
        **options: the method's own, such as the paper's `eta1`, `eta2`, `lam`, `mu0` and `mu_min`.

    Raises:
        InputError: the input cannot be used.
        ModelError: the model fails at the background.
    """
    options = options if localization is None else options | {"localization": localization}
    plan = Plan(
        problem, method, members, seed, max_evaluations, noisy, callback, options, start, stored_format(checkpoint)
    )
    with driving(plan.function, plan.context, workers, progress, checkpoint, plan.fingerprint) as driver:
        return plan.result(driver.run(plan.start()))


def check_run(seed: int, max_evaluations: int | None) -> None:
    """Check the arguments that every entry point has."""
    check_integer("seed", seed, 0)
    if max_evaluations is not None:
        check_integer("max_evaluations", max_evaluations, 1)


class Plan:
    """A checked problem and method, ready for a driver."""

    def __init__(
        self,
        problem: Problem,
        method: str,
        members: int | None,
        seed: int,
        max_evaluations: int | None,
        noisy: bool,
        callback: Callable[[Record], object] | None,
        options: dict[str, Any],
        start: State | None = None,
        checkpoint_format: int = CHECKPOINT_FORMAT,
    ) -> None:
        if not isinstance(problem, Problem):
            raise InputError(f"Expected a Problem(forward, background, observations), not a {type(problem).__name__}.")
        check_choice("method", method, METHODS)
        check_run(seed, max_evaluations)
        problem = Problem(problem.forward, problem.background, problem.observations._for_method(method))
        sized = members is not None
        members = problem.background._default_members if members is None else members
        check_integer("members", members, 2)
        self.method = METHODS[method]
        options = dict(options)
        localization = options.pop("localization", None)
        self.options = parse_settings(self.method.Settings, options, f"The method {method!r}")
        self.settings = {
            "method": method,
            "members": int(members),
            "seed": int(seed),
            "max_evaluations": max_evaluations,
            "noisy": noisy,
            **dataclasses.asdict(self.options),
        }
        if localization is not None:
            self.settings["localization"] = check_localization(localization) or "none"
        self.states, self.observed = problem.background._layout, problem.observations._layout
        require_memory(
            2 * members * (self.states.size + self.observed.size),
            f"Running {members:,} members of {self.states.size:,} unknowns and {self.observed.size:,} observations",
            "Use fewer members, or analyse a region at a time.",
        )
        self.context = Context(int(seed), budget=max_evaluations, checkpoint_format=checkpoint_format)
        if callback is not None:
            self.context.callback = lambda record: callback(record | {"state": self.states.unpack(record["state"])})
        self.function = problem.forward._flat(self.states, self.observed)
        flat = self._flat(problem, int(members), noisy)
        self.flat = dataclasses.replace(flat, sized=sized, start=None if start is None else self._start(start, flat))

    def _start(self, start: State, flat: FlatProblem) -> Array:
        values = self.states.pack(start, "start")
        if not np.isfinite(values).all():
            raise InputError("start is NaN or infinite where the background is not. Give both one mask.")
        return flat.prior.transform.to_latent(values.copy(), "start")

    def _flat(self, problem: Problem, members: int, noisy: bool) -> FlatProblem:
        forward, prior = problem.forward, problem.background._prior(self.context)
        matrix = self.function.matrix if isinstance(self.function, MatrixFunction) else None
        has_derivatives = matrix is None and (forward.jacobian is not None or forward.jvp is not None)
        return FlatProblem(
            prior,
            problem.observations._data,
            members,
            linear=forward.linear and not prior.transform and not noisy,
            noisy=noisy,
            localisation=self._placed(self._localisation(problem.background), forward, matrix),
            derivatives=Derivatives(forward, self.states, self.observed) if has_derivatives else None,
            matrix=matrix,
            states=self.states,
        )

    def _localisation(self, background: Background) -> Localisation:
        """The background's own, unless the call has one."""
        if "localization" not in self.settings:
            return background._localisation()
        widths = check_localization(self.settings["localization"])
        if widths and self.settings["method"] == "slm" and not isinstance(background, Ensemble):
            warn("localization has no effect on method='slm' unless the background is an Ensemble.")
            return background._localisation()
        return Localisation.of(widths, self.states.fields, indices=True)

    def _placed(self, localisation: Localisation, forward: Forward, matrix: Sparse | None) -> Localisation:
        """The localisation with the observations' positions, if they all have one."""
        if self.context.checkpoint_format == 1 and localisation.width == AUTO:
            localisation = localisation.horizontal()
        geometry, layers, positions = localisation.geometry, localisation.layers, None
        if geometry and geometry.indexed and not localisation.given:
            return localisation  # the observations' own indices need not be the state's
        if geometry and isinstance(forward, PointOperator):
            positions = geometry.of_points(forward._observed_points(self.states, self.observed))
        elif geometry and self.observed.labelled:
            positions = geometry.of_fields(self.observed.fields)
        if positions is None or not np.isfinite(positions).all():
            return localisation
        if layers is None:
            return localisation.observed_at(positions, None)
        sensed = layers.of_fields(self.observed.fields) if matrix is None else Sensed(matrix @ layers.of_cells)
        return localisation.observed_at(positions, sensed)

    def fingerprint(self) -> dict[str, Any]:
        """What a checkpoint must agree with."""
        flat = self.flat
        widths: Any = flat.localisation.asked or flat.localisation.width
        problem = of_problem(flat.prior, flat.data, self.observed, self.function.identity, widths)
        start = None if flat.start is None else sketch(flat.start)
        return {"kind of run": "solve", **self.settings, **problem, "linearity": flat.linear, "start": start}

    def start(self) -> Runs[Solution]:
        """The method, about to ask for its first runs."""
        return self.method.run(self.flat, self.options, self.context)

    def result(self, solution: Solution) -> Result:
        """The solution in the user's own types."""
        prior, data, unpack = self.flat.prior, self.flat.data, self.states.unpack
        physical = prior.transform.to_physical
        statistics = fit_statistics(data, solution.first_prediction, solution.prediction, solution.cost)
        outputs = () if solution.predictions is None else solution.predictions
        spread = solution.physical_spread
        if spread is None:
            spread = prior.transform.spread(solution.analysis, solution.spread)
        message, notes = solution.stop.message, solution.notes | (prior.unknown.draws.notes() if prior.unknown else {})
        if solution.without_effect is not None and solution.without_effect.size:
            names = names_of(self.states, solution.without_effect)
            message += f" The observations hardly respond to {_listed(names)}."
            notes = notes | {"no_effect": names}
        result = Result(
            analysis=unpack(physical(solution.analysis)),
            spread=unpack(spread),
            ensemble=unpack(physical(solution.ensemble)),
            background=unpack(physical(prior.mean).copy()),
            cost=float(solution.cost),
            evaluations=int(self.context.evaluations),
            failures=self.context.failures,
            status=solution.stop.status,
            message=message,
            history=history_of(self.context.history),
            observations=observation_table(self.observed, data, solution.first_prediction, solution.prediction),
            diagnostics=notes | statistics,
            settings=self.settings,
            predictions=stack(outputs, self.observed) if any(output is not None for output in outputs) else None,
        )._vetted()
        if result.success and (warning := misfit_warning(result.diagnostics)):
            warn(warning)
        return result


def _listed(names: list[str], most: int = 8) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
