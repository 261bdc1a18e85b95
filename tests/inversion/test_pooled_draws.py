"""The default for a `Sampler`: fresh draws in each iteration, pooled and regularised."""

from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

from enslm import EnslmWarning, Forward, Gaussian, ModelError, Observations, Problem, Sampler, solve
from references import kalman, lorenz_case, rms, varying_covariance


def ring_case(n, seed=0, H=None):
    rng, B = np.random.default_rng(seed), varying_covariance(n)
    H, root = np.eye(n)[::4] if H is None else H, np.linalg.cholesky(B)
    y = H @ root @ rng.standard_normal(n) + 0.3 * rng.standard_normal(len(H))
    mean, covariance = kalman(np.zeros(n), B, H, y, 0.09 * np.eye(len(H)))
    case = SimpleNamespace(H=H, mean=mean, sd=np.sqrt(covariance.diagonal()), sizes=[])

    def draw(rng, size):
        case.sizes.append(size)
        return rng.standard_normal((size, n)) @ root.T

    def solved(forward=lambda x: H @ x, draw=draw, sampler=(), **options):
        return solve(Problem(forward, Sampler(np.zeros(n), draw, **dict(sampler)), Observations(y, std=0.3)), **options)

    case.draw, case.solve, case.distance = draw, solved, lambda result: rms((result.analysis - mean) / case.sd)
    return case


@pytest.mark.parametrize(("n", "route"), [(40, "differences"), (80, "directions"), (400, "footprints")])
def test_500_draws_at_any_size(n, route):
    case = ring_case(n)
    result = case.solve(sampler={"max_draws": 500})
    assert result.success and result.diagnostics["route"] == route and result.evaluations < 100
    assert result.diagnostics["draws"] == sum(case.sizes) == 500
    assert len(set(result.history.sample_size.values)) >= 3
    assert case.distance(result) < 0.1 and np.abs(result.spread / case.sd - 1).max() < 0.15


@pytest.mark.parametrize("form", ["jacobian", "adjoint"])
def test_with_derivatives(form):
    case = ring_case(200)
    derivatives = {"jvp": lambda x, v: case.H @ v, "vjp": lambda x, w: w @ case.H}
    forward = Forward(lambda x: case.H @ x, **({"jacobian": case.H} if form == "jacobian" else derivatives))
    result = case.solve(forward, sampler={"size": 50, "max_draws": 520})
    assert result.diagnostics["route"] == form and set(case.sizes) == {50} and sum(case.sizes) == 500
    assert result.success and case.distance(result) < 0.1


def test_the_reported_error_is_the_real_one_and_widens_the_spread():
    cases = [ring_case(120, seed) for seed in range(6)]
    results = [case.solve(sampler={"max_draws": 30}, seed=seed) for seed, case in enumerate(cases)]
    reported = rms([result.diagnostics["sampling_error"] for result in results])
    assert reported == pytest.approx(rms([case.distance(r) for case, r in zip(cases, results)]), rel=0.3)
    assert 0.15 < reported < 0.5


def test_drawing_stops_at_the_tolerance():
    case = ring_case(60)
    default, loose = case.solve(), case.solve(tolerance=0.06)
    assert default.diagnostics["sampling_error"] <= 0.015 and case.distance(default) < 0.03
    assert 0.015 < loose.diagnostics["sampling_error"] <= 0.06
    assert 3 * loose.diagnostics["draws"] < default.diagnostics["draws"]


def test_lorenz96():
    case = lorenz_case(0)
    result = solve(Problem(case.window, case.background.sampler(), case.observations))
    assert result.success and rms((result.analysis - case.mean) / case.sd) < 0.03
    assert result.diagnostics["draws"] <= 18_000 and result.diagnostics["members_chi_squared"] < 1.5
    np.testing.assert_allclose(result.spread, case.sd, rtol=0.06)


def test_footprints_of_several_cells_and_outputs_that_sense_them_all():
    averages = np.kron(np.eye(30), np.full(10, 0.1))
    case = ring_case(300, H=np.vstack([averages, np.zeros(300)]))
    result = case.solve(sampler={"max_draws": 500})
    assert result.diagnostics["route"] == "footprints" and result.evaluations < 80 and case.distance(result) < 0.1
    case = ring_case(150, H=np.cos(np.outer(np.arange(6), np.arange(150)) / 20) / 10)
    result = case.solve(sampler={"max_draws": 500})
    assert result.diagnostics["route"] == "directions" and result.success and case.distance(result) < 0.1


