"""Simulated studies with wrong records, with outcomes, and with phases."""

from functools import cache

import numpy as np
import pandas as pd

from statsmodels_msm import MultiStateMarkov, simulate

MOVES = {"1->2": "x", "1->3": "1", "2->3": "1"}
RATES = {"1->2:Intercept": -1.6, "1->2:x": 0.5, "1->3:Intercept": -3.0, "2->3:Intercept": -1.7}
ERRORS = {"1->2": "x", "2->1": "1"}
WRONG = {"1 as 2:Intercept": -2.5, "1 as 2:x": 0.6, "2 as 1:Intercept": -1.7}
OUTCOMES = {"y": {"family": "gaussian", "formula": "x"}, "k": {"family": "binomial", "trials": 3}}
MEANS = {"y|1:Intercept": 100, "y|1:x": -5, "y|1:log_sd": 2.5, "k|1:Intercept": -1}
MEANS |= {"y|2:Intercept": 70, "y|2:x": -5, "y|2:log_sd": 2.7, "k|2:Intercept": 0.5}
PHASES = {"1[1]->1[2]": -0.5, "1[1]->2": -0.3, "1[2]->2": -2.5, "1[1]->3": -3.0, "1[2]->3": -2.5}
PHASES = {f"{name}:Intercept": value for name, value in PHASES.items()}
KINDS = {
    "errors": ({"misclassification": ERRORS, "true_state": "first"}, RATES | WRONG),
    "outcomes": ({"outcomes": OUTCOMES, "censored": 99}, RATES | MEANS),
    "phases": ({"phases": {1: 2}}, PHASES | {"1->2:x": 0.5, "2->3:Intercept": -1.7}),
}


@cache
def table(kind, n=600, **changes):
    rng, (arguments, truth) = np.random.default_rng(5), KINDS[kind]
    return simulate(
        MOVES,
        truth,
        visits=rng.uniform(0.4, 1.4, (n, 8)).cumsum(axis=1),
        exog=pd.DataFrame({"x": rng.normal(size=n)}),
        initial={1: 0.8, 2: 0.2},
        death=3,
        time="t",
        rng=rng,
        **arguments,
        **changes,
    )


def model(kind, data=None, formula="state ~ t", **changes):
    arguments = {"subject": "id", "transitions": MOVES, "death": 3, **KINDS[kind][0]}
    arguments |= {"initial": "estimate"} if kind == "outcomes" else {}
    data = table(kind) if data is None else data
    return MultiStateMarkov.from_formula(formula, data, **arguments | changes)


@cache
def fitted(kind, n=600):
    return model(kind, table(kind, n)).fit(cov_type="oim")
