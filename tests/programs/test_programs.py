"""External programs as models."""

import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
import xarray as xr

import enslm
from enslm import Gaussian, InputError, Observations, Problem, Program
from enslm.io.records import Reading
from enslm.programs.inputs import fill
from enslm.programs.outputs import read_observed_outputs, read_predictions


@pytest.fixture
def aquifer(tmp_path):
    if shutil.which("cc") is None:
        pytest.skip("there is no C compiler")
    folder = shutil.copytree(
        Path(__file__).parents[2] / "data/aquifer",
        tmp_path / "aquifer",
        ignore=shutil.ignore_patterns("output", "runs"),
    )
    subprocess.run(["cc", "-O2", "aquifer.c", "-o", "template/aquifer", "-lm"], cwd=folder, check=True)
    return folder


def assert_calibrated(path):
    result = enslm.open_result(path)
    assert result.success and abs(result.analysis.transmissivity - 450) < 3 * result.spread.transmissivity < 15
    assert result.analysis.storativity == pytest.approx(2e-4, rel=0.05)


def test_the_c_simulator_is_calibrated_to_theis(aquifer, cli):
    assert cli("run aquifer/aquifer.toml --max-evaluations 6")[0] == 1
    assert cli("run aquifer/aquifer.toml --overwrite")[0] == 0
    assert_calibrated(aquifer / "output/aquifer.nc")
    assert not list((aquifer / "runs").iterdir())


def test_ask_and_tell_from_the_command_line(aquifer, cli):
    skipped = False
    while folders := cli("ask aquifer/aquifer.toml")[1].split():
        if len(folders) == 2 and not skipped:
            skipped = True
            assert "--failed" in cli("tell aquifer/aquifer.toml", folders[0])[2]
            assert cli("tell aquifer/aquifer.toml --failed", folders.pop(0))[0] == 0
        for folder in folders:
            subprocess.run(["./aquifer"], cwd=folder, check=True)
        assert cli("tell aquifer/aquifer.toml", *folders)[0] == 0
    assert_calibrated(aquifer / "output/aquifer.nc")
    assert enslm.open_result(aquifer / "output/aquifer.nc").failures == 1


def script(tmp_path, code, *arguments, **options):
    (tmp_path / "template").mkdir()
    (tmp_path / "template/model.py").write_text(code)
    (tmp_path / "template/out.txt").write_text("1 1")
    options = {"output": "out.txt", "template": tmp_path / "template", "folder": tmp_path / "runs"} | options
    return Program(
        [sys.executable, "-S" if options["output"] == "out.txt" else "-B", "model.py", *arguments], **options
    )


def test_netcdf_in_and_out_with_traceable_folders(tmp_path):
    code = """import netCDF4
with netCDF4.Dataset("state.nc") as i, netCDF4.Dataset("out.nc", "w") as o:
    o.createDimension("site", 2)
    o.createVariable("site", "i4", "site")[:] = [20, 10]
    o.createVariable("y", "f8", "site")[:] = 2 * i["h"][::-1]
"""
    state = xr.DataArray([0.0, 0], {"site": [10, 20]}, name="h")
    problem = Problem(
        script(tmp_path, code, output="out.nc", keep="all", linear=True),
        Gaussian(state, std=1),
        Observations(state.copy(data=[1, 2]), std=1),
    )
    np.testing.assert_allclose(enslm.solve(problem).analysis, [0.4, 0.8])
    assert len(list((tmp_path / "runs").glob("iteration000-probe-member001-try1-*/state.nc"))) == 1


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("import sys; sys.exit('negative depth')", "status 1. It said: negative depth"),
        ("pass", "out.txt does not exist"),
        ("open('out.txt', 'w').write('1 NaN')", "NaN"),
        ("open('out.txt', 'w').write('1 *****')", r"'\*+' where a number should be"),
    ],
)
def test_failed_runs_keep_their_logs(code, message, tmp_path):
    with pytest.raises(enslm.ModelError, match=message):
        enslm.solve(Problem(script(tmp_path, code), Gaussian(np.zeros(2), std=1), Observations([1, 1], std=1)))
    assert len(list((tmp_path / "runs").glob("iteration000-start-member000-*/stderr.log"))) == 3


def test_a_time_limit_ends_the_whole_tree(tmp_path):
    code = """import subprocess, sys, time
for detached in (False, True):
    child = subprocess.Popen([sys.executable, "-S", "-c", "import time; time.sleep(60)"], start_new_session=detached)
    print(child.pid, flush=True)
time.sleep(60)
"""
    with pytest.raises(RuntimeError, match="time limit"):
        script(tmp_path, code, timeout=1.5)(np.zeros(1))
    children = next((tmp_path / "runs").glob("*/stdout.log")).read_text().split()
    time.sleep(0.3)
    alive = [p.pid for p in psutil.process_iter(["status"]) if str(p.pid) in children and p.info["status"] != "zombie"]
    assert len(children) == 2 and not alive


def test_arguments_never_meet_a_shell(tmp_path):
    code = "import sys; open('out.txt', 'w').write(f'{len(sys.argv[1])} {sys.argv[2]}')"
    np.testing.assert_array_equal(script(tmp_path, code, "$HOME; *", "{{start}}")(np.zeros(1), start=2.5), [8, 2.5])
    for command, message in [("ls -l", "must be a list"), (["./absent"], "not in the template or on PATH")]:
        with pytest.raises(InputError, match=message):
            Program(command)


def test_templates_and_tables(tmp_path):
    values = {"k": np.array([[1.0, 2], [0.1, 4]]), "n": 3}
    assert fill("{{ n }} {{k[1,0]}} {{k[0]:.1e}}\n{{k}}", values) == "3 0.1 1.0e+00 2.0e+00\n1.0 2.0\n0.1 4.0"
    with pytest.raises(InputError, match="names nothing"):
        fill("{{m}}", values)
    (tmp_path / "a").write_text("! Fortran\n 1.5D+01  2.0-100\n 3\n")
    np.testing.assert_array_equal(read_predictions(tmp_path / "a", None), [15, 2e-100, 3])
    (tmp_path / "b").write_text("well,time,head\nB,1,2.5\nA,1,3.5\n")
    assert read_predictions(tmp_path / "b", "head").sel(label="A") == 3.5
    (tmp_path / "c").write_text("date,name,value\n2020-01-01,102,2.5\n2020-01-01,101,3.5\n")
    (tmp_path / "d").write_text("station,value,std\n101,0,1\n102,0,1\n")
    observed = read_observed_outputs(tmp_path / "d", None, None, Reading())._layout
    np.testing.assert_array_equal(observed.pack(read_predictions(tmp_path / "c", None), "The output"), [3.5, 2.5])
