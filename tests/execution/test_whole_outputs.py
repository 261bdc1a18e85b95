"""A batch's whole outputs, by every way that a run can be made, and the format of checkpoints."""

import contextlib
import math
import shutil
import sqlite3
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import enslm
from enslm import AskTell, Forward, Gaussian, Observations, PointOperator, Problem, Program, Status, Window, solve
from enslm.core.runs import Context, succeeded
from enslm.core.status import Stop
from enslm.execution.archives import from_archive, to_archive
from enslm.methods import METHODS
from enslm.problem.flat import Solution
from references import Counted
from scenarios import SCENARIOS, Watch, campaign

MEMBERS = np.arange(8.0).reshape(4, 2)
BACKGROUND = Gaussian(np.zeros(2), std=1.0)
OBSERVED = Observations(xr.DataArray([1.0, 2.0], {"well": ["b", "a"]}), std=1.0)


@pytest.fixture
def contexts(monkeypatch):
    """Makes "etkf" a method that runs `MEMBERS` and returns their outputs. Lists the contexts that it was given."""
    seen = []

    def run(problem, settings, context):
        seen.append(context)
        rows = yield problem.batch(MEMBERS, (0, "posterior"), retries=1)._replace(whole=True)
        assert [output is not None for output in context.whole_outputs] == succeeded(rows).tolist()
        stop, spread = Stop(Status.CALLBACK, ""), np.ones(2)
        return Solution(MEMBERS[0], MEMBERS, spread, 1.0, rows[0], rows[0], stop, {}, context.whole_outputs)

    monkeypatch.setitem(METHODS, "etkf", SimpleNamespace(Settings=METHODS["etkf"].Settings, run=run))
    return seen


def wells(x):
    if x[0] == 4:
        raise RuntimeError("dry")
    return xr.DataArray([x[0], x[1], x.sum(), np.nan], {"well": list("abcd")}, name="head", attrs={"units": "m"})


def test_every_way_of_running_gives_the_same_predictions(contexts, tmp_path):
    values = np.array([[0, 1, 1, np.nan], [2, 3, 5, np.nan], [np.nan] * 4, [6, 7, 13, np.nan]])
    expected = xr.DataArray(values, {"well": list("abcd")}, ("member", "well"), "head", {"units": "m"})
    model = Counted(wells)

    def batched(members):
        return xr.concat([wells(x) for x in members], "member").T

    def seeded(members, rng):
        return [wells(x) for x in members]

    results = [solve(Problem(model, BACKGROUND, OBSERVED), "etkf", checkpoint=tmp_path / "c") for _ in range(2)]
    assert model.calls == 5
    results += [solve(Problem(Forward(fn, batched=True), BACKGROUND, OBSERVED), "etkf") for fn in (batched, seeded)]
    results.append(solve(Problem(wells, BACKGROUND, OBSERVED), "etkf", workers=1))
    job = AskTell(BACKGROUND, OBSERVED, tmp_path / "job", "etkf")
    while states := job.ask():
        job.tell({run: None if x[0] == 4 else wells(x) for run, x in states.items()})
    job.result().to_netcdf(tmp_path / "result.nc")
    for result in (*results, job.result(), enslm.open_result(tmp_path / "result.nc")):
        xr.testing.assert_identical(result.predictions, expected)


def test_plain_outputs_stay_plain_unless_the_observations_label_them(contexts, tmp_path):
    buffer = np.empty(2)

    def reusing(x):
        return np.multiply(x, 2, out=buffer)

    plain = solve(Problem(reusing, BACKGROUND, Observations([1.0, np.nan], std=1.0)), "etkf")
    plain.to_netcdf(tmp_path / "plain.nc")
    for predictions in (plain.predictions, enslm.open_result(tmp_path / "plain.nc").predictions):
        assert type(predictions) is np.ndarray and (predictions == 2 * MEMBERS).all()
    named = solve(Problem(reusing, BACKGROUND, OBSERVED), "etkf").predictions
    np.testing.assert_array_equal(named.sel(well="a"), 2 * MEMBERS[:, 1])


def test_a_dict_becomes_a_dataset(contexts, tmp_path):
    def model(x):
        return {"head": x, "flow": np.full(3, x[0]), "peak": x.max(), "log": "fine"}

    observations = Observations(OBSERVED.values.to_dataset(name="head"), std=1.0)
    solve(Problem(model, BACKGROUND, observations), "etkf").to_netcdf(tmp_path / "r.nc")
    predictions = enslm.open_result(tmp_path / "r.nc").predictions
    assert set(predictions) == {"head", "flow", "peak"} and predictions["flow"].shape == (4, 3)
    np.testing.assert_array_equal(predictions["head"].sel(well="a"), predictions["peak"])


