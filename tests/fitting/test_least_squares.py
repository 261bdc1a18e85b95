"""Least squares, against certified and published values."""

import dask.array
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
import xarray as xr
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import aslinearoperator
from scipy.special import exp1

import enslm
import nist
from enslm import InputError, Status, least_squares
from references import Counted, bent, bent_problem
from unreliable import hitting_times


def rosenbrock(x):
    return np.r_[10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]]


@pytest.mark.parametrize("name", nist.MODELS)
def test_nist_certified_values(name, real_data):
    case = nist.load(real_data / "nist", name)
    for start in case.starts:
        fit = least_squares(case.residual, start)
        assert fit.success and nist.digits(fit.x, case.certified) >= 5
        assert nist.digits(fit.std, case.std) >= (2 if name == "Lanczos1" else 4)


def test_oude_korendijk_pumping_test(real_data):
    wells = {r: np.loadtxt(real_data / f"fits/oudekorendijk_h{r}.dat").T for r in (30, 90)}

    def theis(p):
        return np.concatenate(
            [788 / (4 * np.pi * p[0]) * exp1(r**2 * p[1] * 360 / (p[0] * t)) - s for r, (t, s) in wells.items()]
        )

    fit = least_squares(theis, [100, 1e-3], bounds=(0, np.inf))
    np.testing.assert_allclose(fit.x, [462.60, 1.779e-4], rtol=2e-4)
    assert np.sqrt(2 * fit.cost / 69) == pytest.approx(0.05006, abs=1e-5)


def test_boarding_school_influenza(real_data):
    in_bed = pd.read_csv(real_data / "fits/influenza_england_1978_school.csv").in_bed

    def sir(t, y, beta, gamma):
        return -beta * y[0] * y[1] / 763, beta * y[0] * y[1] / 763 - gamma * y[1]

    fit = least_squares(
        lambda p: solve_ivp(sir, (0, 14), (762, 1), t_eval=range(1, 15), args=p, rtol=1e-8).y[1] - in_bed, [1, 0.3]
    )
    assert fit.success and fit.x[0] == pytest.approx(1.66, abs=0.015) and 1 / fit.x[1] == pytest.approx(2.2, abs=0.06)


@pytest.mark.parametrize("form", [None, np.asarray, scipy.sparse.csr_matrix, aslinearoperator])
@pytest.mark.parametrize("seed", range(4))
def test_bounded_linear_problems(form, seed):
    rng = np.random.default_rng(seed)
    A, b, seen = rng.standard_normal((12, 5)), 3 * rng.standard_normal(12), []
    fit = least_squares(lambda x: seen.append(x) or A @ x - b, np.zeros(5), form and (lambda x: form(A)), (0, 0.7))
    assert fit.success and np.min(seen) >= 0 and np.max(seen) <= 0.7
    np.testing.assert_allclose(fit.x, scipy.optimize.lsq_linear(A, b, (0, 0.7), "bvls").x, atol=1e-6)
    np.testing.assert_allclose(fit.covariance, np.linalg.inv(A.T @ A) * 2 * fit.cost / 7, atol=1e-5)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
@pytest.mark.parametrize("start", [(-1.2, 1, 0.5), (0, 0, 0)])
def test_scaling_is_automatic(scale, start):
    units = np.array([scale, 1, 1])
    fit = least_squares(lambda x: rosenbrock(x / units), start * units)
    assert fit.success
    np.testing.assert_allclose(fit.x, units, rtol=1e-8)


def test_a_trial_outside_the_domain_is_a_rejected_step():
    fit = least_squares(lambda x: np.log(x) + 5 if x[0] > 0 else [np.nan], [3.0], mu0=1e-6)
    assert fit.success and fit.failures > 0 and fit.x[0] == pytest.approx(np.exp(-5))


def test_undetermined_and_fixed_parameters():
    t = np.arange(8.0)
    fit = least_squares(
        lambda x, y: (x[0] + x[1]) * t + x[2] + x[3] - y,
        [1, 1, 1, 2],
        bounds=([-9, -9, -9, 2], [9, 9, 9, 2]),
        args=(np.sqrt(t),),
    )
    assert fit.success and np.isinf(fit.std[:2]).all() and 0 < fit.std[2] < 1 and fit.std[3] == 0
    np.testing.assert_allclose([fit.x[:2].sum(), fit.x[2:].sum()], np.polyfit(t, np.sqrt(t), 1), rtol=1e-6)


def test_failure_is_not_success():
    assert least_squares(lambda x: np.ones(3), [1.0]).status is Status.INSENSITIVE
    assert least_squares(lambda x: x - 3, [1.0], jac=lambda x: -np.eye(1)).status is Status.STALLED
    fun = Counted(rosenbrock)
    fit = least_squares(fun, [-1.2, 1], max_evaluations=9)
    assert fit.status is Status.MAX_EVALUATIONS and fit.evaluations == fun.calls <= 9


def test_refusals():
    for message, options in {
        "outside its bounds": {"bounds": (1, 2)},
        "lower bound": {"bounds": (1, 0)},
        "jac returned shape": {"jac": lambda x: np.eye(3)},
    }.items():
        with pytest.raises(InputError, match=message):
            least_squares(rosenbrock, [0, 0], **options)
    with pytest.raises(enslm.ModelError, match="NaN"):
        least_squares(lambda x: x * np.nan, [1])


