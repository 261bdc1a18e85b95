"""The scores that DAPPER's set-up files list, scaling with the state's size, and a wrong forcing."""

import time

import numpy as np

import common  # noqa: F401 (silences the warnings of poor fits)
import enslm
from enslm_models import KuramotoSivashinsky, Lorenz63, Lorenz96

L96 = Lorenz96()
CLIMATE = np.cov(enslm.twin(L96, 0.2 * np.arange(1, 10_001), 1.0, seed=99).truth.values.T)
ROWS = [
    (L96, 0.2, 1.0, {"members": 20, "window": 4}, 0.29),
    (L96, 0.2, 1.0, {"static": 1, "window": 4}, 0.37),
    (L96, 0.6, 1.0, {"members": 25}, 0.46),
    (L96, 0.4, 1.0, {"members": 10, "localization": 12}, 0.42),
    (L96, 0.05, 1.0, {"members": 7, "localization": 7.3, "method": "etkf", "window": 0}, 0.22),
    (Lorenz63(), 0.25, 2**0.5, {"members": 10, "inflation": 1.0}, 0.31),
    (KuramotoSivashinsky(), 1.0, 1.0, {"members": 20}, 0.115),
]


def score(model, every, std, options, seed, count=2000, truth=None):
    """The mean RMSE after the first tenth of the times, and the seconds for each cycle."""
    twin = enslm.twin(truth or model, every * np.arange(1, count + 1), std, seed=seed)
    background = enslm.Gaussian(twin.background.mean, 0.02 * CLIMATE) if options.get("static") else twin.background
    started = time.perf_counter()
    run = enslm.cycle(model, background, twin.observations, seed=seed, truth=twin.truth, **options)
    return run.diagnostics["rmse"], (time.perf_counter() - started) / count


for *row, target in ROWS:
    errors = [score(*row, seed)[0] for seed in range(10, 15)]
    print(
        f"{type(row[0]).__name__}, every {row[1]}, {row[3]}:",
        f"{np.mean(errors):.3f} ± {np.std(errors, ddof=1):.3f}, target {target}",
        flush=True,
    )
for n in (40, 400, 4000):
    error, seconds = score(Lorenz96(n), 0.2, 1.0, {"members": 20, "localization": 10}, 0, 200 if n > 40 else 2000)
    print(f"localised, n = {n}: RMSE {error:.3f}, {1e3 * seconds:.1f} ms a cycle", flush=True)
for name, options in {
    "strong": {},
    "weak": {"model_error": 0.15},
    "estimated": {"parameters": {"forcing": enslm.Gaussian(6.0, std=2.0)}},
}.items():
    error, _ = score(Lorenz96(forcing=6.0), 0.2, 1.0, {"members": 41, "window": 4, **options}, 0, 500, L96)
    print(f"forcing 6 against a true 8, {name}: RMSE {error:.3f}", flush=True)
