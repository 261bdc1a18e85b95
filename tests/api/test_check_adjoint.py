"""The test of users' own derivatives."""

import numpy as np

import enslm
from enslm_models import Lorenz96


def test_check_adjoint_tells_which_derivative_is_wrong(rng):
    model, H = Lorenz96(), rng.standard_normal((3, 5))
    assert enslm.check_adjoint(model, model.initial_state(rng), times=[0.2, 0.5])

    def check(tangent, adjoint):
        forward = enslm.Forward(lambda x: H @ x, jvp=lambda x, v: tangent * H @ v, vjp=lambda x, w: adjoint * w @ H)
        return enslm.check_adjoint(forward, np.ones(5))

    assert check(1, 1) and not check(1, 1.001) and not check(1.01, 1.01)
    assert check(1, 1.001).tangent_error < 1e-8 and check(1.01, 1.01).adjoint_error < 1e-12
