"""The windows in which an unseen entry may lie, and the nodes that integrate over each.

A window ends wherever the likelihood is not smooth in the time of entry. At an end where it may
behave as a power, Gauss nodes are crowded by the incomplete beta function. The more nodes there
are, the more they are crowded, so that the error falls quickly whatever the power.
"""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from statsmodels_msm.data.panel import Panel
from statsmodels_msm.discretisation.histories import Legs
from statsmodels_msm.discretisation.mesh import Spans, cut_spans, left_steps
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints, expand, first_of_run
from statsmodels_msm.specification.column_types import ColumnType, take
from statsmodels_msm.specification.specification import Specification
from statsmodels_msm.specification.stay import ENTERED
from statsmodels_msm.specification.timeline import Timeline

_NEAR = 0.25  # of a window: a singular point further off than this hardly slows a plain rule
_SLIVER = 1e-9  # of an interval: a window that only rounding has made
_FIRST_COUNTS = np.array([4, 10, 16])  # of nodes, by the number of crowded ends
_SPIKED = 3  # times those: a window that needs more has a vast hazard, and so a spike at an end


class Nodes(NamedTuple):
    """Times of entry. Each is kept as its distance from both ends, since a sum would round."""

    window: Ints
    since_low: Floats
    until_high: Floats
    weight: Floats


class Windows(NamedTuple):
    """Windows, in the order of their histories."""

    history: Ints
    low: Floats
    high: Floats
    length: Floats  # of the interval that it is part of
    crowded: Bools  # (windows, ends)

    @property
    def first_counts(self) -> Ints:
        """The nodes that each has before any refinement."""
        return np.asarray(_FIRST_COUNTS[self.crowded.sum(axis=1)])

    def nodes(self, counts: Ints) -> Nodes:
        """Put so many in each."""
        crowded = self.crowded | (counts > _SPIKED * self.first_counts)[:, None]
        kinds, kind = np.unique(np.column_stack([counts, crowded]), return_inverse=True, axis=0)
        table = np.hstack([np.empty((3, 0)), *(_rule(*one) for one in kinds.tolist())])
        window, rank = expand(counts)
        place = (np.cumsum(kinds[:, 0]) - kinds[:, 0])[kind.ravel()][window] + rank
        return Nodes(window, *(table[:, place] * (self.high - self.low)[window]))


@cache
def _rule(count: int, crowd_low: int, crowd_high: int) -> Floats:
    """Return nodes' distances from the ends of (0, 1), and their weights."""
    power = round(np.sqrt(2 * count))
    a = power if crowd_low else 1
    b = power if crowd_high else 1
    roots, weights = special.roots_legendre(count)
    up = (1 + roots) / 2
    down = (1 - roots) / 2
    weights = weights * up ** (a - 1) * down ** (b - 1)
    weights /= weights.sum()
    return np.array([special.betainc(a, b, up), special.betainc(b, a, down), weights])


def find_windows(spec: Specification, panel: Panel, legs: Legs) -> Windows:
    """Cut the interval of each history's entry."""
    design = spec.design
    entering = legs.take(legs.to_node)
    spans = _spans(panel, entering, entering.entered)
    # Before the node, only a stay whose own entry is known can use the clock.
    idle = design.idle(np.asarray(entering.support.any(axis=0))).intersection(design.stay_factors)
    in_time = Timeline(design, spec.span, idle)
    by_entry = replace(design, time=ENTERED, types=design.types | {design.time: ColumnType()})
    in_entry = Timeline(by_entry, spec.span)
    broken, breaks = _breaks(spec, in_time, spans)
    knotted, knots = _knots_met(spec, in_entry, panel, legs, spans)
    owner, low, high = cut_spans(spans, np.append(broken, knotted), np.append(breaks, knots))
    length = (spans.end - spans.start)[owner]
    real = high - low > _SLIVER * length
    owner = owner[real]
    low, high, length = (part[real] for part in (low, high, length))

    columns = take(spans.columns, owner)
    origin = np.maximum(
        in_time.origins(columns, low, high),
        in_entry.origins(columns | {design.time: high}, low, high),
    )
    stay_ends = panel.time[legs.end_row[legs.from_node]][owner]
    crowded = np.column_stack([low - origin, stay_ends - high]) < _NEAR * (high - low)[:, None]
    return Windows(entering.history[owner], low, high, length, crowded)


def _spans(panel: Panel, legs: Legs, entered: Floats) -> Spans:
    columns = take(panel.columns, legs.row) | {ENTERED: entered}
    return Spans(columns, panel.time[legs.row], panel.time[legs.end_row])


def _breaks(spec: Specification, timeline: Timeline, spans: Spans) -> tuple[Ints, Floats]:
    """Return the span and the time of each break that the fit's grid has inside some spans."""
    if spec.continuous:
        return timeline.breaks(*spans, thresholds=True)
    steps = left_steps(timeline, spans, None if isinstance(spec.grid, str) else spec.grid)
    inside = ~first_of_run(steps.owner)
    return steps.owner[inside], steps.time[0, inside]


def _knots_met(
    spec: Specification, in_entry: Timeline, panel: Panel, legs: Legs, entry: Spans
) -> tuple[Ints, Floats]:
    """Return the entries that put a knot of the stay clock on a later row, or on another break.

    The knots of terms in the time of entry itself are among them.
    """
    design = spec.design
    in_stay = np.isnan(legs.entered) & legs.support @ design.stay_states
    owner = np.cumsum(legs.to_node)[in_stay] - 1
    spans = _spans(panel, legs.take(in_stay), entry.start[owner])
    leg, time = _breaks(spec, Timeline(design, spec.span, design.stay_factors), spans)
    whole = np.flatnonzero(~legs.from_node[in_stay])
    leg = np.concatenate([leg, whole, np.arange(len(owner))])
    time = np.concatenate([time, spans.start[whole], spans.end])
    columns = take(spans.columns, leg) | {design.time: time}
    start = entry.start[owner[leg]]
    end = np.minimum(entry.end[owner[leg]], time)
    found, at = in_entry.breaks(columns, start, end, thresholds=True)
    return owner[leg[found]], at
