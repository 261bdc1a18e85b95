"""Model runs on dask."""

import os

import numpy as np
import pytest
import xarray as xr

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


def test_a_users_client_with_a_batched_model_and_a_sampler(client):
    case = lorenz_case(1)
    problem = enslm.Problem(case.window, case.background.sampler(size=200, pool=True), case.observations)
    xr.testing.assert_identical(enslm.solve(problem, workers=client).history, enslm.solve(problem).history)
    assert client.status == "running"


def test_everything_listens_on_loopback(client):
    scheduler = client.cluster.scheduler
    assert all("//127.0.0.1:" in address for address in [scheduler.address, *scheduler.workers])
    assert {socket.getsockname()[0] for socket in scheduler.http_server._sockets.values()} == {"127.0.0.1"}
