"""What a Gaussian background refuses."""

import numpy as np
import pytest

from enslm import Gaussian, InputError

TWO = np.zeros(2)

REFUSALS = {
    "background std is zero": lambda: Gaussian(TWO, std=0),
    "background covariance is not positive definite: its correlation": lambda: Gaussian(TWO, [[1, 2], [2, 1]]),
    "singular, with rank 1": lambda: Gaussian(TWO, np.ones((2, 2))),
    "not symmetric": lambda: Gaussian(TWO, [[1, 0.5], [0, 1]]),
    "Give a 2 by 2 matrix": lambda: Gaussian(TWO, np.eye(3)),
    "exactly one of": lambda: Gaussian(TWO),
    "real numbers": lambda: Gaussian(["a"], std=1),
    "not 'ln'": lambda: Gaussian(TWO, std=1, transform="ln"),
    r"low < high, not \(1, -1\)": lambda: Gaussian(TWO, std=1, transform=(1, -1)),
    "low < high, not 3": lambda: Gaussian(TWO, std=1, transform=3),
    "strictly between 0 and inf": lambda: Gaussian(TWO, std=1, transform="log"),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refused(message):
    with pytest.raises(InputError, match=message):
        REFUSALS[message]()
