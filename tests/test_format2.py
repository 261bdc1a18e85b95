"""Checkpoints of format 2 resume without wasting a run. If one does not, the change needs a new format."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import enslm
from scenarios import SCENARIOS, SINCE_FORMAT_2, Watch

STORED = Path(__file__).parent / "format2"
ENDS = json.loads((STORED / "ends.json").read_text())
"""For each scenario: the model's calls in a whole run, those left when its checkpoint was written, and the estimate."""


@pytest.mark.filterwarnings("error:.*checkpoint")
@pytest.mark.parametrize("name", ENDS)
def test_a_half_finished_checkpoint_resumes_to_the_stored_estimate(name, tmp_path):
    watch, checkpoint = Watch(), shutil.copy(STORED / f"{name}.checkpoint", tmp_path)
    resumed = (SCENARIOS | SINCE_FORMAT_2)[name](watch, checkpoint=checkpoint)
    assert watch.calls == ENDS[name]["left"] < ENDS[name]["calls"]
    estimate = resumed.x if isinstance(resumed, enslm.Fit) else resumed.analysis
    np.testing.assert_allclose(np.ravel(estimate), ENDS[name]["estimate"], atol=1e-4)
