"""Observed values, and the forms that their errors take."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

from enslm import InputError, Observations
from references import random_covariance

TWO = np.zeros(2)


@pytest.mark.parametrize("form", ["one time", "blocks", "whole", "sparse"])
def test_every_form_of_a_covariance_weighs_the_misfit_alike(form, rng):
    block, values = random_covariance(rng, 3), rng.standard_normal((2, 3))
    values[1, 0] = np.nan
    whole, seen = scipy.linalg.block_diag(block, block), np.isfinite(values.ravel())
    forms = {"one time": block, "blocks": [block, block], "whole": whole, "sparse": scipy.sparse.csr_array(whole)}
    misfit = Observations(values, cov=forms[form])._data.misfit(np.zeros(5))
    y = values.ravel()[seen]
    assert misfit @ misfit == pytest.approx(y @ np.linalg.solve(whole[np.ix_(seen, seen)], y))


REFUSALS = {
    "observation std is zero": lambda: Observations(TWO, std=[1, 0]),
    "observation std is negative": lambda: Observations(TWO, std=-1),
    "std is NaN": lambda: Observations(TWO, std=[1, np.nan]),
    "observation covariance is not positive definite": lambda: Observations(TWO, cov=[[1, 2], [2, 1]]),
    "does not fit the values' shape": lambda: Observations(TWO, std=np.ones(3)),
    "no observations": lambda: Observations([np.nan], std=1),
    "values are empty": lambda: Observations([], std=1),
    "infinite values": lambda: Observations([np.inf], std=1),
    "has blocks for 3 values": lambda: Observations(TWO, cov=[np.eye(1), np.eye(2)]),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refused(message):
    with pytest.raises(InputError, match=message):
        REFUSALS[message]()
