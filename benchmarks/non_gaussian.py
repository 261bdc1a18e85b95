"""Three small posteriors that are far from Gaussian: solve's default members beside long Metropolis runs.

The members of 10 seeds are pooled, so that the table shows the method's error and not that of 50 members.
Differences are in units of the true posterior's standard deviation. The observations are simulated.
"""

import numpy as np
from scipy.special import expit

import common  # noqa: F401 (silences the warnings of poor fits)
import enslm

T = np.linspace(0, 10, 30)
DAYS = np.array([1.0, 2, 3, 4, 5, 7])


def ridge(x):
    """Growth less loss: only their difference is seen."""
    return 100 * np.exp((x[..., :1] - x[..., 1:]) * T)


def bound(x):
    """A share whose data lie at its lower limit, and a well-observed one."""
    return np.repeat(x, 20, axis=-1)


def saturation(x):
    """Oxygen demand, of which the early days fix only the product of the size and the rate."""
    return x[..., :1] * (1 - np.exp(-x[..., 1:] * DAYS))


# The model, the prior's median, sd and transform, the truth, and the observations' error.
PROBLEMS = {
    "ridge": (ridge, [0.5, 0.3], 0.3, "log", [0.55, 0.35], 3.0),
    "bound": (bound, [0.5, 0.5], 1.7, (0, 1), [-0.01, 0.3], 0.03),
    "saturation": (saturation, [20.0, 0.2], 1.0, "log", [25.0, 0.1], 1.0),
}


def metropolis(model, median, std, transform, y, error, rng, chains=400, steps=20_000):
    """Random-walk Metropolis in the transformed values, with jumps of many lengths. The second half is kept."""

    def physical(z):
        return np.multiply(median, np.exp(std * z)) if transform == "log" else expit(std * z)

    def cost(z):
        with np.errstate(over="ignore"):
            return 0.5 * (np.sum(z**2, axis=1) + np.sum(((model(physical(z)) - y) / error) ** 2, axis=1))

    z, kept = np.zeros((chains, len(median))), []
    costs, shape = cost(z), np.eye(len(median))
    for step in range(steps):
        if step % 1000 == 999 and 2 * step < steps:
            shape = np.linalg.cholesky(np.cov(z.T))
        proposed = z + 10 ** rng.uniform(-2, 0.3, (chains, 1)) * rng.standard_normal(z.shape) @ shape.T
        proposed_costs = cost(proposed)
        accepted = np.log(rng.random(chains)) < costs - proposed_costs
        z[accepted], costs[accepted] = proposed[accepted], proposed_costs[accepted]
        if 2 * step >= steps and step % 50 == 0:
            kept.append(physical(z))
    return np.vstack(kept)


def summary(sample):
    return np.array([sample.mean(axis=0), *np.quantile(sample, [0.05, 0.95], axis=0)])


print("problem, method, median runs | for each parameter: the error in the mean, the 5% and the 95% quantile")
for name, (model, median, std, transform, truth, error) in PROBLEMS.items():
    rng = np.random.default_rng(0)
    y = model(np.array(truth))
    y = y + error * rng.standard_normal(y.size)
    exact = metropolis(model, median, std, transform, y, error, rng)
    background = enslm.Gaussian(np.array(median), std=std, transform=transform)
    problem = enslm.Problem(model, background, enslm.Observations(y, std=error))
    for label, options in {"slm": {}, "linearised": {"check_members": False}, "esmda": {"method": "esmda"}}.items():
        results = [enslm.solve(problem, seed=seed, **options) for seed in range(10)]
        errors = (summary(np.vstack([r.ensemble for r in results])) - summary(exact)) / exact.std(axis=0)
        spread = np.median([r.spread for r in results], axis=0) / exact.std(axis=0)
        runs = np.median([r.evaluations for r in results])
        print(f"{name}, {label}, {runs:.0f} | {errors.T.round(2).tolist()}, spread ratio {spread.round(2)}", flush=True)
