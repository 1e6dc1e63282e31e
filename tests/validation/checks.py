"""How often each check of fit cries wolf, and how often it sees a wrong model.

python -m tests.validation.checks [replicates]

It prints the Markdown table of docs/validation.md.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ModelWarning

from statsmodels_msm import MultiStateMarkov, simulate

SCHEMES = ("panel", "censored", "undated", "entry", "exact")
MOVES = ["1->2", "2->1", "1->3", "2->3"]
RIGHT = {"1->2": "t", "2->1": "1", "1->3": "t + old", "2->3": "t + old"}
SHAPELESS = {"1->2": "1", "2->1": "1", "1->3": "old", "2->3": "old"}
TRUTH = {
    **{"1->2:Intercept": -1.8, "1->2:t": 0.12, "2->1:Intercept": -1.2},
    **{"1->3:Intercept": -4.2, "1->3:t": 0.25, "1->3:old": 1.0},
    **{"2->3:Intercept": -3.2, "2->3:t": 0.25, "2->3:old": 1.0},
}
SUBJECTS, LAG = 400, 3.0


def study(scheme, seed, frailty=0.0):
    """Simulate up to seven visits. The old are followed for longer than the young."""
    rng = np.random.default_rng([SCHEMES.index(scheme), seed])
    old = rng.integers(0, 2, SUBJECTS)
    visits = rng.uniform(0.6, 1.4, (SUBJECTS, 7)).cumsum(axis=1) - 0.5
    visits[np.arange(7) > rng.geometric(np.where(old, 0.05, 0.2))[:, None]] = np.nan
    # Some subjects move faster than others both ways, which makes the past informative.
    formulas = {**RIGHT, "1->2": "t + z", "2->1": "z"}
    data = simulate(
        formulas,
        {**TRUTH, "1->2:z": frailty, "2->1:z": frailty},
        visits=visits,
        exog={"old": old, "z": rng.normal(size=SUBJECTS)},
        initial={1: 0.7, 2: 0.3},
        death=None if scheme == "undated" else 3,
        observation="exact" if scheme in ("exact", "entry") else "panel",
        time="t",
        rng=rng,
    )
    later = data["id"].duplicated()
    if scheme == "censored":
        data.loc[later & (data["state"] < 3) & (rng.random(len(data)) < 0.25), "state"] = 99
    if scheme == "entry":  # deaths are dated, and so is one in ten of the entries to state 2
        moved = later & (data["state"].diff() != 0)
        dated = (data["state"] == 3) | ((data["state"] == 2) & (rng.random(len(data)) < 0.1))
        data = data.assign(how=np.where(moved, "entry", "panel"))[~moved | dated]
    return data


def fit(data, scheme, formulas):
    return MultiStateMarkov.from_formula(
        "state ~ t",
        data,
        subject="id",
        transitions=formulas,
        death=None if scheme == "undated" else 3,
        censored=99 if scheme == "censored" else None,
        observation={"exact": "exact", "entry": "how"}.get(scheme, "panel"),
        grid="continuous",
    ).fit()


def alarms(scheme, seed):
    """Say whether each check objects to the right model, and to a wrong one."""
    warnings.simplefilter("ignore", ModelWarning)
    data, found = study(scheme, seed), {}
    fits = {"right": fit(data, scheme, RIGHT), "wrong": fit(data, scheme, SHAPELESS)}
    for model, results in fits.items():
        survival = results.check_survival([LAG]).summary_frame().set_index("state")
        found["survival", model] = survival.loc[1, "outside"]
        # With 19 simulations, p = 0.05 is an exact level.
        found["prevalence", model] = results.check_prevalence(nrep=19, rng=seed).pvalue <= 0.05
        found["moves", model] = results.check_moves(nrep=19, rng=seed).pvalue <= 0.05
    fits["wrong"] = fit(study(scheme, seed, frailty=1.0), scheme, RIGHT)
    for model, results in fits.items():
        found["markov", model] = results.check_markov().pvalue <= 0.05
    return found


def main(replicates=200):
    checks = ("survival", "prevalence", "moves", "markov")
    print("| scheme |", " | ".join(f"`check_{name}`" for name in checks), "|")
    print("|---" * 5 + "|")
    with ProcessPoolExecutor() as pool:
        for scheme in SCHEMES:
            rate = 100 * pd.DataFrame(pool.map(partial(alarms, scheme), range(replicates))).mean()
            cells = (f"{rate[name, 'right']:.1f} / {rate[name, 'wrong']:.0f}" for name in checks)
            print(f"| {scheme} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
