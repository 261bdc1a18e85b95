"""Twin experiments on a simulator: slm with its defaults, beside ES-MDA and LM-EnRML at their best settings.

Every setting of a baseline runs the heats, which are the first few twins. The one with the lowest mean
error there (of the forecasts, if there are any) runs the twins that are asked for. The columns are:

    error     the mean RMS error in prior sd, in transformed variables
    cover     the share of unknowns within 1.645 spreads of the analysis
    cover_q   the share between the members' 5% and 95% quantiles
    worst_z   the largest |error| / spread in any success
    f_...     the same for the forecasts, from runs of the posterior members
    chi2      the members' median chi-squared for each observation
    cost      the median MAP cost
"""

import argparse
import hashlib
import importlib
import json
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scores import score, summary

import enslm


@dataclass(frozen=True)
class Case:
    """A simulator's module, its budget of runs, the baselines' ensemble sizes, and the numbers of twins."""

    module: str
    budget: int = 200
    sizes: tuple[int, ...] = (13, 24, 39)
    heats: int = 5
    twins: int = 20


CASES = {
    "epanet": Case("epanet", heats=3),
    "swmm": Case("epa_swmm", heats=3),
    "hymod": Case("hymod"),
    "flow": Case("opm_flow", sizes=(24,), heats=1, twins=2),
    "ode": Case("ode"),
    "facies": Case("darcy_facies", 500, (62, 99, 166)),
    "clipped": Case("darcy_clipped", 500, (62, 99, 166)),
    "groundwater": Case("groundwater", 320, (39, 63, 106)),
}


def baselines(case):
    """For each baseline, the options of its settings by label."""
    for_members = case.budget - 2  # a baseline also runs the background and its final mean
    esmda = {
        f"esmda-{alphas}-{size}": {"method": "esmda", "members": size, "steps": for_members // size, "alphas": alphas}
        for size in case.sizes
        for alphas in ("equal", "geometric")
    }
    return esmda, {f"lm-enrml-{size}": {"method": "lm-enrml", "members": size} for size in case.sizes}


def experiment(case, seed, options, cache=None):
    """The scores of one twin. In the cache, they are filed under the options, the budget and the observations."""
    simulator = importlib.import_module(case.module)
    problem, truth = simulator.twin(seed)
    path = None
    if cache is not None:
        observed = [f"{value:.5g}" for value in np.ravel(problem.observations.values)]
        key = hashlib.sha256(json.dumps([options, case.budget, observed]).encode()).hexdigest()[:12]
        path = cache / f"{case.module}-{options['method']}-{seed}-{key}.json"
        if path.exists():
            return json.loads(path.read_text())
    result = enslm.solve(problem, seed=seed, max_evaluations=case.budget, progress=False, **options)
    scores = score(simulator, problem, result, truth)
    if path is not None:
        cache.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(scores))
    return scores


def best_baselines(case, heats, seeds, cache):
    """The label and the scores on `seeds` of each baseline's best setting."""
    for settings in baselines(case):
        ran = {
            label: [experiment(case, s, options, cache) for s in range(heats)] for label, options in settings.items()
        }
        errors = {label: np.mean([t.get("f_error", t["error"]) for t in twins]) for label, twins in ran.items()}
        print("heats:", ", ".join(f"{label} {error:.3f}" for label, error in errors.items()), flush=True)
        best = min(errors, key=errors.get)
        yield best, [ran[best][s] if s < heats else experiment(case, s, settings[best], cache) for s in seeds]


def table(rows):
    return pd.DataFrame.from_dict(rows, orient="index").to_string(float_format="{:.3f}".format)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("name", choices=CASES)
    parser.add_argument("--twins", type=int, help="20 by default, and 2 for flow")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--methods", choices=("slm", "baselines", "all"), default="all")
    parser.add_argument("--heats", type=int, help="how many twins, from seed 0, choose the baselines' settings")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the baselines' scores")
    parser.add_argument("--each", action="store_true", help="also print every twin")
    arguments = parser.parse_args()
    case = CASES[arguments.name]
    seeds = range(arguments.first_seed, arguments.first_seed + (arguments.twins or case.twins))

    warnings.simplefilter("ignore", enslm.EnslmWarning)
    methods = {}
    if arguments.methods != "baselines":
        methods["slm"] = [experiment(case, seed, {}) for seed in seeds]
    if arguments.methods != "slm":
        methods |= best_baselines(case, arguments.heats or case.heats, seeds, arguments.cache)
    if arguments.each:
        for label, twins in methods.items():
            print(f"{label}\n{table(dict(zip(seeds, twins)))}\n")
    print(f"{arguments.name}: seeds {seeds[0]} to {seeds[-1]}, at most {case.budget} runs")
    print(table({label: summary(twins) for label, twins in methods.items()}))


if __name__ == "__main__":
    main()
