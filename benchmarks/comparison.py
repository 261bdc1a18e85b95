"""Every method on four problems, 10 seeds, 500 model runs. Writes comparison.png.

Each baseline takes the ensemble size, and ES-MDA the schedule, with the lowest median MAP cost on
these same seeds. slm keeps its defaults, and treats every model as a black box.
"""

import sys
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
            options = options | {"steps": 498 // options["members"]}
        runs = (enslm.solve(p, method, seed=seed, max_evaluations=500, **options) for seed, (p, _) in enumerate(made))
        return np.median([run.cost for run in runs])

    return min((variant | {"members": size} for variant in BASELINES[method] for size in SIZES), key=median_cost)


figure = Figure(figsize=(13, 6), layout="constrained")
names = sys.argv[1:] or ["linear", "lorenz96", "darcy", "advection-diffusion"]
for name, axes in zip(names, figure.subplots(2, len(names), squeeze=False, sharex=True).T):
    made = twins(name)
    methods = {"slm": {}} | {method: best(made, method) for method in BASELINES}
    scores = enslm.compare(made.__getitem__, methods, seeds=10, max_evaluations=500, quiet=True)
    rival = scores.cost.median("seed").drop_sel(solver="slm").idxmin().item()
    histories = [enslm.solve(p, seed=seed, max_evaluations=500).history for seed, (p, _) in enumerate(made)]
    goals = scores.cost.sel(solver=rival).values
    needed = [
        np.append(h.evaluations.values[h.cost.values <= goal + 1e-6], np.inf)[0] for h, goal in zip(histories, goals)
    ]
    share = np.median(needed / scores.evaluations.sel(solver=rival).values)
    print(f"\n{name}: {methods}\n{table(scores)}")
    print(
        f"slm reaches {rival}'s final cost in a median of {np.median(needed):.0f} runs, {share:.2f} of its runs",
        flush=True,
    )
    for axis, curve in zip(axes, ("cost_curve", "error_curve")):
        for method in methods:
            low, middle, high = scores[curve].sel(solver=method).quantile([0.25, 0.5, 0.75], "seed")
            axis.plot(scores.runs, middle, label=method)
            axis.fill_between(scores.runs, low, high, alpha=0.12, linewidth=0)
    axes[0].set(title=name, yscale="log", ylabel="MAP cost")
    axes[1].set(xlabel="model runs", ylabel="RMS error")
figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False)
figure.savefig("comparison.png", dpi=85)
