"""Model runs on dask."""

import os
import subprocess
import sys
import threading
import time
from pathlib import Path

import distributed
import numpy as np
import pytest
import xarray as xr
from threadpoolctl import threadpool_info

import enslm
from enslm.execution.cluster import local_client
from references import bent_problem, lorenz_case


@pytest.fixture(scope="module")
def client():
    with local_client(2) as client:
        yield client


def test_a_local_cluster_gives_the_serial_bits_and_leaves_no_trace():
    environment = dict(os.environ)
    serial, parallel = enslm.solve(bent_problem()), enslm.solve(bent_problem(), workers=2)
    np.testing.assert_array_equal(parallel.ensemble, serial.ensemble)
    assert parallel.evaluations == serial.evaluations and dict(os.environ) == environment


def test_draws_are_made_on_the_workers_unless_they_cannot_travel(client):
    here, lock = os.getpid(), threading.Lock()

    def solved(draw):
        problem = enslm.Problem(lambda x: x, enslm.Sampler(np.zeros(2), draw, 60), enslm.Observations([1, 2], std=1))
        return enslm.solve(problem, workers=client)

    away = solved(lambda rng, size: rng.standard_normal((size, 2)) if os.getpid() != here else None)
    with pytest.warns(enslm.EnslmWarning, match="runs in this process"):
        at_home = solved(lambda rng, size: lock and rng.standard_normal((size, 2)))
    np.testing.assert_array_equal(away.analysis, at_home.analysis)


def test_a_users_client_with_a_batched_model_and_a_sampler(client):
    case = lorenz_case(1)
    problem = enslm.Problem(case.window, case.background.sampler(size=200, pool=True), case.observations)
    xr.testing.assert_identical(enslm.solve(problem, workers=client).history, enslm.solve(problem).history)
    assert client.status == "running"


def test_everything_listens_on_loopback(client):
    scheduler = client.cluster.scheduler
    assert all("//127.0.0.1:" in address for address in [scheduler.address, *scheduler.workers])
    assert {socket.getsockname()[0] for socket in scheduler.http_server._sockets.values()} == {"127.0.0.1"}


def test_a_run_that_kills_its_worker_is_a_failed_run(client, tmp_path):
    def model(x):
        if x[2] > 0.1 and x[0] == 0.1:
            os._exit(1)
        return np.array(
            [x[0] + 0.2 * x[1] ** 2, np.sin(x[1]) + x[2], x[2] + 0.3 * x[0] * x[3], np.exp(0.3 * x[3]), x.sum()]
        )

    result, clean = enslm.solve(bent_problem(model), workers=client), enslm.solve(bent_problem())
    assert result.success and result.failures == 1
    assert np.abs((result.analysis - clean.analysis) / clean.spread).max() < 0.01


def test_large_constants_travel_once_and_threads_are_limited(client, tmp_path):
    class Model:
        def __reduce__(self):
            with (tmp_path / f"{os.getpid()}").open("a") as log:
                log.write(".")
            return Model, ()

        def __call__(self, x):
            assert all(pool["num_threads"] == 1 for pool in threadpool_info())
            return np.resize(np.sin(x), 5)

    def pickled(steps):
        (tmp_path / f"{os.getpid()}").write_text("")
        assert not enslm.solve(bent_problem(Model()), "esmda", workers=client, steps=steps).failures
        return (tmp_path / f"{os.getpid()}").stat().st_size

    assert pickled(10) == pickled(1)


def test_a_separate_scheduler_loses_and_gains_a_worker(tmp_path, cli):
    def dask(*arguments):
        listening = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command = [
            sys.executable,
            "-m",
            "dask",
            *arguments,
            *listening,
            "--scheduler-file",
            tmp_path / "scheduler.json",
        ]
        processes.append(subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL))

    def model(x):
        time.sleep(0.02)
        return np.resize(np.sin(x), 5)

    def disturb(row):
        if row["iteration"] == 0:
            threading.Timer(0.1, processes[1].kill).start()
            dask(*worker)

    processes, worker = [], ["worker", "--nthreads", "1", "--no-nanny"]
    try:
        dask("scheduler", "--port", "0")
        dask(*worker)
        dask(*worker)
        with distributed.Client(
            scheduler_file=str(tmp_path / "scheduler.json"), set_as_default=False, timeout=60
        ) as own:
            own.wait_for_workers(2, timeout=60)
            result = enslm.solve(bent_problem(model), "esmda", 30, workers=own, callback=disturb)
            assert processes[1].poll() == -9
            address = own.scheduler.address
        np.testing.assert_array_equal(
            result.ensemble, enslm.solve(bent_problem(lambda x: np.resize(np.sin(x), 5)), "esmda", 30).ensemble
        )
        ready = (Path(__file__).parents[2] / "data/linear.toml").read_text()
        Path("remote.toml").write_text(f'{ready}\n[execution]\nworkers = "{address}"\n')
        assert cli("run remote.toml")[0] == 0
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_script_without_a_main_guard_is_told_so(tmp_path):
    (tmp_path / "script.py").write_text("import enslm\nenslm.least_squares(abs, [1.0], workers=1)\n")
    end = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, timeout=100)
    assert end.returncode and "__main__" in end.stderr.splitlines()[-1]
