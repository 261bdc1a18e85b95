"""A `Sampler` as the static covariance of `cycle` and the background of `smooth`."""

import itertools

import numpy as np
import pytest

import enslm
from enslm_models import Lorenz96
from references import rms
from scenarios import Watch

MODEL = Lorenz96(n=20)
FIRST, OBSERVATIONS, TRUTH = enslm.twin(MODEL, times=0.1 * np.arange(1, 9), std=1.0)
KNOWN = enslm.Gaussian(FIRST.mean, enslm.Matern(0.6, 1.0))


@pytest.mark.parametrize(
    ("static", "sampler"), [(1, {}), (0.5, {}), (1, {"max_draws": 400}), (1, {"size": 2000, "debias": False})]
)
def test_every_window_has_fresh_draws(static, sampler):
    events = []

    def model(state, start, stop):
        events.append("run")
        return MODEL.advance(state.values[None], start, stop)[0]

    def draw(rng, size):
        events.append(size)
        return KNOWN.draw(rng, size)

    exact = enslm.cycle(model, KNOWN, OBSERVATIONS, static=static, members=30)
    events.clear()
    run = enslm.cycle(model, enslm.Sampler(KNOWN.mean, draw, **sampler), OBSERVATIONS, static=static, members=30)
    spells = sum(now != "run" and following == "run" for now, following in itertools.pairwise(events))
    assert spells == 8 and run.diagnostics["draws"] == sum(size for size in events if size != "run")
    assert run.diagnostics["draws"] <= sampler.get("max_draws", 16_000)
    assert rms((run.analysis - exact.analysis) / exact.spread) < 0.2


def test_an_ensemble_filter_draws_only_its_members():
    assert enslm.cycle(MODEL, KNOWN.sampler(), OBSERVATIONS, members=24).diagnostics["draws"] == 24


@pytest.mark.parametrize("model_error", [None, 0.01])
def test_smooth(model_error):
    exact, sampled = (enslm.smooth(MODEL, b, OBSERVATIONS, model_error=model_error) for b in (KNOWN, KNOWN.sampler()))
    assert sampled.success and sampled.diagnostics["draws"] == 5000
    assert rms((sampled.analysis - exact.analysis) / exact.spread) < 0.04


def test_a_resumed_run_repeats_no_draw(tmp_path):
    def run(watch, **options):
        sampler = enslm.Sampler(KNOWN.mean, watch(KNOWN.draw), 400, size=20)
        forcing = {"forcing": enslm.Gaussian(8.0, std=0.2).sampler(max_draws=100)}
        return enslm.cycle(MODEL, sampler, OBSERVATIONS, 2, 2, static=1, parameters=forcing, **options)

    whole, rest = run(Watch()), Watch()
    with pytest.raises(KeyboardInterrupt):
        run(Watch(17), checkpoint=tmp_path / "c")
    np.testing.assert_array_equal(run(rest, checkpoint=tmp_path / "c").analysis, whole.analysis)
    assert rest.calls == 3
