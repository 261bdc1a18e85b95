"""Nonlinear regressions on a million rows: row evaluations and time beside SciPy."""

import time

import numpy as np
import scipy.optimize

import enslm

CASES = {
    "decay": (lambda b, t: b[0] * np.exp(-b[1] * t) + b[2], [2.0, 0.7, 0.5], [1.0, 1.0, 0.0]),
    "logistic": (
        lambda b, t: b[0] / (1 + np.exp(-b[1] * (t - b[2]))) + b[3],
        [3.0, 2.0, 2.5, 0.5],
        [2.0, 1.0, 2.0, 0.1],
    ),
    "damped wave": (
        lambda b, t: b[0] * np.exp(-b[1] * t) * np.cos(b[2] * t + b[3]) + b[4],
        [2.0, 0.3, 3.0, 0.4, 0.1],
        [1.0, 0.5, 2.8, 0.0, 0.0],
    ),
}


def compare(name, model, truth, start):
    rng, calls = np.random.default_rng(0), []
    t = rng.uniform(0, 5, 10**6)
    y = model(truth, t) + 0.3 * rng.standard_normal(t.size)
    clock = time.perf_counter()
    full = scipy.optimize.least_squares(lambda b: calls.append(0) or model(b, t) - y, start)
    peer = time.perf_counter() - clock
    std = np.sqrt(np.diag(np.linalg.inv(full.jac.T @ full.jac)) * 2 * full.cost / t.size)
    for growth in ("variance", "paper"):
        clock = time.perf_counter()
        fit = least_squares(lambda b, rows: model(b, rows[0]) - rows[1], start, data=(t, y), growth=growth)
        seconds = time.perf_counter() - clock
        print(
            f"{name}, {growth}: {np.abs((fit.x - full.x) / std).max():.3f} standard errors from the full fit, "
            f"rows {fit.row_evaluations / (len(calls) * t.size):.2f} and time {seconds / peer:.2f} "
            f"of SciPy's ({len(calls)} passes, {peer:.2f} s), {fit.status.value}"
        )


least_squares = enslm.least_squares  # loaded before any timing
for name, case in CASES.items():
    compare(name, *case)
