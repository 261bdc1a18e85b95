"""The forms in which users give a model in time."""

import numpy as np
import pytest
import xarray as xr

import enslm
from enslm.forward.stepping import Stepper
from enslm_models import KuramotoSivashinsky, Linear, Lorenz63, Lorenz96


def drift(state, start, stop):
    assert state.ndim == 1
    state += stop - start
    return state


class Drift:
    def advance(self, members, start, stop):
        assert type(members) is np.ndarray and members.ndim == 2
        members += stop - start
        return members


@pytest.mark.parametrize("model", [drift, Drift()])
def test_both_forms_step_one_state_and_leave_it_unchanged(model):
    state = xr.DataArray([1.0, 2.0], {"x": [10, 20]})
    xr.testing.assert_identical(Stepper(model).advance_one(state, 1.0, 4.0), state + 3)
    assert state.values.tolist() == [1, 2]


def test_optional_parts_are_read_through_a_proxy():
    class Proxy:
        def __getattr__(self, name):
            return getattr(Linear(np.eye(2), dt=0.5), name)

    model = Stepper(Proxy())
    assert (model.batched, model.linear, model.differentiable, model.dt) == (True, True, True, 0.5)
    assert model.template.shape == (2,)


def test_attributes_that_mean_something_else_are_passed_over():
    given = Drift()
    given.identity, given.linear, given.dt = np.eye(2), np.eye(2), "1h"
    model = Stepper(given)
    assert (model.identity, model.linear, model.dt, model.differentiable) == ("", False, None, False)


def test_the_toy_models_keep_the_identities_that_checkpoints_hold():
    class Changed(Lorenz96):
        pass

    assert Stepper(Lorenz96()).identity == "Lorenz96(n=40, forcing=8.0, dt=0.05)"
    assert Stepper(Lorenz63(beta=2.0)).identity == "Lorenz63(sigma=10.0, rho=28.0, beta=2.0, dt=0.01)"
    assert Stepper(KuramotoSivashinsky(length=22)).identity == "KuramotoSivashinsky(n=128, length=22, dt=0.5)"
    assert Stepper(Changed()).identity == Stepper(Linear()).identity == ""


def test_a_checkpoint_refuses_a_model_with_another_identity(tmp_path):
    model, path = Drift(), tmp_path / "run.checkpoint"
    background, observations, _ = enslm.twin(model, [1, 2], 1.0, state=np.zeros(2))
    model.identity = "version 1"
    enslm.cycle(model, background, observations, checkpoint=path)
    model.identity = "version 2"
    with pytest.raises(enslm.InputError, match="its model differs"):
        enslm.cycle(model, background, observations, checkpoint=path)


def test_a_function_may_carry_derivatives():
    def decay(x, start, stop):
        assert x.ndim == 1
        return x / (1 + x * (stop - start))

    decay.tangent = decay.adjoint = lambda x, dx, start, stop: dx / (1 + x * (stop - start)) ** 2
    assert enslm.check_adjoint(decay, np.array([1.0, 2.0]), times=[0.5, 2])
    del decay.tangent
    with pytest.raises(enslm.InputError, match="no tangent"):
        enslm.check_adjoint(decay, np.array([1.0, 2.0]), times=[0.5, 2])


def test_anything_else_is_refused():
    with pytest.raises(enslm.InputError, match="It is a str"):
        enslm.Window("lorenz96", [1])
