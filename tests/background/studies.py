"""A small cohort under a life table, and its likelihood by plain SciPy."""

from functools import cache
from itertools import pairwise, product

import numpy as np
import pandas as pd
from scipy import integrate, linalg

from statsmodels_msm import MultiStateMarkov

AGES = np.arange(50, 101, 5)
YEARS = np.array([1990, 2000, 2005])
BY = {"age": "I(age + time)", "sex": "sex", "year": "I(year + time)"}
FORMULAS = {"1->2": "x", "1->3": "gompertz(time)", "2->3": "x"}
PARAMS = {"1->2:Intercept": -2.0, "1->2:x": 0.3, "1->3:Intercept": -3.0}
PARAMS |= {"1->3:gompertz(time)": 0.05, "2->3:Intercept": -1.8, "2->3:x": 0.5}
PERSON = {"x": 0.4, "age": 68.5, "sex": "M", "year": 1997.25}


def rate(age, sex, year):
    band = AGES[np.searchsorted(AGES, age, side="right") - 1]
    period = np.searchsorted(YEARS, year, side="right") - 1
    return 0.06 * np.exp(0.09 * (band - 78) + 0.3 * (sex == "M") - 0.2 * period)


def life_table():
    cells = list(product(AGES, "FM", YEARS))
    table = pd.DataFrame(cells, columns=["age", "sex", "year"])
    return table.assign(rate=[rate(*cell) for cell in cells]).sample(frac=1, random_state=0)


def background(**changes):
    return {"table": life_table(), "by": BY, "transitions": ["1->3", "2->3"]} | changes


def generator(params, who, t, held=None, known=True):
    """Return Q at time t, with the excess perhaps `held` at another time."""
    p = params
    q = np.zeros((3, 3))
    q[0, 1] = np.exp(p["1->2:Intercept"] + p["1->2:x"] * who["x"])
    q[0, 2] = np.exp(p["1->3:Intercept"] + p["1->3:gompertz(time)"] * (t if held is None else held))
    q[1, 2] = np.exp(p["2->3:Intercept"] + p["2->3:x"] * who["x"])
    q[:2, 2] += known * rate(who["age"] + t, who["sex"], who["year"] + t)
    return q - np.diag(q.sum(axis=1))


def cuts(who, start, end, more=()):
    edges = np.concatenate([AGES - who["age"], YEARS - who["year"], more])
    return [start, *np.unique(edges[(edges > start + 1e-9) & (edges < end - 1e-9)]), end]


def probabilities(params, who, start, end, grid="continuous", known=True):
    """Return P(start, end), and Q just before the end."""
    stepped = not isinstance(grid, str)
    points = np.arange(0, 30, grid) if stepped else ()
    p = np.eye(3)
    for a, b in pairwise(cuts(who, start, end, points)):
        if grid == "continuous":

            def slope(t, y, a=a, b=b):
                q = generator(params, who, (a + b) / 2, t, known)
                return (y.reshape(3, 3) @ q).ravel()

            solved = integrate.solve_ivp(slope, (a, b), p.ravel(), "DOP853", rtol=1e-9, atol=1e-11)
            p, held = solved.y[:, -1].reshape(3, 3), b
        else:
            held = cuts(who, -1, a + 2e-9, points)[-2] if stepped else a
            p = p @ linalg.expm(generator(params, who, (a + b) / 2, held, known) * (b - a))
    return p, generator(params, who, (a + b) / 2, held, known)


def loglike(params, data, exact, grid):
    total = 0.0
    for who, after in pairwise(data.to_dict("records")):
        if who["id"] == after["id"]:
            r, s = who["state"] - 1, after["state"] - 1
            p, q = probabilities(params, who, who["time"], after["time"], grid)
            if exact:  # nobody returns to a state, so P[r, r] is the chance of staying
                total += np.log(p[r, r] * (q[r, s] if r != s else 1))
            else:
                total += np.log(p[r, :2] @ q[:2, 2] if s == 2 else p[r, s])
    return total


@cache
def cohort(exact=True, n=300, excess=0.0):
    """Simulate by thinning. `excess` is added to the log excess hazard of the well."""
    rng = np.random.default_rng(1)
    params = PARAMS | {"1->3:Intercept": PARAMS["1->3:Intercept"] + excess}
    rows = []
    for subject in range(n):
        who = {"id": subject, "x": rng.normal(), "age": rng.uniform(55, 85)}
        who |= {"sex": "FM"[subject % 2], "year": rng.uniform(1992, 2003)}
        events = [(0.0, 0)]
        t = 0.0
        while events[-1][1] < 2 and (t := t + rng.exponential(1 / 1.5)) < 10:
            exits = generator(params, who, t)[events[-1][1]].clip(0).cumsum()
            if (target := np.searchsorted(exits, 1.5 * rng.random())) < 3:
                events.append((t, target))
        end = events[-1] if events[-1][1] == 2 else (10.0, events[-1][1])
        if not exact:
            visits = np.arange(0, end[0], 2.2)
            events = [(v, [s for at, s in events if at <= v][-1]) for v in visits]
        rows += [who | {"time": t, "state": s + 1} for t, s in dict.fromkeys([*events, end])]
    return pd.DataFrame(rows)


def model(data=None, exact=True, **changes):
    given = {"subject": "id", "transitions": FORMULAS, "background": background()}
    given |= {"observation": "exact"} if exact else {"death": 3}
    given |= {"grid": "continuous"} | changes
    data = cohort(exact) if data is None else data
    return MultiStateMarkov.from_formula("state ~ time", data, **given)


@cache
def fitted(exact=True):
    return model(exact=exact).fit(cov_type="oim")
