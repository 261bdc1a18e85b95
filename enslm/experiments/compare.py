"""Methods by seeds, at equal budgets of model runs and from the same draws."""

import dataclasses
import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..api.solve import Plan
from ..core.errors import EnslmWarning, InputError, check_integer
from ..core.quadratic import half_square
from ..core.runs import Array, Record
from ..execution.attempts import attempt
from ..execution.driver import Driver, connect, driving
from ..forward.operator import Ticket
from ..grids.layout import State
from ..methods.members import background_cost
from ..problem.problem import Problem
from ..report.comparison import SCORES, table

DEFAULT = ("slm", "eki", "teki", "adaptive-eki", "esmda", "lm-enrml")
POINTS = 25


def compare(
    problem: Problem | Callable[[int], Problem | tuple[Problem, State]],
    methods: Sequence[str] | Mapping[str, Mapping[str, Any]] = DEFAULT,
    *,
    seeds: int | Iterable[int] = 10,
    max_evaluations: int = 500,
    members: int | None = None,
    truth: State | None = None,
    workers: Any = None,
    quiet: bool = False,
) -> xr.Dataset:
    """Run each method with each seed, print a table of medians, and return every score.

    Args:
        problem: a `Problem`, or a function from a seed to one, or to a pair of one and its truth.
        methods: names, or a dict from labels to keywords of `solve`. A label that is no method's
            name needs the keyword `method`. ES-MDA takes as many steps as the budget holds.
        seeds: a number of seeds, or the seeds.
        max_evaluations: each run's budget. Scoring costs up to 25 more model runs, outside it.
        members: as for `solve`, unless a method has its own.
        truth: the true state, for the error and the calibration.
        workers: as for `solve`. Whole runs are spread over the workers.
        quiet: print nothing.

    Returns:
        Final scores by `solver` (xarray reserves the word method) and `seed`, and the curves
        `cost_curve`, `misfit_curve` and `error_curve` along `runs`. `plot` draws them.
    """
    check_integer("max_evaluations", max_evaluations, 2)
    seeds = list(seeds if isinstance(seeds, Iterable) else range(seeds))
    methods = [methods] if isinstance(methods, str) else methods
    entries = methods if isinstance(methods, Mapping) else {name: {} for name in methods}
    if not seeds or not entries:
        raise InputError("A comparison needs at least one method and one seed.")
    entries = {label: {"method": label, "members": members, **options} for label, options in entries.items()}
    for options in entries.values():  # refuse a bad entry before any other has spent its runs
        _plan(_instance(problem, truth, seeds[0])[0], options, seeds[0], max_evaluations, None)

    grid = np.unique(np.linspace(1, max_evaluations, POINTS).round().astype(int))
    jobs = [_Job(problem, truth, options, seed, grid) for options in entries.values() for seed in seeds]
    with connect(workers) as client:
        rows = [_run(job) for job in jobs] if client is None else client.gather(client.map(_run, jobs, pure=False))

    variables = {}
    for name in rows[0]:
        values = np.array([row[name] for row in rows])
        dims = ("solver", "seed", "runs")[: values.ndim + 1]
        attrs = {"long_name": SCORES[name.removesuffix("_curve")]}
        variables[name] = dims, values.reshape(len(entries), len(seeds), *values.shape[1:]), attrs
    scores = xr.Dataset(variables, {"solver": list(entries), "seed": seeds, "runs": grid})
    if not quiet:
        print(table(scores))
    return scores


@dataclasses.dataclass
class _Job:
    problem: Any
    truth: State | None
    options: dict[str, Any]
    seed: int
    grid: Array


def _instance(problem: Any, truth: State | None, seed: int) -> tuple[Problem, State | None]:
    made = problem(seed) if callable(problem) else problem
    return made if isinstance(made, tuple) else (made, truth)


def _plan(problem: Problem, options: Mapping[str, Any], seed: int, budget: int, callback: Any) -> Plan:
    options = dict(options)
    method, members, noisy = options.pop("method"), options.pop("members"), options.pop("noisy", False)
    if method == "esmda" and isinstance(problem, Problem):
        options.setdefault("steps", max(1, (budget - 2) // (members or problem.background._default_members)))
    return Plan(problem, method, members, seed, budget, noisy, callback, options)


def _run(job: _Job) -> dict[str, Any]:
    """One run, with its iterates scored in the same way for every method."""
    problem, truth = _instance(job.problem, job.truth, job.seed)
    plan = _plan(problem, job.options, job.seed, int(job.grid[-1]), None)
    layout = plan.states
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EnslmWarning)  # the scores want one covariance, whatever the method does
        scorer = _plan(problem, job.options, job.seed, int(job.grid[-1]), None) if plan.flat.prior.unknown else plan
        prior = Driver(None, scorer.context).run(scorer.flat.settled(scorer.context)).prior
    true = None if truth is None else layout.pack(truth, "The truth")
    path: list[Record] = [{"evaluations": 0, "state": prior.transform.to_physical(prior.mean)}]
    plan.context.callback = path.append
    started = time.perf_counter()
    with warnings.catch_warnings(), driving(plan.function, plan.context, None, False) as driver:
        warnings.simplefilter("ignore", EnslmWarning)
        result = plan.result(driver.run(plan.start()))
    seconds = time.perf_counter() - started
    analysis, spread = (layout.pack(state, "The result") for state in (result.analysis, result.spread))
    path.append({"evaluations": result.evaluations, "state": analysis})

    localisation = dataclasses.replace(plan.flat.localisation, width=result.diagnostics["localization"])
    term = background_cost(prior, localisation.kernel)
    # Fields in different units are weighed by their background spread.
    scale = np.ones(layout.size)
    if len(layout.fields) > 1:
        std = prior.transform.spread(prior.mean, prior.root.std)
        for field in layout.fields:
            scale[field.span] = np.sqrt(np.mean(std[field.span] ** 2)) or 1.0

    def score(k: int) -> dict[str, float]:
        state = path[k]["state"]
        outcome = attempt(plan.function, state[None], Ticket(job.seed, (k, "score"), np.zeros(1, int), 0, None))
        failed = outcome.outputs is None or outcome.failures
        misfit = np.inf if failed else half_square(plan.flat.data.misfit(np.asarray(outcome.outputs)[0]))
        offset = prior.transform.to_latent(state, "The estimate") - prior.mean
        scores = {"cost": misfit + (term(offset) if term else 0.0), "misfit": misfit}
        return scores if true is None else scores | {"error": float(np.sqrt(np.mean(((state - true) / scale) ** 2)))}

    latest = np.searchsorted([row["evaluations"] for row in path], job.grid, "right") - 1
    scored = {k: score(k) for k in set(latest.tolist())}
    row: dict[str, Any] = dict(scored[latest[-1]])
    if true is not None:
        row["spread_ratio"] = np.sqrt(np.mean((spread / scale) ** 2)) / max(row["error"], 1e-300)
        row["coverage"] = np.mean(np.abs(analysis - true) <= 1.645 * spread)
    row |= {"evaluations": result.evaluations, "seconds": seconds, "status": result.status.value}
    return row | {f"{name}_curve": [scored[k][name] for k in latest] for name in scored[latest[-1]]}
