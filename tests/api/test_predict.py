"""Forward operators run on the posterior members."""

import sys

import numpy as np
import pytest
import xarray as xr

import enslm
from enslm import EnslmWarning, Forward, Gaussian, InputError, ModelError, Observations, Problem, predict
from references import Counted

pytestmark = pytest.mark.filterwarnings("error::enslm.EnslmWarning")
GRID = xr.DataArray([0.0, 0.0, 0.0, np.nan], {"x": [0.0, 1.0, 2.0, 3.0]}, name="h")


def solved(mean, observe):
    return enslm.solve(Problem(observe, Gaussian(mean, std=1.0), Observations([0.5], std=1.0)), members=6)


@pytest.fixture(scope="module")
def plain():
    return solved(np.zeros(2), lambda x: x[:1])


@pytest.fixture(scope="module")
def gridded():
    return solved(GRID, lambda h: h.values[:1])


def test_plain_batched_and_scalar_outputs(plain):
    members = plain.ensemble
    np.testing.assert_array_equal(predict(np.square, plain), members**2)
    np.testing.assert_array_equal(predict(np.sum, plain), members.sum(axis=1))
    model = Counted(lambda rows: rows[:, 0])
    np.testing.assert_array_equal(predict(Forward(model, batched=True), plain), members[:, 0])
    assert model.calls == 1


def test_labels_and_masks_are_kept_also_from_a_file(gridded, tmp_path):
    gridded.to_netcdf(tmp_path / "r.nc")
    for result in (gridded, enslm.open_result(tmp_path / "r.nc")):
        for fn in (lambda h: 2 * h, Forward(lambda h: 2 * h, batched=True)):
            xr.testing.assert_identical(predict(fn, result), 2 * gridded.ensemble)
    outputs = predict(lambda h: {"top": h.max(), "west": h[:2], "east": h[1:3]}, gridded)
    np.testing.assert_array_equal(outputs["top"], gridded.ensemble.max("x"))
    np.testing.assert_array_equal(outputs["east"], gridded.ensemble[:, 1:3])


def test_a_dataset_in_and_out():
    result = solved(xr.Dataset({"h": GRID, "k": 1.0}), lambda state: [float(state["k"])])
    xr.testing.assert_equal(predict(lambda state: state + 1, result), result.ensemble + 1)


def test_built_in_operators(plain, gridded, tmp_path):
    between = predict(enslm.PointOperator(GRID, {"x": [0.5, 2.0]}), gridded)
    np.testing.assert_allclose(between, gridded.ensemble.values[:, :3] @ [[0.5, 0], [0.5, 0], [0, 1]])
    later = predict(enslm.Window(lambda h, start, stop: h + (stop - start), [1.0, 3.0]), gridded)
    assert later.dims == ("member", "time", "x")
    np.testing.assert_allclose(later.sel(time=3.0), gridded.ensemble + 3)
    code = "open('out.txt', 'w').write('{{state[1]}}\\n{{state[0]}}\\n')"
    program = enslm.Program([sys.executable, "-Sc", code], output="out.txt", folder=tmp_path)
    np.testing.assert_allclose(predict(program, plain), plain.ensemble[:, ::-1])


def test_a_random_operator_has_a_stream_for_each_member_whatever_the_workers(plain):
    def noise(x, rng):
        return rng.normal(size=2)

    here = predict(noise, plain)
    assert np.unique(here).size == 12
    np.testing.assert_array_equal(predict(noise, plain, workers=1), here)


def test_the_last_members_of_a_run():
    def drift(x, start, stop):
        return x + stop - start

    observations = Observations([[1.0, 1.0], [2.0, 2.0]], std=1.0)
    run = enslm.cycle(drift, Gaussian(np.zeros(2), std=1.0), observations, times=[1.0, 2.0], members=5)
    np.testing.assert_array_equal(predict(lambda x: 2 * x, run), 2 * run.ensemble)


def test_failed_members_are_retried_and_then_named(plain):
    members = plain.ensemble

    def fragile(x):
        if model.calls == 1 or x[0] == members[2, 0]:
            raise OSError("no licence")
        return x

    model = Counted(fragile)
    with pytest.warns(EnslmWarning, match="1 of 6 members failed.*no licence"):
        outputs = predict(model, plain)
    np.testing.assert_array_equal(outputs, np.where(np.arange(6)[:, None] == 2, np.nan, members))
    assert model.calls == 9
    with pytest.warns(EnslmWarning, match="1 of 6 members ran, but have NaN"):
        predict(lambda x: np.where(x == members[2, 0], np.nan, x), plain)


def test_labels_that_differ_between_members_are_joined(plain):
    def adaptive(x):
        times = [0.0, 2.0] if x[0] == plain.ensemble[0, 0] else [0.0, 1.0, 2.0]
        return xr.DataArray(x[0] * np.array(times), {"time": times})

    with pytest.warns(EnslmWarning, match="1 of 6 members ran"):
        outputs = predict(adaptive, plain)
    np.testing.assert_array_equal(outputs.sel(time=2.0), 2 * plain.ensemble[:, 0])


@pytest.mark.parametrize(
    ("fn", "message"),
    [
        (lambda x: 1 / 0, "ZeroDivisionError"),
        (lambda x: x * np.nan, "NaN"),
        (lambda x: None, "real numbers"),
        (Forward(np.sum, batched=True), "members first"),
    ],
)
def test_an_operator_that_always_fails(plain, fn, message):
    with pytest.raises(ModelError, match=f"All 6 members failed.*{message}"):
        predict(fn, plain)


def test_bad_arguments(plain):
    with pytest.raises(InputError, match="open_result"):
        predict(np.square, "result.nc")
    with pytest.raises(InputError, match="must be callable"):
        predict("model", plain)
