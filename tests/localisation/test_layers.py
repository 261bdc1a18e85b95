"""Tapers along the vertical, between variables and along single axes."""

import json

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import enslm
from enslm import Ensemble, Observations, PointOperator, Problem, solve
from enslm.cli.reading import widths
from enslm.grids.layers import Sensed
from enslm.localisation import seams
from enslm.localisation.choice import settled
from references import gaspari_cohn, kalman, rms

DEPTHS = np.array([5.0, 50, 200, 600])


def ocean(rng, members=20, size=18, vertical=0.0, shared=0.0):
    """The truth and the members of `temp` and `salt`, with this vertical smoothing and correlation between the two."""
    noise = gaussian_filter(rng.standard_normal((2, members + 1, 12, size, size)), (0, 0, vertical, 1, 1), mode="wrap")
    temp, own = noise[:, :, :4] / noise.std()
    fields = {"temp": temp, "salt": shared * temp + np.sqrt(1 - shared**2) * own}
    grid = {"depth": DEPTHS, "y": np.arange(size * 1.0), "x": np.arange(size * 1.0)}
    every = xr.Dataset({name: (("member", *grid), values) for name, values in fields.items()}, grid)
    return every.isel(member=0), every.isel(member=slice(1, None))


def observed(truth, rng, count=80, variable="temp", **fixed):
    points = {name: rng.uniform(0, truth.sizes[name] - 1, count) for name in "xy"} | fixed
    operator = PointOperator(truth, points, variable)
    return operator, Observations(operator(truth) + 0.1 * rng.standard_normal(count), std=0.1)


def flat(state):
    return np.concatenate(
        [field.values.reshape(*field.shape[: "member" in field.dims], -1) for field in state.values()], -1
    )


def gaps(state, name):
    values = flat(state.map(lambda field: state[name].broadcast_like(field).transpose(*field.dims)))
    return np.abs(values[:, None] - values)


@pytest.mark.parametrize("plane", [{"horizontal": 3}, {"x": 4, "y": 1.5}, {}])
def test_given_widths_against_a_dense_product(plane, rng):
    truth, members = ocean(rng, 8, 7, 1.0, 0.5)
    operator, y = observed(truth, rng, 30, depth=rng.uniform(5, 600, 30))
    localization = plane | {"depth": 150, "variables": 0.3}
    result = solve(Problem(operator, Ensemble(members, localization=localization), y))

    apart = np.hypot(*(gaps(truth, name) / plane.get(name, plane.get("horizontal", np.inf)) for name in "xy"))
    variables = np.kron([[1, 0.3], [0.3, 1]], np.ones((196, 196)))
    B = np.cov(flat(members).T) * gaspari_cohn(apart) * gaspari_cohn(gaps(truth, "depth") / 150) * variables
    mean, P = kalman(flat(members).mean(0), B, operator._matrix.toarray(), y.values, 0.01 * np.eye(30))
    np.testing.assert_allclose(flat(result.analysis), mean, atol=1e-7)
    np.testing.assert_allclose(flat(result.spread), np.sqrt(P.diagonal()), atol=1e-6)
    assert json.loads(json.dumps(result.diagnostics["localization_widths"])).items() >= localization.items()


@pytest.mark.parametrize("method", ["slm", "etkf", "esmda"])
@pytest.mark.parametrize("labelled", [False, True])
def test_auto_leaves_independent_levels_and_variables_alone(method, labelled, rng):
    truth, members = ocean(rng)
    operator, y = observed(truth, rng, depth=5.0)
    if labelled:

        def operator(state):
            return state.temp[0, ::2, ::2]

        y = Observations(operator(truth) + 0.1 * rng.standard_normal((9, 9)), std=0.1)
    result, flatly = (solve(Problem(operator, Ensemble(members, localization=w), y), method) for w in ("auto", 4))
    moved, corrupted = (r.analysis - r.background for r in (result, flatly))
    assert rms(result.analysis.temp[0] - truth.temp[0]) < 1.05 * rms(flatly.analysis.temp[0] - truth.temp[0])
    assert max(rms(moved.temp[1:]), rms(moved.salt)) < 0.1 < 0.3 < rms(corrupted.salt)


