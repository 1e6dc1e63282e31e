"""Where the renewal equation cuts time: panels for the times of entry, and steps for each stay.

What awaits an entrant is smooth in the time of entry, except just before an end or a jump in a
hazard, and just after a Weibull term's zero. Panels shrink towards those points.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from statsmodels_msm.discretisation.mesh import Spans, Steps, cut_spans, floor_at
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints, expand, first_of_run, rank_in_run
from statsmodels_msm.numerics.renewal import gauss
from statsmodels_msm.specification.column_types import ColumnType, take
from statsmodels_msm.specification.design import Design
from statsmodels_msm.specification.specification import Specification
from statsmodels_msm.specification.stay import ENTERED
from statsmodels_msm.specification.timeline import Timeline

_STEPS_IN_PANEL = 4  # of the coarsest mesh
_EVEN = np.append(np.arange(1, 16), 16 * 1.5 ** np.arange(60))  # such widths from the start
_BACK = 4.0 ** np.arange(1, 20)  # and back from a distant end
_DEPTHS = 2.5 * (1.5 ** np.arange(12) - 1)  # in log time, of the ends of steps below the last
_STEEPEST = 24  # power of time: it makes a polynomial of a Weibull hazard of shape 0.1 or more
_ON_ENTRY = 1e-100  # a time in the state that is as good as 0, and has a logarithm
_BESIDE = 1e-8  # of an interval: so far on each side of a cut, a column is asked if it jumps
_JUMP = 1e-4  # of a column's size
_SLIVER = 1e-9  # of an interval: the narrowest panel that is worth a cut
_RESOLVED = 8 * np.finfo(float).eps  # of a time: any nearer to it, another may round to it

_Cuts = tuple[Ints, Floats]  # the interval of each, and where it is


class Rule(NamedTuple):
    """How finely to integrate."""

    nodes: int  # in a panel
    to_end: int  # panels that shrink towards an end or a jump
    to_start: int  # towards the start, where entries may be infinitely dense
    to_zero: int  # and towards a Weibull term's zero in the model's time
    points: int  # in a step
    to_entry: int  # steps that shrink towards the entry, or two fewer if it is not singular


RULES = [
    Rule(1, 0, 1, 2, 2, 3),
    Rule(2, 0, 2, 3, 3, 3),
    Rule(2, 1, 2, 3, 3, 3),
    Rule(3, 0, 2, 4, 3, 3),
    Rule(3, 1, 2, 4, 4, 3),
    Rule(4, 2, 2, 6, 5, 4),
    Rule(6, 2, 3, 7, 6, 5),
    Rule(8, 3, 3, 8, 8, 6),
    Rule(12, 4, 4, 9, 12, 7),
    Rule(18, 5, 4, 10, 18, 8),
    Rule(27, 6, 5, 11, 27, 9),
]


def _shrinking(count: int) -> Floats:
    """Return shares that fall ever faster, as each holds less of the error."""
    rung = np.arange(1, count + 1)
    return np.exp(-1.4 * rung - 0.2 * rung**2)


def _by_entry(design: Design, span: tuple[float, float], every_knot: bool) -> Timeline:
    """Follow the hazards along the time of entry, with the design's own clock held still."""
    types = design.types | {design.time: ColumnType()}
    return Timeline(replace(design, time=ENTERED, types=types), span, every_knot=every_knot)


def _jumps(timeline: Timeline, spans: Spans, cuts: _Cuts, wanted: Ints) -> Bools:
    """Say at which cuts one of these design columns jumps. At a spline's knot none does."""
    owner, at = cuts
    if not owner.size:
        return np.zeros(0, dtype=bool)
    start, end = spans.start[owner], spans.end[owner]
    gap = np.minimum(_BESIDE * (end - start), np.minimum(at - start, end - at) / 2)
    columns = take(spans.columns, owner)
    early, late = (timeline.design.matrix(columns, at + side, wanted) for side in (-gap, gap))
    return np.asarray((np.abs(late - early) > _JUMP * (np.abs(early) + 1)).any(axis=0))


def _joined(*cuts: _Cuts) -> _Cuts:
    owner, at = map(np.concatenate, zip(*cuts, strict=True))
    return owner, at


def _inside(spans: Spans, places: Floats) -> _Cuts:
    """Keep those of (intervals, places) that lie inside their intervals."""
    slack = _RESOLVED * np.abs(places)
    kept = (places - spans.start[:, None] > slack) & (spans.end[:, None] - places > slack)
    return np.nonzero(kept)[0], places[kept]


