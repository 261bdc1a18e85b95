"""Read a million rows and place them on a 1440 x 720 grid, beside pandas and SciPy on the same clean file."""

import tempfile
import time

import numpy as np
import pandas as pd
import xarray as xr
from scipy.interpolate import RegularGridInterpolator

import enslm

rng, count = np.random.default_rng(0), 10**6
axes = {"lat": np.arange(-89.875, 90, 0.25), "lon": np.arange(0.125, 360, 0.25)}
field = xr.DataArray(rng.standard_normal((720, 1440)), axes, name="t")
background = enslm.Gaussian(field.where(field < 0.5), std=1)
rows = pd.DataFrame(
    {
        "lat": rng.uniform(-89, 89, count),
        "lon": rng.uniform(1, 359, count),
        "value": rng.standard_normal(count),
        "std": 0.5,
    }
)
with tempfile.TemporaryDirectory() as folder:
    rows.to_csv(f"{folder}/plain.csv", index=False, float_format="%.5f")
    rows.to_csv(f"{folder}/commas.csv", index=False, float_format="%.5f", sep=";", decimal=",")
    started = time.perf_counter()
    RegularGridInterpolator(tuple(axes.values()), field.values)(pd.read_csv(f"{folder}/plain.csv")[["lat", "lon"]])
    peer = time.perf_counter() - started
    for name in ("plain", "commas"):
        started = time.perf_counter()
        enslm.read_observations(f"{folder}/{name}.csv", background)
        seconds = time.perf_counter() - started
        print(f"{name}: {seconds:.1f} s, {seconds / peer:.1f} times pandas and SciPy")
