"""Bias and coverage with a register and with prompted visits, and the size of the tests.

python -m tests.validation.counted [estimates | informative | checks] [replicates]

It prints the Markdown tables of docs/validation.md. The histories are simulated event by event,
without the package. `check_moves` is judged as in `stay_checks`.
"""

import sys
import warnings
from typing import NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ModelWarning

from statsmodels_msm import MultiStateMarkov
from statsmodels_msm.checks import moves

DEAD, ALIVE = 9, 99
SLOPE, EFFECT = 0.08, 0.5  # of time and of x, on the log rate of 1->2
LONGEST = 10.0
GAP = 2.0  # between scheduled visits, on average
NAIVE_SHARE = 10  # one study in so many gets the naive fit, whose bias is plain


class Design(NamedTuple):
    rates: dict  # by pair of states. A prompted visit is a move to the same state
    dated: tuple = ()

    @property
    def formulas(self):
        return {f"{r}->{s}": "1" for r, s in self.rates if r != s} | {"1->2": "t + x"}


ILLNESS = {(1, 2): 0.15, (2, 1): 0.4, (1, DEAD): 0.04, (2, DEAD): 0.15}
REGISTER = Design(ILLNESS | {(2, 3): 0.25, (3, DEAD): 0.3}, ((2, 3),))
PROMPTED = Design(ILLNESS | {(1, 1): 0.2, (2, 2): 1.0})
UNINFORMATIVE = Design(ILLNESS | {(1, 1): 0.5, (2, 2): 0.5})
DESIGNS = {"register": REGISTER, "prompted visits": PROMPTED}


def truth(design):
    names = (f"visit|{r}:Intercept" if r == s else f"{r}->{s}:Intercept" for r, s in design.rates)
    intercepts = dict(zip(names, np.log(list(design.rates.values())), strict=True))
    return pd.Series({"1->2:t": SLOPE, "1->2:x": EFFECT} | intercepts)


def study(design, n, seed):
    """Take everybody to their next visit, closing row or proposed event, and thin the last."""
    rng = np.random.default_rng(seed)
    source, target = np.transpose(list(design.rates))
    is_onset = (source == 1) & (target == 2)
    has_date = np.array([pair in design.dated for pair in design.rates]) | (target == DEAD)
    x = rng.integers(2, size=n)
    end = LONGEST * rng.uniform(0.6, 1, n)
    due = GAP * rng.uniform(0.7, 1.3, n)
    time = np.zeros(n)
    state = np.ones(n, dtype=int)
    going = np.ones(n, dtype=bool)
    rows = []

    def rates(when):
        rise = np.exp(np.outer(SLOPE * when + EFFECT * x, is_onset))
        return list(design.rates.values()) * rise * np.equal.outer(state, source)

    def write(who, shown, how):
        rows.append((np.flatnonzero(who), time[who], shown[who], np.full(who.sum(), how)))

    write(going, state, "panel")
    while going.any():
        ceiling = np.where(going, rates(end).sum(axis=1), 1)
        time = np.minimum(time + rng.exponential(1 / ceiling), np.minimum(due, end))
        write(going & (time == end), np.full(n, ALIVE), "panel")
        going &= time < end
        scheduled = time == due
        write(going & scheduled, state, "panel")
        due = np.where(scheduled, due + GAP * rng.uniform(0.7, 1.3, n), due)

        reached = rates(time).cumsum(axis=1) > (ceiling * rng.random(n))[:, None]
        happens = going & ~scheduled & reached.any(axis=1)
        event = reached.argmax(axis=1)
        state = np.where(happens, target[event], state)
        write(happens & has_date[event], state, "entry")
        write(happens & (source == target)[event], state, "prompted")
        going &= state != DEAD
    columns = zip(["id", "t", "state", "how"], zip(*rows, strict=True), strict=True)
    table = pd.DataFrame({name: np.concatenate(parts) for name, parts in columns})
    return table.assign(x=x[table["id"]]).sort_values(["id", "t"], ignore_index=True)


