"""A covariance learnt from draws, against the one that made them."""

import numpy as np
import pytest
import xarray as xr

from enslm.background.learning import pool
from enslm.background.learning.estimate import Learner
from enslm.grids.layout import Layout
from references import random_covariance, varying_covariance


def learnt(B, rng, draws=500, example=None):
    """The learner, its covariance, and the sample covariance."""
    members = rng.standard_normal((draws, len(B))) @ np.linalg.cholesky(B).T
    learner = Learner(Layout(np.zeros(len(B)) if example is None else example, "The state"), np.zeros(len(B)))
    for part in np.array_split(members, 4):
        learner.pool.add(part)
    learner.learn()
    modes = learner.root.apply(np.eye(len(B)))
    return learner, modes.T @ modes, members.T @ members / draws


def distance(estimate, B):
    """The expected RMS gap between the two analyses of every fourth cell, in posterior standard deviations."""
    noise = 0.1 * np.eye(len(B[::4]))
    innovations = B[::4, ::4] + noise
    gain, other = (np.linalg.solve(C[::4, ::4] + noise, C[::4]).T for C in (B, estimate))
    variance = B.diagonal() - np.sum(gain * B[:, ::4], axis=1)
    return np.sqrt(np.mean(np.sum((other - gain) @ innovations * (other - gain), axis=1) / variance))


def matern(*columns):
    r = np.sqrt(3 * sum(np.subtract.outer(column, column) ** 2 for column in columns))
    return (1 + r) * np.exp(-r)


@pytest.mark.parametrize("smooth", [False, True])
def test_a_ring_is_found_without_coordinates(smooth, rng):
    B = varying_covariance(160, smooth=smooth)
    learner, estimate, sample = learnt(B, rng)
    assert learner.neighbourhoods.lattice.axes[0].closed
    assert distance(estimate, B) < min(0.08, 0.5 * distance(sample, B))


def test_masked_fields_with_an_axis_of_their_own_scale(rng):
    mask = np.ones((5, 30))
    mask[:2, 10:14] = np.nan
    level, x = np.nonzero(np.isfinite(mask))
    one = matern(level / 0.7, x / 5)
    B = np.kron([[1, 600], [600, 1e6]], one)
    example = xr.Dataset({"a": (("z", "x"), mask), "b": (("z", "x"), mask)})
    learner, estimate, sample = learnt(B, rng, example=example)
    vertical, horizontal = learner.neighbourhoods.lattice.axes
    assert not horizontal.closed and np.ptp(vertical.points) / 4 > 3 * np.ptp(horizontal.points) / 29
    unit = np.outer(B.diagonal(), B.diagonal()) ** -0.5
    assert distance(estimate * unit, B * unit) < 0.5 * distance(sample * unit, B * unit)


@pytest.mark.parametrize("placed", [True, False])
def test_a_mesh_by_its_coordinates_or_by_its_correlations(placed, rng):
    x, y = 20 * rng.random((2, 400))
    B = matern(x / 2, y / 2)
    example = xr.DataArray(np.zeros(400), {"x": ("node", x), "y": ("node", y)} if placed else None, ("node",))
    learner, estimate, sample = learnt(B, rng, example=example)
    assert ("tapered" if placed else "most correlated") in learner.description
    assert distance(estimate, B) < 0.5 * distance(sample, B)


def test_enough_draws_give_the_sample_covariance(rng):
    learner, estimate, sample = learnt(random_covariance(rng, 50), rng, 20_000)
    assert learner.description == "Wishart inverse of 20,000 pooled draws"
    np.testing.assert_allclose(estimate, sample, atol=1e-5)


def test_a_few_global_modes_are_not_tapered_away(rng):
    modes = rng.standard_normal((1100, 45))
    _, estimate, sample = learnt(modes @ modes.T / 45 + 1e-10 * np.eye(1100), rng, 200)
    np.testing.assert_allclose(estimate, sample, atol=1e-4)


@pytest.mark.parametrize(
    "B", [varying_covariance(60), random_covariance(np.random.default_rng(0), 5)], ids=["ring", "any"]
)
def test_both_pools_give_one_root_whose_products_agree(B, monkeypatch):
    learner, estimate, _ = learnt(B, np.random.default_rng(0), 3000)
    monkeypatch.setattr(pool, "SCATTERED", 0)
    np.testing.assert_allclose(learnt(B, np.random.default_rng(0), 3000)[1], estimate, atol=1e-8)
    root, identity = learner.root, np.eye(len(B))
    np.testing.assert_allclose(root.adjoint(identity), root.apply(identity).T, atol=1e-10)
    np.testing.assert_allclose(root.whiten(root.apply(identity)), identity, atol=1e-8)
    np.testing.assert_allclose(root.precision(estimate), identity, atol=1e-7)
