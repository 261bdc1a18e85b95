"""Programs as models in time."""

import pickle
import shutil
import sys
import warnings

import cftime
import netCDF4
import numpy as np
import pytest
import xarray as xr

import enslm
from enslm import Ensemble, Gaussian, InputError, Observations, Program

pytestmark = pytest.mark.skipif(shutil.which("awk") is None, reason="the test programs need a POSIX system")
DAY = np.datetime64("2024-02-28T00", "ns")
HOUR = np.timedelta64(1, "h")
COPY = ["cp", "state.nc", "output.nc"]


def drift(state, start, stop, rate=1.0):
    return 0.9 * state + rate * (stop**2 - start**2)


@pytest.fixture
def awk(tmp_path):
    def program(rate="1", **options):
        (tmp_path / "template").mkdir(exist_ok=True)
        (tmp_path / "template/in.txt").write_text("{{state}}\n")
        value = "0.9 * $i + (" + rate + ") * ({{stop}}^2 - {{start}}^2)"
        script = '{ for (i = 1; i <= NF; i++) printf "%.17g\\n", ' + value + ' > "out.txt" }'
        (tmp_path / "template/step.awk").write_text(script)
        files = {"template": tmp_path / "template", "input": "in.txt", "output": "out.txt", "folder": tmp_path / "runs"}
        return Program(["awk", "-f", "step.awk", "in.txt"], **files | options)

    return program


def small_problem(times):
    values = xr.DataArray([[1.0, 2], [4, 5]], {"time": times, "x": [0, 1]})
    return Gaussian(xr.DataArray([0.0, 1], {"x": [0, 1]}), std=1), Observations(values, std=0.5)


def test_cycle_smooth_and_forecast_match_the_same_model_in_python(awk):
    problem, program = small_problem(DAY + [24, 48] * np.array(HOUR)), awk()
    runs = [enslm.cycle(model, *problem, members=4, start=DAY) for model in (program, drift)]
    xr.testing.assert_allclose(runs[0].analysis, runs[1].analysis, atol=1e-7)
    xr.testing.assert_allclose(*(enslm.forecast(model, runs[1], [DAY + 60 * HOUR]) for model in (program, drift)))
    paths = [enslm.smooth(model, *problem, members=4, start=DAY).analysis for model in (program, drift)]
    xr.testing.assert_allclose(*paths, atol=1e-6)
    np.testing.assert_allclose(enslm.Window(program, [1, 2])(np.ones(2)), [[1.9, 1.9], [4.71, 4.71]])


def test_parameters_are_placeholders(awk):
    problem, options = small_problem([1.0, 2]), {"members": 5, "parameters": {"rate": Gaussian(0.5, std=1)}}
    with pytest.raises(InputError, match="never given the parameter 'rate'"):
        enslm.cycle(awk(), *problem, **options)
    ours, theirs = (enslm.cycle(model, *problem, **options) for model in (awk("{{rate}}"), drift))
    xr.testing.assert_allclose(ours.parameters, theirs.parameters, atol=1e-6)


def namelists(tmp_path, text, times, start, **options):
    """What a program is told in each run, by the name of the run's folder."""
    (tmp_path / "template/in").mkdir(parents=True, exist_ok=True)
    (tmp_path / "template/in/namelist").write_text(text)
    shutil.rmtree(tmp_path / "runs", ignore_errors=True)
    program = Program(COPY, template=tmp_path / "template", folder=tmp_path / "runs", keep="all")
    enslm.cycle(program, *small_problem(times), members=4, start=start, **options)
    return {path.parents[1].name: path.read_text() for path in (tmp_path / "runs").glob("*/in/namelist")}