def test_failed_calls_and_members_are_counted_and_left_out():
    case = ring_case(40)

    def fragile(rng, size):
        members = case.draw(rng, size)
        if rng.random() < 0.2:
            raise OSError("the queue is full")
        members[rng.random(size) < 0.1, 3] = np.nan
        return members

    result = case.solve(draw=fragile, sampler={"max_draws": 900})
    drawn, failed = result.diagnostics["draws"], result.diagnostics["failed_draws"]
    assert result.success and result.failures == 0 and case.distance(result) < 0.1
    assert drawn == sum(case.sizes) == 900 and 150 < failed == drawn - result.history.sample_size[-1]


@pytest.mark.parametrize("bad", [-999.0, 9.97e36])
def test_members_with_markers_are_left_out(bad):
    case = ring_case(40)

    def marked(rng, size):
        members = case.draw(rng, size)
        members[rng.random(size) < 0.02, 7] = bad
        return members

    with pytest.warns(EnslmWarning, match="missing-value markers"):
        result = case.solve(draw=marked, sampler={"max_draws": 500})
    assert 3 < result.diagnostics["failed_draws"] < 20 and case.distance(result) < 0.1


def test_copies_from_an_archive_do_not_count_as_draws():
    case = ring_case(40)
    archive = case.draw(np.random.default_rng(0), 30)
    with pytest.warns(EnslmWarning, match="copies of earlier ones"):
        result = case.solve(draw=lambda rng, size: archive[rng.integers(30, size=size)])
    assert result.history.sample_size[-1] == 30 and case.distance(result) < 2 * result.diagnostics["sampling_error"]


def test_a_scalar_that_bears_on_a_whole_field(rng):
    root = np.block([[np.linalg.cholesky(varying_covariance(100)), np.full((100, 1), 0.7)], [np.zeros(100), 1]])
    y = (root @ rng.standard_normal(101))[:100:4] + 0.3 * rng.standard_normal(25)
    mean, covariance = kalman(np.zeros(101), root @ root.T, np.eye(101)[:100:4], y, 0.09 * np.eye(25))

    def draw(rng, size):
        members = rng.standard_normal((size, 101)) @ root.T
        return {"u": members[:, :100], "k": members[:, 100]}

    sampler = Sampler(xr.Dataset({"u": ("x", np.zeros(100)), "k": 0.0}), draw, 500)
    result, sd = solve(Problem(lambda s: s.u.values[::4], sampler, Observations(y, std=0.3))), covariance[-1, -1] ** 0.5
    assert abs(result.analysis.k - mean[-1]) < 0.25 * sd and result.spread.k == pytest.approx(sd, rel=0.15)


def test_a_generator_that_dies():
    case = ring_case(40)

    def dying(rng, size):
        return case.draw(rng, size) if sum(case.sizes) < 200 else 1 / 0

    with pytest.warns(EnslmWarning, match="keeps failing.*ZeroDivisionError"):
        result = case.solve(draw=dying)
    assert result.success and result.history.sample_size[-1] == 200 and result.diagnostics["sampling_error"] > 0.04
    with pytest.raises(ModelError, match=r"Only 0 of .* ZeroDivisionError"):
        case.solve(lambda x: pytest.fail("the model ran"), draw=dying)


def test_a_checkpoint_keeps_the_draws(tmp_path):
    case = ring_case(40)
    whole, calls = case.solve(sampler={"max_draws": 400}), len(case.sizes)

    def killed(rng, size):
        if len(case.sizes) == 2 * calls - 5:
            raise KeyboardInterrupt
        return case.draw(rng, size)

    with pytest.raises(KeyboardInterrupt):
        case.solve(draw=killed, sampler={"max_draws": 400}, checkpoint=tmp_path / "c")
    resumed = case.solve(sampler={"max_draws": 400}, checkpoint=tmp_path / "c")
    assert len(case.sizes) == 2 * calls
    np.testing.assert_array_equal(resumed.ensemble, whole.ensemble)


def test_a_positive_field():
    known = Gaussian(np.full(30, 2.0), varying_covariance(30) / 4, transform="log")
    observations = Observations(known.draw(np.random.default_rng(0))[::3], std=0.1)
    exact, sampled = (solve(Problem(lambda x: x[::3], b, observations)) for b in (known, known.sampler()))
    assert rms((sampled.analysis - exact.analysis) / exact.spread) < 0.05
