"""Experiment files, comparisons and reports."""

import re
import shutil
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import xarray as xr

import enslm
from references import Counted, bent, bent_problem, linear_case

matplotlib.use("Agg")
READY = sorted((Path(__file__).parents[2] / "data").glob("*.toml"))
MODEL = "import numpy as np\n\ndef line(p, count):\n    return p.slope.item() * np.arange(count) + p.offset.item()\n"
FILE = """format = 1
[model]
name = "model.py:line"
options = { count = 3 }
[background]
mean = { slope = 1.0, offset = 0.0 }
std = 100
[observations]
values = [1.0, 3.0, 5.0]
std = 0.01
[method]
members = 10
"""


@pytest.fixture
def experiment(tmp_path):
    (tmp_path / "study").mkdir()
    (tmp_path / "study/model.py").write_text(MODEL)
    (tmp_path / "study/fit.toml").write_text(FILE)
    return tmp_path / "study/fit.toml"


@pytest.mark.parametrize("path", READY, ids=lambda path: path.stem)
def test_ready_experiments_improve_on_their_background(path, cli):
    status, out, _ = cli("run", shutil.copy(path, "."))
    if found := re.search(r"truth: ([\d.]+) before, ([\d.]+) after", out):
        before, after = map(float, found.groups())
    else:
        before, after = 0.6, float(re.search(r"mean rmse +([\d.]+)", out)[1])
    assert status == 0 and after < 0.8 * before and Path(f"output/{path.stem}.html").exists()


def test_own_model_with_named_parameters_and_relative_paths(experiment, cli):
    assert cli("run study/fit.toml")[0] == 0
    analysis = enslm.open_result("study/fit-result.nc").analysis
    assert (analysis.slope, analysis.offset) == pytest.approx((2, 1))
    assert "--overwrite" in cli("run study/fit.toml")[2]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("std = 100", "sdt = 100", "unknown key 'sdt' in [background]. Did you mean 'std'?"),
        ("[observations]", "[observation]", "Did you mean 'observations'?"),
        ("members", "member", "Did you mean 'members'?"),
        ("members = 10", "mu_mni = 1", "Did you mean 'mu_min'?"),
        ("members = 10", "members = 'ten'", "'members' in [method] cannot be 'ten'"),
        ("count =", "cuont =", "Did you mean 'count'?"),
        (":line", ":lines", "Did you mean 'line'?"),
        ("model.py:line", "darcey", "Did you mean 'darcy'?"),
        ("format = 1", "format = 2", "Upgrade"),
        ("std = 0.01", "std = ", "not valid TOML"),
    ],
)
def test_mistakes_are_named(old, new, message, experiment, cli):
    experiment.write_text(FILE.replace(old, new))
    status, _, err = cli("run", experiment)
    assert status == 2 and message in err and err.count("\n") == 1


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_files_as_windows_saves_them(encoding, experiment, cli):
    experiment.write_bytes(f"# Département\n{FILE}".replace("\n", "\r\n").encode(encoding))
    assert cli("run", experiment)[0] == 0


def test_compare_scores_every_method_alike(capsys):
    case = linear_case()
    methods = {"slm": {}, "one step": {"method": "esmda", "steps": 1}, "eki": {}}
    scores = enslm.compare(case.problem, methods, seeds=3, max_evaluations=100, members=20, truth=case.mean)
    np.testing.assert_allclose(scores.cost.sel(solver=["slm", "one step"]), case.cost)
    assert (scores.cost.sel(solver="eki") >= case.cost - 1e-9).all() and (scores.evaluations <= 100).all()
    assert scores.error.sel(solver="slm").max() < 1e-6 and scores.coverage.sel(solver="slm").min() == 1
    np.testing.assert_allclose(scores.misfit_curve.isel(runs=0), 0.5 * np.sum((case.H @ case.b - case.y) ** 2) / 0.09)
    assert "one step" in capsys.readouterr().out and len(enslm.plot(scores).axes) == 3


def test_compare_checks_every_entry_first():
    forward = Counted(bent)
    with pytest.raises(enslm.InputError, match="Did you mean 'teki'"):
        enslm.compare(bent_problem(forward), ["slm", "tekki"])
    assert forward.calls == 0


def test_compare_command_on_workers(experiment, cli):
    experiment.write_text(FILE + '[compare]\nmethods = ["slm", "esmda"]\nseeds = 2\nmax_evaluations = 40\n')
    assert cli("compare -o serial.nc", experiment)[0] == cli("compare -o spread.nc --workers 2", experiment)[0] == 0
    serial, spread = (xr.load_dataset(f"{name}.nc").drop_vars("seconds") for name in ("serial", "spread"))
    xr.testing.assert_identical(serial, spread)
    assert Path("spread.png").exists()


@pytest.mark.parametrize("method", ["slm", "esmda"])
def test_users_text_stays_text_in_the_report(method, cli):
    nasty = r"<script>x</script> $\frac{$"
    attrs = {"long_name": nasty, "units": nasty}
    state = xr.Dataset(
        {"map": (("y", "x"), np.zeros((3, 2)), attrs), "line": ("x", [0.0, 1], attrs), "k": ((), 1.0, attrs)},
        attrs={"note": nasty},
    )
    problem = enslm.Problem(
        lambda s: s["map"].sum() + s.k, enslm.Gaussian(state, std=1), enslm.Observations(2.0, std=1)
    )
    enslm.solve(problem, method).to_netcdf("r.nc")
    assert cli("report r.nc")[0] == 0
    page = Path("r.html").read_text()
    assert "<script" not in page and "&lt;script&gt;" in page and page.count("<img") == 3
    assert not re.search(r'(src|href)="(?!data:)', page)
