"""The paper's complexity bound, put to the test. Writes theorem.png."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from unreliable import hitting_times

TOLERANCES, SEEDS = np.geomspace(1e-1, 1e-3, 7), 30
BOUND = {-1: 2, 0: 4, 1: 5}  # E[T] = O(eps^-k) with eps_p = eps_d = eps

figure = Figure(figsize=(13, 3.6), layout="constrained")
*axes, last = figure.subplots(1, 4)
products, reached = [1.0, 0.9, 0.7, 0.6, 0.55, 0.5, 0.45, 0.4, 0.3], []
for pq in products:
    times = np.array([hitting_times(pq**0.5, pq**0.5, TOLERANCES, seed) for seed in range(SEEDS)])
    reached.append(np.isfinite(times).all(axis=(1, 2)).mean())
    line = f"pq = {pq}: {reached[-1]:.0%} of runs reach 1e-3"
    if reached[-1] == 1:
        means = times.mean(axis=0)
        slopes = [-np.polyfit(np.log(TOLERANCES[3:]), np.log(mean[3:]), 1)[0] for mean in means]
        line += f"; mean iterations {means[:, -1].round()}, slopes {np.round(slopes, 2)}"
        for axis, mean in zip(axes, means):
            axis.loglog(TOLERANCES, mean, "o-", markersize=3, label=f"pq = {pq}")
    print(line, flush=True)
for axis, (index, slope) in zip(axes, BOUND.items()):
    axis.loglog(TOLERANCES, 100 * (TOLERANCES / 0.1) ** -slope, "k--", label="the bound's slope")
    axis.set(title=f"i = {index}", xlabel="tolerance", ylim=(5, 2e4), xlim=(0.13, 8e-4))
axes[0].set_ylabel("mean iterations")
figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False)
last.plot(products, reached, "o-")
last.axvline(0.5, color="black", linestyle=":")
last.set(title="Breakdown", xlabel="pq", ylabel="share of runs that converge")
figure.savefig("theorem.png", dpi=85)
