"""Darcy flow as a black box: the cost above the MAP's after 500 model runs, and the coverage of the spread."""

import numpy as np
import scipy.optimize

import enslm
from common import darcy_twin
from enslm_models import Darcy


def with_adjoint(problem):
    model = Darcy(problem.forward.n, adjoint=True)
    return enslm.solve(enslm.Problem(model, problem.background, problem.observations), tolerance=1e-3)


def scipy_runs(problem):
    """SciPy's cost and model runs, by differences in the same whitened variables."""
    root, data, runs = problem.background._root, problem.observations._data, []

    def residual(z):
        runs.append(None)
        return np.r_[z, data.misfit(problem.forward(root.apply(z)))]

    return scipy.optimize.least_squares(residual, np.zeros(root.rank)).cost, len(runs)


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
    excess = [enslm.solve(p, max_evaluations=500).cost - with_adjoint(p).cost for p in problems]
    print(*case, f"| {seeds} | {np.median(excess):.2g}, {max(excess):.2g}", flush=True)

problem = darcy_twin(0)[0]
cost, runs = scipy_runs(problem)
print(f"SciPy on the first problem: {runs} runs, cost {cost:.4f}; with the adjoint {with_adjoint(problem).cost:.4f}")

held = []
for seed in range(100):
    problem, truth = darcy_twin(seed)
    result = enslm.solve(problem, max_evaluations=500)
    held.append(float((abs(result.analysis - truth) < 1.645 * result.spread).mean()))
print(f"90% intervals hold the truth in {np.mean(held):.1%} of cells, over 100 twin experiments")
