"""Small problems, and answers to them that owe nothing to the package."""

import zlib
from types import SimpleNamespace

import numpy as np
import scipy.optimize
import xarray as xr

import enslm
from enslm_models import Lorenz96


def kalman(mean, B, H, y, R):
    """The posterior mean and covariance of a linear-Gaussian problem."""
    gain = np.linalg.solve(H @ B @ H.T + R, H @ B).T
    return mean + gain @ (y - H @ mean), B - gain @ H @ B


def random_covariance(rng, n):
    factor = rng.standard_normal((n, 2 * n))
    return factor @ factor.T / (2 * n)


def linear_case(seed=0, n=6, m=4, std=0.3):
    rng = np.random.default_rng(seed)
    b, B, H = rng.standard_normal(n), random_covariance(rng, n), rng.standard_normal((m, n))
    y = H @ rng.multivariate_normal(b, B) + std * rng.standard_normal(m)
    mean, P = kalman(b, B, H, y, std**2 * np.eye(m))
    innovation = y - H @ b
    cost = 0.5 * innovation @ np.linalg.solve(H @ B @ H.T + std**2 * np.eye(m), innovation)
    case = SimpleNamespace(b=b, B=B, H=H, y=y, std=std, mean=mean, P=P, sd=np.sqrt(P.diagonal()), cost=cost)
    case.background, case.observations = enslm.Gaussian(b, B), enslm.Observations(y, std=std)
    case.problem = enslm.Problem(lambda x: H @ x, case.background, case.observations)
    return case


def scipy_map(forward, b, B, y, std, start=None):
    """The MAP state, its linearised standard deviation and its cost."""
    L, seen = np.linalg.cholesky(B), ~np.isnan(y)
    z0 = 0 * b if start is None else np.linalg.solve(L, start - b)
    fit = scipy.optimize.least_squares(
        lambda z: np.r_[z, ((forward(b + L @ z) - y) / std)[seen]], z0, "3-point", xtol=1e-12, ftol=1e-12
    )
    return b + L @ fit.x, np.sqrt(np.diag(L @ np.linalg.solve(fit.jac.T @ fit.jac, L.T))), fit.cost


def lorenz_case(seed, adjoint=False):
    rng = np.random.default_rng(seed)
    model = Lorenz96()
    truth = model.initial_state(rng).values
    gap = np.abs(np.subtract.outer(np.arange(40), np.arange(40)))
    B = np.exp(-np.minimum(gap, 40 - gap) / 2)
    b = rng.multivariate_normal(truth, B)
    window = enslm.Window(model, [0.1, 0.2, 0.3], adjoint=adjoint)
    y = window(truth) + 0.5 * rng.standard_normal((3, 40))
    y[:, 1::2] = np.nan
    mean, sd, cost = scipy_map(window, b, B, y, 0.5, start=truth)  # from b, SciPy can stop in a local minimum
    background, observations = enslm.Gaussian(b, B), enslm.Observations(y, std=0.5)
    problem = enslm.Problem(window, background, observations)
    return SimpleNamespace(**locals())


def bent(x):
    """A mildly nonlinear model of four unknowns."""
    return np.array(
        [x[0] + 0.2 * x[1] ** 2, np.sin(x[1]) + x[2], x[2] + 0.3 * x[0] * x[3], np.exp(0.3 * x[3]), x.sum()]
    )


def bent_problem(forward=bent):
    y = bent(np.array([0.8, -0.5, 0.4, 1.0])) + 0.01
    return enslm.Problem(forward, enslm.Gaussian(np.full(4, 0.1), std=1.0), enslm.Observations(y, std=0.1))


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(values))))


class Counted:
    """Counts the calls of a function."""

    def __init__(self, fn):
        self.fn, self.calls = fn, 0

    def __call__(self, *arguments):
        self.calls += 1
        return self.fn(*arguments)


def gaspari_cohn(r):
    """Equation (4.10) of Gaspari and Cohn (1999), as printed."""
    r = np.maximum(r, 1e-300)
    inner = -(r**5) / 4 + r**4 / 2 + 5 * r**3 / 8 - 5 * r**2 / 3 + 1
    outer = r**5 / 12 - r**4 / 2 + 5 * r**3 / 8 + 5 * r**2 / 3 - 5 * r + 4 - 2 / (3 * r)
    return np.where(r <= 1, inner, np.where(r <= 2, outer, 0))


def two_fields(scale=1.0):
    sst = xr.DataArray([[1.0, np.nan, 3], [4, 5, 6]], {"lat": [0.0, 1], "lon": [10.0, 11, 12]}, attrs={"units": "K"})
    flux = xr.DataArray(scale * np.array([0.5, 0.7]), {"basin": ["north", "south"]})
    return xr.Dataset({"sst": sst, "flux": flux}, attrs={"title": "two grids"})


def two_field_problem(state_scale=1.0, data_scale=1.0):
    def forward(state):
        heat = data_scale * np.tanh(state.flux / state_scale) * state.sst.mean()
        return xr.Dataset({"zonal": state.sst.mean("lon"), "heat": heat})

    values = xr.Dataset(
        {"heat": ("basin", data_scale * np.array([2.0, 1.5])), "zonal": ("lat", [5.5, 1.7])},
        {"basin": ["south", "north"], "lat": [1.0, 0.0]},
    )
    background = enslm.Gaussian(two_fields(state_scale), std={"sst": 0.5, "flux": 0.2 * state_scale})
    return enslm.Problem(forward, background, enslm.Observations(values, std={"heat": 0.1 * data_scale, "zonal": 0.2}))


def ring(n, size, rng, length=3.0):
    """Smooth members on a ring, the truth among them, and the chords between cells."""
    state = xr.DataArray(np.zeros(n), {"x": xr.Variable("x", np.arange(n, dtype=float), {"period": n})})
    fields = enslm.Gaussian(state, enslm.Matern(1, length)).draw(rng, size + 1)
    return (
        fields[1:],
        fields[0],
        np.abs(n / np.pi * np.sin(np.pi * np.subtract.outer(state.x.values, state.x.values) / n)),
    )


def varying_covariance(n, length=3.0, smooth=False):
    """On a ring, with a length and a standard deviation that vary by half, after Paciorek and Schervish (2006)."""
    angle = 2 * np.pi * np.arange(n) / n
    lengths, std = length * (1 + 0.5 * np.sin(angle)), 1 + 0.4 * np.cos(angle + 1)
    squares = np.add.outer(lengths**2, lengths**2) / 2
    r = n / np.pi * np.abs(np.sin(np.subtract.outer(angle, angle) / 2)) / np.sqrt(squares)
    shape = np.exp(-(r**2) / 2) if smooth else (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r)
    return shape * np.outer(lengths * std, lengths * std) / squares + 1e-8 * np.eye(n)


def flaky(fn, by_state=False, share=0.1):
    """Fails in four ways, by chance or always for the same states."""
    rng = np.random.default_rng(5)

    def model(x, *more):
        roll = zlib.crc32(np.asarray(x).tobytes()) / 2**32 if by_state else rng.random()
        y = np.array(fn(x, *more))
        model.calls += 1
        if roll >= share or model.calls == 1:
            return y
        model.failures += 1
        kind = model.failures % 4
        if kind == 0:
            raise FloatingPointError("the solver blew up")
        return [y * np.nan, np.r_[np.inf, y[1:]], y[:-1]][kind - 1]

    model.calls = model.failures = 0
    return model
