"""Darcy flow as a black box: the cost above the MAP's after 500 model runs, SciPy's runs, and the coverage.

Usage: python darcy.py [default] [excess] [scipy] [coverage]. The default is all four parts.
"""

import sys

import numpy as np
import scipy.optimize

import enslm
from common import darcy_twin
from enslm_models import Darcy


def with_adjoint(problem):
    model = Darcy(problem.forward.n, adjoint=True)
    return enslm.solve(enslm.Problem(model, problem.background, problem.observations), tolerance=1e-3)


def tightly(problem):
    return enslm.solve(problem, max_evaluations=500, tolerance=0.05)


def default():
    rows = []
    for seed in range(100, 120):
        problem, truth = darcy_twin(seed)
        result, short = enslm.solve(problem, seed=seed), enslm.solve(problem, seed=seed, max_evaluations=100)
        best = with_adjoint(problem)
        errors = [float(np.sqrt(((r.analysis - truth) ** 2).mean())) for r in (short, best)]
        rows.append((result.success, result.evaluations, result.cost - best.cost, short.evaluations, *errors))
    success, runs, above, short_runs, short_error, best_error = np.transpose(rows)
    print(f"By default, {success.sum():.0f} of 20 succeed.")
    print(f"Runs, members included: median {np.median(runs):.0f}, most {runs.max():.0f}, {sum(runs <= 300)} within 300")
    print(f"Excess cost: median {np.median(above):.2g}, worst {above.max():.2g}, {sum(above <= 0.1)} within 0.1")
    print(f"Of 100 runs it uses {short_runs.mean():.0f}: error {short_error.mean():.3f} for {best_error.mean():.3f}")


def excess():
    print("grid  smoothness  length  noise | seeds | excess cost: median, worst")
    for seeds, *case in [
        (10, 24, 1.5, 0.25, 0.01),
        (10, 30, 1.0, 0.2, 0.01),
        (10, 32, 1.5, 0.15, 0.005),
        (10, 28, 2.5, 0.2, 0.002),
        (10, 32, 0.5, 0.2, 0.01),
        (2, 128, 1.5, 0.25, 0.01),
    ]:
        problems = [darcy_twin(seed, *case)[0] for seed in range(seeds)]
        above = [tightly(p).cost - with_adjoint(p).cost for p in problems]
        print(*case, f"| {seeds} | {np.median(above):.2g}, {max(above):.2g}", flush=True)


def scipy_costs(problem):
    """The cost at each of SciPy's model runs, by differences in the same whitened variables."""
    root, data, costs = problem.background._root, problem.observations._data, []

    def residual(z):
        values = np.r_[z, data.misfit(problem.forward(root.apply(z)))]
        costs.append(values @ values / 2)
        return values

    scipy.optimize.least_squares(residual, np.zeros(root.rank))
    return np.array(costs)


def same_end_point():
    needed = []
    for seed in range(10):
        problem = darcy_twin(seed)[0]
        result, costs = tightly(problem), scipy_costs(problem)
        needed.append(np.append(np.flatnonzero(costs <= result.cost) + 1, np.inf)[0])
        print(
            f"seed {seed}: enslm has {result.cost:.4f} after {result.evaluations} runs. SciPy is as low after",
            f"{needed[-1]:.0f}, and stops at {costs.min():.4f} after {costs.size}",
            flush=True,
        )
    print(f"SciPy's runs to enslm's cost: median {np.median(needed):.0f}, from {min(needed):.0f} to {max(needed):.0f}")


def coverage():
    held = []
    for seed in range(100):
        problem, truth = darcy_twin(seed)
        result = enslm.solve(problem, check_members=False)
        held.append(float((abs(result.analysis - truth) < 1.645 * result.spread).mean()))
    print(f"90% intervals hold the truth in {np.mean(held):.1%} of cells, over 100 twin experiments")


PARTS = {"default": default, "excess": excess, "scipy": same_end_point, "coverage": coverage}
for part in sys.argv[1:] or PARTS:
    PARTS[part]()
