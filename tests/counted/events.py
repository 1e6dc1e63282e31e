"""Registers and prompted visits, simulated event by event, and their likelihood by plain SciPy.

Nothing here imports the package.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

ALIVE = 99


@dataclass(frozen=True)
class Process:
    """States are numbered from 1, and the last is death. A visit is a move to the same state."""

    size: int
    rates: Callable  # of time and x: a dict from (from, to) to a rate
    dated: tuple = ()
    errors: dict = field(default_factory=dict)  # from a true state to a wrong record and its chance
    shown: tuple = ()  # the state that each stands for, if some are phases

    def label(self, state):
        return self.shown[state - 1] if self.shown else state

    def matrices(self, time, x):
        """Return G, and the rates of dated moves, of deaths and of visits."""
        every = np.zeros((self.size, self.size))
        for (source, target), rate in self.rates(time, x).items():
            every[source - 1, target - 1] = rate
        dated = np.zeros_like(every)
        for source, target in self.dated:
            dated[source - 1, target - 1] = every[source - 1, target - 1]
        dated[:, -1] = every[:, -1]
        visits = np.diag(every.diagonal())
        return every - dated - visits - np.diag(every.sum(axis=1)), dated, visits

    def record(self, state, rng):
        wrong, chance = self.errors.get(state, (state, 0))
        return self.label(wrong if rng.random() < chance else state)

    def chances(self, recorded):
        """Return the chance of a record in each true state."""
        found = np.zeros(self.size)
        for state in range(1, self.size + 1):
            wrong, chance = self.errors.get(state, (state, 0))
            found[state - 1] += chance * (self.label(wrong) == recorded)
            found[state - 1] += (1 - chance) * (self.label(state) == recorded)
        return np.arange(self.size) < self.size - 1 if recorded == ALIVE else found


def history(process, x, visits, end, rng):
    """Yield one subject's rows, by thinning. The rates must be monotone in time."""
    state, time = 1, 0.0
    yield 0.0, 1, "panel"
    visits = list(visits)
    while True:
        at_ends = (process.rates(when, x) for when in (0, end))
        bound = sum(rate for own in at_ends for pair, rate in own.items() if pair[0] == state)
        time += rng.exponential(1 / bound) if bound else np.inf
        while visits and visits[0] < min(time, end):
            yield visits.pop(0), process.record(state, rng), "panel"
        if time > end:
            yield end, ALIVE, "panel"
            return
        own = {pair[1]: rate for pair, rate in process.rates(time, x).items() if pair[0] == state}
        chosen = np.searchsorted(np.cumsum(list(own.values())), rng.random() * bound)
        if chosen == len(own):
            continue
        source, state = state, list(own)[chosen]
        if state == source:
            yield time, process.record(state, rng), "prompted"
        elif (source, state) in process.dated or state == process.size:
            yield time, process.label(state), "entry"
        if state == process.size:
            return


def simulate(process, n, seed=0, gap=2.0, end=8.0):
    rng = np.random.default_rng(seed)
    rows = []
    for subject in range(n):
        x = int(rng.integers(2))
        visits = np.cumsum(gap * rng.uniform(0.7, 1.3, int(end / gap) + 2)) if gap else []
        own = history(process, x, visits, end * rng.uniform(0.7, 1), rng)
        rows += [(subject, *row, x, subject % 6) for row in own]
    return pd.DataFrame(rows, columns=["id", "t", "state", "how", "x", "centre"])


def forward(process, rows, held=False):
    """Return the last forward vector of one subject. `held` rates are those of the row before."""
    vector = np.eye(process.size)[0]
    rows = list(rows.itertuples())
    for before, row in pairwise(rows):

        def matrices(time, before=before):
            return process.matrices(before.t if held else time, before.x)

        def slope(time, own, matrices=matrices):
            return own @ matrices(time)[0]

        scale = vector.sum()
        found = solve_ivp(slope, (before.t, row.t), vector / scale, "DOP853", rtol=1e-9, atol=1e-12)
        vector = found.y[:, -1] * scale
        _, dated, visits = matrices(row.t)
        if row.how != "panel":
            vector = vector @ (visits if row.how == "prompted" else dated)
        vector = vector * process.chances(row.state)
    return vector


def loglikes(process, table, held=False):
    return np.log([forward(process, rows, held).sum() for _, rows in table.groupby("id")])
