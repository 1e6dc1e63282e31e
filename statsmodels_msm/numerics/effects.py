"""Random effects, as cells whose coefficient differs from chain to chain.

No level has a design column. A pass treats such a *varying* cell like any other, but for its
coefficient, and what it finds for each chain is added to that chain's level.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.numerics.bordered import Bordered


class Varying(NamedTuple):
    """A block's varying cells, and where each chain's own coefficient of each is."""

    cells: Ints  # positions among the block's cells
    effect: Ints  # (those cells, chains): positions among all the coefficients


@dataclass(frozen=True)
class EffectLayout:
    """The coefficients are the cells', then the head's effects, then the tail's level by level."""

    k_cells: int
    k_head: int  # effects of other groupings than the largest
    levels: int  # of the largest
    tail: Ints  # its varying cells

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return self.k_cells + self.k_head + self.levels * len(self.tail)

    def by_level(
        self, cells: Ints, varying: Varying, scores: Floats, rows: Floats | None, weights: Floats
    ) -> Floats:
        """Sum a block's products of scores by level, less any `rows` of L''/L.

        Those are (varying cells, cells, chains), and the sums are (effects, cells and the head's
        effects).
        """
        first = self.k_cells
        bounds = np.arange(len(weights) + 1)
        sums = np.zeros((self.size - first, first + self.k_head))
        across = scores.T.copy()
        effects = varying.effect - first
        for at, (cell, effect) in enumerate(zip(varying.cells, effects, strict=True)):
            own = scores[cell, :, None] * across
            if rows is not None:
                own -= rows[at].T
                own[weights == 0] = 0  # such a chain may be impossible
            levels = sparse.csc_array((weights, effect, bounds), (len(sums), len(own)))
            sums[:, cells] += levels @ own
            for partner, other in zip(*varying, strict=True):
                if other[0] < sums.shape[1]:
                    np.add.at(sums, (effect, other), weights * own[:, partner])
        return sums

    def matrix(self, by_cell: Floats, by_level: Floats) -> Bordered:
        """Put a symmetric matrix together from its part by cell and its sums by level."""
        upper, lower = by_level[: self.k_head], by_level[self.k_head :]
        head = np.block([[by_cell, upper[:, : self.k_cells].T], [upper]])
        border = lower.reshape(self.levels, len(self.tail), -1)
        return Bordered(head, border, border[:, :, self.tail])
