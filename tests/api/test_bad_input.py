"""Each kind of bad input has its own message."""

import numpy as np
import pytest
import xarray as xr

from enslm import Ensemble, Forward, Gaussian, InputError, Observations, Problem, Sampler, solve

TWO = np.zeros(2)
SITES = xr.DataArray(TWO, {"site": ["a", "b"]})


def never(x):
    pytest.fail("the model ran")


def run(forward=never, background=None, values=TWO, **options):
    return solve(Problem(forward, background or Gaussian(TWO, std=1), Observations(values, std=1)), **options)


CASES = {
    "at least 4 members a draw": lambda: Gaussian(TWO, std=1).sampler(size=3, pool=False),
    "max_draws must be a whole number of at least 50": lambda: Gaussian(TWO, std=1).sampler(size=50, max_draws=40),
    "same members in every call": lambda: run(
        background=Sampler(TWO, lambda _, k: Gaussian(TWO, std=1).draw(np.random.default_rng(0), k))
    ),
    "Give both one mask": lambda: run(background=Sampler(TWO, lambda rng, size: rng.random((size, 2)) * [1, np.nan])),
    "members first": lambda: run(background=Sampler(TWO, lambda rng, size: rng.random((2, size)))),
    "not anomalies": lambda: run(background=Sampler(TWO + 50, lambda rng, size: rng.standard_normal((size, 2)))),
    "at least 2 members": lambda: Ensemble(np.zeros((1, 3))),
    "all equal": lambda: Ensemble(np.ones((3, 3))),
    "Did you mean 'members'": lambda: Ensemble(xr.DataArray(np.eye(2), dims=["members", "x"])),
    "localization must be": lambda: Ensemble(np.eye(2), localization=-3),
    r"output has shape \(3,\)": lambda: run(lambda x: np.zeros(3)),
    "lacks 1 of the labels along 'site'": lambda: run(lambda x: SITES.assign_coords(site=["a", "c"]), values=SITES),
    "has dimensions": lambda: run(lambda x: SITES.rename(site="place"), values=SITES),
    "Jacobian has shape": lambda: run(Forward(lambda x: x, jacobian=np.eye(3))),
    "jvp and vjp together": lambda: Forward(never, jvp=never),
    "Wrap a single state": lambda: Problem(never, TWO, Observations(TWO, std=1)),
    "Did you mean 'slm'": lambda: run(method="sml"),
    "Did you mean 'mu_min'": lambda: run(mumin=1),
    "eta1 must be": lambda: run(eta1=1),
    "lam must be": lambda: run(lam=1),
    "mu0 must be": lambda: run(mu0=1, mu_min=2),
    "members must be": lambda: run(members=1),
    "seed must be": lambda: run(seed=-1),
    "max_evaluations must be": lambda: run(max_evaluations=0),
    "workers must be": lambda: run(workers="many"),
}


@pytest.mark.parametrize("message", CASES)
def test_refused(message):
    with pytest.raises(InputError, match=message):
        CASES[message]()
