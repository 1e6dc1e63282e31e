"""The options under which outputs must be true, and few cases that hold every pair of them."""

from collections import namedtuple
from itertools import combinations, product

import numpy as np

# The first value of each is the plainest.
OPTIONS = {
    # Of the study: see studies.py.
    "recovery": ["full", "partial", "none"],
    "hazards": ["constant", "smooth", "abrupt"],
    "entry": ["together", "staggered"],
    "counts": [False, True],
    "random": [False, "shared", "separate"],
    "hidden": [False, "misrecorded", "outcomes"],
    "phases": [False, True],
    "backwards": [False, True],
    "origin": [0, 60, -40],
    # Of the predictions: see quantities.py.
    "average": [False, True, "weights"],
    "initial": [False, "state", "dict", "column", "frame", "estimate"],
    "path": [False, True],
}
_DEFAULTS = {name: values[0] for name, values in OPTIONS.items()} | {"seed": 0}
_DEFAULTS |= dict.fromkeys(["background", "dated", "prompted"], False)
Case = namedtuple("Case", _DEFAULTS, defaults=_DEFAULTS.values())


def label(case):
    """Return the call that makes a case again."""
    given = [f"{k}={v!r}" for k, v in case._asdict().items() if v != Case._field_defaults[k]]
    return f"Case({', '.join(given)})"


def pairs_in(case):
    return set(combinations(zip(OPTIONS, case[: len(OPTIONS)], strict=True), 2))


def every_pair():
    return {
        ((a, x), (b, y))
        for a, b in combinations(OPTIONS, 2)
        for x, y in product(OPTIONS[a], OPTIONS[b])
    }


def covering_cases(seed=0):
    """Choose cases greedily: each is improved, an option at a time, to hold most missing pairs."""
    rng = np.random.default_rng(seed)
    missing = every_pair()
    cases = []
    while missing:
        drawn = {name: values[rng.integers(len(values))] for name, values in OPTIONS.items()}
        case = Case(**drawn | dict(min(missing, key=str)), seed=100 * seed + len(cases))
        for name in 2 * list(OPTIONS):
            others = [case._replace(**{name: value}) for value in OPTIONS[name]]
            case = max([case, *others], key=lambda one: len(pairs_in(one) & missing))
        cases.append(case)
        missing -= pairs_in(case)
    return cases
