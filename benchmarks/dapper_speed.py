"""Cycled 4D-Var beside DAPPER's iEnKS, on the same data and one thread.

DAPPER needs an environment of its own. Usage: python dapper_speed.py PYTHON_THAT_HAS_DAPPER
"""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np

COUNT = 1000


def peer(path):
    import dapper.da_methods
    import dapper.tools.progressbar
    from dapper.mods.Lorenz96.sakov2008 import HMM

    dapper.tools.progressbar.disable_progbar = True
    HMM.tseq.dko, HMM.tseq.Ko = 4, COUNT - 1
    dapper.set_seed(1)
    truth, observed = HMM.simulate()
    method = dapper.da_methods.iEnKS("Sqrt", N=20, Lag=4, xN=2, wtol=1e-5)
    started = time.perf_counter()
    method.assimilate(HMM, truth, observed)
    seconds = time.perf_counter() - started
    rmse = method.stats.err.rms.a[COUNT // 10 :].mean()
    np.savez(
        path, truth=truth[4::4], observed=np.stack(observed), mean=HMM.X0.mu, cov=HMM.X0.C.full, figures=[seconds, rmse]
    )


def ours(data):
    import enslm
    from enslm_models import Lorenz96

    background, observations = enslm.Gaussian(data["mean"], data["cov"]), enslm.Observations(data["observed"], std=1.0)
    started = time.perf_counter()
    run = enslm.cycle(Lorenz96(), background, observations, 4, times=0.2 * np.arange(1, COUNT + 1), truth=data["truth"])
    return time.perf_counter() - started, run.diagnostics["rmse"]


if sys.argv[1] == "peer":
    peer(sys.argv[2])
else:
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MPLBACKEND": "agg"}
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.argv[1], __file__, "peer", f"{folder}/data.npz"], check=True, env=environment)
        data = dict(np.load(f"{folder}/data.npz"))
    ours(data)  # compiles the model
    (seconds, rmse), (peer_seconds, peer_rmse) = ours(data), data["figures"]
    print(
        f"DAPPER {peer_seconds:.1f} s, RMSE {peer_rmse:.3f}; enslm {seconds:.2f} s, RMSE {rmse:.3f};",
        f"{peer_seconds / seconds:.1f} times as fast",
    )
