"""Random effects and a surface, recovered from simulated visits.

python -m tests.validation.effects [replicates]

It prints the Markdown tables of docs/validation.md.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ModelWarning

from statsmodels_msm import MultiStateMarkov, simulate

OTHERS = {"2->1:Intercept": -1.6, "1->3:Intercept": -3.2, "2->3:Intercept": -2.0}
MOVES = {"2->1": "1", "1->3": "1", "2->3": "1"}
TERM, EFFECT = "1->2:random(centre)", 0.5
# Levels, subjects in each, the true sd, and the log hazard of 1->2 in a typical level.
DESIGNS = [
    (8, 100, 0.5, -1.6),
    (30, 30, 0.5, -1.6),
    (30, 30, 0.0, -1.6),
    (200, 4, 0.5, -1.6),
    (600, 1, 0.5, -1.6),
    (600, 1, 1.5, -3.0),
]


def study(formula, params, exog, rng):
    visits = rng.uniform(0.5, 1.5, (len(exog), 6)).cumsum(axis=1)
    formulas = {"1->2": formula, **MOVES}
    return simulate(formulas, params | OTHERS, visits=visits, exog=exog, death=3, time="t", rng=rng)


def fit(data, formula):
    warnings.simplefilter("ignore", ModelWarning)
    formulas = {"1->2": formula, **MOVES}
    return MultiStateMarkov.from_formula(
        "state ~ t", data, subject="id", transitions=formulas, death=3, grid="continuous"
    ).fit(smoothing="reml")


def centres(design, seed):
    (levels, each, sd, level), rng = design, np.random.default_rng([DESIGNS.index(design), seed])
    effects, n = rng.normal(0, sd, levels), levels * each
    params = {"1->2:Intercept": level, "1->2:x": EFFECT}
    params |= {f"{TERM}[{at}]": value for at, value in enumerate(effects)}
    exog = pd.DataFrame({"x": rng.integers(0, 2, n), "centre": np.arange(n) % levels})
    results = fit(study("x + random(centre)", params, exog, rng), "x + random(centre)")
    found, lower, upper = results.variance_components().loc[TERM]
    limits, own = results.conf_int(), results.random_effects
    return {
        "moves a level": results.model.state_table.loc[1, 2] / levels,
        "mean sd": found,
        "sd covered": 100 * (lower <= sd <= upper),
        "intercept covered": 100 * (limits.iloc[0, 0] <= level <= limits.iloc[0, 1]),
        "effect of x, bias %": 100 * (results.params["1->2:x"] / EFFECT - 1),
        "x covered": 100 * (limits.iloc[1, 0] <= EFFECT <= limits.iloc[1, 1]),
        "levels covered": 100 * np.mean(np.abs(own["estimate"] - effects) <= 1.96 * own["se"]),
        "test rejects": 100 * (results.wald_test_terms().table.loc[TERM, "pvalue"] <= 0.05),
    }


def surface(t, x):
    return -1.5 + 0.6 * np.sin(2 * x) * np.cos(t / 3)


def recovered_surface(n, seed):
    rng = np.random.default_rng(seed)
    exog = pd.DataFrame({"x": rng.uniform(-1.5, 1.5, n)})
    results = fit(
        study("0 + surface(t, x)", {"1->2:surface(t, x)": 1}, exog, rng), "tensor(t, x, k=6)"
    )
    t, x = np.linspace(1.5, 5.5, 5), np.linspace(-1.2, 1.2, 7)
    table = results.intensities(t, {"x": x}, method="delta").select(from_=1, to=2).summary_frame()
    true = np.exp(surface(t, x[:, None])).ravel()
    return {
        "root mean square error of the log hazard": np.sqrt(
            np.mean(np.log(table["estimate"] / true) ** 2)
        ),
        "standard deviation of the true one": np.log(true).std(),
        "coverage": 100 * np.mean((table["lower"] <= true) & (true <= table["upper"])),
    }


def main(replicates=300):
    with ProcessPoolExecutor() as pool:
        for design in DESIGNS:
            row = pd.DataFrame(pool.map(partial(centres, design), range(replicates))).mean()
            if design is DESIGNS[0]:
                print("| levels x subjects | true sd |", " | ".join(row.index), "|")
                print("|---" * (len(row) + 2) + "|")
            cells = " | ".join(f"{value:.3g}" for value in row)
            print(f"| {design[0]} x {design[1]} | {design[2]} | {cells} |", flush=True)
        for n in (2000, 8000):
            found = pd.DataFrame(pool.map(partial(recovered_surface, n), range(replicates)))
            print(f"\n{n:,} subjects", found.mean().round(3).to_string(), sep="\n")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
