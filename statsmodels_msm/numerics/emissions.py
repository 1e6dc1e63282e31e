"""What rows show of hidden states, as a weight on each state, with its derivatives.

The log of a weight is a sum of terms: the chance of the first state, that of the recorded one,
and each outcome's density. They depend on linear predictors, just as log rates do. Whatever the
terms, a pass sees only an `Emission`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from statsmodels_msm.numerics.arrays import Bools, Floats, Ints, standardise_rows
from statsmodels_msm.numerics.families import Family
from statsmodels_msm.numerics.threads import wide_product

_NONE = -1e300  # in place of a log of zero, where a difference must not be NaN
_LEAST = -600.0  # a log weight below the row's largest; `likelihood` sees when that matters


class Derivative(NamedTuple):
    """A term's value, or its derivative by one or two predictors, in some states."""

    states: Bools
    values: Floats
    first: int = -1
    second: int = -1


class EmissionTerm(Protocol):
    """One term of the log weights. Its arrays have the rows last."""

    def take(self, rows: Ints) -> "EmissionTerm":
        """Return the term for some rows."""

    def derivatives(self, eta: Floats, order: int) -> Iterator[Derivative]:
        """Yield the value, and the derivatives up to this order."""


def softmax(logits: Floats) -> tuple[Floats, Floats]:
    """Return the shares along the first axis, and the log of their total. None may be allowed."""
    top = np.maximum(logits.max(axis=0), _NONE)
    shares = np.exp(logits - top)
    total = np.maximum(shares.sum(axis=0), 1.0)
    return shares / total, top + np.log(total)


def log_mask(allowed: Bools) -> Floats:
    """Return 0 where allowed, and -inf elsewhere."""
    return np.where(allowed, 0, -np.inf)


def against_first(eta: Floats) -> Floats:
    """Put the reference's logit of zero before the others."""
    return np.concatenate([np.zeros((1, *eta.shape[1:])), eta])


def _slopes(predictors: Ints, order: int) -> range:
    """List the predictors by which a first derivative is wanted."""
    return range(len(predictors) if order else 0)


def _partners(j: int, order: int) -> range:
    """List those with which the jth has a second derivative, in the lower triangle."""
    return range(j + 1 if order == 2 else 0)


def _bend(shares: Floats, j: int, k: int) -> Floats:
    return shares[j + 1] * ((j == k) - shares[k + 1])


@dataclass(frozen=True)
class Misclassified:
    """The chance that one true state gives a record that a row allows."""

    states: Bools
    predictors: Ints  # of each wrong record
    allowed: Floats  # the right record and then those, as 0 or -inf

    def take(self, rows: Ints) -> "Misclassified":
        return replace(self, allowed=self.allowed.take(rows, axis=1))

    def derivatives(self, eta: Floats, order: int) -> Iterator[Derivative]:
        logits = against_first(eta[self.predictors])
        given, some = softmax(logits + self.allowed)
        shares, every = softmax(logits)
        yield Derivative(self.states, some - every)
        own = self.predictors
        for j in _slopes(own, order):
            yield Derivative(self.states, given[j + 1] - shares[j + 1], own[j])
            for k in _partners(j, order):
                bend = _bend(given, j, k) - _bend(shares, j, k)
                yield Derivative(self.states, bend, own[j], own[k])


@dataclass(frozen=True)
class FirstState:
    """The chance of each first state, on the rows that are `first`."""

    states: Bools  # (all but the reference, states)
    predictors: Ints
    first: Floats

    def take(self, rows: Ints) -> "FirstState":
        return replace(self, first=self.first[rows])

    def derivatives(self, eta: Floats, order: int) -> Iterator[Derivative]:
        shares, total = softmax(against_first(eta[self.predictors]))
        every = np.ones_like(self.states[0])
        yield Derivative(every, -total * self.first)
        for j, first in enumerate(self.predictors):
            yield Derivative(self.states[j], eta[first] * self.first)
            if order:
                yield Derivative(self.states[j], self.first, first)
                yield Derivative(every, -shares[j + 1] * self.first, first)
            for k in _partners(j, order):
                bend = -_bend(shares, j, k) * self.first
                yield Derivative(every, bend, first, self.predictors[k])


