"""Carry state probabilities across pieces of constant hazard, each by its best route."""

from collections.abc import Callable, Sequence

import numpy as np

from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.numerics.blocks import ChainBlock, Masks
from statsmodels_msm.numerics.pieces import Crossing, Curvature, Pieces, norms
from statsmodels_msm.numerics.stiff import Squaring
from statsmodels_msm.numerics.threads import wide_product
from statsmodels_msm.numerics.uniformisation import Series, series_length

STIFF_NORM = 40.0  # beyond this the series needs about 100 terms, and squaring is cheaper
_CALL_COST = 150  # NumPy's overhead for one term of the series, in pieces


class Propagation:
    """The crossing of exp(Q h), for rates that are already multiplied by h.

    Only the `occupied` states and the `moving` transitions take part. Removing the rest
    changes no likelihood, but keeps exp(-1e6) from underflowing beside a probability that
    does not matter. A target beyond the last state is a way out.

    A short series runs on every piece, and the few that it does not suit are then done
    again. That costs less than gathering the many.
    """

    def __init__(self, start: Floats, rates: Floats, block: ChainBlock, masks: Masks) -> None:
        size, source = len(start), block.source
        target, diagonal = np.where(block.target < size, block.target, source), np.arange(size)
        exits = wide_product(np.equal.outer(diagonal, source).astype(float), rates)
        shift = exits.max(axis=0)
        pieces = Pieces(np.zeros((size, *start.shape)), source, target, rates * masks.moving, rates)
        for at, move in enumerate(pieces.move):  # two may be side by side
            pieces.matrix[source[at], target[at]] += move
        pieces.matrix[diagonal, diagonal] = (shift - exits) * masks.occupied

        norm = norms(pieces.matrix)
        cut = _cheapest_cut(norm, size)
        self._first = Series(start, pieces, cut)
        self._again: list[tuple[Ints, Crossing]] = []
        if (long := np.flatnonzero((norm > cut) & (norm <= STIFF_NORM))).size:
            self._again += [(long, Series(start[:, long], pieces.take(long), norm[long].max()))]
        if (stiff := np.flatnonzero(norm > STIFF_NORM)).size:
            self._again += [(stiff, Squaring(start[:, stiff], pieces.take(stiff)))]
        self.end, log_scale = self._merged(lambda route, _: (route.end, route.log_scale))
        self.log_scale = log_scale - shift

    def _merged(self, ask: Callable[[Crossing, Ints | slice], Sequence[Floats]]) -> list[Floats]:
        wholes = list(ask(self._first, slice(None)))
        for chosen, route in self._again:
            for whole, part in zip(wholes, ask(route, chosen), strict=True):
                whole[..., chosen] = part
        return wholes

    def pullback(self, cotangent: Floats) -> tuple[Floats, Floats]:
        """Return the gradients of `end @ cotangent` by the start and by log rate."""
        before, gradient = self._merged(lambda route, own: route.pullback(cotangent[:, own]))
        return before, gradient

    def curvature(self, cotangent: Floats) -> Curvature:
        """Return all that the observed information needs."""
        return Curvature(*self._merged(lambda route, own: route.curvature(cotangent[:, own])))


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
