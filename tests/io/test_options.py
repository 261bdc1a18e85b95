"""Messages name an option as its user gives it."""

import ast
import inspect
import re
import tomllib
import typing
from pathlib import Path

import numpy as np
import pytest
import typer
import xarray as xr

import enslm
from enslm.cli.main import app
from enslm.experiments import schema
from enslm.io.options import Option, Spelling, given_as

PACKAGE = Path(enslm.__file__).parent


def test_only_the_command_line_and_the_table_of_options_spell_a_flag():
    found = [
        f"{path.relative_to(PACKAGE)}:{node.lineno}"
        for path in PACKAGE.rglob("*.py")
        if path.parent != PACKAGE / "cli" and path != PACKAGE / "io/options.py"
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Constant)
        and isinstance(node.value, str)
        and re.search(r"(?<![\w-])--[a-z]", node.value)
    ]
    assert not found


@pytest.mark.parametrize("option", Option)
def test_every_spelling_exists(option):
    function = {"background": enslm.read_background, "observations": enslm.read_observations}[option.table]
    annotation = schema.Experiment.model_fields[option.table].annotation
    table = (typing.get_args(annotation) or (annotation,))[0]
    flags = [flag for parameter in typer.main.get_command(app).commands["assimilate"].params for flag in parameter.opts]
    assert option.keyword in inspect.signature(function).parameters
    assert option.keyword in table.model_fields
    assert option.flag in flags


def test_an_entry_can_be_pasted():
    keyword = Option.COLUMNS.entry("std", "sigma").strip("`")
    assert ast.literal_eval(keyword.removeprefix("columns=")) == {"std": "sigma"}
    with given_as(Spelling.KEYS):
        assert tomllib.loads(Option.COLUMNS.entry("std", "sigma").split("`")[1]) == {"columns": {"std": "sigma"}}


@pytest.fixture
def files(cli, rng):
    coords = {"member": np.arange(4), "lat": [0.0, 10], "lon": [0.0, 10]}
    xr.DataArray(rng.standard_normal((4, 2, 2)), coords, name="t").to_netcdf("in.nc")
    Path("obs.csv").write_text("lat,lon,value,fuzz\n5,5,0,1\n")
    Path("a.toml").write_text('[background]\nfile = "in.nc"\nvariable = "t"\n[observations]\nfile = "obs.csv"\n')


def test_each_user_gets_their_own_remedy_and_it_works(files, cli):
    command = "assimilate in.nc obs.csv --var t -o out.nc"
    assert "with --obs-std, or name the column with --column std=NAME" in cli(command)[2]
    assert cli(command, "--column", "std=fuzz")[0] == 0

    said = cli("run a.toml")[2]
    assert '`columns = { "std" = "NAME" }` in [observations]' in said and "--" not in said
    Path("a.toml").write_text(Path("a.toml").read_text() + 'columns = { "std" = 4 }\n')
    assert cli("run a.toml")[0] == 0

    background = enslm.read_background("in.nc", "t")
    with pytest.raises(enslm.InputError, match=re.escape('`std=`, or name the column with `columns={"std": "NAME"}`')):
        enslm.read_observations("obs.csv", background)
    assert enslm.read_observations("obs.csv", background, columns={"std": "fuzz"}).table["std"][0] == 1


def test_an_option_that_does_not_apply_draws_a_warning(files, cli):
    with pytest.warns(enslm.EnslmWarning, match="`length=` is not used"):
        enslm.read_background("in.nc", "t", length=100)
    with pytest.warns(enslm.EnslmWarning, match="`inflation=` is not used"):
        enslm.read_background("in.nc", "t", select={"member": 0}, std=1, length=100, inflation=2)
    assert "--length is not used" in cli("assimilate in.nc obs.csv --var t -o out.nc --obs-std 1 --length 100")[2]
    Path("model.py").write_text("def same(x):\n    return x\n")
    Path("b.toml").write_text(
        '[model]\nname = "model.py:same"\n[background]\nmean = 0\nstd = 1\n'
        "[observations]\nvalues = [1]\nstd = 1\nthin = 2\n"
    )
    status, _, said = cli("run b.toml")
    assert status == 0 and "not used: thin" in said
