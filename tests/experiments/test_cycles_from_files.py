"""Experiment files that cycle."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import enslm
from enslm.experiments.build import Setup
from enslm.experiments.schema import load

DATA = Path(__file__).parents[2] / "data"
FILE = """[model]
command = ["cp", "state.nc", "output.nc"]
keep = "all"
[background]
file = "mem*.nc"
variable = "sst"
localization = "none"
[observations]
file = "obs.csv"
[method]
name = "etkf"
[cycle]
window = 0
inflation = "none"
"""
TABLE = "time,lat,lon,value,std\n2024-03-02,1,1,15.5,0.3\n2024-03-03,1,1,15.9,0.4\n"
DROPPED = "2024-03-02,0,0,15,1\n2024-03-02,9,1,15,1\n2024-02-01,1,1,15,1\n"


@pytest.fixture
def members(cli, rng):
    """The members' values at the observed cell. Their files, the table and the experiment are written."""
    values = 15 + rng.standard_normal((4, 1, 2, 2))
    values[..., 0, 0] = np.nan
    grid = {"time_counter": [np.datetime64("2024-03-01", "ns")], "lat": [0.0, 1], "lon": [0.0, 1]}
    for k, member in enumerate(values):
        fields = {"sst": (tuple(grid), member), "bottom": (("lat", "lon"), np.eye(2))}
        xr.Dataset(fields, grid, {"model": "ocean"}).to_netcdf(f"mem{k}.nc")
    Path("obs.csv").write_text(TABLE + DROPPED)
    Path("e.toml").write_text(FILE)
    return values[:, 0, 1, 1]


def posterior(members, values, errors):
    weights = np.array([1 / members.var(ddof=1), *np.array(errors) ** -2.0])
    return weights @ [members.mean(), *values] / weights.sum()


def last_analysis():
    return enslm.open_result("e-result.nc").analysis.sel(lat=1, lon=1)[-1].item()


def test_restart_files_a_table_and_a_program(members, cli):
    status, _, err = cli("run e.toml")
    assert status == 0 and all(n in err for n in ("2 used", "1 on land", "1 off the grid", "1 outside the time"))
    assert last_analysis() == pytest.approx(posterior(members, [15.5, 15.9], [0.3, 0.4]))
    run = enslm.open_result("e-result.nc")
    rows = run.observations
    assert rows.status.values.tolist() == ["used", "used", "on land", "off the grid", "outside the time span"]
    assert rows.line.values.tolist() == [2, 3, 4, 5, 6] and run.diagnostics["observations_on_land"] == 1
    assert rows.background[0] == pytest.approx(members.mean()) and rows.analysis[1] == pytest.approx(last_analysis())
    assert rows.analysis[2:].isnull().all() and rows.time[4].dt.month == 2
    given = xr.load_dataset(next(Path("runs").glob("20240302T000000-20240303T000000-*/state.nc")))
    assert given.model == "ocean" and given.bottom[1, 1] == 1 and given.time_counter.dt.day.values.tolist() == [2]


@pytest.mark.parametrize("start", ["2024-03-02T14:00:00+02:00", "2024-03-02T12:00:00", '"2024-03-02 12:00"'])
def test_start_overrides_the_files_date(start, members, cli):
    Path("e.toml").write_text(f'{FILE}start = {start}\ntime_unit = "1h"\n')
    assert cli("run e.toml")[0] == 0
    assert last_analysis() == pytest.approx(posterior(members, [15.9], [0.4]))
    assert enslm.open_result("e-result.nc").settings["elapsed"] == 12


def test_localization_by_axis_reaches_the_analysis(members, cli):
    Path("e.toml").write_text(FILE.replace('localization = "none"', "localization = { horizontal = 20 }"))
    assert cli("run e.toml")[0] == 0 and last_analysis() == pytest.approx(posterior(members, [15.5, 15.9], [0.3, 0.4]))
    far = enslm.open_result("e-result.nc").analysis.sel(lat=0, lon=1)  # 111 km from the observations
    np.testing.assert_allclose(far, enslm.read_background("mem*.nc", "sst").mean.sel(lat=0, lon=1).item())


