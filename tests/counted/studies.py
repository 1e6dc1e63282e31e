"""Simulated studies with dated moves and prompted visits."""

from functools import cache

import numpy as np

from statsmodels_msm import MultiStateMarkov
from tests.counted import events

FORMULAS = {"1->2": "t + x", "2->1": "1", "2->3": "x", "3->2": "1", "1->4": "1", "3->4": "t"}
VISITS = {1: "1", 2: "t + x", 3: "1"}
TRUTH = {
    **{"1->2:Intercept": -1.4, "1->2:t": 0.08, "1->2:x": 0.4, "2->1:Intercept": -1.2},
    **{"2->3:Intercept": -1.1, "2->3:x": -0.3, "3->2:Intercept": -1.0, "1->4:Intercept": -3.0},
    **{"3->4:Intercept": -1.8, "3->4:t": 0.1},
}
VISIT_TRUTH = {
    **{"visit|1:Intercept": -1.6, "visit|2:Intercept": -0.4, "visit|2:t": -0.06},
    **{"visit|2:x": 0.3, "visit|3:Intercept": 0.0},
}


def process(params, dated=(), **more):
    """Read log-linear rates from parameters' names."""
    terms = {}
    for name, value in dict(params).items():
        rate, term = name.split(":")
        if rate.startswith("visit|"):
            rate = f"{rate[6:]}->{rate[6:]}"
        if "->" in rate:
            terms.setdefault(tuple(map(int, rate.split("->"))), {})[term] = value

    def rates(t, x):
        values = {"Intercept": 1, "t": t, "x": x}
        return {
            pair: np.exp(sum(value * values[term] for term, value in own.items()))
            for pair, own in terms.items()
        }

    pairs = tuple(tuple(map(int, name.split("->"))) for name in dated)
    return events.Process(max(map(max, terms)), rates, pairs, **more)


def truth(prompted):
    return TRUTH | VISIT_TRUTH if prompted else TRUTH


@cache
def table(dated=("1->2",), prompted=True, n=300):
    return events.simulate(process(truth(prompted), dated), n)


def model(data=None, dated=("1->2",), prompted=True, **more):
    given = {"transitions": FORMULAS, "death": 4, "censored": 99, "observation": "how"}
    given |= {"dated": list(dated), "visit_rates": VISITS if prompted else None}
    data = table(dated, prompted) if data is None else data
    return MultiStateMarkov.from_formula(
        "state ~ t", data, subject="id", **{"grid": "continuous", **given, **more}
    )


@cache
def fitted():
    return model().fit()
