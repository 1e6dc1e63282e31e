"""A piece of constant hazard as a non-negative matrix, and what is wanted of its exponential.

With A = Q h + shift I, nothing in exp(A) cancels: tiny probabilities keep their digits,
and a defective Q is no special case. Pieces lie along the last axis of every array.
"""

from typing import NamedTuple, Protocol

import numpy as np

from statsmodels_msm.numerics.arrays import Floats, Ints


class Pieces(NamedTuple):
    """The matrices A, and how each transition's log rate changes them.

    It adds `move` at (source, target), and takes `leave` from (source, source). The two
    are the rate itself, but a move that the observations rule out is zero.
    """

    matrix: Floats  # (states, states, pieces)
    source: Ints
    target: Ints
    move: Floats  # (transitions, pieces)
    leave: Floats

    def take(self, chosen: Ints) -> "Pieces":
        """Return some of the pieces."""
        matrix, move, leave = (a.take(chosen, -1) for a in (self.matrix, self.move, self.leave))
        return Pieces(matrix, self.source, self.target, move, leave)

    def by_rate(self, by_matrix: Floats) -> Floats:
        """Turn a gradient by A, as (..., states, states, pieces), into one by log rate."""
        moved = by_matrix[..., self.source, self.target, :]
        return self.move * moved - self.leave * by_matrix[..., self.source, self.source, :]


class Curvature(NamedTuple):
    """The derivatives by log rate of one factor P, between a row a and a column b."""

    matrix: Floats  # P
    forward: Floats  # a dP, as (transitions, states, n)
    backward: Floats  # dP b, likewise
    half: Floats  # with its transpose, a d2P b, less the gradient on the diagonal


class Crossing(Protocol):
    """A row vector carried through a factor: start @ P = end * exp(log_scale)."""

    end: Floats
    log_scale: Floats

    def pullback(self, cotangent: Floats) -> tuple[Floats, Floats]:
        """Return the gradients of `end @ cotangent` by the start and by log rate."""

    def curvature(self, cotangent: Floats) -> Curvature:
        """Return all that the observed information needs. Like `end`, it omits the scale."""


def norms(matrix: Floats) -> Floats:
    """Return the largest row sum of each matrix."""
    return np.asarray(matrix.sum(axis=1).max(axis=0))
