"""Models with a stay clock for panel data, each with its twin in plain SciPy."""

import numpy as np

from statsmodels_msm import MultiStateMarkov
from tests.stays import visits

# Each term, with its value and the coefficient at which it is tried.
TERMS = {
    "weibull(u)": (lambda t, u, row: np.log(u), 0.4),
    "gompertz(u)": (lambda t, u, row: u, -0.3),
    "weibull(t)": (lambda t, u, row: np.log(t), 0.3),
    "gompertz(t)": (lambda t, u, row: t, 0.15),
    "I(t - u)": (lambda t, u, row: t - u, -0.2),
    "z": (lambda t, u, row: row.z, 0.5),
}
ILLNESS = {(1, 2): "weibull(t) + z", (1, 3): "1", (2, 3): "weibull(u) + I(t - u) + z"}
GRAPHS = {
    "illness": ILLNESS,
    "competing": {(1, 2): "z", (1, 3): "gompertz(t)", (2, 4): "weibull(u)", (3, 4): "gompertz(u)"},
    "recovery before": {
        (1, 2): "gompertz(t)",
        (2, 1): "z",
        (2, 3): "1",
        (1, 4): "1",
        (3, 4): "weibull(u) + gompertz(t)",
    },
    "recovery after": {
        (1, 2): "1",
        (2, 3): "weibull(u) + z",
        (2, 5): "gompertz(u)",
        (3, 4): "gompertz(t)",
        (4, 3): "1",
        (4, 5): "z",
    },
    "clocked first": {(1, 2): "weibull(u)", (1, 3): "gompertz(u) + z", (2, 3): "weibull(u)"},
    "only first": {(1, 2): "weibull(u)", (1, 3): "1", (2, 3): "gompertz(t)"},
    "entry alone": {(1, 2): "1", (1, 3): "1", (2, 3): "I(t - u)"},
}
LAWS = {(1, 2): (-1.2, 1.3, 0.5), (1, 3): (-2.5, 1, 0), (2, 3): (-0.8, 0.7, 0.3)}


def study(formulas, subjects, **how):
    return visits.study(dict.fromkeys(formulas, (-0.7, 1.2, 0)), subjects, **how)


def model(formulas, data, **options):
    moves = {f"{source}->{target}": text for (source, target), text in formulas.items()}
    if "censored" not in options and (data["state"] == visits.HIDDEN).any():
        options["censored"] = visits.HIDDEN
    given = {"stay": "u", "grid": "continuous", "observation": "how"} | options
    return MultiStateMarkov.from_formula(
        "state ~ t", data, subject="id", transitions=moves, **given
    )


def terms_of(text):
    return [term for term in text.split(" + ") if term != "1"]


def params(formulas):
    found = {}
    for (source, target), text in formulas.items():
        own = {"Intercept": -0.8} | {term: TERMS[term][1] for term in terms_of(text)}
        found |= {f"{source}->{target}:{term}": value for term, value in own.items()}
    return found


def oracle(formulas):
    def hazard(text):
        used = [TERMS[term] for term in terms_of(text)]
        return lambda *at: np.exp(-0.8 + sum(effect * value(*at) for value, effect in used))

    clocked = {source for (source, _), text in formulas.items() if "u)" in text}
    return visits.Oracle({move: hazard(text) for move, text in formulas.items()}, clocked)
