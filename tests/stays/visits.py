"""Panel data from a semi-Markov process, and their likelihood by plain SciPy."""

from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import integrate, special

HIDDEN = 99


def path(rng, laws, x):
    """Move event by event from state 1. A law is a Weibull's log rate, shape and effect of x."""
    times = [0.0]
    states = [1]
    while exits := [move for move in laws if move[0] == states[-1]]:
        log_rate, shape, effect = np.transpose([laws[move] for move in exits])
        waits = (rng.exponential(size=len(exits)) / np.exp(log_rate + effect * x)) ** (1 / shape)
        times.append(times[-1] + waits.min())
        states.append(exits[waits.argmin()][1])
    return np.array(times), np.array(states)


def study(laws, subjects, seed=0, visits=4, dated=True, hidden=0.0, watched=0.0):
    """See each path at visits. Some are `hidden` by a code, and some intervals are `watched`."""
    rng = np.random.default_rng(seed)
    rows = []
    for subject in range(subjects):
        x = subject % 2
        times, states = path(rng, laws, x)
        rows.append((subject, 0.0, 1, "panel", x))
        for visit in rng.uniform(0.6, 1.6, visits).cumsum():
            moves = np.flatnonzero((times > rows[-1][1]) & (times <= visit))
            how = "exact" if rng.random() < watched else "panel"
            if how == "exact":
                rows += [(subject, times[at], states[at], how, x) for at in moves]
            elif visit > times[-1]:
                ending = (times[-1], states[-1], "entry") if dated else (visit, states[-1], how)
                rows.append((subject, *ending, x))
            if visit > times[-1]:
                break
            is_hidden = how == "panel" and rng.random() < hidden
            rows.append(
                (subject, visit, HIDDEN if is_hidden else states[times <= visit][-1], how, x)
            )
    data = pd.DataFrame(rows, columns=["id", "t", "state", "how", "x"])
    return data.assign(z=rng.normal(size=len(data)).round(1))


class Oracle:
    """The forward equations, for the paths with no unseen entry and for those with one at a node.

    `hazards` maps a move to a function of time, time in the state, and a row.
    """

    def __init__(self, hazards, clocked, nodes=24):
        self.hazards = hazards
        self.clocked = list(clocked)
        self.size = max(map(max, hazards)) + 1
        self.living = sorted({source for source, _ in hazards})
        roots, weights = special.roots_legendre(nodes)
        self.nodes = special.betainc(3, 3, (roots + 1) / 2)
        self.weights = weights / 2 * 30 * ((1 - roots**2) / 4) ** 2

    def loglike(self, data):
        return np.array([self._subject(rows) for _, rows in data.groupby("id")])

    def _subject(self, rows):
        rows = list(rows.itertuples())
        mass = np.eye(self.size)[[rows[0].state]]
        entered = np.array([rows[0].t - getattr(rows[0], "spent", 0)])
        for row, seen in pairwise(rows):
            after = self._advance(mass, row.t, seen.t, entered, row, seen.how == "exact")
            if seen.how != "exact":
                new, at = self._entries(mass, entered, row, seen.t)
                after = np.vstack([after, self._advance(new, at, seen.t, at, row)])
                entered = np.append(entered, at)
            allowed = np.isin(range(self.size), self.living if seen.state == HIDDEN else seen.state)
            mass = after * allowed * (seen.how != "entry")
            if seen.how != "panel":
                moved = self._inflow(after, seen.t, entered, row).sum(axis=0) * allowed
                mass = np.vstack([mass, moved])
                entered = np.append(entered, seen.t)
            entered = entered[mass.any(axis=1)]
            mass = mass[mass.any(axis=1)]
        return np.log(mass.sum())

    def _entries(self, mass, entered, row, end):
        """Return the mass that enters clocked states at each node, and those times."""
        at = row.t + (end - row.t) * self.nodes
        new = np.zeros((len(at), self.size))
        sources = [source for source, target in self.hazards if target in self.clocked]
        for own, since in zip(mass, entered, strict=True):
            if own[: max(sources, default=0) + 1].any():
                there = self._advance(np.tile(own, (len(at), 1)), row.t, at, since, row)
                new[:, self.clocked] += self._inflow(there, at, since, row)[:, self.clocked]
        return new * ((end - row.t) * self.weights)[:, None], at

    def _inflow(self, mass, time, entered, row):
        found = np.zeros_like(mass)
        for (source, target), hazard in self.hazards.items():
            found[:, target] += mass[:, source] * hazard(time, time - entered + 1e-300, row)
        return found

    def _advance(self, mass, start, end, entered, row, watched=False):
        """Carry mass forward, and lose what enters a clocked state."""

        def slope(along, flat):
            now = flat.reshape(mass.shape)
            time = start + (end - start) * along**4 + 1e-300
            change = self._inflow(now, time, entered, row) * (not watched)
            change[:, self.clocked] = 0
            for (source, _), hazard in self.hazards.items():
                change[:, source] -= now[:, source] * hazard(time, time - entered + 1e-300, row)
            return (change.T * (end - start) * 4 * along**3).T.ravel()

        found = integrate.solve_ivp(slope, (0, 1), mass.ravel(), "DOP853", rtol=1e-7, atol=1e-10)
        return found.y[:, -1].reshape(mass.shape)
