"""A new format is its reader and one entry in the table of formats."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import enslm
from enslm.io import formats
from enslm.io.records import Records
from enslm.programs.outputs import read_predictions
from references import kalman


def read_store(path, names):
    return xr.Dataset.from_dict(json.loads((path / "store.json").read_text()))


def read_list(path, wanted, reading):
    rows = pd.DataFrame(json.loads(path.read_text())).assign(variable="", units="", flagged=False)
    return Records(path, rows, ["lat", "lon"], None, {}, {})


STORE = formats.Format("JSON store", lambda path, head: (path / "store.json").is_file(), read_fields=read_store)
LIST = formats.Format("JSON list", lambda path, head: head.startswith(b"[{"), read_records=read_list)
COMMAND = "assimilate store points.csv --var t --localization none -o out.nc"


@pytest.fixture
def members(cli, rng, monkeypatch):
    monkeypatch.setattr(formats, "FORMATS", [*formats.FORMATS, STORE, LIST])
    coords = {"member": np.arange(6), "lat": [0.0, 10], "lon": [0.0, 10]}
    members = xr.DataArray(rng.standard_normal((6, 2, 2)), coords, name="t")
    Path("store").mkdir()
    Path("store/store.json").write_text(json.dumps(members.to_dataset().to_dict()))
    Path("points.csv").write_text(json.dumps([{"lat": 0.0, "lon": 10.0, "value": 1.0, "std": 0.5}]))
    return members


def test_new_formats_work_everywhere(members, cli):
    assert cli(COMMAND)[0] == 0
    X = members.values.reshape(6, 4)
    expected = kalman(X.mean(0), np.cov(X.T), np.eye(4)[[1]], np.ones(1), 0.25 * np.eye(1))[0]
    np.testing.assert_allclose(enslm.open_result("out.nc").analysis.values.ravel(), expected, atol=1e-8)
    assert "6 along member" in cli("inspect store")[1] and "1 rows" in cli("inspect points.csv")[1]
    xr.testing.assert_equal(read_predictions(Path("store"), "t"), members)


def test_what_a_format_cannot_do_is_refused_by_its_name(members, cli):
    assert "JSON store" in cli(COMMAND, "--members-out", "new")[2] and not Path("out.nc").exists()
    assert "JSON store" in cli(COMMAND.replace("points.csv", "store"))[2]
    assert "JSON list" in cli(COMMAND.replace("store", "points.csv"))[2]
    assert "Did you mean 't'" in cli(COMMAND.replace("--var t", "--var tt"))[2]
