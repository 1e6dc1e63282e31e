"""Intervals of predictions where an excess hazard is zero, small or clear, by simulation.

python -m tests.validation.excess [replicates]

It prints the Markdown table of docs/validation.md.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ModelWarning

from statsmodels_msm import MultiStateMarkov

SUBJECTS, YEARS = 600, 8
TABLE = pd.DataFrame({"age": np.arange(40, 105), "rate": 0.05 * np.exp(0.09 * np.arange(-40, 25))})
RATES = TABLE["rate"].to_numpy()
PROFILE = {"age0": 60, "x": 1}


def fitted(seed, excess, formula):
    """Fit a cohort whose hazard is the table's and a constant. About 80 die of the table's."""
    rng = np.random.default_rng(seed)
    ages = rng.integers(55, 80, SUBJECTS)
    waits = rng.exponential(1 / (RATES[ages[:, None] - 40 + np.arange(YEARS)] + excess))
    ends = np.where(waits < 1, np.arange(YEARS) + waits, YEARS).min(axis=1)
    people = pd.DataFrame({"id": range(SUBJECTS), "age0": ages, "x": np.arange(SUBJECTS) % 2})
    rows = [people.assign(t=0.0, state=1), people.assign(t=ends, state=1 + (ends < YEARS))]
    return MultiStateMarkov.from_formula(
        "state ~ t",
        pd.concat(rows).sort_values(["id", "t"]),
        subject="id",
        transitions={"1->2": formula},
        observation="exact",
        grid="continuous",
        background={"table": TABLE, "by": {"age": "I(age0 + t)"}, "transitions": ["1->2"]},
    ).fit()


def truths(excess):
    """Return survival to 5 years, net survival, and the years lived of the next 30."""
    hazards = RATES[20:50] + excess
    alive = np.exp(-np.append(0, hazards.cumsum()))
    return np.array([alive[5], np.exp(-5 * excess), np.sum(-np.diff(alive) / hazards)])


def intervals(results, draws=400):
    estimates = (
        results.survival(0, 5, PROFILE, draws=draws),
        results.survival(0, 5, PROFILE, draws=draws, background=False),
        results.life_expectancy(0, 30, PROFILE, draws=draws).select(to="total"),
    )
    return np.array([one.summary_frame()[["lower", "upper"]].iloc[0] for one in estimates])


def row(excess, formula, replicates):
    found = []
    named = 0
    for seed in range(replicates):
        results = fitted(seed, excess, formula)
        named += "told from zero" in " ".join(results._fit.notes) or len(results.diagnose()) > 0
        found.append(intervals(results))
    lower, upper = np.transpose(found, (2, 0, 1))
    truth = truths(excess)
    covered = np.mean((lower <= truth * (1 + 1e-5)) & (truth * (1 - 1e-5) <= upper), axis=0)
    widths = np.nanquantile(upper - lower, [0.5, 0.95], axis=0)
    cells = (f"{c:.0%} ({a:.2g}, {b:.2g})" for c, a, b in zip(covered, *widths, strict=True))
    return f"| `{formula}` | {excess} | {named / replicates:.0%} | {' | '.join(cells)} |"


if __name__ == "__main__":
    warnings.simplefilter("ignore", ModelWarning)
    print("| formula | excess | named | survival | net survival | life expectancy |")
    print("|---" * 6 + "|")
    for formula in ("1", "x", "weibull(t)"):
        for excess in (0, 0.003, 0.03):
            print(row(excess, formula, int(sys.argv[1]) if sys.argv[1:] else 200), flush=True)