def fit(data, design, naive=False, **more):
    """Fit the design. A `naive` fit takes entries as plain, and every visit as scheduled."""
    given = {"transitions": design.formulas, "death": DEAD, "censored": ALIVE}
    given |= {"observation": "how", "grid": "continuous"}
    if naive:
        data = data.replace({"how": {"prompted": "panel"}})
    else:
        given |= {
            "dated": list(design.dated),
            "visit_rates": [r for r, s in design.rates if r == s],
        }
    results = MultiStateMarkov.from_formula("state ~ t", data, subject="id", **given | more).fit()
    assert results.converged
    return results


def cells(fits, true):
    """Return bias and coverage. An intercept's bias is of its rate."""
    misses, covered = [], []
    for results in fits:
        own = true[results.params.index]
        limits = results.conf_int()
        misses.append(results.params - own)
        covered.append((limits[0] < own) & (own < limits[1]))
    miss = pd.DataFrame(misses)
    slopes = ["1->2:t", "1->2:x"]
    bias = np.expm1(miss).mean()
    bias[slopes] = miss[slopes].mean() / true[slopes]
    shares = pd.DataFrame(covered).mean()
    return {name: f"{100 * bias[name]:+.1f} / {100 * shares[name]:.1f}" for name in shares.index}


def estimates(replicates=1000):
    columns = {}
    for name, design in DESIGNS.items():
        seeds = range(replicates)
        right = (fit(study(design, 1000, seed), design) for seed in seeds)
        naive = (fit(study(design, 1000, seed), design, True) for seed in seeds[::NAIVE_SHARE])
        columns[name] = cells(right, truth(design))
        columns[f"{name}, naive"] = cells(naive, truth(design))
    print("| parameter |", " | ".join(columns), "|\n" + "|---" * 5 + "|")
    for name, row in pd.DataFrame(columns).fillna("").iterrows():
        print("| `" + name.replace("|", "\\|") + "` |", " | ".join(row), "|")


def informative(replicates=400):
    """Test that the well and the ill prompt visits at one rate, where they do."""
    pvalues = []
    for seed in range(replicates):
        data = study(UNINFORMATIVE, 300, seed)
        free = fit(data, UNINFORMATIVE)
        tied = fit(data, UNINFORMATIVE, shared={"Intercept": ["visit"]})
        wald = free.wald_test("visit|1:Intercept = visit|2:Intercept", scalar=True)
        pvalues.append((wald.pvalue, free.compare_lr_test(tied)[1]))
    wald, ratio = np.mean(np.less(pvalues, 0.05), axis=0)
    print(f"Rejected by wald_test: {wald:.1%}; by compare_lr_test: {ratio:.1%}.")


def alarms(design, seed):
    """Say whether three checks object, and give two statistics of `check_moves`."""
    results = fit(study(design, 300, seed), design)
    with mock.patch.object(moves, "monte_carlo_pvalue") as judged:
        results.check_moves(nrep=1, rng=seed)
    real, (simulated,) = judged.call_args.args
    return {
        "survival": results.check_survival([5.0]).summary_frame()["outside"].item(),
        "prevalence": results.check_prevalence(nrep=19, rng=seed).pvalue <= 0.05,
        "moves": real,
        "markov": results.check_markov().pvalue <= 0.05,
        "simulated": simulated,
    }


def checks(replicates=100):
    names = ("survival", "prevalence", "moves", "markov")
    print("| design |", " | ".join(f"`check_{name}`" for name in names), "|\n" + "|---" * 5 + "|")
    for name, design in DESIGNS.items():
        found = pd.DataFrame([alarms(design, seed) for seed in range(replicates)])
        found["moves"] = found["moves"] > found["simulated"].quantile(0.95)
        shares = (f"{100 * found[check].mean():.1f}" for check in names)
        print(f"| {name} |", " | ".join(shares), "|", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ModelWarning)
    parts = {part.__name__: part for part in (estimates, informative, checks)}
    for chosen in sys.argv[1:2] or parts:
        parts[chosen](*map(int, sys.argv[2:]))
