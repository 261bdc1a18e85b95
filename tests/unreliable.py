"""Powell's singular function, behind models and estimates that are sometimes grossly wrong."""

import numpy as np

import enslm

LINEAR = np.array([[1, 10, 0, 0], [0, 0, 5**0.5, -(5**0.5)]])
SQUARED = np.array([[0, 1, -2, 0], [10**0.25, 0, 0, -(10**0.25)]])


def residual(x):
    return np.r_[LINEAR @ x, (SQUARED @ x) ** 2]


def jacobian(x):
    return np.vstack([LINEAR, 2 * (SQUARED @ x)[:, None] * SQUARED])


def hitting_times(p, q, tolerances, seed, limit=20_000):
    """The paper's T for the true residual, with eps_p = eps_d, for i = -1, 0 and 1. Infinite if never reached.

    With probability 1 - p the model is a random one that points uphill. With probability 1 - q the
    estimates report a rise, whatever the step did.
    """
    times = np.full((3, len(tolerances)), np.inf)

    def model(x, mu, rng):
        if rng.random() < p:
            return residual(x), jacobian(x)
        r, J = 10 * rng.standard_normal(4), 10 * rng.standard_normal((4, 4))
        return -r * np.sign((J.T @ r) @ (jacobian(x).T @ residual(x))), J

    def estimates(x, trial, mu, rng):
        return [0.5 * np.sum(residual(point) ** 2) for point in (x, trial)] if rng.random() < q else (1.0, 100.0)

    def watch(row):
        r = residual(row["state"])
        size, gradient = np.linalg.norm(r), np.linalg.norm(jacobian(row["state"]).T @ r)
        measures = np.minimum(size, gradient / size ** np.array([0, 1, 1.5]))
        times[(measures[:, None] <= tolerances) & np.isinf(times)] = row["iteration"] + 1
        return np.isfinite(times).all()

    options = {"eta2": 1.0, "lam": 2.0, "eps_p": 0.0, "max_iterations": limit}
    enslm.levenberg_marquardt(model, estimates, [3.0, -1, 0, 1], seed=seed, callback=watch, **options)
    return times
