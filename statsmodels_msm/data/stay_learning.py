"""What terms in the stay clock learn from: the stays that the data show, or may hide."""

from dataclasses import replace

import numpy as np

from statsmodels_msm._messages import listing
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.data.stays import entered_within
from statsmodels_msm.exceptions import DataError
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints
from statsmodels_msm.specification.agreement import anywhere, awaited, pooled, total
from statsmodels_msm.specification.column_types import Columns, restore, take
from statsmodels_msm.specification.design import Design
from statsmodels_msm.specification.stay import ENTERED, ENTERED_AFTER, ENTERED_BY
from statsmodels_msm.specification.telling_rows import FactorRows

_ROWS_AT_ONCE = 20_000  # bounds the memory that a factor's columns take


class Stays:
    """The intervals that may be spent in some states, and when those may have been entered."""

    def __init__(self, panel: Panel, states: Bools) -> None:
        self.panel = panel
        self.rows: Ints = panel.starts[panel.during[panel.starts] @ states]
        self.start = panel.time[self.rows]
        self.end = panel.time[self.rows + 1]
        self.after = panel.columns[ENTERED_AFTER][self.rows]
        within = entered_within(panel, states)[self.rows]
        self.by = np.where(within, self.end, panel.columns[ENTERED_BY][self.rows])
        self.weights = panel.weights[panel.subject[self.rows]]

    def at(self, entry: float, along: float) -> tuple[Columns, Floats]:
        """Return columns and times, so far through the entry's window and then the interval."""
        entered = self.by if entry == 1 else self.after + entry * (self.by - self.after)
        start = np.maximum(self.start, entered)
        time = self.end if along == 1 else start + along * (self.end - start)
        return take(self.panel.columns, self.rows) | {ENTERED: entered}, time


def stay_rows(panel: Panel, time: str, states: Bools) -> FactorRows:
    """Return the ends of the intervals in some states; their extremes; and the former's weights."""
    stays = Stays(panel, states)
    if not anywhere(stays.rows.size):
        raise DataError(
            f"Nobody is followed in {listing(panel.codes.graph.labels(states))}, so there are no "
            "stays to learn from. Take the stay clock out of its formulas."
        )
    entries = (0.5, 0, 1) if (stays.after < stays.by).any() else (0.5,)
    points = [stays.at(entry, along) for entry in entries for along in (1, 0)]
    found = [own | restore(panel.types, own) | {time: when} for own, when in points]
    return found[0], pooled(found), stays.weights


def learn_stays(panel: Panel, design: Design) -> tuple[Design, tuple[float, ...]]:
    """Give each factor of the stay clock its means. Also return each state's longest stay."""
    factors = list(design.factors)
    numeric = [at for at in design.stay_factors if not factors[at].categorical]
    sums = [_sums(Stays(panel, design.factor_states[at]), design, at) for at in numeric]
    longest = np.zeros((1, len(design.stay_states)))
    for state in np.flatnonzero(design.stay_states):
        stays = Stays(panel, np.arange(longest.size) == state)
        longest[0, state] = np.max(stays.end - stays.after, initial=0)
    for at, own in zip(numeric, total(tuple(sums)), strict=True):
        *summed, weight = own.sum(axis=0)
        factors[at] = replace(factors[at], typical=np.array(summed) / (weight or 1))
    return replace(design, factors=tuple(factors)), awaited(_longest, longest)


def _sums(stays: Stays, design: Design, at: int) -> Floats:
    """Return one row: a factor's weighted sums over the middles of intervals, and their weight."""
    columns, time = stays.at(0.5, 0.5)
    factor = design.factors[at]
    sums = np.zeros((1, factor.width + 1))
    for first in range(0, len(time), _ROWS_AT_ONCE):
        rows = np.arange(first, min(first + _ROWS_AT_ONCE, len(time)))
        values = factor.values(design.variables(take(columns, rows), time[rows]))
        finite = np.isfinite(values).all(axis=0)
        weights = stays.weights[rows][finite]
        sums += np.append(values[:, finite] @ weights, weights.sum())
    return sums


def _longest(parts: Floats) -> tuple[float, ...]:
    return tuple(parts.max(axis=0).tolist())