def test_auto_keeps_real_relations_between_levels_and_variables(rng):
    truth, members = ocean(rng, vertical=2.0, shared=0.8)
    operator, y = observed(truth, rng, depth=5.0)
    auto, plain = (
        solve(Problem(operator, Ensemble(members, localization=w), y)) for w in ("auto", {"horizontal": "auto"})
    )
    for name in truth:
        assert rms(auto.analysis[name] - truth[name]) < 1.01 * rms(plain.analysis[name] - truth[name])
    assert rms(auto.analysis.salt[1] - truth.salt[1]) < 0.9 * rms(auto.background.salt[1] - truth.salt[1])


def test_auto_keeps_a_balance_that_shows_only_between_neighbours(rng):
    h = gaussian_filter(rng.standard_normal((21, 24, 24)), (0, 2, 2), mode="wrap") * 7
    u, v = (sign * (np.roll(h, -1, axis) - np.roll(h, 1, axis)) for sign, axis in ((-1, 1), (1, 2)))
    fields = {"u": u, "v": v, "h": h, "dust": rng.standard_normal(h.shape)}
    grid = {name: (name, np.arange(24.0), {"period": 24}) for name in "yx"}
    every = xr.Dataset({name: (("member", "y", "x"), values) for name, values in fields.items()}, grid)
    operator, y = observed(every.isel(member=0), rng, variable="h")
    result = solve(Problem(operator, Ensemble(every.isel(member=slice(1, None))), y))
    factors = result.diagnostics["localization_widths"]["variables"]
    assert min(factors["u, h"], factors["v, h"]) > 0.97 and factors["h, dust"] < 0.1


def test_a_layer_that_the_model_carries_into_the_observations_is_updated(rng):
    truth, members = ocean(rng, 30)

    def mixed(state):
        return (state.temp[0] + state.salt[0]).rename("temp")

    problem = Problem(mixed, Ensemble(members), Observations(mixed(truth), std=0.1))
    moved, plainly = (
        solve(problem, "esmda", localization=w).analysis - members.mean("member")
        for w in ("auto", {"horizontal": "auto"})
    )
    assert rms(moved.salt[0] - plainly.salt[0]) < 0.01 * rms(plainly.salt[0]) and rms(moved.salt[1:]) < 0.1


@pytest.mark.parametrize("localization", ["auto", {"horizontal": 3, "depth": 30, "variables": 0.9}])
def test_the_taper_is_positive_definite_with_surface_fields_masks_and_parameters(localization, rng):
    _, members = ocean(rng, 10, 8, 1.0, 0.6)
    members["ssh"], members["drag"] = members.temp.mean("depth"), members.temp.mean(["depth", "x", "y"])
    members["salt"] = members.salt.where(members.depth < 100 * members.x)
    background = Ensemble(members, localization=localization)
    operator, y = observed(background.mean, rng, 20, depth=rng.uniform(5, 600, 20))
    asked = background._localisation()
    positions = operator._matrix @ np.column_stack([np.nan_to_num(asked.geometry.points), asked.layers.of_cells])
    asked = asked.observed_at(positions[:, :-1], Sensed(positions[:, -1]))
    outputs = background._members @ operator._matrix.T
    kernel = settled(asked, y._data, background._members, outputs, True).kernel
    points = np.vstack([kernel.points[:-1], positions])
    taper = kernel.between(points, points)
    assert np.allclose(taper.diagonal(), 1) and taper.min() > -1e-12 and np.linalg.eigvalsh(taper)[0] > -1e-9
    assert solve(Problem(operator, background, y)).success


def test_an_axis_that_the_observations_do_not_tell_is_not_tapered(rng):
    truth, members = ocean(rng)

    def column(state):
        return state.temp[:, ::2, ::2].mean("depth")

    problem = Problem(column, Ensemble(members), Observations(column(truth), std=0.1))
    with pytest.warns(enslm.EnslmWarning, match="not applied between levels"):
        result = solve(problem, "etkf", localization={"horizontal": 3, "depth": 10, "variables": 0})
    xr.testing.assert_allclose(result.analysis.temp, solve(problem, "etkf", localization=3).analysis.temp)
    xr.testing.assert_allclose(result.analysis.salt, result.background.salt)


