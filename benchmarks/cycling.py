"""Cycling beside the scores in DAPPER's set-up files, and beside a tuned LETKF on shallow water.

Usage: python cycling.py [listed] [sparse] [water] [sizes] [forcing]. The default is all five parts.
"""

import sys
import time

import numpy as np
import xarray as xr

import common  # noqa: F401 (silences the warnings of poor fits)
import enslm
from enslm_models import KuramotoSivashinsky, Lorenz63, Lorenz96, ShallowWater

L96, EVERY_OTHER = Lorenz96(), slice(0, None, 2)
LISTED = [
    (L96, 0.2, 1.0, {"members": 20, "window": 4}, 0.29),
    (L96, 0.2, 1.0, {"static": 1, "window": 4}, 0.37),
    (L96, 0.6, 1.0, {"members": 25}, 0.46),
    (L96, 0.4, 1.0, {"members": 10, "localization": 12}, 0.42),
    (L96, 0.05, 1.0, {"members": 7, "localization": 7.3, "method": "etkf", "window": 0}, 0.22),
    (Lorenz63(), 0.25, 2**0.5, {"members": 10, "inflation": 1.0}, 0.31),
    (KuramotoSivashinsky(), 1.0, 1.0, {"members": 20}, 0.115),
]
# The model, the interval, the error, the cells that are observed, whether errors are Laplace's, and scores by members.
SPARSE = {
    "spantini2019": (Lorenz96(dt=0.02), 0.4, 0.5**0.5, EVERY_OTHER, False, {40: 0.52, 60: 0.47, 100: 0.43}),
    "todter2015": (Lorenz96(n=80), 0.1, 1.0, EVERY_OTHER, True, {20: 0.44, 40: 0.44, 80: 0.43}),
    "miyoshi2011": (Lorenz96(dt=0.005), 0.05, 1.0, slice(20), False, {10: 2.1}),
}


def score(model, every, std, options, seed, count=2000, truth=None, cells=None, laplace=False):
    """The mean RMSE after the first tenth of the times, and the seconds for each cycle."""
    background, observations, states = enslm.twin(truth or model, every * np.arange(1, count + 1), std, seed=seed)
    if options.get("static"):
        climate = enslm.twin(L96, 0.2 * np.arange(1, 10_001), 1.0, seed=99).truth.values
        background = enslm.Gaussian(background.mean, 0.02 * np.cov(climate.T))
    if cells is not None:
        noise = np.random.default_rng(seed).laplace(0, std / 2**0.5, states.shape)
        observations = enslm.Observations((states + noise if laplace else observations.values).isel(x=cells), std=std)
    started = time.perf_counter()
    run = enslm.cycle(model, background, observations, seed=seed, truth=states, **options)
    return run.diagnostics["rmse"], (time.perf_counter() - started) / count


def report(label, errors, target):
    print(f"{label}: {np.mean(errors):.3f} ± {np.std(errors, ddof=1):.3f}, listed {target}", flush=True)


def listed():
    for *row, target in LISTED:
        errors = [score(*row, seed)[0] for seed in range(10, 15)]
        report(f"{type(row[0]).__name__}, every {row[1]}, {row[3]}", errors, target)


def sparse():
    for name, (model, every, std, cells, laplace, targets) in SPARSE.items():
        for members, target in targets.items():
            for window in (1, 2) if name == "spantini2019" else (1,):  # its listed smoother has a lag of 2
                options, seeds = {"members": members, "window": window}, range(30, 33)
                errors = [score(model, every, std, options, seed, cells=cells, laplace=laplace)[0] for seed in seeds]
                report(f"{name}, {options}", errors, target)


def water(count=40, points=50, std=0.005):
    """Heights at points that move. The LETKF's width and inflation are the best of nine on the first seed."""
    model, rivals = (
        ShallowWater(),
        [{"localization": w, "inflation": i} for w in (3, 4.5, 7) for i in (1.02, 1.08, 1.2)],
    )
    for seed in range(30, 34):
        rng, times = np.random.default_rng(seed), 8.0 * np.arange(1, count + 1)
        truth = enslm.Window(model, times)(model.initial_state(rng)).assign_coords(time=times)
        where = {name: xr.DataArray(rng.choice(truth[name], (count, points)), dims=("time", "point")) for name in "yx"}
        heights = truth[["h"]].sel(where) + std * rng.standard_normal((count, points))
        background = enslm.Ensemble(model.draw_members(rng, 20))

        def error_and_ratio(options, background=background, heights=heights, truth=truth):
            run = enslm.cycle(model, background, enslm.Observations(heights, std=std), **options)
            late = slice(count // 2, None)
            error = float(np.sqrt(((run.analysis.h - truth.h)[late] ** 2).mean())) if run.success else np.inf
            return error, float(np.sqrt((run.spread.h[late] ** 2).mean())) / error

        scores = [error_and_ratio(rival | {"method": "etkf", "window": 0}) for rival in rivals]
        rivals = [rivals[int(np.argmin([error for error, _ in scores]))]]
        print(f"seed {seed}: error and spread over it", np.round(error_and_ratio({}), 4), end="; ")
        print(f"LETKF {rivals[0]}", np.round(min(scores), 4), flush=True)


def sizes():
    for n in (40, 400, 4000):
        error, seconds = score(Lorenz96(n), 0.2, 1.0, {"members": 20, "localization": 10}, 0, 200 if n > 40 else 2000)
        print(f"localised, n = {n}: RMSE {error:.3f}, {1e3 * seconds:.1f} ms a cycle", flush=True)


def forcing():
    estimated = {"parameters": {"forcing": enslm.Gaussian(6.0, std=2.0)}}
    for name, options in {"strong": {}, "weak": {"model_error": 0.15}, "estimated": estimated}.items():
        error, _ = score(Lorenz96(forcing=6.0), 0.2, 1.0, {"members": 41, "window": 4, **options}, 0, 500, L96)
        print(f"forcing 6 against a true 8, {name}: RMSE {error:.3f}", flush=True)


PARTS = {part.__name__: part for part in (listed, sparse, water, sizes, forcing)}
for name in sys.argv[1:] or PARTS:
    PARTS[name]()