@pytest.mark.parametrize("bounds", [None, (-2, [0.8, 2, 2])])
def test_noise_is_averaged_far_below_one_run(bounds):
    best, excess, seen = least_squares(rosenbrock, [-1.2, 1, 1], bounds=bounds), [], []
    for seed in range(5):
        fit = least_squares(
            lambda x, rng: seen.append(x) or rosenbrock(x) + 0.01 * rng.standard_normal(4),
            [-1.2, 1, 1],
            bounds=bounds,
            noisy=True,
            seed=seed,
        )
        assert fit.status is Status.NOISE_FLOOR and fit.evaluations <= 800
        excess.append(0.5 * np.sum(rosenbrock(fit.x) ** 2) - best.cost)
    assert np.median(excess) < 0.1 * 0.5 * 4 * 0.01**2
    assert bounds is None or np.max(seen, axis=0)[0] <= 0.8


def test_a_random_simulator_in_solve():
    draws = []

    def simulator(x, rng):
        draws.append(rng.standard_normal(5))
        return bent(x) + 0.05 * draws[-1]

    clean, noisy = enslm.solve(bent_problem()), enslm.solve(bent_problem(simulator), noisy=True)
    assert noisy.success and len({draw[0] for draw in draws}) == noisy.evaluations
    assert np.abs((noisy.analysis - clean.analysis) / clean.spread).max() < 0.2
    np.testing.assert_allclose(noisy.spread, clean.spread, rtol=0.1)
    assert noisy.diagnostics["model_noise"] == pytest.approx(0.5, rel=0.25)
    np.testing.assert_array_equal(enslm.solve(bent_problem(simulator), noisy=True).analysis, noisy.analysis)


FORMS = {
    "dict": lambda t, y: {"t": t, "y": y},
    "frame": lambda t, y: pd.DataFrame({"t": t, "y": y}),
    "dask": lambda t, y: {"t": dask.array.from_array(t, 70_000), "y": dask.array.from_array(y, 70_000)},
    "dataset": lambda t, y: xr.Dataset({"t": ("row", t), "y": ("row", y)}).chunk(row=100_000),
}


@pytest.mark.parametrize(("form", "growth"), [*((form, "variance") for form in FORMS), ("dict", "paper")])
def test_subsampling_reaches_the_full_fit(form, growth, rng):
    t = np.sort(rng.uniform(0, 5, 300_000))
    y, seen = 2 * np.exp(-0.7 * t) + 0.5 + 0.3 * rng.standard_normal(t.size), []

    def residual(b, rows):
        seen.append(len(rows["t"]))
        return b[0] * np.exp(-b[1] * np.asarray(rows["t"])) + b[2] - np.asarray(rows["y"])

    full = scipy.optimize.least_squares(residual, [1, 1, 0], args=({"t": t, "y": y},))
    peer, std = sum(seen), np.sqrt(np.diag(np.linalg.inv(full.jac.T @ full.jac)) * 2 * full.cost / t.size)
    seen.clear()
    fit = least_squares(residual, [1, 1, 0], data=FORMS[form](t, y), growth=growth)
    assert fit.success and np.abs((fit.x - full.x) / std).max() < 0.2
    np.testing.assert_allclose(fit.std, std, rtol=0.03)
    assert fit.row_evaluations == sum(seen) and (growth == "paper" or sum(seen) < peer / 3)
    assert fit.history.sample_size[0] == 1000 and fit.history.sample_size[-1] == t.size


def test_the_papers_theorem():
    tolerances = np.array([1e-1, 1e-2])
    exact = hitting_times(1, 1, tolerances, 0)
    means = np.mean([hitting_times(0.85, 0.85, tolerances, seed) for seed in range(6)], axis=0)
    assert (np.log10(means[:, 1] / means[:, 0]) < [2, 4, 5]).all()
    assert (means > exact).all() and (means < 3 * 0.7225 / (2 * 0.7225 - 1) * exact).all()
    assert np.isinf([hitting_times(0.55, 0.55, tolerances, seed)[:, 1] for seed in range(6)]).all()


T = np.linspace(0, 5, 30)
DECAY = 2 * np.exp(-0.7 * T) + 0.5 + 0.02 * np.random.default_rng(0).standard_normal(30)


def decay(p):
    with np.errstate(over="ignore"):
        return p[0] * np.exp(-p[1] * T) + p[2] - DECAY


@pytest.mark.parametrize(
    ("start", "noise"), [([1e-16, 1, 1], 0), ([1, 1, 1e-4], 0.3), ([1, 1, 0.01], 0.3), ([1e-3, 1, 1], 0.01)]
)
def test_a_parameter_that_starts_far_too_small(start, noise):
    best = scipy.optimize.least_squares(decay, [1, 1, 1]).cost
    fits = [
        least_squares(lambda p, rng: decay(p) + noise * rng.standard_normal(30), start, noisy=bool(noise), seed=k)
        for k in range(4)
    ]
    # One run's noise alone would add 1.5 noise^2 to the cost of a fit of three parameters.
    near = [0.5 * np.sum(decay(fit.x) ** 2) - best < 1.5 * noise**2 + 1e-9 for fit in fits]
    assert sum(near) >= 3 and all(good or not fit.success for good, fit in zip(near, fits))


@pytest.mark.parametrize("offset", [6e4, 2459000.0, 1.7e9])
def test_a_date_as_a_parameter(offset):
    def peak(p, offset):
        return p[0] * np.exp(-((T + offset - p[1]) ** 2)) - np.exp(-((T - 2) ** 2)) - 0.01 * DECAY

    plain, fit = (least_squares(peak, [1, shift + 2.4], args=(shift,)) for shift in (0, offset))
    assert fit.success
    np.testing.assert_allclose([fit.x - [0, offset], fit.std], [plain.x, plain.std], rtol=1e-2)
