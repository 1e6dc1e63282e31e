"""Slow, plain computations that share no code with the package. States count from 1."""

import math
from itertools import pairwise, product

import numpy as np
from scipy import integrate, linalg


def generator(rates, size):
    """Build Q from a dict of rates by 'r->s'."""
    q = np.zeros((size, size))
    for name, rate in rates.items():
        source, target = map(int, name.split("->"))
        q[source - 1, target - 1] = rate
    return q - np.diag(q.sum(axis=1))


def hazards(params, size=3):
    """Return Q(t, row) for parameters whose terms are columns, gompertz(t) or weibull(t)."""
    terms = [(name.split(":"), coefficient) for name, coefficient in params.items()]

    def q(t, row):
        values = {**row, "Intercept": 1.0, "t": t, "gompertz(t)": t}
        values["weibull(t)"] = math.log(t) if t > 0 else -math.inf
        logs = {}
        for (move, *parts), coefficient in terms:
            logs[move] = logs.get(move, 0.0) + coefficient * math.prod(
                values[part] for part in parts
            )
        return generator({move: math.exp(value) for move, value in logs.items()}, size)

    return q


def solve(q, start, end, rewards=None):
    """Return P(start, end) for a function q(t), and the integral of P @ rewards(t)."""
    size, power = len(q(end)), 1 if start else 6  # a power of u tames a Weibull's pole
    rewards = rewards or (lambda t: np.zeros((size, 1)))

    def slope(u, flat):
        t, pace = start + (end - start) * u**power, power * (end - start) * u ** (power - 1)
        p = flat.reshape(size, -1)[:, :size]
        return pace * np.hstack([p @ q(t), p @ rewards(t)]).ravel()

    first = np.hstack([np.eye(size), 0 * rewards(end)])
    found = integrate.solve_ivp(slope, (1e-12, 1), first.ravel(), "DOP853", rtol=1e-10, atol=1e-13)
    last = found.y[:, -1].reshape(size, -1)
    return last[:, :size], last[:, size:]


def held(cuts=lambda start, end: [], node=lambda t: t):
    """Return a rule that holds Q at node(start of piece), and gives P and the last Q."""

    def rule(q, start, end):
        p = np.eye(len(q(end)))
        for low, high in pairwise([start, *cuts(start, end), end]):
            p = p @ linalg.expm(q(node(low)) * (high - low))
        return p, q(node(low))

    return rule


def continuous(q, start, end):
    return solve(q, start, end)[0], q(end)


def loglikeobs(data, q, deaths=(), censored=None, rule=None):
    """Sum over every path of hidden states, subject by subject."""
    rule, meanings, found = rule or held(), censored or {}, []
    for _, own in data.groupby("id"):
        rows = own.to_dict("records")
        sets = [meanings.get(row["state"], [row["state"]]) for row in rows]
        links = [
            _link(q, before, after, allowed, deaths, rule)
            for (before, after), allowed in zip(pairwise(rows), sets[1:], strict=True)
        ]
        paths = (zip(links, pairwise(path), strict=True) for path in product(*sets))
        found.append(
            np.log(sum(np.prod([m[r - 1, s - 1] for m, (r, s) in path]) for path in paths))
        )
    return np.array(found)


def _link(q, before, after, allowed, deaths, rule):
    how = after.get("how", "panel")

    def staying(t):
        return np.diag(np.diag(q(t, before)))

    p, last = rule(lambda t: q(t, before), before["t"], after["t"])
    jumps = last - np.diag(np.diag(last))
    if how == "exact":
        inside = np.isin(np.arange(1, len(p) + 1), allowed)
        p = rule(staying, before["t"], after["t"])[0]
        return p @ np.where(inside[:, None], np.eye(len(p)), jumps)
    dated = set(allowed) <= set(deaths) and "how" not in after
    return p @ jumps if how == "entry" or dated else p


def differences(function, x, step=1e-5):
    """Return central differences, with the last axis by parameter."""
    steps = step * np.eye(len(x))
    return np.stack([(function(x + s) - function(x - s)) / (2 * step) for s in steps], axis=-1)