@dataclass(frozen=True)
class OutcomeDensity:
    """The density of one outcome in each state that has it."""

    family: Family
    states: Bools  # (those, states)
    predictors: Ints  # (those, the family's)
    units: Floats  # of the family's
    y: Floats
    trials: Floats
    present: Floats

    def take(self, rows: Ints) -> "OutcomeDensity":
        return replace(self, y=self.y[rows], trials=self.trials[rows], present=self.present[rows])

    def derivatives(self, eta: Floats, order: int) -> Iterator[Derivative]:
        natural = eta[self.predictors.T] * self.units[:, None, None]
        log, slopes, bends = self.family.density(self.y, self.trials, natural)
        for at, (states, own) in enumerate(zip(self.states, self.predictors, strict=True)):
            yield Derivative(states, log[at] * self.present)
            for j in _slopes(own, order):
                scale = self.present * self.units[j]
                yield Derivative(states, slopes[j][at] * scale, own[j])
                for k in _partners(j, order):
                    bend = bends[j][k][at] * scale * self.units[k]
                    yield Derivative(states, bend, own[j], own[k])


class Emission(NamedTuple):
    """The weights of a block's rows, and their logs' derivatives as a list of entries.

    An entry adds its `values`, in the states `within`, to the slope by predictor `first`; or,
    if it has a `second`, to a half of the Hessian.
    """

    record: Ints  # the row at each step's end, or -1. The first rows open the chains
    predictor: Ints  # of each cell, in order
    column: Ints
    design: Floats  # (columns, rows)
    weights: Floats  # (states + 1, rows)
    first: Ints
    second: Ints
    within: Floats  # (entries, states)
    values: Floats  # (entries, rows)


@dataclass(frozen=True)
class BlockEmissions:
    """The rows at which a block's chains open and its intervals end."""

    at_end: Ints  # the row at each step's end, or -1
    predictor: Ints
    column: Ints
    design: Floats
    distinct: Floats  # the design of those that the terms are for
    which: Ints | None  # each row's place among those, unless they are all
    terms: list[EmissionTerm]
    states: Ints  # the block's, among those of the terms
    prior: Floats  # (states + 1, rows): the log of a fixed weight, -inf where impossible
    place: Ints  # of each row's chain
    row: Ints  # of each row, in the panel

    def standardise(self, centre: Floats, scale: Floats) -> None:
        """Do that to the design columns after the constant, in place."""
        standardise_rows(self.design[1:], centre, scale)
        if self.which is not None:
            standardise_rows(self.distinct[1:], centre, scale)

    def evaluate(self, coefficients: Floats, order: int) -> tuple[Floats, list[Derivative]]:
        """Return the log weights, and their derivatives. `coefficients` end in these cells'."""
        if not self.terms:
            return self.prior, []
        table = np.zeros((self.predictor[-1] + 1, len(self.design)))
        table[self.predictor, self.column] = coefficients[-len(self.column) :]
        eta = wide_product(table, self.distinct)
        logs = self.prior.copy()
        derivatives = []
        for term in self.terms:
            for one in term.derivatives(eta, order):
                if self.which is not None:
                    one = one._replace(values=one.values.take(self.which))
                if one.first >= 0:
                    derivatives.append(one)
                    continue
                for state in np.flatnonzero(one.states[self.states]):
                    logs[state] += one.values
        return logs, derivatives

    def emission(
        self, logs: Floats, derivatives: list[Derivative]
    ) -> tuple[Emission, Floats, float]:
        """Scale each row's largest weight to 1.

        Also return what that takes from each chain's log-likelihood, and a bound on how far
        the weights can move a state's log probability.
        """
        top = logs.max(axis=0)
        impossible = logs < _NONE / 10
        below = np.where(impossible, 0, logs - top)
        weights = np.where(impossible, 0, np.exp(np.maximum(below, _LEAST)))
        first, second = np.array([one[2:] for one in derivatives], np.int32).reshape(-1, 2).T.copy()
        within = np.array([one.states[self.states] for one in derivatives], dtype=float)
        within[first == second] /= 2
        values = np.array([one.values for one in derivatives]).reshape(-1, len(top))
        layout = self.at_end, self.predictor, self.column, self.design
        emission = Emission(*layout, weights, first, second, within, values)
        spread = np.bincount(self.place, -below.min(axis=0)).max()
        return emission, np.bincount(self.place, top).astype(float), float(spread)
