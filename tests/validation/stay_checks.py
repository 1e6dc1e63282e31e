"""How often the checks of fit object to a right model with a stay clock or a background hazard.

python -m tests.validation.stay_checks [replicates]

It prints a Markdown table of docs/validation.md. The data are not made by `simulate`, on which the
checks rest. Refits are slow, so `check_moves` makes one in each study, and is judged against those
of all the studies, of which it has three times as many.
"""

import sys
import warnings
from unittest import mock

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ModelWarning

from statsmodels_msm import MultiStateMarkov
from statsmodels_msm.checks import moves
from tests.stays import exact

CASES = ("clock, exact", "clock, panel", "background, panel")
SUBJECTS = 300
LAG = 2.0
TABLE = pd.DataFrame({"age": [0, 2, 4], "rate": [0.02, 0.05, 0.1]})


def study(case, seed):
    """Draw exact histories with recovery; or onset and death, seen at up to five visits."""
    if "exact" in case:
        return exact.histories(SUBJECTS, seed, late=True)
    rng = np.random.default_rng([CASES.index(case), seed])
    onset, death, spent, natural = rng.exponential(size=(4, SUBJECTS))
    onset /= 0.3
    death /= 0.08
    shape = 0.6 if "clock" in case else 1
    death = np.where(onset < death, onset + (spent / 0.35) ** (1 / shape), death)
    if "background" in case:
        ages = np.append(TABLE["age"], 1e3)
        hazards = np.append(0, np.cumsum(np.diff(ages) * TABLE["rate"]))
        death = np.minimum(death, np.interp(natural, hazards, ages))
    rows = []
    for one in range(SUBJECTS):
        visits = np.append(0, rng.uniform(0.8, 1.6, min(rng.geometric(0.1), 4)).cumsum())
        end = min(visits[-1], death[one])
        for time in [*visits[visits < end], end]:
            rows.append((one, time, 3 if time == death[one] else 1 + (time >= onset[one])))
    return pd.DataFrame(rows, columns=["id", "t", "state"])


def fit(data, case):
    if "exact" in case:
        return exact.model(data).fit()
    if "clock" in case:
        given = {"stay": "u"}
    else:
        known = {"table": TABLE, "rate": "rate", "by": {"age": "t"}}
        given = {"background": known | {"transitions": ["1->3", "2->3"]}}
    return MultiStateMarkov.from_formula(
        "state ~ t",
        data,
        subject="id",
        transitions={"1->2": "1", "1->3": "1", "2->3": "weibull(u)" if "clock" in case else "1"},
        death=3,
        grid="continuous",
        **given,
    ).fit()


def alarms(case, seed):
    """Say whether each check but `check_moves` objects."""
    results = fit(study(case, seed), case)
    survival = results.check_survival([LAG]).summary_frame().set_index("state")
    return {
        "survival": survival.loc[1, "outside"],
        "prevalence": results.check_prevalence(nrep=19, rng=seed).pvalue <= 0.05,
        "markov": results.check_markov().pvalue <= 0.05,
    }


def statistics(case, seed):
    """Return the statistic of `check_moves` in a study, and in the one that it simulates."""
    with mock.patch.object(moves, "monte_carlo_pvalue") as judged:
        fit(study(case, seed), case).check_moves(nrep=1, rng=seed)
    real, (simulated,) = judged.call_args.args
    return real, simulated


def main(replicates=100):
    warnings.simplefilter("ignore", ModelWarning)
    checks = ("survival", "prevalence", "moves", "markov")
    print("| model |", " | ".join(f"`check_{name}`" for name in checks), "|")
    print("|---" * 5 + "|")
    for case in CASES:
        found = pd.DataFrame([alarms(case, seed) for seed in range(replicates)]).mean()
        real, simulated = np.transpose([statistics(case, seed) for seed in range(3 * replicates)])
        found["moves"] = np.mean(real > np.quantile(simulated, 0.95))
        cells = (f"{100 * found[name]:.1f}" for name in checks)
        print(f"| {case} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
