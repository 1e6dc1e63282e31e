"""A multi-state process as plain data, and its generator from parameters by name."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np


@dataclass
class Process:
    """States, and log-linear hazards between them.

    `moves` maps (from, to) to its terms: a dict from each term's name to a function of the time
    and the covariates. A state in `phased` has two phases. Hazards are smooth between `breaks`,
    and have no value before `earliest`.
    """

    living: list
    absorbing: list
    moves: dict
    phased: list = field(default_factory=list)
    breaks: list = field(default_factory=list)
    earliest: float = -np.inf
    background: object = None  # a function like a term, which is added to each hazard of "dead"
    dated: list = field(default_factory=list)  # the moves of which every one is seen
    visits: dict = field(default_factory=dict)  # from a state to the terms of its rate of visits

    def phases_of(self, state):
        return [f"{state}[1]", f"{state}[2]"] if state in self.phased else [state]

    @cached_property
    def states(self):
        return self.living + self.absorbing

    @cached_property
    def phases(self):
        return [phase for state in self.states for phase in self.phases_of(state)]

    @cached_property
    def within(self):
        """Phases by states: 1 where the phase is part of the state."""
        return np.array([[p in self.phases_of(s) for s in self.states] for p in self.phases], float)

    @cached_property
    def entering(self):
        """States by phases: 1 where a stay in the state begins."""
        return np.eye(len(self.phases))[self.within.argmax(axis=0)]

    @cached_property
    def alive(self):
        """1 for each phase of a living state."""
        return self.within[:, : len(self.living)].sum(axis=1)

    @cached_property
    def hazards(self):
        """Each (from, to) between phases, with its terms by the names of their parameters."""
        found = {}
        for (origin, target), terms in self.moves.items():
            named = {f"{origin}->{target}:{name}": term for name, term in terms.items()}
            for phase in self.phases_of(origin):
                intercept = {f"{phase}->{target}:Intercept": one}
                found[phase, self.phases_of(target)[0]] = intercept | named
        for state in self.phased:
            first, second = self.phases_of(state)
            found[first, second] = {f"{first}->{second}:Intercept": one}
        return found

    def generator(self, params, t, covariates):
        """Return Q between phases. Parameters, times and covariates broadcast to its first axes."""
        rates = [
            np.exp(sum(params[name] * term(t, covariates) for name, term in terms.items()))
            for terms in self.hazards.values()
        ]
        size = len(self.phases)
        q = np.zeros((*np.broadcast(t, *rates).shape, size, size))
        for (origin, target), rate in zip(self.hazards, rates, strict=True):
            if self.background and target == "dead":
                rate = rate + self.background(t, covariates)
            row = self.phases.index(origin)
            q[..., row, self.phases.index(target)] = rate
            q[..., row, row] -= rate
        return q

    def dated_part(self, q):
        """Return D, which holds the dated rates of Q."""
        chosen = [[(r, s) in self.dated for s in self.states] for r in self.states]
        return q * (self.within @ chosen @ self.within.T)

    def visit_rates(self, params, t, covariates):
        """Return V, whose diagonal holds each phase's rate of prompted visits."""
        size = len(self.phases)
        v = np.zeros((len(t), size, size))
        for state, terms in self.visits.items():
            named = ({"Intercept": one} | terms).items()
            log = sum(params[f"visit|{state}:{name}"] * f(t, covariates) for name, f in named)
            for at in map(self.phases.index, self.phases_of(state)):
                v[:, at, at] = np.exp(log)
        return v


def one(t, covariates):
    return 1.0
