"""NIST's certified regressions without derivatives, beside SciPy. Usage: python nist_strd.py FOLDER_OF_DAT_FILES"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.optimize

import enslm

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import nist
from references import Counted

warnings.simplefilter("ignore")
TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "max_nfev": 10**4}
PEERS = {"scipy": {}, "tight": TIGHT, "tuned": TIGHT | {"jac": "3-point", "diff_step": 1e-6}}
rows = []
for name in sorted(nist.MODELS):
    case = nist.load(Path(sys.argv[1]), name)
    for number, start in enumerate(case.starts, 1):
        fit = enslm.least_squares(case.residual, start)
        row = {"problem": f"{name} {number}", "status": fit.status.value, "std digits": nist.digits(fit.std, case.std)}
        row |= {"enslm digits": nist.digits(fit.x, case.certified), "enslm runs": fit.evaluations}
        for peer, options in PEERS.items():
            fun = Counted(case.residual)
            x = scipy.optimize.least_squares(fun, start, **options).x
            row |= {f"{peer} digits": nist.digits(x, case.certified), f"{peer} runs": fun.calls}
        rows.append(row)
table = pd.DataFrame(rows).round(1)
print(table.to_string(index=False))
for who in ("enslm", *PEERS):
    found, runs = table[f"{who} digits"], table[f"{who} runs"]
    print(f"{who}: {np.sum(found >= 4)} of 54 reach 4 digits; runs: median {runs.median()}, sum {runs.sum()}")