def test_built_in_operators(contexts, tmp_path):
    state = xr.DataArray([0.0, 0.0], {"x": [0.0, 1.0]})
    observed = xr.DataArray([np.nan, 1.0], {"x": ("site", [0.25, 0.5])}, "site")
    problem = Problem(PointOperator(state, observed.coords), Gaussian(state, std=1.0), Observations(observed, std=1.0))
    at_points = solve(problem, "etkf").predictions
    assert at_points.dims == ("member", "site")
    np.testing.assert_allclose(at_points, MEMBERS[:, :1] + [0.25, 0.5])

    window = Window(lambda x, start, stop: x + (stop - start), [1.0, 3.0])
    in_time = solve(Problem(window, BACKGROUND, Observations([[1, np.nan], [np.nan, 1]], std=1.0)), "etkf")
    np.testing.assert_array_equal(in_time.predictions, MEMBERS[:, None] + [[1], [3]])

    code = "open('out.txt', 'w').write('{{state[0]}}\\n{{state[1]}}\\n')"
    program = Program([sys.executable, "-Sc", code], output="out.txt", folder=tmp_path)
    printed = solve(Problem(program, BACKGROUND, Observations([np.nan, 1.0], std=1.0)), "etkf")
    np.testing.assert_array_equal(printed.predictions, MEMBERS)


def test_labels_survive_without_pickles():
    coords = {
        "day": pd.date_range("2001-01-01", periods=2),
        "model_day": xr.date_range("2001-02-29", periods=2, calendar="360_day", use_cftime=True),
        "name": pd.Index(["é", "b"], dtype=object),
    }
    array = xr.DataArray(np.arange(8.0).reshape(2, 2, 2), coords, attrs={"units": "m", "scale": np.float32(2)})
    for output in (array, array.to_dataset(name="h").assign_attrs(title="t"), array.stack(cell=("day", "name"))):
        restored = from_archive(to_archive(output))
        xr.testing.assert_equal(restored, output)
        assert restored.attrs == output.attrs


def version(path):
    with contextlib.closing(sqlite3.connect(path)) as database:
        return database.execute("PRAGMA user_version").fetchone()[0]


def test_a_checkpoint_keeps_its_format_and_tells_the_method(contexts, tmp_path):
    problem, path = Problem(wells, BACKGROUND, OBSERVED), tmp_path / "c"
    AskTell(BACKGROUND, OBSERVED, path, "etkf").ask()
    assert version(path) == contexts[0].checkpoint_format == 2
    with contextlib.closing(sqlite3.connect(path)) as database:
        database.executescript("DROP TABLE wholes; PRAGMA user_version = 1")
    AskTell(BACKGROUND, OBSERVED, path, "etkf").ask()
    first, second = (solve(problem, "etkf", checkpoint=path) for _ in range(2))
    xr.testing.assert_identical(first.predictions, second.predictions)
    assert [context.checkpoint_format for context in contexts[1:]] == [1, 1, 1] and version(path) == 1


def test_files_of_the_first_release(tmp_path):
    stored = Path(__file__).parents[1] / "format1" / "scenarios"
    assert enslm.open_result(stored / "solve-differences.nc").predictions is None
    solved, told = (shutil.copy(stored / f"{name}.checkpoint", tmp_path) for name in ("solve-differences", "campaign"))
    SCENARIOS["solve-differences"](Watch(), checkpoint=solved)
    campaign(told).ask()
    assert version(solved) == version(told) == 1


def test_the_remaining_budget():
    assert Context(0).remaining == math.inf and Context(0, budget=10, evaluations=3).remaining == 7


def test_telling_from_the_command_line(contexts, cli, tmp_path):
    (tmp_path / "template").mkdir()
    (tmp_path / "template/in.txt").write_text("{{state[0]}}\n{{state[1]}}\n")
    (tmp_path / "job.toml").write_text(
        'format = 1\n[model]\ncommand = ["cp", "in.txt", "out.txt"]\ntemplate = "template"\n'
        'input = "in.txt"\noutput = "out.txt"\n[background]\nmean = [0.0, 0.0]\nstd = 1.0\n'
        '[observations]\nvalues = [1.0, nan]\nstd = 1.0\n[method]\nname = "etkf"\n[output]\nresult = "out.nc"\n'
    )
    while folders := cli("ask", tmp_path / "job.toml")[1].split():
        for folder in map(Path, folders):
            shutil.copy(folder / "in.txt", folder / "out.txt")
        assert cli("tell", tmp_path / "job.toml", *folders)[0] == 0
    np.testing.assert_array_equal(enslm.open_result(tmp_path / "out.nc").predictions, MEMBERS)


def test_dates_and_cell_bounds_reach_the_file(contexts, tmp_path):
    days = pd.date_range("2001-01-01", periods=3)

    def model(x):
        flow = xr.Dataset({"flow": ("time", x), "edges": (("time", "side"), np.c_[days[:2], days[1:]])})
        return flow.assign_coords(time=("time", days[:2], {"bounds": "edges"}, {"units": "days since 2001-01-01"}))

    result = solve(Problem(model, BACKGROUND, Observations(model(np.ones(2))["flow"].to_dataset(), std=1.0)), "etkf")
    result.to_netcdf(tmp_path / "r.nc")
    xr.testing.assert_equal(enslm.open_result(tmp_path / "r.nc").predictions, result.predictions)
    assert result.predictions["flow"].dims == ("member", "time") and "member" not in result.predictions["edges"].dims
