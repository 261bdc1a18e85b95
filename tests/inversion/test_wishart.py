"""The paper's plain form: a Wishart inverse from fresh draws, with no regularisation."""

import numpy as np
import pytest

from enslm import Gaussian, Observations, Problem, Sampler, Status, solve
from enslm.inversion.wishart import inverse_root
from references import linear_case, lorenz_case, random_covariance, rms


@pytest.mark.parametrize(("debias", "factor"), [(True, 1), (False, 19 / 16)])
def test_expectation_of_the_inverse(debias, factor, rng):
    B = random_covariance(rng, 3)
    draws = rng.multivariate_normal(np.zeros(3), B, (8000, 20))
    roots = np.array([inverse_root(x.T @ x, 20, debias) for x in draws])
    L = np.linalg.cholesky(B)
    np.testing.assert_allclose(L.T @ (roots.transpose(0, 2, 1) @ roots).mean(0) @ L, factor * np.eye(3), atol=0.02)


def test_papers_covariance_has_expectation_n_over_n_minus_1(rng):
    draws = Gaussian(np.zeros(2), std=1).draw(rng, 60_000).reshape(-1, 6, 2)
    roots = [inverse_root(x.T @ x, 6, debias=False) for x in draws]
    np.testing.assert_allclose(np.mean([np.linalg.inv(w.T @ w) for w in roots], axis=0), 1.2 * np.eye(2), atol=0.025)


def test_lorenz96_with_only_a_sampler():
    distances = []
    for seed in range(3):
        case = lorenz_case(seed)
        L = np.linalg.cholesky(case.B)
        sampler = Sampler(
            case.b, lambda rng, size, b=case.b, L=L: b + rng.standard_normal((size, 40)) @ L.T, pool=False
        )
        result = solve(Problem(case.window, sampler, case.observations), seed=seed)
        assert result.success
        assert result.history.sample_size[-1] > 10 * result.history.sample_size[0]
        np.testing.assert_allclose(result.spread, case.sd, rtol=0.05)
        distances.append(rms((result.analysis - case.mean) / case.sd))
    assert np.median(distances) < 0.03


def test_every_draw_is_fresh_and_a_fixed_size_stays():
    case, draws = linear_case(), []

    def draw(rng, size):
        draws.append(rng.multivariate_normal(case.b, case.B, size))
        return draws[-1]

    result = solve(Problem(case.problem.forward, Sampler(case.b, draw, size=60, debias=False), case.observations))
    assert result.status is Status.NOISE_FLOOR and (result.history.sample_size == 60).all()
    assert len({members[0, 0] for members in draws}) == len(draws) >= 2 * result.history.sizes["iteration"] - 1


def test_pooling_beats_a_fixed_size():
    def distance(pool):
        errors = []
        for case in map(linear_case, range(6)):
            problem = Problem(case.problem.forward, case.background.sampler(size=30, pool=pool), case.observations)
            errors.append(rms((solve(problem).analysis - case.mean) / case.sd))
        return np.mean(errors)

    assert distance(True) < 0.5 * distance(False)


def test_the_plain_form_keeps_to_max_draws():
    case = linear_case()
    result = solve(Problem(case.problem.forward, case.background.sampler(pool=False, max_draws=700), case.observations))
    assert result.success and 300 < result.diagnostics["draws"] <= 700
    assert rms((result.analysis - case.mean) / case.sd) < 3 * result.diagnostics["sampling_error"] < 1


@pytest.mark.parametrize("pool", [False, True])
def test_units_do_not_matter(pool):
    case, scale = linear_case(), np.array([1e9, 1, 1, 1e-9, 1, 1])
    plain = solve(Problem(case.problem.forward, case.background.sampler(pool=pool), case.observations))
    sampler = Gaussian(case.b * scale, case.B * np.outer(scale, scale)).sampler(pool=pool)
    scaled = solve(Problem(lambda x: case.H @ (x / scale), sampler, case.observations))
    np.testing.assert_allclose(scaled.analysis / scale, plain.analysis, atol=1e-6)


@pytest.mark.parametrize("pool", [False, True])
def test_constant_cells_stay_put(pool):
    sampler = Sampler(np.ones(3), lambda rng, size: 1 + rng.standard_normal((size, 3)) * [1, 0, 1], pool=pool)
    result = solve(Problem(lambda x: x.sum(), sampler, Observations(6.0, std=1)))
    np.testing.assert_allclose(result.analysis, [2, 1, 2], atol=0.03)
    assert result.spread[1] == pytest.approx(0, abs=1e-12)