def test_a_python_model_and_robust_errors(members, cli):
    Path("m.py").write_text("def step(state, start, stop):\n    return state\n")
    Path("obs.csv").write_text(TABLE + "2024-03-03,1,1,25,0.4\n" + 4 * "2024-03-03,1,1,15.7,0.4\n")
    text = FILE.replace('command = ["cp", "state.nc", "output.nc"]', 'name = "m.py:step"').replace("etkf", "slm")
    errors = {}
    for robust in ("true", "false"):
        Path("e.toml").write_text(text.replace("[method]", f"robust = {robust}\n[method]") + 'gross_error = "none"')
        cli("run e.toml --overwrite")
        errors[robust] = abs(last_analysis() - 15.65)
    assert errors["true"] < 0.15 and errors["false"] > 0.8


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[method]", "gross_error = 3\n[method]", "gross_error to the cycle"),
        ("window = 0", "start = 'yesterday'", "a date such as"),
        ("window = 0", "start = 3.0", "must be the date"),
        ("window = 0", "time_unit = 'fortnight'", "must be a duration"),
        ('"output.nc"]', '"output.nc", "{{stop_day}}"]', "Did you mean 'stop_date'"),
        ('keep = "all"', 'restart = "obs.csv"', "not a netCDF file"),
    ],
)
def test_mistakes_are_named_before_any_run(old, new, message, members, cli):
    Path("e.toml").write_text(FILE.replace(old, new))
    status, _, err = cli("run e.toml")
    assert status == 2 and message in err and not Path("runs").exists()


def test_the_shallow_water_twin_learns_the_velocities_from_moving_heights(cli):
    path = Path("sw.toml")
    shutil.copy(DATA / "shallow-water.toml", path)
    setup = Setup(load(path), Path())
    _, truth = setup.background(0)
    seen = setup.observations(0, truth).values.notnull()
    assert list(seen) == ["h"] and (seen.h.sum(["x", "y"]) == 40).all() and seen.h.any("time").sum() > 350
    assert cli("run sw.toml")[0] == 0
    final = setup.model.advance(truth, 0, 160)
    error = (enslm.open_result("output/shallow-water.nc").analysis.isel(time=-1) - final).std() / final.std()
    assert max(error.h, error.u, error.v) < 0.2


@pytest.fixture
def river(cli):
    if shutil.which("cc") is None:
        pytest.skip("there is no C compiler")
    shutil.copytree(DATA / "river", "river", ignore=shutil.ignore_patterns("output", "runs"))
    subprocess.run(["cc", "-O2", "river.c", "-o", "template/river", "-lm"], cwd="river", check=True)
    return Path("river")


def test_the_river_follows_a_gauge_that_it_is_not_given(river, cli):
    lines = (river / "gauges.csv").read_text().splitlines(keepends=True)
    (river / "gauges.csv").write_text("".join(line for line in lines if "ford" not in line))
    assert cli("run river/river.toml")[0] == 0
    readings = [float(line.split(",")[3]) for line in lines if "ford" in line][2:]  # after the first day
    errors = enslm.open_result(river / "output/river.nc").analysis.interp(x=52).values[2:] - readings
    assert np.sqrt(np.mean(errors**2)) < 0.35 < np.sqrt(np.mean((13 - np.array(readings)) ** 2))


@pytest.mark.parametrize("keys", ["", 'interval = "1D"\nwindow = 2'])
def test_tomorrows_rows_continue_the_run_to_the_unbroken_result(keys, river, cli):
    path = river / "river.toml"
    text = path.read_text().replace("[cycle]", f"[cycle]\n{keys}").replace("timeout = 60", 'keep = "all"')
    path.write_text(text.replace("members = 12", "members = 5").replace('report = "output/river.html"', ""))
    cli("run", path)
    earlier = set((river / "runs").iterdir())
    with (river / "gauges.csv").open("a") as table:
        table.write((river / "tomorrow.csv").read_text())
    assert "Wrote" in cli("run", path)[1]
    added = {folder.name[:8] for folder in set((river / "runs").iterdir()) - earlier}
    assert "20240604" in added and min(added) >= "20240602"
    cli("run -o unbroken.nc --checkpoint fresh", path)
    continued, unbroken = enslm.open_result(river / "output/river.nc"), enslm.open_result("unbroken.nc")
    assert continued.analysis.time[-1] == np.datetime64("2024-06-05")
    for part in ("analysis", "smoothed", "ensemble", "observations"):
        xr.testing.assert_equal(getattr(continued, part), getattr(unbroken, part))


def test_a_run_replaces_its_own_outputs_and_no_others(members, cli):
    Path("e.toml").write_text(FILE + '[execution]\ncheckpoint = "c"\n[output]\nreport = "e.html"\n')
    assert cli("run e.toml")[0] == cli("run e.toml")[0] == 0
    Path("e.html").write_text("my notes")
    assert "e.html exists" in cli("run e.toml")[2]
    Path("e.html").unlink()
    Path("c").unlink()
    assert "e-result.nc exists" in cli("run e.toml")[2]
