"""Localisation of observations without positions."""

import numpy as np
import pytest
import scipy.sparse
import xarray as xr
from scipy.ndimage import gaussian_filter1d

import enslm
from enslm import Ensemble, Forward, Gaussian, Observations, Problem, solve
from enslm.localisation.significance import local_gain, significant
from references import kalman, rms

pytestmark = pytest.mark.filterwarnings("ignore:The stated errors cannot explain")

SIZE = 240
EYE = np.eye(SIZE)
OPERATORS = {"cells": EYE[::4], "averages": gaussian_filter1d(EYE, 3, mode="wrap")[::4]}


def smooth(rng, count):
    fields = gaussian_filter1d(rng.standard_normal((count, SIZE)), 2.5, mode="wrap")
    return fields / fields.std()


def both(fields, H, rng, method="slm", wrap=lambda members: members):
    """Without localisation and with the default. The first field is the truth."""
    y = Observations(H @ fields[0] + 0.1 * rng.standard_normal(len(H)), std=0.1)
    forward = Forward(lambda x: np.asarray(x) @ H.T, batched=True, linear=True)
    problem = Problem(forward, Ensemble(wrap(fields[1:])), y)
    return solve(problem, method, localization="none"), solve(problem, method)


@pytest.mark.parametrize("method", ["slm", "esmda", "etkf", "lm-enrml"])
@pytest.mark.parametrize("operator", OPERATORS)
@pytest.mark.parametrize("named", [False, True])
def test_a_small_ensemble_gains(method, operator, named, rng):
    order = rng.permutation(SIZE) if named else np.arange(SIZE)
    fields, names = smooth(rng, 21)[:, order], {"name": [f"p{k}" for k in range(SIZE)]}

    def wrap(members):
        return xr.DataArray(members, names, ("member", "name")) if named else members

    plain, auto = both(fields, OPERATORS[operator][:, order], rng, method, wrap)
    error = rms(auto.analysis - fields[0])
    assert error < 0.7 * rms(plain.analysis - fields[0]) and 0.4 < rms(auto.spread) / error < 2.5


def test_a_model_that_senses_everything_gains_too(rng):
    fields = smooth(rng, 21)
    plain, auto = both(fields, rng.standard_normal((60, SIZE)) / SIZE**0.5, rng)
    assert auto.success and rms(auto.analysis - fields[0]) < 0.6 * rms(plain.analysis - fields[0])


@pytest.mark.parametrize(("factors", "own", "note"), [(6, 0, "span the state"), (12, 1.5, "no taper would")])
def test_members_whose_far_correlations_are_real_stay_exact(factors, own, note, rng):
    fields = rng.standard_normal((21, factors)) @ rng.standard_normal((factors, SIZE))
    fields += own * rng.standard_normal(fields.shape)
    plain, auto = both(fields, OPERATORS["cells"], rng)
    assert note in auto.diagnostics["localization_note"] and auto.evaluations == plain.evaluations
    np.testing.assert_allclose(auto.analysis, plain.analysis, atol=1e-10)


def test_members_that_explain_the_data_stay_exact(rng):
    members, H = smooth(rng, 20), OPERATORS["cells"]
    y = H @ members[0] + 0.05 * rng.standard_normal(60)
    result = solve(Problem(Forward(lambda x: H @ x, linear=True), Ensemble(members), Observations(y, std=0.1)))
    mean, _ = kalman(members.mean(0), np.cov(members.T), H, y, 0.01 * np.eye(60))
    np.testing.assert_allclose(result.analysis, mean, atol=1e-8)


def test_each_cell_has_the_gain_of_its_own_observations(rng):
    modes, seen, mask = rng.standard_normal((6, 9)), rng.standard_normal((6, 12)), rng.random((9, 12)) < 0.5
    mask[0], mask[1] = False, True
    gain = local_gain(modes, seen, scipy.sparse.csr_array(mask), 2.0).toarray()
    for cell, row in enumerate(mask):
        near = seen[:, row]
        np.testing.assert_allclose(
            gain[cell, row], np.linalg.solve(near.T @ near + 2 * np.eye(row.sum()), near.T @ modes[:, cell])
        )
    assert not gain[~mask].any()


def test_chance_passes_the_test_of_significance_at_its_rate(rng):
    links = significant(rng.standard_normal((10, 500)), rng.standard_normal((10, 200)), 0.03)
    assert links.nnz / 1e5 == pytest.approx(0.03, rel=0.1)


@pytest.mark.parametrize("method", ["esmda", "teki", "etkf"])
def test_a_baseline_localises_the_members_of_a_gaussian_if_asked(method, rng):
    background = Gaussian(np.zeros(SIZE), enslm.Matern(1, 6.0))
    truth = background.draw(rng)
    problem = Problem(Forward(lambda x: x[:, ::3], batched=True), background, Observations(truth[::3], std=0.1))
    plain, auto = (solve(problem, method, 15, max_evaluations=100, localization=w) for w in (None, "auto"))
    assert rms(auto.analysis - truth) < 0.5 * rms(plain.analysis - truth)
    with pytest.warns(enslm.EnslmWarning, match="localization has no effect"):
        solve(problem, max_evaluations=5, localization="auto")
