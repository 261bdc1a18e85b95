"""Every method on four problems, 10 seeds, 500 model runs. Writes comparison.png.

Each baseline takes the ensemble size, and ES-MDA the schedule, with the lowest median MAP cost on
these same seeds. slm keeps its defaults, and treats every model as a black box.
"""

import argparse
import itertools
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import common  # noqa: F401 (silences the warnings of poor fits)
import enslm
from enslm.experiments.build import Setup
from enslm.experiments.schema import load
from enslm.report.comparison import table

DATA = Path(__file__).parents[1] / "data"
BASELINES = {name: [{}] for name in ("eki", "teki", "adaptive-eki", "lm-enrml")}
BASELINES["esmda"] = [{}, {"alphas": "geometric"}]
SIZES = (24, 45, 82, 124, 166, 249)
BUDGET = 500
NEARLY = 1.1  # a cost within this factor of the lowest is taken to be about as good


def twins(name):
    setup, made = Setup(load(DATA / f"{name}.toml"), DATA), []
    for seed in range(10):
        problem, truth = setup.problem(seed)
        forward = enslm.Forward(problem.forward.fn, problem.forward.batched)
        made.append((enslm.Problem(forward, problem.background, problem.observations), truth))
    return made


def best(made, method):
    def median_cost(options):
        if method == "esmda":
            options = options | {"steps": (BUDGET - 2) // options["members"]}
        runs = (
            enslm.solve(p, method, seed=seed, max_evaluations=BUDGET, **options) for seed, (p, _) in enumerate(made)
        )
        return np.median([run.cost for run in runs])

    return min((variant | {"members": size} for variant in BASELINES[method] for size in SIZES), key=median_cost)


def report_share(rival, histories, costs, runs):
    """Print how soon slm reaches a rival's final cost, seed by seed."""
    reached = (h.evaluations.values[h.cost.values <= cost + 1e-6] for h, cost in zip(histories, costs))
    needed = np.array([np.append(evaluations, np.inf)[0] for evaluations in reached])
    print(
        f"slm reaches the final cost of {rival} in a median of {np.median(needed):.0f} runs,",
        f"{np.median(needed / runs):.2f} of its runs",
        flush=True,
    )


def against_short_esmda(made, histories):
    """The rival is the cheapest ES-MDA of 1 to 4 steps whose median cost is nearly the lowest of them."""
    tried = []
    for size, steps, variant in itertools.product(SIZES, (1, 2, 3, 4), BASELINES["esmda"]):
        runs, options = size * steps + 2, variant | {"members": size, "steps": steps}
        if runs <= BUDGET and (steps > 1 or not variant):  # one step has only one schedule
            costs = [enslm.solve(p, "esmda", seed=seed, **options).cost for seed, (p, _) in enumerate(made)]
            tried.append((runs, np.median(costs), costs, options))
    lowest = min(median for _, median, _, _ in tried)
    runs, median, costs, options = min(row for row in tried if row[1] <= NEARLY * lowest)
    report_share(f"esmda {options} ({median:.4g} in {runs} runs)", histories, costs, runs)


def against_best(made, histories, axes):
    methods = {"slm": {}} | {method: best(made, method) for method in BASELINES}
    scores = enslm.compare(made.__getitem__, methods, seeds=10, max_evaluations=BUDGET, quiet=True)
    rival = scores.cost.median("seed").drop_sel(solver="slm").idxmin().item()
    print(f"{methods}\n{table(scores)}")
    report_share(rival, histories, scores.cost.sel(solver=rival).values, scores.evaluations.sel(solver=rival).values)
    for axis, curve in zip(axes, ("cost_curve", "error_curve")):
        for method in methods:
            low, middle, high = scores[curve].sel(solver=method).quantile([0.25, 0.5, 0.75], "seed")
            axis.plot(scores.runs, middle, label=method)
            axis.fill_between(scores.runs, low, high, alpha=0.12, linewidth=0)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", default=["linear", "lorenz96", "darcy", "advection-diffusion"])
parser.add_argument("--short", action="store_true", help="only the share against ES-MDA with 1 to 4 steps")
arguments = parser.parse_args()

figure = Figure(figsize=(13, 6), layout="constrained")
for name, axes in zip(arguments.names, figure.subplots(2, len(arguments.names), squeeze=False, sharex=True).T):
    print(f"\n{name}")
    made = twins(name)
    histories = [enslm.solve(p, seed=seed, max_evaluations=BUDGET).history for seed, (p, _) in enumerate(made)]
    against_short_esmda(made, histories)
    if not arguments.short:
        against_best(made, histories, axes)
        axes[0].set(title=name, yscale="log", ylabel="MAP cost")
        axes[1].set(xlabel="model runs", ylabel="RMS error")
if not arguments.short:
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False)
    figure.savefig("comparison.png", dpi=85)