def test_auto_finds_a_width_for_each_axis(rng):
    fields = gaussian_filter(rng.standard_normal((11, 40, 40)), (0, 0.7, 4), mode="wrap")
    fields = xr.DataArray(fields / fields.std(), {"y": np.arange(40.0), "x": np.arange(40.0)}, ("member", "y", "x"))
    operator, y = observed(fields[0], rng, 300, None)
    result = solve(Problem(operator, Ensemble(fields[1:], localization={"x": "auto", "y": "auto"}), y))
    found = result.diagnostics["localization_widths"]
    assert found["x"] > 2.5 * found["y"]


@pytest.mark.parametrize("localization", ["auto", {"horizontal": 4, "depth": 20, "variables": 0}])
def test_cycled_surface_observations_leave_the_rest_alone(localization, rng):
    truth, members = ocean(rng)
    surface = truth.temp[:1, ::2, ::2].expand_dims(time=[1.0, 2, 3])
    y = Observations((surface + 0.1 * rng.standard_normal(surface.shape)).to_dataset(), std=0.1)
    run = enslm.cycle(lambda x, start, stop: x, Ensemble(members, localization=localization), y, inflation=None)
    moved = run.analysis.isel(time=-1) - members.mean("member")
    assert max(rms(moved.temp[1:]), rms(moved.salt)) < 0.1 < 0.5 < rms(moved.temp[0])


@pytest.mark.parametrize("mode", ["wrap", "reflect"])
def test_the_members_show_whether_an_axis_wraps(mode, rng):
    members = gaussian_filter(rng.standard_normal((20, 30, 16)), (0, 2, 2), mode=["wrap", mode, "reflect"])
    geometry = Ensemble(members)._localisation().geometry
    periods = seams.wrapping(geometry, seams.seam_evidence(geometry, members.reshape(20, -1)))
    assert periods == {"dim_0": 30 if mode == "wrap" else None, "dim_1": None}


@pytest.mark.parametrize(
    ("localization", "message"),
    [
        ({"dept": 3}, "Did you mean 'depth'"),
        ({"depth": -1}, r"localization\['depth'\] must be"),
        ({"variables": 2}, "at most 1"),
        ({"depth": "deep"}, "'auto', 'none' or a half-width"),
        ({"depth": 1, "vertical": 2}, "twice"),
        ({0: 1}, "name axes"),
    ],
)
def test_bad_widths_are_refused(localization, message, rng):
    truth, members = ocean(rng, 3, 4)
    operator, y = observed(truth, rng, 3, depth=5.0)
    with pytest.raises(enslm.InputError, match=message):
        solve(Problem(operator, Ensemble(members, localization=localization), y))


def test_the_flag_takes_the_same_widths():
    for text in ("horizontal=500, depth=Auto", '{"horizontal": 500, "depth": "auto"}'):
        assert widths(text, "--localization") == {"horizontal": 500, "depth": "auto"}
    assert (widths("12", "--localization"), widths("None", "--localization")) == (12, "none")
    with pytest.raises(enslm.InputError, match="--localization takes"):
        widths("depth=1,5", "--localization")


@pytest.mark.parametrize("cycled", [False, True])
def test_auto_finds_the_layer_of_observations_that_do_not_tell_it(cycled, rng):
    truth, members = ocean(rng)

    def instrument(state):
        return (3 * state.salt.isel(depth=2, drop=True)[::2, ::2]).rename("conductivity")

    if cycled:
        y = Observations(instrument(truth).expand_dims(time=[1.0, 2]), std=0.3)
        run = enslm.cycle(lambda x, start, stop: x, Ensemble(members), y, operator=instrument, inflation=None)
        analysis = run.analysis.isel(time=-1)
    else:
        analysis = solve(Problem(instrument, Ensemble(members), Observations(instrument(truth), std=0.3))).analysis
    moved = analysis - members.mean("member")
    assert max(rms(moved.temp), rms(moved.salt[[0, 1, 3]])) < 0.05 and rms(analysis.salt[2] - truth.salt[2]) < 0.7


def test_auto_does_not_taper_the_levels_of_a_column_mean(rng):
    truth, members = ocean(rng)

    def column(state):
        return state.temp[:, ::2, ::2].mean("depth")

    result = solve(Problem(column, Ensemble(members), Observations(column(truth), std=0.1)), "esmda")
    moved = result.analysis - result.background
    assert min(map(rms, moved.temp)) > 0.2 and rms(moved.salt) < 0.05
