"""The 53 Moré-Wild problems with noise, beside DFO-LS in its noise mode. Writes data profiles to noisy.png."""

import sys
import warnings

import dfols
import numpy as np
import optimagic
from matplotlib.figure import Figure

import enslm

warnings.simplefilter("ignore")
PROBLEMS = {k: v for k, v in optimagic.get_benchmark_problems("more_wild").items() if v["inputs"]["params"].size < 20}
NOISE = {"additive": lambda r, e: r + 0.01 * e, "multiplicative": lambda r, e: r * (1 + 0.01 * e)}


def run(solver, name, kind, seed):
    """The true excess cost of the solver's iterate after each simplex gradient's worth of runs, and of its answer."""
    problem, rng = PROBLEMS[name], np.random.default_rng([seed, 7])
    clean, x0 = problem["noise_free_fun"], np.array(problem["inputs"]["params"], float)
    budget, path = 200 * (x0.size + 1), [(0, x0)]
    calls, lowest = 0, np.inf

    def fun(x):
        nonlocal calls, lowest
        r = clean(x)
        r, calls = NOISE[kind](r, rng.standard_normal(r.size)), calls + 1
        if solver == "DFO-LS" and r @ r < lowest:  # its incumbent is the point with the lowest noisy cost
            lowest = r @ r
            path.append((calls, x.copy()))
        return r

    if solver == "enslm":
        record = lambda row: path.append((calls, row["state"]))  # noqa: E731
        x = enslm.least_squares(fun, x0, noisy=True, max_evaluations=budget, seed=seed, callback=record).x
    else:
        np.random.seed(seed)  # noqa: NPY002 (DFO-LS draws from the global generator)
        x = dfols.solve(fun, x0, objfun_has_noise=True, maxfun=budget, do_logging=False).x
    counts = [count for count, _ in path]
    points = [path[np.searchsorted(counts, k * (x0.size + 1), "right") - 1][1] for k in range(200)] + [x]
    return np.array([np.sum(clean(point) ** 2) for point in points]) - problem["solution"]["value"]


def floored(excess):
    """An excess below 1e-12, or below the digits of the listed minimum, counts as that."""
    floors = np.array([max(1e-12, 1e-7 * problem["solution"]["value"]) for problem in PROBLEMS.values()])
    return np.maximum(excess, floors[:, None])


if __name__ == "__main__":
    seeds = range(int(sys.argv[1]) if len(sys.argv) > 1 else 2)
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    for axis, kind in zip(figure.subplots(1, 2, sharey=True), NOISE):
        final = {}
        for solver, colour in (("enslm", "tab:blue"), ("DFO-LS", "tab:orange")):
            excess = np.array([[run(solver, name, kind, seed) for seed in seeds] for name in PROBLEMS])
            final[solver] = np.log(floored(excess[..., -1])).mean(axis=1)
            for tau, style in ((1e-3, "--"), (1e-5, "-")):
                solved = (excess <= tau * excess[..., :1]).sum(axis=0).mean(axis=0)
                axis.plot(solved, style, color=colour, label=f"{solver}, τ = {tau:g}")
                print(f"{kind}: {solver} solves {solved[-1]:.1f} of {len(PROBLEMS)} to {tau:g}", flush=True)
        ratios = np.exp(final["enslm"] - final["DFO-LS"])
        print(f"{kind}: excess cost over DFO-LS's, geometric mean {np.exp(np.log(ratios).mean()):.3f}")
        print("  DFO-LS wins by over 2x on:", {k: float(f"{r:.2g}") for k, r in zip(PROBLEMS, ratios) if r > 2})
        axis.set(title=f"{kind} noise", xlabel="evaluations / (n + 1)", ylabel="problems solved")
    axis.legend(frameon=False)
    figure.savefig("noisy.png", dpi=90)
