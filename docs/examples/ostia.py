"""Analyse the Met Office's OSTIA sea-surface temperatures from simulated observations.

Needs the `examples` extra. Writes its files to the current folder.
Usage: python ostia.py [none|auto|KM]
"""

import subprocess
import sys
from pathlib import Path

import iris_sample_data
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

NAME = "surface_temperature"
localization = sys.argv[1] if len(sys.argv) > 1 else "auto"
ostia = xr.load_dataset(Path(iris_sample_data.path) / "ostia_monthly.nc")
ostia.isel(time=slice(42)).to_netcdf("ensemble.nc")
climatology = ostia[NAME][:42].mean("time")
rng = np.random.default_rng(0)

errors = []
for truth in ostia[NAME][42:]:
    sea = truth.to_series().dropna().sample(300, random_state=rng)
    table = pd.DataFrame({"value": sea + 0.2 * rng.standard_normal(300), "std": 0.2})
    table.rename_axis(["lat", "lon"]).to_csv("observations.csv")
    command = f"assimilate ensemble.nc observations.csv --var {NAME} --member-dim time -o analysis.nc --overwrite"
    enslm = [sys.executable, "-m", "enslm", *command.split(), "--localization", localization]
    subprocess.run(enslm, check=True, capture_output=True)
    result = xr.load_dataset("analysis.nc")
    errors.append([float(((field - truth) ** 2).mean()) for field in (climatology, result[NAME])])
before, after = np.sqrt(errors).mean(axis=0)
print(f"RMS error over 12 months: climatology {before:.3f} K, analysis {after:.3f} K")

figure = Figure(figsize=(10, 5.5), layout="constrained")
panels = {
    "Truth minus climatology, with the simulated observations": truth - climatology,
    "Analysis increment": result[f"{NAME}_increment"],
    "Analysis minus truth": result[NAME] - truth,
}
axes = figure.subplots(3, sharex=True)
for axis, (title, field) in zip(axes, panels.items()):
    mesh = axis.pcolormesh(field.longitude, field.latitude, field, cmap="RdBu_r", vmin=-3, vmax=3)
    axis.set(title=title, ylabel="latitude", facecolor="0.7")
axes[0].plot(*(sea.index.get_level_values(name) for name in ("longitude", "latitude")), "k.", markersize=2)
axes[-1].set_xlabel("longitude")
figure.colorbar(mesh, ax=axes, label="K", extend="both")
figure.savefig("ostia.png", dpi=90)
