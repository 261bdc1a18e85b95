"""The scores of one result against its truth, and their summary over twins."""

from collections import Counter
from functools import cache

import numpy as np

Z_90 = 1.645
PRIOR_RUNS = 400  # fixes the forecasts' prior spread to about 4%


def held(members, truth):
    """Whether the truth is between the members' 5% and 95% quantiles, by a rule that is unbiased at any size."""
    low, high = np.quantile(members, [0.05, 0.95], axis=0, method="weibull")
    return (low <= truth) & (truth <= high)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def state_scores(simulator, result, truth):
    """The error is in transformed variables. The intervals are in physical ones, as a user reads them."""
    errors, distances, inside = [], [], []
    for name, unknown in simulator.UNKNOWNS.items():
        estimate, true = result.analysis[name].values, truth[name].values
        errors.append(np.ravel(unknown.whiten(estimate) - unknown.whiten(true)))
        with np.errstate(divide="ignore"):
            distances.append(np.ravel(abs(estimate - true) / result.spread[name].values))
        inside.append(np.ravel(held(result.ensemble[name].values, true)))
    errors, distances, inside = map(np.concatenate, (errors, distances, inside))
    return {
        "error": rms(errors),
        "cover": float(np.mean(distances <= Z_90)),
        "cover_q": float(inside.mean()),
        "worst_z": float(distances.max()),
    }


def run_members(simulator, members):
    return np.array([simulator.simulate(members.isel(member=k)).values for k in range(members.sizes["member"])])


@cache
def prior_spread(simulator):
    return run_members(simulator, simulator.PRIOR.draw(np.random.default_rng(0), PRIOR_RUNS)).std(axis=0)


def forecast_scores(simulator, problem, result, truth):
    """From runs of the posterior members, outside the budget. Their mean's error is in the forecasts' prior sd."""
    observed, true = problem.observations.values.values, simulator.simulate(truth).values
    outputs, forecast = run_members(simulator, result.ensemble), np.isnan(observed)
    misfits = ((outputs - observed) / simulator.errors(true))[:, ~forecast]
    miss = abs(outputs.mean(axis=0) - true)
    return {
        "f_error": rms((miss / prior_spread(simulator))[forecast]),
        "f_cover": float(np.mean((miss <= Z_90 * outputs.std(axis=0, ddof=1))[forecast])),
        "f_cover_q": float(held(outputs, true)[forecast].mean()),
        "chi2": float(np.median(np.mean(misfits**2, axis=1))),
    }


def score(simulator, problem, result, truth):
    scores = state_scores(simulator, result, truth)
    if np.isnan(problem.observations.values).any():
        scores |= forecast_scores(simulator, problem, result, truth)
    return scores | {
        "success": bool(result.success),
        "status": result.status.value,
        "runs": int(result.evaluations),
        "cost": float(result.cost),
    }


def summary(twins):
    """Means over the twins, but the median of the cost and of chi2, and the worst z of any success."""
    row = {name: np.mean([twin[name] for twin in twins]) for name in twins[0] if name != "status"}
    row |= {name: np.median([twin[name] for twin in twins]) for name in ("cost", "chi2") if name in row}
    successes = [twin for twin in twins if twin["success"]]
    statuses = Counter(twin["status"] for twin in twins)
    return row | {
        "worst_z": max((twin["worst_z"] for twin in successes), default=np.nan),
        "success": f"{len(successes)}/{len(twins)}",
        "status": ", ".join(f"{count} {status}" for status, count in statuses.most_common()),
    }
