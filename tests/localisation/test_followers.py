"""Cycling with an operator whose outputs have no positions."""

import numpy as np
import pytest

import enslm
from enslm_models import Lorenz96
from references import rms


class Plain:
    """Lorenz-96 without its labels."""

    def advance(self, members, start, stop):
        return Lorenz96(n=60).advance(members, start, stop)


@pytest.mark.parametrize("operator", [lambda x: x[::-2], lambda x: (x + 0.5 * np.roll(x, 1) + 0.05 * x**2)[::2]])
def test_a_small_ensemble_keeps_the_truth(operator, rng):
    times, truth = 0.05 * np.arange(1, 121), [Plain().advance(8 + rng.standard_normal((1, 60)), 0, 10)[0]]
    for time in times:
        truth.append(Plain().advance(truth[-1][None], time - 0.05, time)[0])
    values = np.array([operator(state) for state in truth[1:]]) + 0.5 * rng.standard_normal((120, 30))
    background = enslm.Gaussian(truth[0] + rng.standard_normal(60), std=1.0)
    run = enslm.cycle(
        Plain(), background, enslm.Observations(values, std=0.5), members=10, times=times, operator=operator
    )
    assert run.success and rms(np.asarray(run.analysis)[60:] - truth[61:]) < 0.35
