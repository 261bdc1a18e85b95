"""What the simulators share: a table of unknowns, and the twin experiment that is drawn from it."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.special import logit

import enslm


@dataclass(frozen=True)
class Unknown:
    """A number, a group of independent numbers, or with a `length` a Matérn field."""

    median: float | xr.DataArray
    std: float
    """Of the transformed value."""
    transform: str | tuple[float, float] | None = "log"
    length: float | None = None

    @property
    def cov(self):
        if self.length is None:
            return self.std**2 * np.eye(np.size(self.median))
        return enslm.Matern(self.std, self.length, 1.5)

    def whiten(self, values):
        """Transformed values, in prior standard deviations."""
        if self.transform is None:
            return values / self.std
        if self.transform == "log":
            return np.log(values) / self.std
        low, high = self.transform
        return logit((values - low) / (high - low)) / self.std


def background(unknowns):
    medians = xr.Dataset({name: unknown.median for name, unknown in unknowns.items()})
    transform = {name: unknown.transform for name, unknown in unknowns.items()}
    if all(unknown.length is None for unknown in unknowns.values()):
        return enslm.Gaussian(medians, std={name: u.std for name, u in unknowns.items()}, transform=transform)
    return enslm.Gaussian(medians, {name: u.cov for name, u in unknowns.items()}, transform=transform)


def numbers(state):
    """A state of scalars as a plain dict."""
    return {name: float(variable.values) for name, variable in state.variables.items()}


def draw_twin(seed, simulate, prior, errors):
    """A problem and its truth, which is drawn from the prior. `errors(outputs)` gives the observations' std."""
    rng = np.random.default_rng([seed, 1])
    truth = prior.draw(rng)
    outputs = simulate(truth)
    std = errors(outputs)
    observed = outputs + std * rng.standard_normal(outputs.shape)
    return enslm.Problem(simulate, prior, enslm.Observations(observed, std=std)), truth
