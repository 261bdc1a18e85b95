"""Backgrounds known only by their draws: the distance from the MAP of the true covariance, in its posterior sd.

Usage: python wishart.py [lorenz] [curves] [rings] [grid]. The default is all four parts. `curves` writes draws.png.
"""

import sys
import time
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import enslm
from common import isolated, measured

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from references import lorenz_case, rms, varying_covariance


def distance(result, case):
    return rms((np.asarray(result.analysis) - case.mean) / case.sd)


def lorenz():
    for label, options in {"pooled": {}, "plain": {"pool": False}}.items():
        rows = []
        for seed in range(10):
            case = lorenz_case(seed)
            result = enslm.solve(
                enslm.Problem(case.window, case.background.sampler(**options), case.observations), seed=seed
            )
            rows.append((distance(result, case), result.diagnostics["draws"], result.evaluations, result.success))
        gaps, draws, runs, success = np.transpose(rows)
        print(
            f"Lorenz-96, {label}: median {np.median(gaps):.3f}, worst {gaps.max():.3f}; median draws",
            f"{np.median(draws):,.0f} and runs {np.median(runs):.0f}; {success.sum():.0f} of 10 succeed",
        )


def fixed_ensemble(background, size, seed, localization):
    """Moved to the known mean, so that only its covariance is in error."""
    members = background.draw(np.random.default_rng(seed), size)
    return enslm.Ensemble(members - members.mean(axis=0) + background.mean, localization=localization)


def curves():
    """The plain form has the best of several sizes at each count, and the ensemble the best of several widths."""
    counts, cases = [60, 125, 250, 500, 1000, 2000, 4000, 8000, 16_000], [lorenz_case(seed) for seed in range(10)]

    def median(background):
        problems = [enslm.Problem(c.window, background(c, k), c.observations) for k, c in enumerate(cases)]
        results = [enslm.solve(p, seed=k, check_members=False, tolerance=0.003) for k, p in enumerate(problems)]
        return np.median([distance(result, case) for result, case in zip(results, cases)])

    def plain(count, size):
        return median(lambda case, _: case.background.sampler(size=size, debias=False, max_draws=count))

    def ensemble(count, width):
        return median(lambda case, seed: fixed_ensemble(case.background, count, seed, width))

    lines = {
        "pooled and regularised (the default)": [
            median(lambda c, _, n=n: c.background.sampler(max_draws=n)) for n in counts
        ],
        "the paper's plain form": [
            min(plain(n, n // calls) for calls in (1, 4, 12) if n >= 42 * calls) for n in counts
        ],
        "one fixed ensemble": [ensemble(n, None) for n in counts[:-2]],
        "one fixed ensemble, localised": [min(ensemble(n, width) for width in (5, 8, 12, 20)) for n in counts[:-2]],
    }
    figure = Figure(figsize=(6.5, 4.2), layout="constrained")
    axes = figure.subplots()
    for label, gaps in lines.items():
        print(label, np.round(gaps, 3))
        axes.loglog(counts[: len(gaps)], gaps, "o-", label=label)
    axes.set(xlabel="draws in all", ylabel="RMS distance from the true MAP, in posterior sd", title="Lorenz-96 4D-Var")
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    figure.savefig("draws.png", dpi=100)


def ring_row(n, length, smooth, seed, max_draws):
    rng, B = np.random.default_rng(seed), varying_covariance(n, length, smooth)
    root = np.linalg.cholesky(B)
    y = (root @ rng.standard_normal(n))[::4] + 0.3 * rng.standard_normal(n // 4)
    gain = np.linalg.solve(B[::4, ::4] + 0.09 * np.eye(n // 4), B[::4]).T
    sd = np.sqrt(B.diagonal() - np.sum(gain * B[:, ::4], axis=1))
    sampler = enslm.Sampler(np.zeros(n), lambda rng, size: rng.standard_normal((size, n)) @ root.T, max_draws)
    started = time.perf_counter()
    result = enslm.solve(enslm.Problem(lambda x: x[::4], sampler, enslm.Observations(y, std=0.3)), seed=seed)
    seconds, notes = time.perf_counter() - started, result.diagnostics
    return rms((result.analysis - gain @ y) / sd), notes["sampling_error"], notes["draws"], result.evaluations, seconds


def rings():
    """Two shapes and two lengths at each size. The model is a black box, and the state has no coordinates."""
    print("unknowns, max_draws | distance: median, worst | reported | most draws, runs and seconds")
    for max_draws in (500, None):
        for n in (40, 200, 800, 3000):
            kinds = [(length, smooth, seed) for length in (2.5, n / 16 + 2) for smooth in (0, 1) for seed in (11, 12)]
            gaps, reported, *costs = np.transpose([ring_row(n, *kind, max_draws) for kind in kinds])
            print(
                f"{n}, {max_draws} | {np.median(gaps):.3f}, {gaps.max():.3f} | {np.median(reported):.3f} |",
                *np.max(costs, axis=1).round(),
                flush=True,
            )


def grid_child(side):
    """A Matérn field whose standard deviation varies, with a point observed in each 25 cells."""
    axis, rng = np.arange(float(side)), np.random.default_rng(0)
    mean = xr.DataArray(np.zeros((side, side)), {"y": axis, "x": axis})
    known = enslm.Gaussian(mean, enslm.Matern(1 + 0.4 * np.sin(mean.x / 20) * np.cos(mean.y / 30), 6.0))
    points = {name: rng.uniform(0, side - 1, side**2 // 25) for name in ("x", "y")}
    operator = enslm.PointOperator(mean, points)
    exact = operator(known.draw(rng))
    observations = enslm.Observations(exact + 0.3 * rng.standard_normal(exact.shape), std=0.3)

    def check(result):
        best = enslm.solve(enslm.Problem(operator, known, observations))
        gap = rms((result.analysis - best.analysis) / best.spread)
        return {
            "distance": gap,
            "reported": result.diagnostics["sampling_error"],
            "spread": rms(result.spread / best.spread),
        }

    measured(lambda: enslm.solve(enslm.Problem(operator, known.sampler(max_draws=500), observations)), check)


def grid():
    for side in (80, 160, 320):
        print(f"{side**2:,} cells:", {name: round(value, 3) for name, value in isolated(__file__, side).items()})


PARTS = {"lorenz": lorenz, "curves": curves, "rings": rings, "grid": grid}
if sys.argv[1:2] == ["child"]:
    grid_child(int(sys.argv[2]))
else:
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
