"""The groups in which a check counts moves: by time, by length of interval, or by a column."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from statsmodels_msm._messages import plain_numbers, require_count, shown
from statsmodels_msm.checks.check import known_starts
from statsmodels_msm.data.columns import read_as, read_covariate
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.data.table import Table
from statsmodels_msm.exceptions import DataError, SpecificationError
from statsmodels_msm.likelihood.panels import Panels
from statsmodels_msm.numerics.arrays import Floats, Ints, weighted_quantiles
from statsmodels_msm.specification.agreement import concluded, together
from statsmodels_msm.specification.column_types import ColumnType
from statsmodels_msm.specification.labels import plain
from statsmodels_msm.specification.limits import LIMITS
from statsmodels_msm.specification.schemes import is_visit
from statsmodels_msm.specification.stay import ENTERED, ENTERED_AFTER, ENTERED_BY
from statsmodels_msm.specification.usage import Use


class StayClock(NamedTuple):
    """The stay clock, as something to group by."""

    states: tuple[bool, ...]  # that use it: only their entries are kept


class Grouping(NamedTuple):
    """What intervals are grouped by, and into which ranges. Each includes its upper edge.

    They are fixed on the real data, so that simulated data share them.
    """

    by: Any  # "time", "interval", the stay clock or a column
    kind: ColumnType
    edges: Floats
    labels: list[Any]

    def of(self, values: Floats) -> Ints:
        """Return the group of each value."""
        return np.searchsorted(self.edges, values)


def _is_clock(by: Any) -> bool:
    return by == "time" or isinstance(by, StayClock)


def _clock_zero(panel: Panel, rows: Ints, by: Any) -> Floats:
    return panel.columns[ENTERED][rows] if isinstance(by, StayClock) else np.zeros(len(rows))


def grouped_starts(panel: Panel, by: Any) -> Ints:
    """Return the rows that start the intervals to count."""
    rows = known_starts(panel)
    if isinstance(by, StayClock):
        rows = rows[np.array(by.states)[panel.state[rows]]]
        unseen = panel.columns[ENTERED_AFTER][rows] < panel.columns[ENTERED_BY][rows]
        rule = "To group by the time in a state, its entry must be dated."
        panel.table.refuse(panel.row[rows[unseen]], rule, 'Use by="interval", or check_markov().')
    return rows


def interval_values(panel: Panel, rows: Ints, by: Any, kind: ColumnType) -> Floats:
    """Return what the intervals from some rows are grouped by."""
    if by == "interval":
        return panel.time[rows + 1] - panel.time[rows]
    if _is_clock(by):
        time = panel.time[np.where(is_visit(panel.scheme[rows + 1]), rows, rows + 1)]
        return time - _clock_zero(panel, rows, by)
    values = read_as(panel.table, by, kind)[panel.row[rows]]
    if not np.isfinite(values).all():
        rule = f"To group by {shown(by)}, it must not be missing where an interval starts."
        raise panel.table.broken(rule, panel.row[rows[~np.isfinite(values)]], "Fill it in.")
    return values


def read_grouping(panels: Panels, by: Any, bins: Any) -> Grouping:
    """Make groups that hold about as many observations each. A mere end of follow-up is none."""
    kind = ColumnType()
    if by != "interval" and not _is_clock(by):
        kind = concluded(panels.every, _kind_of, by)
    some = together(panels.each, _some_intervals, by, kind, panels.thinning)
    return some.joined(_grouping, by, kind, bins).ask(lambda grouping: grouping)


def _kind_of(panel: Panel, by: Any) -> ColumnType:
    table = panel.table
    table.column(by, '`by` (or give "time" or "interval")')
    return read_covariate(Table(table.frame, table.subject), by, Use(alone=True))[1]


def _some_intervals(panel: Panel, by: Any, kind: ColumnType, thinning: int) -> tuple[Any, ...]:
    """Return values and weights, and mark visits and those that could show a move.

    They are of one interval in so many, and of one for every value that may have its own group.
    """
    codes = panel.codes
    rows = grouped_starts(panel, by)
    values = interval_values(panel, rows, by, kind)
    weights = panel.weights_at(rows)
    visit = is_visit(panel.scheme[rows + 1])
    state = panel.state[rows]
    open_ = np.delete(codes.graph.reachable, codes.deaths, axis=1).sum(axis=1)[state] > 1
    telling = np.where(visit, open_, panel.state[rows + 1] != state)
    kept = np.arange(len(rows)) % thinning == 0
    if thinning > 1:
        distinct = np.unique(values, return_index=True)[1]
        few = kind.levels or len(distinct) <= LIMITS["bins"]
        kept[distinct if few else distinct[[0, -1]]] = True
    return values[kept], weights[kept], visit[kept], telling[kept]


def _grouping(parts: list[tuple[Any, ...]], by: Any, kind: ColumnType, bins: Any) -> Grouping:
    values, weights, visit, telling = map(np.concatenate, zip(*parts, strict=True))
    if isinstance(by, StayClock) and not values.size:
        raise DataError('No interval starts in a state that uses the stay clock. Use by="time".')
    edges, labels = _make_bins(values, weights, kind, bins)
    if not _is_clock(by) or np.ndim(bins) or visit.all():
        return Grouping(by, kind, edges, labels)
    for chosen in (telling, telling & ~visit):
        if chosen.any():
            edges, labels = _make_bins(values[chosen], weights[chosen], kind, bins, ranges=True)
        # Many visits may share one start, which would leave the events in one group.
        if len(labels) == bins and edges.min(initial=np.inf) > values.min():
            break
    return Grouping(by, kind, edges, labels)


def _make_bins(
    values: Floats, weights: Floats, kind: ColumnType, bins: Any, ranges: bool = False
) -> tuple[Floats, list[Any]]:
    """Group by level, or into `bins` ranges of about equal counts, or at given edges."""
    if np.ndim(bins) == 0:
        require_count(bins, 1, "bins", LIMITS["bins"])
        distinct = np.unique(values)
        if kind.levels or (len(distinct) <= bins and not ranges):
            labels = [plain(level) for level in kind.restore(distinct)]
            return (distinct[:-1] + distinct[1:]) / 2, labels
        edges = np.unique(weighted_quantiles(values, weights, np.arange(1, bins) / bins))
        edges = edges[edges < distinct[-1]]
    else:
        edges = np.unique(plain_numbers(bins, "bins"))
        require_count(len(edges) + 1, 1, "bins", LIMITS["bins"])
        if kind.levels or not np.isfinite(edges).all():
            raise SpecificationError("Edges in `bins` must be finite, and need a numeric `by`.")
    if not edges.size:
        return edges, ["all"]
    digits = next((d for d in range(3, 17) if len({f"{e:.{d}g}" for e in edges}) == len(edges)), 17)
    texts = [f"{float(f'{edge:.{digits}g}'):.15g}" for edge in edges]
    inner = [f"{low} to {high}" for low, high in pairwise(texts)]
    return edges, [f"up to {texts[0]}", *inner, f"over {texts[-1]}"]


def steps_at_risk(
    panel: Panel, grouping: Grouping, rows: Ints, group: Ints, k_timed: int
) -> tuple[Floats, Ints]:
    """Cut intervals into steps. Return the edges, as times since the row, and each step's group."""
    start = panel.time[rows, None]
    length = panel.time[rows + 1, None] - start
    # Competing events share the hazard differently as time passes, hence the quarters.
    lags = length * np.linspace(0, 1, 5 if k_timed > 1 else 2)
    if grouping.by == "interval":  # time at risk belongs to the lengths that it passes through
        lags = np.sort(np.hstack([lags, np.clip(grouping.edges, 0, length)]))
        return lags, grouping.of(lags[:, 1:])
    if _is_clock(grouping.by) and k_timed:  # and likewise to the times
        start = start - _clock_zero(panel, rows, grouping.by)[:, None]
        lags = np.sort(np.hstack([lags, np.clip(grouping.edges - start, 0, length)]))
        return lags, grouping.of(start + (lags[:, :-1] + lags[:, 1:]) / 2)
    return lags, np.broadcast_to(group[:, None], lags[:, 1:].shape)
