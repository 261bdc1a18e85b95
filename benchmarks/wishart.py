"""Lorenz-96 4D-Var that knows its background only through a sampler, beside SciPy's MAP with the true covariance."""

import sys
from pathlib import Path

import numpy as np

import enslm

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from references import lorenz_case, rms

rows = []
for seed in range(10):
    case = lorenz_case(seed)
    b, root = case.b, np.linalg.cholesky(case.B)
    sampler = enslm.Sampler(b, lambda rng, size, b=b, root=root: b + rng.standard_normal((size, b.size)) @ root.T)
    result = enslm.solve(enslm.Problem(case.window, sampler, case.observations), seed=seed)
    rows.append((rms((result.analysis - case.mean) / case.sd), result.evaluations, result.success))
distance, runs, success = np.transpose(rows)
print(
    f"Posterior sd from the MAP: median {np.median(distance):.3f}, worst {distance.max():.3f};",
    f"median runs {np.median(runs):.0f}; {success.sum():.0f} of {success.size} converge",
)
