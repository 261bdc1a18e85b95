"""ES-MDA beside iterative-ensemble-smoother, with the same members and perturbations and no truncation."""

import numpy as np
from iterative_ensemble_smoother import ESMDA

import common  # noqa: F401 (silences the warnings of poor fits)
import enslm
from enslm.core.runs import stream

for size, count in ((30, 12), (10, 40)):
    rng = np.random.default_rng(0)
    H, members, y = rng.standard_normal((count, 20)), rng.standard_normal((size, 20)), rng.standard_normal(count)
    R = 0.2 * np.exp(-np.abs(np.subtract.outer(np.arange(count), np.arange(count))))
    forward = enslm.Forward(lambda x, H=H: np.tanh(x) @ H.T, batched=True)
    ours = enslm.solve(enslm.Problem(forward, enslm.Ensemble(members), enslm.Observations(y, cov=R)), "esmda")

    peer, X = ESMDA(R, y, alpha=4), members.T
    for step in range(4):
        white = stream(0, step, "perturbations").standard_normal((size, count))
        noise = np.linalg.cholesky(R) @ (white - white.mean(axis=0)).T
        peer.prepare_assimilation(Y=forward(X.T).T, truncation=1.0, observation_perturbations=noise)
        X = peer.assimilate_batch(X=X)
    print(f"{size} members, {count} observations: largest difference {np.abs(ours.ensemble - X.T).max():.1e}")
