"""Models that raise, return nonsense or ignore their input."""

import numpy as np
import pytest

import enslm
from enslm import Status, solve
from enslm.methods import METHODS
from enslm_models import Lorenz96
from references import Counted, bent, bent_problem, flaky, linear_case, rms


@pytest.mark.parametrize("by_state", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_one_run_in_ten_fails(method, by_state):
    model = flaky(bent, by_state, 0.1 if method != "slm" else 0.2)
    clean, result = (solve(bent_problem(forward), method, members=150) for forward in (bent, model))
    assert result.success and (result.evaluations, result.failures) == (model.calls, model.failures) and model.failures
    scale = solve(bent_problem()).spread
    assert rms((result.analysis - clean.analysis) / scale) < (0.01 if method == "slm" else 1)


def test_fresh_directions_least_squares_and_cycling_survive():
    case = linear_case(n=70, m=10)
    result = solve(enslm.Problem(flaky(lambda x: case.H @ x), case.background, case.observations), members=20)
    assert result.success and result.failures and rms((result.analysis - case.mean) / case.sd) < 0.02
    fit = enslm.least_squares(flaky(lambda x: bent(x) - bent(np.ones(4))), np.full(4, 0.5))
    assert fit.success and fit.failures and np.allclose(fit.x, 1)
    twin = enslm.twin(Lorenz96(), 0.2 * np.arange(1, 41), 1.0)
    run = enslm.cycle(flaky(Lorenz96().advance), *twin[:2], window=2, members=25, truth=twin.truth)
    assert run.success and run.failures > 100 and run.diagnostics["rmse"] < 0.45


@pytest.mark.parametrize("method", METHODS)
def test_a_failure_at_the_first_point_is_the_models_own_error(method):
    model = Counted(lambda x: {}["licence server"])
    with pytest.raises(enslm.ModelError, match="KeyError: 'licence server'") as caught:
        solve(bent_problem(model), method)
    assert model.calls == 3 and isinstance(caught.value.__cause__, KeyError)


@pytest.mark.parametrize("method", ["slm", "eki", "teki", "adaptive-eki", "esmda", "lm-enrml"])
def test_a_model_that_breaks_for_good_leaves_the_best_state_and_can_be_mended(method, tmp_path):
    def breaking(x):
        if model.calls > {"slm": 16, "eki": 12}.get(method, 22):
            raise OSError("disk quota")
        return bent(x)

    model, options = Counted(breaking), {"members": 10, "checkpoint": tmp_path / "c"}
    result = solve(bent_problem(model), method, **options)
    assert result.status is Status.MODEL_FAILED and "disk quota" in result.message and model.calls < 50
    assert result.diagnostics["residual_rms"] < result.diagnostics["innovation_rms"]
    np.testing.assert_array_equal(
        solve(bent_problem(), method, **options).analysis, solve(bent_problem(), method, members=10).analysis
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("n", [3, 80])
def test_a_model_that_ignores_its_input_is_named(method, n):
    problem = enslm.Problem(lambda x: np.ones(2), enslm.Gaussian(np.zeros(n), std=1), enslm.Observations([0, 2], std=1))
    result = solve(problem, method, members=10)
    assert result.status is Status.INSENSITIVE and "ignores its input" in result.message and result.evaluations < 15


def test_several_trial_dampings_save_iterations():
    problem = enslm.Problem(lambda x: np.exp(3 * x), enslm.Gaussian([-1.0], std=5), enslm.Observations([20.0], std=0.1))
    one, many = solve(problem), solve(problem, trials=6)
    assert many.analysis == pytest.approx(one.analysis, abs=1e-4)
    assert many.history.sizes["iteration"] < one.history.sizes["iteration"]
