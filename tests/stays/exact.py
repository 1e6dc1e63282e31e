"""Exactly timed histories with re-entry, made event by event, and their likelihood by SciPy."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import integrate

from statsmodels_msm import MultiStateMarkov

# Each move's cumulative hazard is rate * exp(effect * x) * u ** shape.
WEIBULLS = {
    (1, 2): (0.5, 0.7, 0.4),
    (2, 1): (0.8, 1.4, 0),
    (1, 3): (0.1, 1, 0),
    (2, 3): (0.3, 0.6, -0.5),
}
FORMULAS = {"1->2": "weibull(u) + x", "2->1": "weibull(u)", "1->3": "1", "2->3": "weibull(u) + x"}


@cache
def histories(n=120, seed=0, late=False):
    """Return rows with each one's true time of entry. `late` ones are first seen in mid-stay."""
    rng = np.random.default_rng(seed)
    rows = []
    for subject in range(n):
        x = rng.normal()
        state = int(rng.integers(1, 3))
        time = rng.uniform(1, 3) if late else 0.0
        entry = time - late * rng.uniform(0, 1)
        stop = time + rng.uniform(2, 4)
        rows.append((subject, time, state, x, entry))
        while state < 3 and time < stop:
            ends = {(stop, state)}
            for (source, target), (rate, shape, effect) in WEIBULLS.items():
                reached = (time - entry) ** shape + rng.exponential() / (rate * np.exp(effect * x))
                if source == state:
                    ends.add((entry + reached ** (1 / shape), target))
            end, target = min(ends)
            if rng.random() < 0.3:  # a row that only repeats the state
                rows.append((subject, rng.uniform(time, end), state, x, entry))
            entry = entry if target == state else end
            time = end
            state = target
            rows.append((subject, time, state, x, entry))
    data = pd.DataFrame(rows, columns=["id", "t", "state", "x", "entry"])
    spent = data["t"] - data["entry"]
    return data.assign(spent=spent.mask(data["id"].duplicated()), centre=data["id"] % 6)


def model(data=None, transitions=None, **options):
    plan = {"stay": {"name": "u", "first": "spent"}, "observation": "exact", "grid": "continuous"}
    return MultiStateMarkov.from_formula(
        "state ~ t",
        histories() if data is None else data,
        subject="id",
        transitions=FORMULAS | (transitions or {}),
        **plan | options,
    )


def intervals(data):
    after = data.groupby("id")[["t", "state"]].shift(-1)
    return data.assign(end=after["t"], to=after["state"]).dropna(subset="end")


def true_params():
    params = {}
    for (source, target), (rate, shape, effect) in WEIBULLS.items():
        own = {"Intercept": np.log(rate * shape), "weibull(u)": shape - 1, "x": effect}
        params |= {f"{source}->{target}:{name}": value for name, value in own.items()}
    return {name: value for name, value in params.items() if value}


def weibull_loglike(rows, without=()):
    """Return each interval's true log-likelihood, in closed form."""
    start, end = (rows[name] - rows["entry"] for name in ("t", "end"))
    found = 0
    for (source, target), (rate, shape, effect) in WEIBULLS.items():
        if (source, target) not in without:
            rate = rate * np.exp(effect * rows["x"])
            moved = (rows["to"] == target) * np.log(rate * shape * end ** (shape - 1))
            found += (rows["state"] == source) * (moved - rate * (end**shape - start**shape))
    return found


def death_loglike(rows, log_hazard, knots=()):
    """Integrate any log hazard of 2->3, a function of time, u and a row."""
    total = 0.0
    for row in rows[rows["state"] == 2].itertuples():

        def hazard(u, row=row):
            return np.exp(log_hazard(row.entry + u, u, row))

        ends = row.t - row.entry, row.end - row.entry
        points = [at for knot in knots for at in (knot, knot - row.entry) if ends[0] < at < ends[1]]
        total -= integrate.quad(hazard, *ends, points=points or None, epsabs=1e-7)[0]
        total += (row.to == 3) * np.log(hazard(ends[1]))
    return total
