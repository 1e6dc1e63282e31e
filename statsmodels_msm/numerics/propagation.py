"""Carry state probabilities across pieces of constant hazard, each by its best route.

Vectors are (states, pieces). Rates are (transitions, pieces), already multiplied
by the piece's length.
"""

from typing import NamedTuple

import numpy as np

from statsmodels_msm.numerics.arrays import Bools, Floats, Ints
from statsmodels_msm.numerics.stiff import EIGEN_NORM, decompose, square
from statsmodels_msm.numerics.threads import wide_product
from statsmodels_msm.numerics.uniformisation import Propagated, series_length, uniformise

STIFF_NORM = 40.0
_CALL_COST = 150  # NumPy's overhead for one term of the series, in pieces


class Layout:
    """Where each transition sits in Q, among the states that can be occupied.

    A death seen at its exact time is never occupied *during* a piece, so it takes
    no row or column.
    """

    def __init__(self, source: Ints, target: Ints, occupied: Bools) -> None:
        self.source, self.target = source, target
        self.states = np.flatnonzero(occupied)
        place = np.cumsum(occupied) - 1
        self.inner = np.flatnonzero(occupied[source] & occupied[target])
        self.rows, self.columns = place[source[self.inner]], place[target[self.inner]]
        self.leaving = np.equal.outer(self.states, source).astype(float)
        self.entering = np.equal.outer(np.arange(len(occupied)), target).astype(float)


class Support(NamedTuple):
    """The states, and moves between them, that the observations leave possible.

    Removing the rest changes no likelihood, but keeps exp(-1e6) from underflowing
    beside a probability that does not matter.
    """

    states: Bools
    moves: Bools


def propagate(start: Floats, rates: Floats, layout: Layout, support: Support | None) -> Propagated:
    """Return start @ exp(Q h). Its pullback gives the gradient by log rate."""
    k_states = len(layout.states)
    diagonal = np.arange(k_states)
    exits, moves = wide_product(layout.leaving, rates), rates[layout.inner]
    if support is not None:
        exits, moves = exits * support.states, moves * support.moves
    shift = exits.max(axis=0)
    matrix = np.zeros((k_states, *start.shape))
    matrix[layout.rows, layout.columns] = moves
    stays = shift - exits
    matrix[diagonal, diagonal] = stays if support is None else stays * support.states
    result = exponentiate(start, matrix, None if support is None else support.states)

    def pullback(cotangent: Floats) -> tuple[Floats, Floats]:
        if support is not None:
            cotangent = cotangent * support.states
        by_start, by_matrix = result.pullback(cotangent)
        gradient = wide_product(-layout.leaving.T, by_matrix[diagonal, diagonal])
        gradient *= rates
        gradient[layout.inner] += by_matrix[layout.rows, layout.columns] * moves
        return by_start, gradient

    return Propagated(result.end, result.log_scale - shift, pullback)


def exponentiate(start: Floats, matrix: Floats, needed: Bools | None) -> Propagated:
    """Return start @ exp(A) for non-negative A, right in the `needed` entries.

    A short series runs on every piece, and the few that it does not suit are then
    done again. That costs less than gathering the many.
    """
    norm = matrix.sum(axis=1).max(axis=0)
    cut = _cheapest_cut(norm, len(start))
    result = uniformise(start, matrix, cut)
    if norm.max() <= cut:
        return result
    long = np.flatnonzero((norm > cut) & (norm <= STIFF_NORM))
    if long.size:
        again = uniformise(*_pick(long, start, matrix), norm[long].max())
        result = _overwrite(result, long, again)
    stiff = norm > STIFF_NORM
    hopeful = np.flatnonzero(stiff & (norm < EIGEN_NORM))
    if hopeful.size:
        needed = np.ones(start.shape, dtype=bool) if needed is None else needed
        again, trusted = decompose(*_pick(hopeful, start, matrix), needed[:, hopeful])
        stiff[hopeful[trusted]] = False
        if trusted.any():
            result = _overwrite(result, hopeful, again)
    if stiff.any():
        rest = np.flatnonzero(stiff)
        result = _overwrite(result, rest, square(*_pick(rest, start, matrix)))
    return result


def _pick(pieces: Ints, start: Floats, matrix: Floats) -> tuple[Floats, Floats]:
    return start.take(pieces, axis=-1), matrix.take(pieces, axis=-1)


def _cheapest_cut(norm: Floats, k_states: int) -> float:
    """Choose the norm up to which the first, short series is exact."""
    norm = norm[norm <= STIFF_NORM]
    top = float(norm.max(initial=0.0))
    if len(norm) < 3 * _CALL_COST:
        return top
    longest = series_length(top, k_states)

    def cost(cut: float) -> float:
        left = np.count_nonzero(norm > cut)
        second = longest * (1.5 * left + 2 * _CALL_COST) if left else 0
        return float(series_length(cut, k_states) * len(norm) + second)

    return min((top * share for share in (1, 0.6, 0.4, 0.25, 0.12, 0.05)), key=cost)


def _overwrite(whole: Propagated, pieces: Ints, part: Propagated) -> Propagated:
    whole.end[:, pieces] = part.end
    whole.log_scale[pieces] = part.log_scale

    def pullback(cotangent: Floats) -> tuple[Floats, Floats]:
        by_start, by_matrix = whole.pullback(cotangent)
        again = part.pullback(cotangent.take(pieces, axis=-1))
        by_start[:, pieces], by_matrix[:, :, pieces] = again
        return by_start, by_matrix

    return Propagated(whole.end, whole.log_scale, pullback)
