"""Covariance operators, against their definitions."""

import numpy as np
import pytest
import scipy.linalg
import xarray as xr
from scipy.special import gamma, kv

import enslm
from enslm import Ensemble, Gaussian, Hybrid, InputError, LowRank, Matern, Observations, Problem, SquaredExponential
from enslm.background.composite import leading
from references import kalman, random_covariance, scipy_map


def matern(d, length, nu):
    if np.isinf(nu):
        return np.exp(-0.5 * (d / length) ** 2)
    t = np.maximum(np.sqrt(2 * nu) * d / length, 1e-10)
    return 2 ** (1 - nu) / gamma(nu) * t**nu * kv(nu, t)


def column(root, cell):
    return root.apply(root.adjoint(np.eye(1, root.size, cell)[0]))


def plane(n, **attrs):
    return xr.DataArray(
        np.zeros((n, n + 4)), {"y": np.arange(n) / n, "x": xr.Variable("x", np.arange(n + 4.0), attrs) / n}
    )


@pytest.mark.parametrize("nu", [0.5, 1.0, 2.5, np.inf])
@pytest.mark.parametrize(("n", "kind"), [(12, "MatrixRoot"), (60, "FourierRoot")])
def test_regular_grid_with_a_mask(n, kind, nu):
    state = plane(n)
    state[3:6, 2] = np.nan
    cov = SquaredExponential(2.0, 0.2) if np.isinf(nu) else Matern(2.0, 0.2, nu)
    root = Gaussian(state, cov)._root
    y, x = np.array(state.to_series().dropna().index.tolist()).T
    assert type(root).__name__ == kind
    for cell in (0, 77):
        np.testing.assert_allclose(
            column(root, cell), 4 * matern(np.hypot(y - y[cell], x - x[cell]), 0.2, nu), atol=2e-3
        )


@pytest.mark.parametrize("n", [50, 4000])
def test_periodic_line(n):
    state = xr.DataArray(np.zeros(n), {"x": xr.Variable("x", np.arange(n) / n, {"period": 1})})
    chord = np.sin(np.pi * state.x.values) / np.pi
    np.testing.assert_allclose(column(Gaussian(state, Matern(1, 0.1))._root, 0), matern(chord, 0.1, 1.5), atol=1e-8)


@pytest.mark.parametrize(("step", "error"), [(10, 1e-8), (4, 0.03)])
@pytest.mark.parametrize("nu", [0.5, 1.5, np.inf])
def test_sphere(step, error, nu):
    state = xr.DataArray(0.0, {"lat": np.arange(-90, 91, step), "lon": np.arange(0, 360, step)}, ("lat", "lon"))
    lat, lon = np.radians(state.to_series().index.tolist()).T
    cell = lat.size * 2 // 3
    haversine = (
        np.sin((lat - lat[cell]) / 2) ** 2 + np.cos(lat) * np.cos(lat[cell]) * np.sin((lon - lon[cell]) / 2) ** 2
    )
    expected = matern(2 * 6371 * np.sqrt(haversine), 900, nu)
    np.testing.assert_allclose(column(Gaussian(state, Matern(1, 900, nu))._root, cell), expected, atol=error)


def test_scattered_points_with_levels(rng):
    x, y = rng.random((2, 30))
    state = xr.DataArray(np.zeros((2, 30)), {"depth": [0, 10], "x": ("p", x), "y": ("p", y)}, ("depth", "p"))
    d = np.hypot(x - x[0], y - y[0])
    np.testing.assert_allclose(
        column(Gaussian(state, Matern(1, 0.3))._root, 0), np.r_[matern(d, 0.3, 1.5), 0 * d], atol=1e-8
    )
    linked = Gaussian(state, Matern(1, 0.3, along={"depth": 20}))._root
    np.testing.assert_allclose(column(linked, 0)[30:], matern(np.hypot(d / 0.3, 0.5), 1, 1.5), atol=1e-8)


def test_blocks_low_rank_and_hybrid(rng):
    static, modes, members = random_covariance(rng, 4), rng.standard_normal((2, 3)), rng.standard_normal((3, 4))
    state = xr.Dataset({"a": ("i", np.zeros(4)), "b": ("j", np.zeros(3)), "c": 0.0})
    cov = {"a": Hybrid(static, Ensemble(members), 0.3), "b": LowRank(modes), "c": 4.0}
    root = Gaussian(state, cov)._root
    expected = scipy.linalg.block_diag(0.7 * static + 0.3 * np.cov(members.T), modes.T @ modes, 4)
    np.testing.assert_allclose([column(root, k) for k in range(8)], expected, atol=1e-12)


