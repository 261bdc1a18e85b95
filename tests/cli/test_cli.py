"""The demo, and assimilation of the OSTIA sea-surface temperatures."""

import re
import subprocess
import sys
from pathlib import Path

import iris_sample_data
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import enslm
from references import rms

NAME = "surface_temperature"
COMMAND = f"assimilate ensemble.nc obs.csv --var {NAME} --member-dim time -o out.nc"


@pytest.fixture
def ostia(tmp_path):
    dataset = xr.load_dataset(Path(iris_sample_data.path) / "ostia_monthly.nc")
    dataset.isel(time=slice(42)).to_netcdf(tmp_path / "ensemble.nc")
    return dataset[NAME].astype(float)


def observe(truth, rng):
    cells = rng.choice(np.flatnonzero(truth.notnull()), 300, replace=False)
    i, j = np.unravel_index(cells, truth.shape)
    y = truth.values.flat[cells] + 0.2 * rng.standard_normal(300)
    table = pd.DataFrame({"lat": truth.latitude[i], "lon": truth.longitude[j], "value": y, "std": 0.2})
    table.to_csv("obs.csv", index=False)
    return cells, y


def test_demo(cli, tmp_path):
    status, out, err = cli("demo")
    before, after = map(float, re.findall(r"RMS error \w+: +([\d.]+)", out))
    assert (status, err) == (0, "") and after < 0.6 * before
    assert enslm.open_result(tmp_path / "demo.nc").success and (tmp_path / "demo.png").stat().st_size > 10_000


def test_ostia_is_a_dense_kalman_analysis(cli, ostia, rng):
    members = ostia[:42].values.reshape(42, -1)
    mean, anomalies = members.mean(0), (members - members.mean(0)) / np.sqrt(41)
    errors = []
    for truth in ostia[42:]:
        cells, y = observe(truth, rng)
        assert cli(COMMAND, "--localization", "none", "--overwrite")[0] == 0
        cross = anomalies.T @ anomalies[:, cells]
        gain = cross @ np.linalg.inv(cross[cells] + 0.04 * np.eye(300))
        out = xr.load_dataset("out.nc")
        np.testing.assert_allclose(out[NAME].values.ravel(), mean + gain @ (y - mean[cells]), atol=1e-6)
        variance = (anomalies**2).sum(0) - (gain * cross).sum(1)
        np.testing.assert_allclose(out[f"{NAME}_spread"].values.ravel(), np.sqrt(variance), atol=1e-6)
        errors.append(rms(out[NAME] - truth))
    assert out[NAME].count() == 5721 and out[NAME].units == "K"
    assert np.mean(errors) == pytest.approx(0.37, abs=0.03)


@pytest.mark.parametrize(
    ("rows", "more", "message"),
    [
        ("0,180,300,0", "", "zero"),
        ("0,180,300,-1", "", "negative"),
        ("", "", "no observations"),
        ("0,180,300,1", "--member-dim tim", "Did you mean 'time'"),
        ("0,180,300,1", "--localization wide", "localization"),
        ("0,180,300,1", "-o obs.csv --overwrite", "never overwritten"),
    ],
)
def test_bad_input_is_one_line(cli, ostia, rows, more, message):
    Path("obs.csv").write_text(f"lat,lon,value,std\n{rows}\n")
    status, _, err = cli(f"{COMMAND} {more}")
    assert status == 2 and message in err and err.count("\n") == 1 and not Path("out.nc").exists()


def test_help_and_import_load_nothing_heavy():
    code = "import sys, enslm.cli.main; print(*sys.modules)"
    loaded = set(
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    )
    assert not loaded & {"numpy", "xarray", "scipy", "dask", "numba", "matplotlib"}


def test_ostia_with_automatic_localisation(cli, ostia, rng):
    errors = []
    for truth in ostia[42::2]:
        observe(truth, rng)
        assert cli(COMMAND, "--overwrite")[0] == 0
        errors.append(rms(enslm.open_result("out.nc").analysis - truth))
    assert np.mean(errors) < 0.23
