"""What format 1 stored for every route, baseline and kind of cycling still opens and resumes."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import enslm
from scenarios import SCENARIOS, Watch, bend, campaign

STORED = Path(__file__).parent / "format1" / "scenarios"
CALLS = json.loads((STORED / "calls.json").read_text())
"""For each scenario: the model's calls in a whole run, and those that were left when its checkpoint was written."""

pytestmark = pytest.mark.filterwarnings("error::enslm.EnslmWarning")


@pytest.mark.parametrize("name", SCENARIOS)
def test_a_half_finished_checkpoint_resumes_to_the_stored_result(name, tmp_path):
    watch, checkpoint = Watch(), shutil.copy(STORED / f"{name}.checkpoint", tmp_path)
    resumed = SCENARIOS[name](watch, checkpoint=checkpoint)
    assert watch.calls == CALLS[name]["left"] < CALLS[name]["calls"]
    if isinstance(resumed, enslm.Fit):
        np.testing.assert_allclose(resumed.x, CALLS[name]["x"], rtol=1e-6)
        return
    stored = enslm.open_result(STORED / f"{name}.nc")
    assert (resumed.status, resumed.evaluations) == (stored.status, stored.evaluations)
    # The weak constraint draws its members through eigenvectors, whose signs depend on the processor.
    for part in ("analysis", "spread") if name.endswith("weak") else ("analysis", "spread", "ensemble"):
        np.testing.assert_allclose(getattr(resumed, part), getattr(stored, part), atol=1e-5)


def test_a_campaign_goes_on_with_the_runs_that_were_out(tmp_path):
    job, told = campaign(shutil.copy(STORED / "campaign.checkpoint", tmp_path)), CALLS["campaign"]["told"]
    assert list(job.ask()) == CALLS["campaign"]["waiting"]
    while states := job.ask():
        job.tell({run: bend(state.values) for run, state in states.items()})
        told += len(states)
    stored = enslm.open_result(STORED / "solve-differences.nc")
    assert told == job.result().evaluations == stored.evaluations
    xr.testing.assert_allclose(job.result().analysis, stored.analysis, atol=1e-6)
