"""What terms in the stay clock learn from: the stays that the data show, or may hide."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from statsmodels_msm._messages import listing
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.data.stays import entered_within, require_lengths
from statsmodels_msm.exceptions import DataError, SpecificationError
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints
from statsmodels_msm.specification.agreement import anywhere, awaited, pooled, total
from statsmodels_msm.specification.column_types import Columns, restore, take
from statsmodels_msm.specification.design import Design, UndefinedTermError
from statsmodels_msm.specification.stay import ENTERED, ENTERED_AFTER, ENTERED_BY
from statsmodels_msm.specification.telling_rows import FactorRows

_ROWS_AT_ONCE = 20_000  # bounds the memory that a factor's columns take
_SPACED = 100  # intervals of a state in each part, to show which columns span which
_PLACES = ((0.2, 0.3), (0.7, 0.5), (0.4, 0.9))  # in each: of the entry, and of time
_COLLINEAR = 1e-9  # a singular value, over the largest, that rounding can make
_INVOLVED = 1e-4  # a loading that is more than rounding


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

    def at(self, entry: float, along: float, chosen: Any = slice(None)) -> tuple[Columns, Floats]:
        """Return columns and times, so far through the entry's window and then the interval."""
        after, by, end = (own[chosen] for own in (self.after, self.by, self.end))
        entered = by if entry == 1 else after + entry * (by - after)
        start = np.maximum(self.start[chosen], entered)
        time = end if along == 1 else start + along * (end - start)
        return take(self.panel.columns, self.rows[chosen]) | {ENTERED: entered}, time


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
    require_lengths(panel, design)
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
    factor = design.factors[at]
    sums = np.zeros((1, factor.width + 1))
    for first in range(0, len(stays.rows), _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        values = factor.values(design.variables(*stays.at(0.5, 0.5, rows)))
        finite = np.isfinite(values).all(axis=0)
        weights = stays.weights[rows][finite]
        sums += np.append(values[:, finite] @ weights, weights.sum())
    return sums


def _longest(parts: Floats) -> tuple[float, ...]:
    return tuple(parts.max(axis=0).tolist())


def require_distinct_clocks(panel: Panel, design: Design, basis: Floats) -> None:
    """Refuse terms in the stay clock that repeat others, over the stays in their own states.

    `basis` takes the free parameters to the named ones.
    """
    each = np.eye(len(design.stay_states), dtype=bool)
    samples = {
        int(at): _sample(panel, design, each[at]) for at in np.flatnonzero(design.stay_states)
    }
    awaited(partial(_require_rank, design, basis), samples)


def _sample(panel: Panel, design: Design, state: Bools) -> Floats:
    """Return (rows, columns) of the design in a few of a state's intervals, the extremes too."""
    stays = Stays(panel, state)
    if not stays.rows.size:
        return np.empty((0, design.width))
    values = stays.after, stays.end, stays.end - stays.after
    extremes = [pick(own) for own in values for pick in (np.argmin, np.argmax)]
    chosen = np.union1d(extremes, np.linspace(0, len(stays.rows) - 1, _SPACED).astype(int))
    columns, time = pooled([stays.at(*place, chosen) for place in _PLACES])
    try:
        return design.matrix(columns, time, states=np.tile(state, (len(time), 1))).T
    except UndefinedTermError:  # it is reported with its rows, when the fit needs them
        return np.empty((0, design.width))


def _require_rank(design: Design, basis: Floats, samples: dict[int, Floats]) -> None:
    """Look among intercepts and functions of the clocks alone, whose rank a sample shows."""
    count = len(design.names)
    rows = [np.zeros((1, count))]
    tried = np.zeros(count, dtype=bool)
    for at, source in enumerate(design.graph.source):
        sample = samples.get(source, np.empty((0, design.width)))
        if not len(sample):
            continue
        terms = [one for one in design.fixed_terms if one.predictor == at]
        terms = [one for one in terms if all(_is_clock(design, own) for own in one.factors)]
        params = [param for term in terms for param in term.params]
        tried[params] = True
        rows.append(np.zeros((len(sample), count)))
        rows[-1][:, params] = sample[:, design.column[params]]
        for term in terms:
            for root in smooth.penalties if (smooth := design.basis(term)) else ():
                rows.append(np.zeros((len(root), count)))
                rows[-1][:, list(term.params)] = root
    free = basis[:, ~basis[~tried].any(axis=0)]
    matrix = np.vstack(rows) @ free
    lengths = np.linalg.norm(matrix, axis=0)
    seen = np.flatnonzero(lengths)  # a sample may miss a narrow column
    if not seen.size:
        return
    sizes, axes = np.linalg.svd(np.linalg.qr(matrix[:, seen] / lengths[seen], "r"))[1:]
    null = axes[np.sum(sizes > _COLLINEAR * sizes[0]) :]
    involved = np.abs(free[:, seen]) @ (np.abs(null) > _INVOLVED).any(axis=0) > 0
    terms = [term for term in design.terms if involved[list(term.params)].any()]
    if len(terms) > 1 and any(at in design.stay_factors for term in terms for at in term.factors):
        time = design.time
        stay = design.stay
        names = listing(list(map(design.label, terms)), 12, quote=False)
        raise SpecificationError(
            f"These terms are collinear over the stays in their state: {names}. Any two of {time}, "
            f"{stay} and {time} - {stay} give the third; and if all enter a state at once, {stay} "
            f"only repeats {time}. (A spline or a tensor includes the line.) Remove a term."
        )


def _is_clock(design: Design, at: int) -> bool:
    factor = design.factors[at]
    plain = factor.levels is None and not factor.groups
    return plain and set(factor.expression.columns) <= {design.time, ENTERED}
