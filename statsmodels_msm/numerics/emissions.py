"""What rows record of hidden states, as a weight on each state, with its derivatives.

The log of a weight is a sum of *parts*: the chance of the first state, that of the recorded one,
and each outcome's density. They depend on linear predictors, just as log rates do. Whatever the
parts, a pass sees only an `Emission`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from statsmodels_msm.numerics.arrays import Bools, Floats, Ints, standardise_rows
from statsmodels_msm.numerics.families import Family
from statsmodels_msm.numerics.threads import wide_product

_LEAST = -600.0  # a log weight below the row's largest; `likelihood` sees when that matters


class Derivative(NamedTuple):
    """A part's value, or its derivative by one or two predictors, in some states."""

    states: Bools
    values: Floats
    first: int = -1
    second: int = -1


class EmissionTerm(Protocol):
    """One term of the log weights. Its arrays have the rows last."""

    def take(self, rows: Ints) -> "EmissionTerm":
        """Return the part for some rows."""

    def pieces(self, eta: Floats, order: int) -> Iterator[Derivative]:
        """Yield the value, and the derivatives up to this order."""


def softmax(logits: Floats) -> tuple[Floats, Floats]:
    """Return the shares along the first axis, and the log of their total. None may be allowed."""
    top = np.maximum(logits.max(axis=0), -1e300)
    shares = np.exp(logits - top)
    total = np.maximum(shares.sum(axis=0), 1.0)
    return shares / total, top + np.log(total)


def log_mask(allowed: Bools) -> Floats:
    """Return 0 where allowed, and -inf elsewhere."""
    return np.where(allowed, 0, -np.inf)


def against_first(eta: Floats) -> Floats:
    """Put the reference's logit of zero before the others."""
    return np.concatenate([np.zeros((1, *eta.shape[1:])), eta])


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

    def pieces(self, eta: Floats, order: int) -> Iterator[Derivative]:
        logits = against_first(eta[self.predictors])
        (given, some), (shares, every) = softmax(logits + self.allowed), softmax(logits)
        yield Derivative(self.states, some - every)
        for j, first in enumerate(self.predictors if order else ()):
            yield Derivative(self.states, given[j + 1] - shares[j + 1], first)
            for k, second in enumerate(self.predictors[: (j + 1) * (order - 1)]):
                yield Derivative(
                    self.states, _bend(given, j, k) - _bend(shares, j, k), first, second
                )


@dataclass(frozen=True)
class FirstState:
    """The chance of each first state, on the rows that are `first`."""

    states: Bools  # (all but the reference, states)
    predictors: Ints
    first: Floats

    def take(self, rows: Ints) -> "FirstState":
        return replace(self, first=self.first[rows])

    def pieces(self, eta: Floats, order: int) -> Iterator[Derivative]:
        (shares, total), every = softmax(against_first(eta[self.predictors])), self.states[0] | True
        yield Derivative(every, -total * self.first)
        for j, first in enumerate(self.predictors):
            yield Derivative(self.states[j], eta[first] * self.first)
            if order:
                yield Derivative(self.states[j], self.first, first)
                yield Derivative(every, -shares[j + 1] * self.first, first)
            for k, second in enumerate(self.predictors[: (j + 1) * (order == 2)]):
                yield Derivative(every, -_bend(shares, j, k) * self.first, first, second)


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

    def pieces(self, eta: Floats, order: int) -> Iterator[Derivative]:
        natural = eta[self.predictors.T] * self.units[:, None, None]
        log, slopes, bends = self.family.density(self.y, self.trials, natural)
        for at, (states, own) in enumerate(zip(self.states, self.predictors, strict=True)):
            yield Derivative(states, log[at] * self.present)
            for j, first in enumerate(own if order else ()):
                scale = self.present * self.units[j]
                yield Derivative(states, slopes[j][at] * scale, first)
                for k, second in enumerate(own[: (j + 1) * (order - 1)]):
                    yield Derivative(states, bends[j][k][at] * scale * self.units[k], first, second)


class Emission(NamedTuple):
    """The weights of a block's records, and their logs' derivatives as a list of entries.

    An entry adds its `values`, in the states `within`, to the slope by predictor `first`; or,
    if it has a `second`, to a half of the Hessian.
    """

    record: Ints  # at each step's end, or -1. The first records open the chains.
    predictor: Ints  # of each cell, in order
    column: Ints
    design: Floats  # (columns, records)
    weights: Floats  # (states + 1, records)
    first: Ints
    second: Ints
    within: Floats  # (entries, states)
    values: Floats  # (entries, records)


@dataclass(frozen=True)
class BlockEmissions:
    """The rows at which a block's chains open and its intervals end."""

    record: Ints
    predictor: Ints
    column: Ints
    design: Floats
    distinct: Floats  # the design of those that the parts are for
    which: Ints | None  # each record's place among those, unless they are all
    parts: list[EmissionTerm]
    states: Ints  # the block's, among those of the parts
    prior: Floats  # (states + 1, records): the log of a fixed weight, -inf where impossible
    place: Ints  # of each record's chain
    row: Ints  # of each record, in the panel

    def standardise(self, centre: Floats, scale: Floats) -> None:
        """Do that to the design columns after the constant, in place."""
        standardise_rows(self.design[1:], centre, scale)
        if self.which is not None:
            standardise_rows(self.distinct[1:], centre, scale)

    def evaluate(self, coefficients: Floats, order: int) -> tuple[Floats, list[Derivative]]:
        """Return the log weights, and their derivatives. `coefficients` end in these cells'."""
        if not self.parts:
            return self.prior, []
        table = np.zeros((self.predictor[-1] + 1, len(self.design)))
        table[self.predictor, self.column] = coefficients[-len(self.column) :]
        eta, logs, derivatives = wide_product(table, self.distinct), self.prior.copy(), []
        for part in self.parts:
            for piece in part.pieces(eta, order):
                if self.which is not None:
                    piece = piece._replace(values=piece.values.take(self.which))
                if piece.first >= 0:
                    derivatives.append(piece)
                    continue
                for state in np.flatnonzero(piece.states[self.states]):
                    logs[state] += piece.values
        return logs, derivatives

    def emission(
        self, logs: Floats, derivatives: list[Derivative]
    ) -> tuple[Emission, Floats, float]:
        """Scale each record's largest weight to 1.

        Also return what that takes from each chain's log-likelihood, and a bound on how far
        the weights can move a state's log probability.
        """
        top = logs.max(axis=0)
        below = np.where(logs < -1e299, 0, logs - top)
        weights = np.exp(np.maximum(below, _LEAST)) * (logs > -1e299)
        pairs = np.array([piece[2:] for piece in derivatives], np.int32).reshape(-1, 2).T.copy()
        within = np.array([piece.states[self.states] for piece in derivatives], dtype=float)
        within[pairs[0] == pairs[1]] /= 2
        emission = Emission(
            self.record,
            self.predictor,
            self.column,
            self.design,
            weights,
            pairs[0],
            pairs[1],
            within,
            np.array([piece.values for piece in derivatives]).reshape(-1, len(top)),
        )
        spread = np.bincount(self.place, -below.min(axis=0)).max()
        return emission, np.bincount(self.place, top).astype(float), float(spread)
