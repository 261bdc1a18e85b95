"""Checkpoints, and ask and tell."""

import os
import sqlite3
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import enslm
import killable
from enslm import AskTell, Gaussian, InputError, Observations, Problem, solve
from enslm.execution.checkpoint import Checkpoint
from enslm.methods import METHODS
from references import Counted, bent, bent_problem

KINDS = ["slm", "sampler", "noisy", "esmda", "lm-enrml", "teki", "fit", "cycle"]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="the victims are forked")
def test_real_kills_resume_to_the_same_bits(tmp_path, rng):
    whole, jobs = {}, []
    for kind in KINDS:
        spy = Counted(lambda: None)
        whole[kind] = killable.run(kind, spy=spy), spy.calls
        jobs += [(kind, rng.integers(1, spy.calls), delay) for delay in (0, 0, *rng.uniform(0, 0.004, 3))]
    command = [sys.executable, killable.__file__, tmp_path, *(":".join(map(str, job)) for job in jobs)]
    ends = subprocess.run(
        command, check=True, capture_output=True, text=True, env=os.environ | {"OMP_NUM_THREADS": "1"}
    )
    assert ends.stdout.split().count("-9") > 0.7 * len(jobs)
    for number, (kind, *_) in enumerate(jobs):
        spy, (expected, calls) = Counted(lambda: None), whole[kind]
        np.testing.assert_array_equal(killable.run(kind, tmp_path / f"{number}.checkpoint", spy), expected)
        repeated = (tmp_path / f"{number}.calls").stat().st_size + spy.calls - calls
        assert 0 <= repeated <= (2 if kind == "cycle" else 1), "only the run in flight is repeated"


@pytest.mark.parametrize("method", METHODS)
def test_a_larger_budget_extends_a_run(method, tmp_path):
    model, options = Counted(bent), {"method": method, "members": 8}
    short = solve(
        bent_problem(model), max_evaluations=9 if method == "etkf" else 12, checkpoint=tmp_path / "c", **options
    )
    extended = solve(bent_problem(model), max_evaluations=200, checkpoint=tmp_path / "c", **options)
    unbroken = solve(bent_problem(), max_evaluations=200, **options)
    assert not short.success and model.calls <= unbroken.evaluations + 1  # a baseline also ran its unfinished mean
    np.testing.assert_array_equal(extended.ensemble, unbroken.ensemble)


def test_ctrl_c_and_a_full_disk_leave_a_usable_checkpoint(tmp_path, monkeypatch):
    def interrupted(x):
        if model.calls == 9:
            raise KeyboardInterrupt
        return bent(x)

    model, path = Counted(interrupted), tmp_path / "c"
    with pytest.raises(KeyboardInterrupt):
        solve(bent_problem(model), "teki", members=8, checkpoint=path)
    connect = sqlite3.connect

    def cramped(*arguments, **keywords):
        database = connect(*arguments, **keywords)
        database.execute("PRAGMA max_page_count = 1")  # no more pages than it has
        return database

    with monkeypatch.context() as patch, pytest.raises(OSError, match="disk is full"):
        patch.setattr(sqlite3, "connect", cramped)
        solve(bent_problem(model), "teki", members=8, checkpoint=path)
    resumed = solve(bent_problem(model), "teki", members=8, checkpoint=path)
    np.testing.assert_array_equal(resumed.ensemble, solve(bent_problem(), "teki", members=8).ensemble)
    assert model.calls == resumed.evaluations + 2


def test_another_problem_or_setting_is_refused(tmp_path):
    path, (_, background, observations) = tmp_path / "c", vars(bent_problem()).values()
    solve(bent_problem(), checkpoint=path)
    kept, model, y = path.read_bytes(), Counted(bent), observations.values
    for name, parts, options in [
        ("seed", (background, observations), {"seed": 1}),
        ("method", (background, observations), {"method": "eki"}),
        ("eta1", (background, observations), {"eta1": 0.2}),
        ("set of observations", (background, Observations(y + 1e-9, std=0.1)), {}),
        ("observation error", (background, Observations(y, std=0.11)), {}),
        ("background state", (Gaussian([0.1, 0.1, 0.1, 0.1001], std=1), observations), {}),
        ("background covariance", (Gaussian(np.full(4, 0.1), std=1.001), observations), {}),
    ]:
        with pytest.raises(InputError, match=f"its {name} differs"):
            solve(Problem(model, *parts), checkpoint=path, **options)
    assert solve(bent_problem(model), checkpoint=path).success and model.calls == 0 and path.read_bytes() == kept


def test_other_files_are_left_alone(tmp_path):
    path = tmp_path / "thesis.tex"
    path.write_text("years of work\n" * 100)
    with pytest.raises(InputError, match="not an enslm checkpoint"):
        solve(bent_problem(), checkpoint=path)
    assert path.read_text() == "years of work\n" * 100


def test_a_second_process_is_kept_out(tmp_path):
    holder = Checkpoint(tmp_path / "c", {})
    code = f"import killable; killable.run('slm', {str(tmp_path / 'c')!r})"
    second = subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[1], capture_output=True, text=True)
    holder.close()
    assert "in use by another run" in second.stderr


@pytest.mark.parametrize("method", METHODS)
def test_ask_and_tell_is_solve(method, tmp_path):
    problem = bent_problem()

    def job():
        return AskTell(problem.background, problem.observations, tmp_path / "c", method, 8, max_evaluations=45)

    while waiting := job().ask():
        assert list(job().ask()) == list(waiting)
        job().tell({run: bent(waiting[run]) for run in list(waiting)[:0:-1] or waiting})
    np.testing.assert_array_equal(job().result().ensemble, solve(problem, method, 8, max_evaluations=45).ensemble)


def test_telling_mistakes_and_failures(tmp_path):
    problem = bent_problem()
    job = AskTell(problem.background, problem.observations, tmp_path / "c")
    ((run, state),) = job.ask().items()
    for outputs, message in [({run: np.zeros(2)}, "shape"), ({run: bent(state), 99: bent(state)}, "No run has the id")]:
        with pytest.raises(InputError, match=message):
            job.tell(outputs)
    with pytest.raises(InputError, match="1 runs are still waiting"):
        job.result()
    job.tell({run: None})
    with pytest.raises(InputError, match="told already"):
        job.tell({run: bent(state)})
    while waiting := job.ask():
        job.tell({run: bent(state) for run, state in waiting.items()})
    assert job.result().success and job.result().failures == 1 and isinstance(job.result(), enslm.Result)
