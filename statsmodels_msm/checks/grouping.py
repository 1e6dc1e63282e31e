"""Groups for a check, fixed on the real data so that simulated data share them."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from statsmodels_msm._messages import plain_numbers, require_count
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Floats, Ints, weighted_quantiles
from statsmodels_msm.specification.column_types import ColumnType
from statsmodels_msm.specification.labels import plain
from statsmodels_msm.specification.limits import LIMITS


@dataclass(frozen=True)
class Bins:
    """Ranges that each include their upper edge."""

    edges: Floats
    labels: list[Any]

    def of(self, values: Floats) -> Ints:
        """Return the range of each value."""
        return np.searchsorted(self.edges, values)


def make_bins(
    values: Floats, weights: Floats, kind: ColumnType, bins: Any, ranges: bool = False
) -> Bins:
    """Group by level, or into `bins` ranges of about equal counts, or at given edges."""
    if np.ndim(bins) == 0:
        require_count(bins, 1, "bins", LIMITS["bins"])
        distinct = np.unique(values)
        if kind.levels or (len(distinct) <= bins and not ranges):
            labels = [plain(level) for level in kind.restore(distinct)]
            return Bins((distinct[:-1] + distinct[1:]) / 2, labels)
        edges = np.unique(weighted_quantiles(values, weights, np.arange(1, bins) / bins))
        edges = edges[edges < distinct[-1]]
    else:
        edges = np.unique(plain_numbers(bins, "bins"))
        require_count(len(edges) + 1, 1, "bins", LIMITS["bins"])
        if kind.levels or not np.isfinite(edges).all():
            raise SpecificationError("Edges in `bins` must be finite, and need a numeric `by`.")
    if not edges.size:
        return Bins(edges, ["all"])
    digits = next((d for d in range(3, 17) if len({f"{e:.{d}g}" for e in edges}) == len(edges)), 17)
    shown = [f"{float(f'{edge:.{digits}g}'):.15g}" for edge in edges]
    inner = [f"{low} to {high}" for low, high in pairwise(shown)]
    return Bins(edges, [f"up to {shown[0]}", *inner, f"over {shown[-1]}"])
