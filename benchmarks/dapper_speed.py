"""Cycled 4D-Var beside DAPPER's iEnKS, on the same data, the same NumPy model and one thread.

DAPPER needs an environment of its own. Usage: python dapper_speed.py PYTHON_THAT_HAS_DAPPER
"""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np

COUNT = 1000
DT, FORCING = 0.05, 8.0


class Lorenz96:
    """The model of both sides, by fourth-order Runge-Kutta. `steps` counts each step of each member."""

    def __init__(self):
        self.steps = 0

    @staticmethod
    def tendency(x):
        return (np.roll(x, -1, -1) - np.roll(x, 2, -1)) * np.roll(x, 1, -1) - x + FORCING

    def step(self, x, t, dt):
        """DAPPER's interface."""
        self.steps += x.size // x.shape[-1]
        k1 = self.tendency(x)
        k2 = self.tendency(x + dt / 2 * k1)
        k3 = self.tendency(x + dt / 2 * k2)
        k4 = self.tendency(x + dt * k3)
        return x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)

    def advance(self, members, start, stop):
        """enslm's interface."""
        for k in range(round((stop - start) / DT)):
            members = self.step(members, start + k * DT, DT)
        return members


def peer(path):
    import dapper.da_methods
    import dapper.tools.progressbar
    from dapper.mods.Lorenz96.sakov2008 import HMM

    dapper.tools.progressbar.disable_progbar = True
    HMM.tseq.dko, HMM.tseq.Ko = 4, COUNT - 1
    dapper.set_seed(1)
    truth, observed = HMM.simulate()
    model = Lorenz96()
    HMM.Dyn.model = model.step
    method = dapper.da_methods.iEnKS("Sqrt", N=20, Lag=4, xN=2, wtol=1e-2)
    started = time.process_time()
    method.assimilate(HMM, truth, observed)
    figures = [time.process_time() - started, model.steps, method.stats.err.rms.a[COUNT // 10 :].mean()]
    np.savez(path, truth=truth[4::4], observed=np.stack(observed), mean=HMM.X0.mu, cov=HMM.X0.C.full, figures=figures)


def ours(data):
    import enslm

    background, observations = enslm.Gaussian(data["mean"], data["cov"]), enslm.Observations(data["observed"], std=1.0)
    model, times = Lorenz96(), 4 * DT * np.arange(1, COUNT + 1)
    started = time.process_time()
    run = enslm.cycle(model, background, observations, 4, times=times, truth=data["truth"])
    return time.process_time() - started, model.steps, run.diagnostics["rmse"]


if sys.argv[1] == "peer":
    peer(sys.argv[2])
else:
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MPLBACKEND": "agg"}
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.argv[1], __file__, "peer", f"{folder}/data.npz"], check=True, env=environment)
        data = dict(np.load(f"{folder}/data.npz"))
    (seconds, steps, rmse), (peer_seconds, peer_steps, peer_rmse) = ours(data), data["figures"]
    print(f"DAPPER: {peer_seconds:.1f} CPU s, {peer_steps:,.0f} model steps, RMSE {peer_rmse:.3f}")
    print(f"enslm: {seconds:.1f} CPU s, {steps:,} model steps, RMSE {rmse:.3f}")
    print(f"enslm is {peer_seconds / seconds:.2f} times as fast, and takes {steps / peer_steps:.2f} times the steps")
