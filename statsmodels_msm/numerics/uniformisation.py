"""A row vector times exp(A) by its power series. kernel/series.h is this module in C."""

import numpy as np
from scipy import special

from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.numerics.pieces import Curvature, Pieces

_ORDERS = np.arange(1, 171)
_INVERSE_FACTORIALS = 1 / special.factorial(np.arange(171))
# The largest Poisson mean whose tail from each order on is below 1e-11.
REACH = special.gammaincinv(_ORDERS, 1e-11)


def series_length(norm: float, k_states: int) -> int:
    """Count the terms that give every entry of exp(A) 12 digits or more.

    An entry that takes d moves to reach starts at term d, and each derivative of it one term
    later, hence the extra terms.
    """
    return min(int(np.searchsorted(REACH, norm)) + k_states + 2, len(_ORDERS))


class Series:
    """The crossing of pieces whose row sums are at most `norm`."""

    def __init__(self, start: Floats, pieces: Pieces, norm: float) -> None:
        self.pieces = pieces
        self.weights = _INVERSE_FACTORIALS[: series_length(norm, len(start))]
        self.terms = np.empty((len(self.weights), *start.shape))
        self.terms[0] = start
        for k in range(1, len(self.terms)):
            np.einsum("rn,rsn->sn", self.terms[k - 1], pieces.matrix, out=self.terms[k])
        self.end = np.einsum("k,ksn->sn", self.weights, self.terms)
        self.log_scale = np.zeros(start.shape[1])

    def _remainders(self, cotangent: Floats) -> Floats:
        """Return the column that each term is multiplied by, in all that follows it."""
        later = np.multiply.outer(self.weights, cotangent)
        for k in range(len(later) - 2, -1, -1):
            later[k] += np.einsum("rsn,sn->rn", self.pieces.matrix, later[k + 1])
        return later

    def pullback(self, cotangent: Floats) -> tuple[Floats, Floats]:
        """Return the gradients of `end @ cotangent` by the start and by log rate."""
        later = self._remainders(cotangent)
        by_matrix = np.einsum("krn,ksn->rsn", self.terms[:-1], later[1:])
        return later[0], self.pieces.by_rate(by_matrix)

    def curvature(self, cotangent: Floats) -> Curvature:
        """Carry a row for each state, and the change that each rate makes to the start's row."""
        matrix, source, target, move, leave = self.pieces
        size, count = len(matrix), len(source)
        later, own = self._remainders(cotangent), size + np.arange(count)
        rows = np.zeros((size + count, *cotangent.shape))
        rows[range(size), range(size)] = 1
        ends, slopes = rows.copy(), np.zeros((count, size + count, cotangent.shape[1]))
        for k in range(1, len(later)):
            worth = move * later[k, target] - leave * later[k, source]
            for transition, state in enumerate(source):
                slopes[transition] += rows[:, state] * worth[transition]
            rows = np.einsum("jrn,rsn->jsn", rows, matrix)
            rows[own, target] += self.terms[k - 1, source] * move
            rows[own, source] -= self.terms[k - 1, source] * leave
            ends += self.weights[k] * rows
        return Curvature(ends[:size], ends[size:], slopes[:, :size], slopes[:, size:])
