"""Runs whose model logs each call, and can end its own process. Usage: killable.py FOLDER KIND:CALL..."""

import os
import signal
import sys
import threading
from pathlib import Path

import numpy as np

import enslm
from references import bent, bent_problem


def run(kind, checkpoint=None, spy=lambda: None):
    def model(x, rng=None):
        spy()
        return bent(x) + (0.01 * rng.standard_normal(5) if kind == "noisy" else 0)

    def step(x, start, stop):
        spy()
        return x + 0.3 * np.sin(np.roll(x, 1))

    if kind == "cycle":
        twin = enslm.twin(lambda x, *_: np.sin(x), np.arange(1, 7), 0.3, state=np.arange(4.0))
        result = enslm.cycle(step, *twin[:2], window=2, members=6, checkpoint=checkpoint, truth=twin.truth)
        return np.r_[result.analysis.values.ravel(), result.smoothed.values.ravel(), result.evaluations]
    if kind == "fit":
        fit = enslm.least_squares(lambda x: model(x) - 1, np.zeros(4), checkpoint=checkpoint)
        return np.r_[fit.x, fit.evaluations]
    problem = bent_problem(model)
    if kind == "sampler":
        problem.background = problem.background.sampler(size=50)
    options = {"noisy": {"noisy": True}, "sampler": {}}.get(kind, {"method": kind})
    result = enslm.solve(problem, members=8, checkpoint=checkpoint, max_evaluations=120, **options)
    return np.r_[result.ensemble.ravel(), result.cost, result.evaluations]


def die_in(kind, path, call, delay):
    """Die within a model call, or a moment after it, which may be in the middle of a write."""

    def spy():
        with path.with_suffix(".calls").open("ab") as log:
            log.write(b".")
            count = log.tell()
        if count == call:
            threading.Timer(delay, os.kill, (os.getpid(), signal.SIGKILL)).start()
            threading.Event().wait(0 if delay else 5)

    run(kind, path, spy)


if __name__ == "__main__":
    run("slm")  # everything is imported once, and each victim is a fork
    for number, job in enumerate(sys.argv[2:]):
        kind, call, delay = job.split(":")
        if (child := os.fork()) == 0:
            die_in(kind, Path(sys.argv[1]) / f"{number}.checkpoint", int(call), float(delay))
            os._exit(0)
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
