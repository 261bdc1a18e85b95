"""A million unknowns: time and peak memory beside one ES-MDA step of iterative-ensemble-smoother."""

import sys

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

import enslm
import enslm.api.solve  # loaded here, like the peer, so that importing is not timed
import enslm.background.ensemble
from common import isolated, measured


def linear(n):
    rng = np.random.default_rng(0)
    return rng, np.sort(rng.choice(n, n // 10, replace=False)), rng.standard_normal(n // 10)


def ours(n):
    rng, cells, y = linear(n)
    members = rng.standard_normal((50, n))
    xr.DataArray([0.0], {"x": [0]}).sum()  # xarray imports dask on first use, and importing is not timed

    def work():
        forward = enslm.Forward(lambda x: x[:, cells], batched=True, linear=True)
        return enslm.solve(enslm.Problem(forward, enslm.Ensemble(members), enslm.Observations(y, std=1.0)))

    def check(result):
        mean = members.mean(axis=0)
        seen = (members - mean)[:, cells] / 7
        weights = np.linalg.solve(np.eye(50) + seen @ seen.T, seen @ (y - mean[cells]))
        return {"error": float(np.abs(result.analysis - mean - weights @ (members - mean) / 7).max())}

    measured(work, check)


def peer(n):
    from iterative_ensemble_smoother import ESMDA

    rng, cells, y = linear(n)
    members = rng.standard_normal((n, 50))

    def work():
        smoother = ESMDA(np.ones(y.size), y, alpha=1, seed=0)
        smoother.prepare_assimilation(Y=members[cells], truncation=1.0)
        return smoother.assimilate_batch(X=members)

    measured(work)


def localised(n, width):
    """A band of a 0.25 degree globe, with one observation for each 100 cells, between the cells."""
    rng = np.random.default_rng(0)
    lat, lon = 0.25 * (np.arange(n // 1440 + 1) - n // 2880), 0.25 * np.arange(1440)
    fields = np.empty((51, lat.size, lon.size))
    for field in fields:
        field[:] = 28 * gaussian_filter(rng.standard_normal(field.shape), 8, mode="wrap")
    fields = xr.DataArray(fields, {"lat": lat, "lon": lon}, ("member", "lat", "lon"))
    points = {"lat": rng.uniform(lat[0], lat[-1], n // 100), "lon": rng.uniform(0, 360, n // 100)}
    y = enslm.PointOperator(fields[0], points)(fields[0]) + 0.2 * rng.standard_normal(n // 100)

    def work():
        background = enslm.Ensemble(fields[1:], localization=width or "auto")
        operator = enslm.PointOperator(background.mean, points)
        return enslm.solve(enslm.Problem(operator, background, enslm.Observations(y, std=0.2)))

    def check(result):
        errors = [round(float((state - fields[0]).std()), 3) for state in (result.background, result.analysis)]
        return {"km": result.diagnostics["localization"], "errors": errors, "status": result.status.value}

    measured(work, check)


if sys.argv[1:2] == ["child"]:
    globals()[sys.argv[2]](*map(int, sys.argv[3:]))
else:
    for n in (10**5, 10**6):
        a, b = (min((isolated(__file__, w, n) for _ in range(3)), key=lambda r: r["seconds"]) for w in ("ours", "peer"))
        print(f"n = {n}: enslm {a}\n  peer {b}")
        print(f"  time ratio {a['seconds'] / b['seconds']:.2f}, memory ratio {a['GiB'] / b['GiB']:.2f}", flush=True)
    for n, width in [(10**5, 0), (10**6, 0), (10**6, 4000)]:
        print(f"localised, n = {n}:", isolated(__file__, "localised", n, width), flush=True)
