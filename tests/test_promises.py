"""What was public keeps working, and what was stored keeps opening."""

import dataclasses
import enum
import inspect
import shutil
import warnings
from pathlib import Path

import numpy as np
import pydantic
import pytest
import typer
import xarray as xr

import enslm
import enslm_models
from enslm.api import least_squares
from enslm.cli.main import app
from enslm.experiments import schema
from enslm.methods import METHODS
from references import Counted, bent, bent_problem

HERE = Path(__file__).parent


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    plain = [parameter.replace(annotation=parameter.empty) for parameter in parameters if parameter.name != "self"]
    return str(inspect.Signature(plain))


def surface():
    for package in (enslm, enslm_models):
        for name in package.__all__:
            thing, path = getattr(package, name), f"{package.__name__}.{name}"
            if isinstance(thing, enum.EnumMeta):
                yield from (f"{path}.{member.name} = {member.value}" for member in thing)
                continue
            if thing in (enslm.Result, enslm.Run, enslm.Fit):
                yield from (f"{path}.{field.name}" for field in dataclasses.fields(thing))
            else:
                yield path if inspect.isclass(thing) and issubclass(thing, Exception) else path + signature(thing)
            for member, value in inspect.getmembers(thing) if inspect.isclass(thing) else ():
                if not member.startswith("_") and (inspect.isfunction(value) or isinstance(value, property)):
                    yield f"{path}.{member}" + (signature(value) if inspect.isfunction(value) else "")
    for name, module in {**METHODS, "least_squares": least_squares}.items():
        yield f"options of {name}: {' '.join(field.name for field in dataclasses.fields(module.Settings))}".strip()
    for name, command in typer.main.get_command(app).commands.items():
        yield f"enslm {name} {' '.join(option for parameter in command.params for option in parameter.opts)}"
    for name, field in schema.Experiment.model_fields.items():
        table = (getattr(field.annotation, "__args__", None) or (field.annotation,))[0]
        yield f"[{name}] {' '.join(table.model_fields)}" if issubclass(table, pydantic.BaseModel) else f"key {name}"


def test_the_public_surface_is_as_listed():
    assert list(surface()) == (HERE / "surface.txt").read_text().splitlines()


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(HERE / "format1", tmp_path / "stored")


def drift(x, start, stop):
    return x + stop - start


def cycled(model, **options):
    observations = enslm.Observations(xr.DataArray([[2.0], [2], [5]], {"time": [1, 2, 3]}, ("time", "x")), std=1)
    return enslm.cycle(model, enslm.Gaussian([0.0], std=1), observations, members=3, inflation=None, **options)


def test_a_stored_result(stored):
    result = enslm.open_result(stored / "result.nc")
    assert result.success and result.settings["seed"] == 7 and result.ensemble.sizes == {"member": 4}
    assert (result.analysis.slope, result.analysis.offset) == pytest.approx((2, 1))
    assert result.spread.slope == pytest.approx(0.01 / 2**0.5) and result.background.slope == 1
    assert result.history.cost[-1] == result.cost and result.observations["value"].values.tolist() == [1, 3, 5]


def test_a_stored_run(stored):
    run = enslm.open_result(stored / "run.nc")
    np.testing.assert_allclose(np.c_[run.analysis, run.spread**2], [[1.5, 1 / 2], [7 / 3, 1 / 3], [3.75, 1 / 4]])
    np.testing.assert_allclose(enslm.forecast(drift, run, [4]).mean(), 4.75)
    assert run.success and run.history.sizes == {"time": 3}


def test_stored_checkpoints_resume(stored):
    for name, run, model in [
        ("solve", lambda f, **k: enslm.solve(bent_problem(f), **k), bent),
        ("cycle", cycled, drift),
    ]:
        counted, unbroken = Counted(model), run(model)
        with warnings.catch_warnings():
            warnings.simplefilter("error", enslm.EnslmWarning)
            resumed = run(counted, checkpoint=stored / f"{name}.checkpoint")
        np.testing.assert_allclose(resumed.analysis, unbroken.analysis, atol=1e-6)
        assert 0 < counted.calls < unbroken.evaluations


def test_a_stored_experiment_runs(stored, cli):
    assert cli("run -o again.nc", stored / "experiment.toml")[0] == 0
    xr.testing.assert_allclose(enslm.open_result("again.nc").analysis, enslm.open_result(stored / "result.nc").analysis)
