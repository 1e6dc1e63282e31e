"""A row vector times exp(A), for non-negative A, by its power series.

With A = Q h + mu I every term is non-negative, so nothing cancels: tiny
probabilities keep their digits and a defective Q is no special case. Pieces lie
along the last axis: vectors are (states, pieces), matrices (states, states, pieces).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from statsmodels_msm.numerics.arrays import Floats

_ORDERS = np.arange(1, 171)
_INVERSE_FACTORIALS = 1 / special.factorial(np.arange(171))
# The largest Poisson mean whose tail from each order on is below 1e-11.
_REACH = special.gammaincinv(_ORDERS, 1e-11)


class Propagated(NamedTuple):
    """start @ exp(A) = end * exp(log_scale), and the way back.

    `pullback(w)` returns the gradients of `end @ w` by `start` and by A, with
    `log_scale` held constant.
    """

    end: Floats
    log_scale: Floats
    pullback: Callable[[Floats], tuple[Floats, Floats]]


def series_length(norm: float, k_states: int) -> int:
    """Count the terms that give every entry of exp(A) 12 digits or more.

    An entry that takes d moves to reach starts at term d, hence the extra terms.
    """
    return min(int(np.searchsorted(_REACH, norm)) + k_states + 1, len(_ORDERS))


def uniformise(start: Floats, matrix: Floats, norm: float) -> Propagated:
    """Propagate by the series, for matrices whose row sums are at most `norm`."""
    length = series_length(norm, len(start))
    weights = _INVERSE_FACTORIALS[:length]
    forward = np.empty((length, *start.shape))
    forward[0] = start
    for k in range(1, length):
        np.einsum("rn,rsn->sn", forward[k - 1], matrix, out=forward[k])

    def pullback(cotangent: Floats) -> tuple[Floats, Floats]:
        backward = np.multiply.outer(weights, cotangent)
        for k in range(length - 2, -1, -1):
            backward[k] += np.einsum("rsn,sn->rn", matrix, backward[k + 1])
        return backward[0], np.einsum("krn,ksn->rsn", forward[:-1], backward[1:])

    end = np.einsum("k,ksn->sn", weights, forward)
    return Propagated(end, np.zeros(start.shape[1]), pullback)
