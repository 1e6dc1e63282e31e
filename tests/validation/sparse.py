"""Tests and intervals of a smooth where a transition's events run out, by simulation.

python -m tests.validation.sparse [replicates]

It prints the Markdown tables of docs/validation.md.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ModelWarning

from statsmodels_msm import MultiStateMarkov, simulate
from tests import oracle

SUBJECTS, END = 500, 6.0
OTHERS = {"1->3": -2.2, "2->3": -1.6}


def fading(t):
    """Return the log hazard of 1->2, which is all but spent by time 2."""
    return 0.3 + 1.2 * t - 2 * t**2


def bend(z):
    """Return an effect of z that falls so far that its upper third has almost no events."""
    return -(np.maximum(z - 0.3, 0) ** 2)


def study(scheme, seed, strength=0.0):
    rng = np.random.default_rng([scheme == "exact", seed])
    gaps = rng.uniform(0.8, 1.2, (SUBJECTS, 8)) * [0, 0.3, 0.3, 0.4, 1, 1.5, 1.5, 1.5]
    return simulate(
        {"1->2": "0 + fading(t) + bend(z)", **dict.fromkeys(OTHERS, "1")},
        [1, strength, *OTHERS.values()],
        visits=gaps.cumsum(axis=1),
        exog={"z": rng.random(SUBJECTS)},
        death=3,
        observation=scheme,
        time="t",
        rng=rng,
    )


def fit(data, scheme, formula, **options):
    return MultiStateMarkov.from_formula(
        "state ~ t",
        data,
        subject="id",
        transitions={"1->2": formula, **dict.fromkeys(OTHERS, "1")},
        death=3,
        observation=scheme,
        grid="continuous",
    ).fit(**options)


@cache
def truth():
    def q(t):
        return oracle.generator({m: np.exp(b) for m, b in {"1->2": fading(t), **OTHERS}.items()}, 3)

    p, years = oracle.solve(q, 0, END, lambda t: np.array([[1.0], [0], [0]]))
    return {"probability": p[0, 0], "expectancy": years[0, 0]}


def rejects(results, x):
    return 100 * (results.wald_test_terms().table.loc[f"1->2:pspline({x})", "pvalue"] <= 0.05)


def replicate(scheme, seed):
    warnings.simplefilter("ignore", ModelWarning)
    data, found = study(scheme, seed), {}
    results = fit(data, scheme, "pspline(t)", smoothing="reml")
    for method in ("simulation", "delta"):
        options = {"method": method, "rng": seed}
        estimates = {
            "probability": results.transition_probabilities(0, END, **options),
            "expectancy": results.life_expectancy(0, END, **options),
        }
        for name, estimate in estimates.items():
            row = estimate.select(from_=1, to=1).summary_frame().iloc[0]
            found[f"{name}, {method}: covers"] = 100 * (
                row["lower"] <= truth()[name] <= row["upper"]
            )
            found[f"{name}, {method}: width"] = row["upper"] - row["lower"]
            if method == "simulation":
                found[f"{name}: draws replaced"] = 100 * any("absurd" in n for n in estimate.notes)
    found["smooth of time: rejects"] = rejects(results, "t")
    for strength in (0, 1, 25):
        data = study(scheme, seed, strength)
        results = fit(data, scheme, "pspline(t) + pspline(z)", smoothing="reml")
        found[f"smooth of z, strength {strength}: rejects"] = rejects(results, "z")
    return found


def main(replicates=300):
    with ProcessPoolExecutor() as pool:
        found = {
            scheme: pd.DataFrame(pool.map(partial(replicate, scheme), range(replicates))).mean()
            for scheme in ("panel", "exact")
        }
    print("| | panel | exact |\n|---|---|---|")
    for name, row in pd.DataFrame(found).iterrows():
        print(f"| {name} | {row['panel']:.3g} | {row['exact']:.3g} |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