@pytest.mark.parametrize("options", [{"cov": Matern(2.0, 0.2)}, {"std": 2.0}])
def test_leading_modes_keep_the_covariance(options):
    root = Gaussian(plane(60), **options)._root
    np.testing.assert_allclose(column(leading(root, 40), 500), column(root, 500), atol=1e-9)


@pytest.mark.parametrize(
    ("transform", "physical"),
    [("log", np.exp), ((0, 3), lambda u: 3 / (1 + np.exp(-u))), ((None, 2), lambda u: 2 - np.exp(-u))],
)
@pytest.mark.parametrize("jacobian", [False, True])
def test_transforms(transform, physical, jacobian, rng):
    H, y = np.array([[1.0, 0.5], [0, 1]]), np.array([0.4, 0.1])
    forward = enslm.Forward(lambda x: H @ x, linear=True, jacobian=H if jacobian else None)
    background = Gaussian(physical(np.zeros(2)), std=1.0, transform=transform)
    result = enslm.solve(Problem(forward, background, Observations(y, std=0.2)))
    mean, sd, _ = scipy_map(lambda u: H @ physical(u), np.zeros(2), np.eye(2), y, 0.2)
    np.testing.assert_allclose(result.analysis, physical(mean), atol=2e-3)
    linearised = physical(mean + sd * rng.standard_normal((10**5, 2))).std(0)
    unchecked = enslm.solve(Problem(forward, background, Observations(y, std=0.2)), check_members=False)
    np.testing.assert_allclose(unchecked.spread, linearised, rtol=0.03)
    if not jacobian and transform != (None, 2):  # the members' runs show these posteriors to be far from Gaussian
        u = rng.standard_normal((10**6, 2))
        weights = np.exp(-0.5 * np.sum((physical(u) @ H.T - y) ** 2, axis=1) / 0.2**2)
        np.testing.assert_allclose(result.spread, np.sqrt(np.cov(physical(u).T, aweights=weights).diagonal()), rtol=0.1)
    assert ((result.ensemble > physical(-200)) & (result.ensemble < physical(200))).all()


def test_a_large_grid_with_point_observations_is_exact(rng):
    state = xr.DataArray(0.0, {"lat": np.arange(-60, 61, 2.0), "lon": np.arange(0, 120, 2.0)}, ("lat", "lon"))
    points = {"lat": rng.uniform(-60, 60, 40), "lon": rng.uniform(0, 118, 40)}
    operator, y = enslm.PointOperator(state, points), rng.standard_normal(40)
    result = enslm.solve(Problem(operator, Gaussian(state, Matern(1.5, 800)), Observations(y, std=0.3)))
    lat, lon = np.radians(state.to_series().index.tolist()).T
    unit = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=1)
    t = np.sqrt(3) * 6371 / 800 * np.sqrt(np.maximum(2 - 2 * unit @ unit.T, 0))
    mean, P = kalman(0 * lat, 2.25 * (1 + t) * np.exp(-t), operator._matrix.toarray(), y, 0.09 * np.eye(40))
    assert result.diagnostics["route"] == "local" and result.success
    np.testing.assert_allclose(result.analysis.values.ravel(), mean, atol=1e-6)
    np.testing.assert_allclose(result.spread.values.ravel(), np.sqrt(P.diagonal()), atol=1e-6)
    assert float((result.ensemble.std("member", ddof=1) / result.spread).mean()) == pytest.approx(1, abs=0.03)


def test_refusals():
    with pytest.raises(InputError, match="strictly between 0 and inf"):
        Gaussian([1.0, 0.0], std=1, transform="log")
    with pytest.raises(InputError, match="correlation length"):
        Matern(1, 0)
    huge = np.broadcast_to(1.0, (10**6, 10**6))
    with pytest.raises(InputError, match=r"GiB of memory.*covariance object"):
        Gaussian(np.zeros(10**6), huge)
    with pytest.raises(InputError, match=r"GiB of memory.*fewer members"):
        enslm.solve(Problem(print, Gaussian(np.zeros(10**6), std=1), Observations([1.0], std=1)), members=10**6)
