"""Speed-up on dask: a model that computes for 50 ms on two workers, and one that sleeps for 1 s on 32 slots."""

import time

import distributed
import numpy as np

import common  # noqa: F401 (silences the warnings of poor fits)
import enslm
from enslm.execution.cluster import local_client

H = np.random.default_rng(0).standard_normal((40, 32)) / 4


def compute(x):
    until = time.thread_time() + 0.05
    while time.thread_time() < until:
        pass
    return np.sinh(H @ x)


def sleep(x):
    time.sleep(1)
    return np.sinh(H @ x)


def sleep_and_round(x):
    return sleep(x).round(1)


def timed(model, **options):
    y = np.sinh(H @ np.random.default_rng(1).standard_normal(32))
    problem = enslm.Problem(model, enslm.Gaussian(np.zeros(32), std=1), enslm.Observations(y, std=0.1))
    started = time.perf_counter()
    result = enslm.solve(problem, members=32, **options)
    return time.perf_counter() - started, result


if __name__ == "__main__":
    serial, result = timed(compute)
    with local_client(2) as client:
        timed(compute, workers=client, max_evaluations=40)  # start-up aside
        ratios = np.sort([serial / timed(compute, workers=client)[0] for _ in range(3)]).round(2)
    print(f"50 ms, {result.evaluations} runs: two workers are {ratios} times as fast as one process")

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=16, **local) as cluster,
        cluster.get_client() as client,
    ):
        timed(sleep, workers=client, max_evaluations=34)
        marks = []
        timed(sleep, workers=client, method="esmda", steps=9, callback=lambda row: marks.append(time.perf_counter()))
        print(f"1 s, 32 slots: {1 / np.diff(marks).mean():.0%} efficient on batches")
        for name, model in {"smooth": sleep, "rounded": sleep_and_round}.items():
            seconds, result = timed(model, workers=client)
            print(
                f"  slm, {name} model: {result.evaluations} runs in {seconds:.1f} s,",
                f"{result.evaluations / 32 / seconds:.0%} overall",
            )
