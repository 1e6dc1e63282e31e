"""A row vector times exp(A) by scaling and squaring, where the series would be too long.

Derivatives ride along as a *jet*: exp(A); its derivative along b a, which transposed is
the gradient by A; its derivative by each log rate; and the half of the second derivative
by those two in which b a comes first. Inside, pieces come before states, as matmul wants
them. kernel/squaring.h is this module in C.
"""

import numpy as np

from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.numerics.pieces import Curvature, Pieces, norms

_SCALED_NORM = 1 / 16
_TERMS = 9  # at that norm these are exact to rounding, which the squarings magnify
_FEWEST_HALVINGS = 10  # so that a long path of moves is spread over many short steps

Jet = list[Floats]


def _product(left: Jet, right: Jet) -> Jet:
    """Multiply by Leibniz's rule, but for the half that the last part leaves out."""
    parts = [left[0] @ part for part in right]
    for i in range(1, len(parts)):
        parts[i] += left[i] @ right[0]
    if len(parts) == 4:
        parts[3] += left[1] @ right[2]
    return parts


class Squaring:
    """The crossing of stiff pieces, rescaled as it goes so that nothing overflows."""

    def __init__(self, start: Floats, pieces: Pieces) -> None:
        self.start, self.pieces = start, pieces
        needed = np.ceil(np.log2(norms(pieces.matrix) / _SCALED_NORM))
        self.halvings = np.maximum(needed, _FEWEST_HALVINGS)
        (power,), self.log_scale = self._exponential([pieces.matrix])
        self.end = np.einsum("rn,rsn->sn", start, power)

    def _exponential(self, jet: Jet) -> tuple[Jet, Floats]:
        order = np.argsort(-self.halvings)  # so that those still being squared are the first few
        halvings, restore = self.halvings[order], np.argsort(order)
        shrink = 0.5 ** halvings[:, None, None]
        small = [np.moveaxis(part.take(order, -1), -1, -3) * shrink for part in jet]
        power, identity = [np.zeros(part.shape) for part in small], np.eye(len(self.start))
        for k in range(_TERMS, 0, -1):
            power[0] += identity
            power = [part / k for part in _product(small, power)]
        power[0] += identity
        log_scale = np.zeros(len(order))
        for done in range(int(halvings[0])):
            count = np.count_nonzero(halvings > done)
            roots = [part[..., :count, :, :] for part in power]
            squares = _product(roots, roots)
            size = np.einsum("nrs->n", squares[0])
            for root, square in zip(roots, squares, strict=True):
                np.divide(square, size[:, None, None], out=root)
            log_scale[:count] += log_scale[:count] + np.log(size)
        return [np.moveaxis(part, -3, -1).take(restore, -1) for part in power], log_scale[restore]

    def pullback(self, cotangent: Floats) -> tuple[Floats, Floats]:
        """Return the gradients of `end @ cotangent` by the start and by log rate."""
        power, along = self._exponential([self.pieces.matrix, cotangent[:, None] * self.start])[0]
        before = np.einsum("rsn,sn->rn", power, cotangent)
        return before, self.pieces.by_rate(along.swapaxes(0, 1))

    def curvature(self, cotangent: Floats) -> Curvature:
        """Square the whole jet."""
        matrix, source, target, move, leave = self.pieces
        by_rate, each = np.zeros((len(source), *matrix.shape)), np.arange(len(source))
        by_rate[each, source, target] = move
        by_rate[each, source, source] -= leave
        jet = [matrix, cotangent[:, None] * self.start, by_rate, np.zeros(by_rate.shape)]
        power, _, first, second = self._exponential(jet)[0]
        return Curvature(
            power,
            np.einsum("rn,krsn->ksn", self.start, first),
            np.einsum("krsn,sn->krn", first, cotangent),
            self.pieces.by_rate(second.swapaxes(1, 2)),
        )