class Landmarks:
    """The points that panels must respect, in intervals that each end at an end or a change."""

    def __init__(self, spec: Specification, spans: Spans, profile: Ints, renewed: bool) -> None:
        """Intervals are in order within each `profile`. If `renewed`, some state is entered."""
        design = spec.design
        self.spans = spans
        self.profile = profile
        self.renewed = renewed
        self.width = _STEPS_IN_PANEL * spec.longest_step
        self.first = spans.start[np.searchsorted(profile, profile)]
        on_entry = _by_entry(design.on_stay_clock, spec.span, every_knot=True)
        held = {str(design.stay): np.full(len(profile), _ON_ENTRY)}
        entering = spans._replace(columns=spans.columns | held)
        self.zero = on_entry.singular_points(*entering)
        self.cuts = on_entry.breaks(*entering, thresholds=True)
        # A background is added to the other hazards, so its jumps leave mere corners.
        fitted = np.flatnonzero(~design.known_table.any(axis=0))
        sharp = _jumps(on_entry, entering, self.cuts, fitted)
        ends = np.arange(len(profile)), spans.end
        self.sharp = _joined(ends, (self.cuts[0][sharp], self.cuts[1][sharp]))
        if renewed:
            self.cuts = _joined(self.cuts, self._echoes(spec))

    def _echoes(self, spec: Specification) -> _Cuts:
        """Return the entries whose stay reaches a jump of its own at one of the sharp points."""
        design = spec.design
        owner, at = self.sharp
        timeline = _by_entry(design, spec.span, every_knot=False)
        columns = take(self.spans.columns, owner) | {design.time: at}
        before = Spans(columns, self.first[owner], at)
        which, entry = timeline.breaks(*before, thresholds=True)
        jumps = _jumps(timeline, before, (which, entry), np.flatnonzero(timeline.design.timed))
        return owner[which[jumps]], entry[jumps]

    def _grading(self, rule: Rule) -> list[_Cuts]:
        spans = self.spans
        owner, start, end = cut_spans(spans, *self.sharp)
        reach = np.minimum(end - start, self.width)[:, None]
        back = np.hstack(
            [reach * _shrinking(rule.to_end), np.tile(self.width * _BACK, reach.shape)]
        )
        which, to_end = _inside(Spans({}, start, end), end[:, None] - back)
        opening = spans.end[np.searchsorted(self.profile, self.profile)]
        reach_first = np.minimum(opening - self.first, self.width)[:, None]
        zero = np.where(np.isfinite(self.zero), self.zero, spans.end)[:, None]
        reach = np.minimum(spans.end[:, None] - zero, self.width)
        after = np.maximum(reach * _shrinking(rule.to_zero), _SLIVER * np.abs(zero))
        early = self.first[:, None] + reach_first * _shrinking(rule.to_start)
        return [(owner[which], to_end), _inside(spans, zero + after), _inside(spans, early)]

    def edges(self, rule: Rule, starts: Floats) -> Floats:
        """Return (profiles, panels + 1). A profile with fewer panels repeats its last edge."""
        even = _inside(self.spans, self.first[:, None] + self.width * _EVEN)
        owner, at = _joined(self.cuts, self.sharp, even, *self._grading(rule) * self.renewed)
        profile, at = _joined((np.arange(len(starts)), starts), (self.profile[owner], at))
        order = np.lexsort((at, profile))
        profile, at = profile[order], at[order]
        new = first_of_run(profile) | first_of_run(at)
        rank = rank_in_run(first_of_run(profile[new]))
        edges = np.full((len(starts), rank.max() + 1), -np.inf)
        edges[profile[new], rank] = at[new]
        return np.maximum.accumulate(edges, axis=1)

    def zeros(self, starts: Floats) -> Floats:
        """Return the last zero of a Weibull term in time that each profile meets, or -inf."""
        found = np.full(len(starts), -np.inf)
        at_zero = np.isclose(self.zero, self.spans.start, rtol=_SLIVER, atol=0)
        np.maximum.at(found, self.profile[at_zero], self.spans.start[at_zero])
        return found


def stay_steps(timeline: Timeline, spans: Spans, began: Floats, zero: Floats, rule: Rule) -> Steps:
    """Cut parts of stays into steps that shrink towards when they `began`.

    After a singular point they shrink towards that instead, in log time. The step that reaches it
    is in a high power of time. It may be a `zero` in the model's time, which has fewer digits.
    """
    owner, start, end = cut_spans(spans, *timeline.breaks(*spans, thresholds=True))
    origin = timeline.singular_points(take(spans.columns, owner), start, end)
    logged = np.isfinite(origin)
    origin = np.where(logged, origin, began[owner])
    near, reach = start - origin, end - origin
    size = np.maximum(np.abs(origin), np.abs(zero[owner])) * logged
    near[near <= _RESOLVED * size] = 0
    with np.errstate(divide="ignore"):
        counts = np.searchsorted(_DEPTHS, np.log(reach / near))
    deepest = np.where(logged, np.where(near > 0, len(_DEPTHS), rule.to_entry), rule.to_entry - 2)
    part, rank = expand(np.minimum(counts, deepest))
    high = reach[part] * np.exp(-_DEPTHS[np.minimum(counts, deepest)[part] - rank - 1])
    low = np.where(rank == 0, near[part], np.roll(high, 1))
    nodes = gauss(rule.points).nodes[:, None]
    since = low + (high - low) * nodes
    width = (high - low) + 0 * nodes
    own = logged[part] & (low > 0)
    depth = np.log(high[own] / low[own])
    since[:, own] = low[own] * np.exp(depth * nodes)
    width[:, own] = depth * since[:, own]
    own = logged[part] & (low == 0)
    power = min(2 * rule.points, _STEEPEST)
    width[:, own] *= power * nodes ** (power - 1)
    since[:, own] = high[own] * nodes**power
    floor = floor_at(size[part])
    held = np.maximum(since, floor)
    halvings = np.log2(held / since, out=np.zeros_like(since), where=held > since)
    log_width = np.log(np.maximum(width, 1e-300))
    return Steps(owner[part], origin[part] + held, log_width, floor, halvings)