@pytest.mark.parametrize(
    ("start", "times", "last_day"),
    [
        (DAY, DAY + [7, 55] * np.array(HOUR), "0301"),
        (cftime.Datetime360Day(2024, 2, 28), [cftime.Datetime360Day(2024, 2, d, 7) for d in (28, 30)], "0230"),
    ],
)
def test_a_namelist_gets_the_times_in_the_runs_calendar(start, times, last_day, tmp_path):
    text = "{{start}} {{duration:d}} {{seconds}} {{hours}} {{start_date}} {{stop_date:%m%d %H:%M}}"
    told = namelists(tmp_path, text, times, start, time_unit="20min")
    assert set(told.values()) == {
        "0.0 21 25200 7 2024-02-28T00:00:00 0228 07:00",
        f"21.0 144 172800 48 2024-02-28T07:00:00 {last_day} 07:00",
    }
    assert any(name.startswith(f"20240228T070000-2024{last_day}T070000-") and "member003" in name for name in told)


@pytest.mark.parametrize(
    ("text", "message"),
    [("{{duration:d}}", "0.5 is not a whole"), ("{{stop_date}}", "needs dates"), ("{{seed}} {{stpo}}", "'stop'")],
)
def test_placeholders_are_checked_before_any_run(text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        namelists(tmp_path, text, [1.0, 1.5], 0)
    assert not (tmp_path / "runs").exists()


def test_a_member_keeps_its_own_seed_through_the_iterations(tmp_path):
    def seeds(seed):
        found = {}
        for name, text in namelists(tmp_path, "{{seed}}", [1.0, 2], 0, method="esmda", seed=seed).items():
            start, _, _, purpose, member, *_ = name.split("-")
            if purpose not in ("start", "final"):  # those are runs of the mean
                found.setdefault((start, member), []).append(int(text))
        return found

    first = seeds(0)
    assert len(first) == 8 and all(len(runs) > 2 and len(set(runs)) == 1 for runs in first.values())
    assert len({runs[0] for runs in first.values()}) == 8
    assert seeds(0) == first and all(seeds_of_one[0] != first[key][0] for key, seeds_of_one in seeds(1).items())


def test_the_default_runs_each_member_of_a_random_program_once_under_its_own_seed(tmp_path):
    seeds = namelists(tmp_path, "{{seed}}", [1.0, 2], 0)
    assert len(seeds) == len(set(seeds.values())) == 2 * 4


def test_a_random_program_is_differenced_under_one_seed(awk):
    """Noise of the size of the signal would swamp differences that were taken between seeds."""
    background, observations = small_problem([1.0, 2])
    noisy = enslm.smooth(awk("1 + {{seed}} / 2^33"), background, observations, members=4)
    exact = enslm.smooth(drift, background, observations, members=4)
    assert noisy.success
    np.testing.assert_allclose(noisy.analysis[0].diff("x"), exact.analysis[0].diff("x"), atol=1e-4)


@pytest.fixture
def restart(tmp_path, rng):
    """An ensemble as an ocean model writes it: one record, whole days, single precision, land, and much besides."""
    path = tmp_path / "ocean.nc"
    with netCDF4.Dataset(path, "w", format="NETCDF3_64BIT_OFFSET") as file:
        file.model = "ocean 4.2"
        for name, size in {"time": None, "member": 4, "y": 2, "x": 3, "text": 5}.items():
            file.createDimension(name, size)
        file.createVariable("time", "i4", "time").units = "days since 2024-01-01"
        file["time"][:] = [58]
        file.createVariable("y", "f4", "y")[:] = [1, 0]
        file.createVariable("x", "f4", "x")[:] = [0, 1, 2]
        file.createVariable("name", "S1", "text")[:] = np.array(list("basin"), "S1")
        file.createVariable("bottom", "i2", ("y", "x"))[:] = np.arange(6).reshape(2, 3)
        for name in ("temp", "salt"):
            values = np.ma.array(rng.standard_normal((1, 4, 2, 3)))
            values[..., 0, 0] = np.ma.masked
            file.createVariable(name, "f4", ("time", "member", "y", "x"), fill_value=-99.0)[:] = values
        file["temp"].units = "degC"
    return path


def observed(name="temp"):
    places = {"time": ("n", DAY + [12, 24] * np.array(HOUR)), "x": ("n", [1.0, 2]), "y": ("n", [0.0, 1])}
    return Observations(xr.Dataset({name: ("n", [0.5, -0.5])}, places), std=0.3)


def test_the_program_reads_a_copy_of_the_users_own_file(restart, tmp_path):
    background = enslm.read_background(restart, ["temp", "salt"], localization=None)
    program = Program(COPY, restart=restart, folder=tmp_path / "runs", keep="all")
    program = pickle.loads(pickle.dumps(program))
    with warnings.catch_warnings():
        warnings.simplefilter("error", enslm.EnslmWarning)
        ours = enslm.cycle(program, background, observed(), method="etkf", window=0)
    theirs = enslm.cycle(lambda state, start, stop: state, background, observed(), method="etkf", window=0)
    xr.testing.assert_allclose(ours.analysis, theirs.analysis, atol=1e-6)
    with netCDF4.Dataset(next(tmp_path.glob("runs/20240228T120000-*member002*/state.nc"))) as file:
        assert (file.model, file.data_model, file["temp"].units) == ("ocean 4.2", "NETCDF3_64BIT_OFFSET", "degC")
        assert file["temp"].dimensions == ("time", "y", "x") and file["temp"].dtype == "f4"
        assert file.dimensions["time"].isunlimited() and file["time"][:].tolist() == [58.5]
        assert file["name"][:].tobytes() == b"basin" and file["bottom"][1, 2] == 5
        assert file["salt"][:].mask.ravel().tolist() == [True] + 5 * [False] and file["salt"]._FillValue == -99


def test_cells_are_matched_by_label_and_other_levels_are_kept(restart, tmp_path):
    state = xr.load_dataset(restart).isel(member=1, drop=True)
    state.to_netcdf(tmp_path / "one.nc")
    part = (state.temp.isel(time=0, x=[2, 1]).transpose("x", "y").sortby("y") + 10).astype(float)
    program = Program(COPY, restart=tmp_path / "one.nc", folder=tmp_path / "runs", keep="all")
    np.testing.assert_allclose(enslm.Window(program, [1.0])(part)[0], part, rtol=1e-6)
    written = xr.load_dataset(next(tmp_path.glob("runs/*/state.nc")))
    xr.testing.assert_allclose(written.temp, state.temp + 10 * (state.x > 0))
    xr.testing.assert_identical(written.salt, state.salt)


def test_fields_that_would_be_reset_or_shared_draw_warnings(restart, tmp_path):
    code = "import netCDF4\nwith netCDF4.Dataset('state.nc', 'a') as f:\n f['salt'][:] += 1\n f['temp'][:] += 2"
    program = Program([sys.executable, "-c", code], output="state.nc", restart=restart, folder=tmp_path / "runs")
    state = enslm.read_background(restart, "temp").mean.isel(time=0)
    with pytest.warns(enslm.EnslmWarning) as caught:
        np.testing.assert_allclose(enslm.Window(program, [1.0])(state)[0], state + 2, rtol=1e-6)
    assert "salt for each member" in str(caught[0].message) and "changes salt," in str(caught[1].message)


def test_without_a_restart_file_the_state_is_written_with_its_date(tmp_path, rng):
    members = xr.DataArray(rng.standard_normal((3, 2, 3)), {"y": [0.0, 1], "x": [0.0, 1, 2]}, ("member", "y", "x"))
    program = Program(COPY, folder=tmp_path, keep="all")
    enslm.cycle(program, Ensemble(members.rename("temp"), localization=None), observed(), method="etkf", start=DAY)
    assert xr.load_dataset(next(tmp_path.glob("20240228T120000-*/state.nc"))).time == DAY + 12 * HOUR


def test_an_output_that_lacks_a_field_is_named(restart, tmp_path):
    xr.load_dataset(restart).isel(member=0)[["temp", "bottom"]].to_netcdf(tmp_path / "short.nc")
    program = Program(["cp", tmp_path / "short.nc", "output.nc"], restart=restart, folder=tmp_path / "runs")
    with pytest.raises((InputError, enslm.ModelError), match="no variable 'salt'"):
        enslm.cycle(program, enslm.read_background(restart, ["temp", "salt"], localization=None), observed())
