"""What the benchmarks share: test problems, and a way to measure time and memory in a fresh process."""

import json
import resource
import subprocess
import sys
import time
import warnings

import numpy as np

import enslm
from enslm_models import Darcy

warnings.simplefilter("ignore", enslm.EnslmWarning)


def darcy_twin(seed, n=24, smoothness=1.5, length=0.25, noise=0.01):
    """A black-box Darcy problem with 36 simulated heads whose error is `noise` of their mean, and its truth."""
    rng = np.random.default_rng([seed, 1])
    model = Darcy(n)
    background = enslm.Gaussian(model.template, enslm.Matern(1.0, length, smoothness))
    truth = background.draw(rng)
    heads = model(truth)
    std = noise * heads.mean()
    observations = enslm.Observations(heads + std * rng.standard_normal(heads.size), std=std)
    return enslm.Problem(model, background, observations), truth


def isolated(script, *arguments):
    """Run a script's `child` mode in a new process, and return what its `measured` printed."""
    command = [sys.executable, script, "child", *map(str, arguments)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.splitlines()[-1])


def measured(work, check=lambda result: {}):
    """Print the time of `work()` and the peak memory of the process, inputs and interpreter included."""
    started = time.perf_counter()
    result = work()
    seconds = time.perf_counter() - started
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
    print(json.dumps({"seconds": seconds, "GiB": peak, **check(result)}))
