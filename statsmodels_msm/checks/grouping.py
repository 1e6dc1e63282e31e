"""Groups of intervals for a check, fixed on the real data so that simulated data share them."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from statsmodels_msm._messages import plain_numbers, require_count, shown
from statsmodels_msm.checks.check import known_starts
from statsmodels_msm.data.columns import read_as, read_covariate
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.data.table import Table
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Floats, Ints, weighted_quantiles
from statsmodels_msm.specification.column_types import ColumnType
from statsmodels_msm.specification.labels import plain
from statsmodels_msm.specification.limits import LIMITS
from statsmodels_msm.specification.schemes import is_visit
from statsmodels_msm.specification.specification import Specification
from statsmodels_msm.specification.usage import Use


class Bins(NamedTuple):
    """Ranges that each include their upper edge."""

    edges: Floats
    labels: list[Any]


@dataclass(frozen=True)
class Grouping:
    """What intervals are grouped by, and into which groups."""

    by: Any  # "time", "interval" or a column
    kind: ColumnType
    bins: Bins

    def of(self, values: Floats) -> Ints:
        """Return the group of each value."""
        return np.searchsorted(self.bins.edges, values)


def interval_values(panel: Panel, rows: Ints, by: Any, kind: ColumnType) -> Floats:
    """Return what the intervals from these rows are grouped by."""
    if by == "interval":
        return panel.time[rows + 1] - panel.time[rows]
    if by == "time":
        return panel.time[np.where(is_visit(panel.scheme[rows + 1]), rows, rows + 1)]
    values = read_as(panel.table, by, kind)[panel.row[rows]]
    if not np.isfinite(values).all():
        rule = f"To group by {shown(by)}, it must not be missing where an interval starts."
        raise panel.table.broken(rule, panel.row[rows[~np.isfinite(values)]], "Fill it in.")
    return values


def read_grouping(spec: Specification, panel: Panel, by: Any, bins: Any) -> Grouping:
    """Make groups that hold about as many observations each. A mere end of follow-up is none."""
    kind = ColumnType()
    if by not in ("interval", "time"):
        panel.table.column(by, '`by` (or give "time" or "interval")')
        kind = read_covariate(Table(panel.table.frame, spec.roles.subject), by, Use(alone=True))[1]
    rows = known_starts(panel)
    values = interval_values(panel, rows, by, kind)
    weights = panel.weights[panel.subject[rows]]
    found = _make_bins(values, weights, kind, bins)
    visit = is_visit(panel.scheme[rows + 1])
    if by != "time" or np.ndim(bins) or visit.all():
        return Grouping(by, kind, found)
    state = panel.state[rows]
    open_ = np.delete(spec.graph.reachable, spec.codes.deaths, axis=1).sum(axis=1)[state] > 1
    telling = np.where(visit, open_, panel.state[rows + 1] != state)
    for chosen in (telling, telling & ~visit):
        if chosen.any():
            found = _make_bins(values[chosen], weights[chosen], kind, bins, ranges=True)
        # Many visits may share one start, which would leave the events in one group.
        if len(found.labels) == bins and found.edges.min(initial=np.inf) > values.min():
            break
    return Grouping(by, kind, found)


def _make_bins(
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
    texts = [f"{float(f'{edge:.{digits}g}'):.15g}" for edge in edges]
    inner = [f"{low} to {high}" for low, high in pairwise(texts)]
    return Bins(edges, [f"up to {texts[0]}", *inner, f"over {texts[-1]}"])
