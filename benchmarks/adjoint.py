"""4D-Var at size, on simulated observations: adjoint calls beside L-BFGS, and the weak constraint beside Kalman's."""

import warnings

import numpy as np
import xarray as xr
from scipy.optimize import minimize

import enslm
from enslm_models import Lorenz96

warnings.simplefilter("ignore", enslm.EnslmWarning)
TOLERANCE = 0.05
"""In posterior standard deviations, for both minimisers."""


def rms(values):
    return float(np.sqrt(np.mean(np.square(np.asarray(values)))))


def adjoint_calls(times, error, stride, prior_std, n=1000):
    """Sweeps of the adjoint through one window of Lorenz-96, and the spread over that of the dense posterior."""
    rng, model = np.random.default_rng(0), Lorenz96(n)
    truth = model.advance(8 + rng.standard_normal((1, n)), 0, 20)[0]
    b, window = truth + prior_std * rng.standard_normal(n), enslm.Window(model, times)
    seen = np.arange(n) % stride == 0
    y, costs = window(truth) + error * rng.standard_normal((len(times), n)), []

    def cost(z):
        misfit = seen * (window(b + prior_std * z) - y) / error
        costs.append(0.5 * (z @ z + np.sum(misfit**2)))
        return costs[-1], z + prior_std * window.vjp(b + prior_std * z, misfit / error)

    best = minimize(cost, np.zeros(n), jac=True, method="L-BFGS-B", options={"ftol": 1e-15, "gtol": 1e-8})
    peer = 1 + int(np.argmax(np.array(costs) - best.fun < TOLERANCE**2 / 2))
    A = np.array([window.jvp(b + prior_std * best.x, e)[:, seen].ravel() for e in np.eye(n)]) / error
    exact = np.sqrt(np.linalg.inv(np.eye(n) / prior_std**2 + A @ A.T).diagonal().mean())

    problem = enslm.Problem(
        window, enslm.Gaussian(b, std=prior_std), enslm.Observations(np.where(seen, y, np.nan), std=error)
    )
    few, many = (enslm.solve(problem, members=members, tolerance=TOLERANCE) for members in (2, 20))
    calls = [result.diagnostics["adjoint_calls"] for result in (few, many)]
    return peer, *calls, few.cost - best.fun, rms(many.spread) / exact


class Advection:
    linear = True

    def advance(self, members, start, stop):
        return 0.95 ** round(stop - start) * np.roll(members, round(stop - start), -1)


def weak_constraint(n, seed, count=20):
    """Damped advection with every fifth cell observed: the error over the Kalman filter's, and spread over error."""
    rng, cells = np.random.default_rng(seed), np.arange(n)
    gaps = n / np.pi * np.abs(np.sin(np.pi * (cells[:, None] - cells) / n))
    B, seen = (1 + gaps / 4) * np.exp(-gaps / 4), cells[::5]
    L = np.linalg.cholesky(B + 1e-9 * np.eye(n))
    x, mean, P, rows = L @ rng.standard_normal(n), np.zeros(n), B, []
    for _ in range(count):
        x = 0.95 * np.roll(x, 1) + 0.1**0.5 * L @ rng.standard_normal(n)
        y = x[seen] + 0.2 * rng.standard_normal(seen.size)
        mean, P = 0.95 * np.roll(mean, 1), 0.95**2 * np.roll(P, (1, 1), (0, 1)) + 0.1 * B
        gain = np.linalg.solve(P[np.ix_(seen, seen)] + 0.04 * np.eye(seen.size), P[seen]).T
        mean, P = mean + gain @ (y - mean[seen]), P - gain @ P[seen]
        rows.append((x, y, mean))
    truth, values, kalman = map(np.array, zip(*rows))

    background = enslm.Gaussian(xr.DataArray(np.zeros(n), {"x": ("x", cells, {"period": n})}), cov=B)
    observations = enslm.Observations(xr.DataArray(values, {"time": 1.0 + np.arange(count), "x": seen}), std=0.2)
    run = enslm.cycle(Advection(), background, observations, members=30, seed=seed, model_error=0.1 * B)
    error = rms((run.analysis - truth)[4:])
    return error / rms((kalman - truth)[4:]), rms(run.spread[4:]) / error


if __name__ == "__main__":
    print("| Times | Error | Observed | L-BFGS | 2 members | 20 members | Cost above the least | Spread / exact |")
    print("|---" * 8 + "|")
    for setup in (([0.2], 1, 1, 0.5), ([0.2], 0.1, 1, 0.5), ([0.1, 0.2, 0.3, 0.4], 0.5, 2, 0.5), ([0.3], 0.2, 5, 0.5)):
        peer, few, many, gap, spread = adjoint_calls(*setup)
        cells = f"{peer} | {few} ({few / peer:.1f} times) | {many} | {gap:.0e} | {spread:.2f}"
        print(f"| {setup[0]} | {setup[1]} | 1 in {setup[2]} | {cells} |")
    print("\n| Unknowns | Error / Kalman filter's | Spread / error |\n|---|---|---|")
    for n in (100, 300, 305, 1000, 2000):
        error, spread = np.mean([weak_constraint(n, seed) for seed in range(3)], axis=0)
        print(f"| {n} | {error:.2f} | {spread:.2f} |")
