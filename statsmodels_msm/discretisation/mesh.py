"""Cutting intervals into steps, and placing the nodes where hazards are evaluated.

The likelihood, predictions and simulation all cut time here.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Floats, Ints, expand, last_of_run
from statsmodels_msm.numerics.quadrature import GAUSS_NODES
from statsmodels_msm.specification.column_types import Columns, take
from statsmodels_msm.specification.limits import require_within
from statsmodels_msm.specification.timeline import Timeline

_SNAP = 1e-9  # of a step: 0.3 lies on a grid of tenths, whatever the rounding
_DEEPEST = 200.0  # how far below an interval's end log time is followed
_DEEP = 2.5  # past this grade, 1e-5 of the time since the origin, steps thin out
_SPARSER = 4.0  # by so many times
_CLEAR = 2.0**-36  # of a time: so far from it, a distance still has five digits

_Evaluate = Callable[[Ints, Floats], Floats]  # the design, for some owners at some times


class Steps(NamedTuple):
    """Steps in time order within each interval. Node arrays are (nodes, steps).

    A node may be nearer to a singular point than time can tell. Its `time` is then at a `floor`.
    """

    owner: Ints
    time: Floats
    log_width: Floats
    floor: Floats  # (steps,), as a distance from that point
    halvings: Floats  # of the floor, to where each node really is

    @classmethod
    def plain(cls, owner: Ints, time: Floats, log_width: Floats) -> "Steps":
        """Return steps whose nodes are at their times."""
        return cls(owner, time, log_width, np.zeros(len(owner)), np.zeros(time.shape))

    def take(self, chosen: Ints) -> "Steps":
        """Return some of the steps."""
        return Steps._make(part.take(chosen, axis=-1) for part in self)

    def distinct(self, chosen: Ints) -> "Steps":
        """Return some of the steps, each as its own owner."""
        return self.take(chosen)._replace(owner=np.arange(len(chosen)))

    def design(self, evaluate: _Evaluate) -> Floats:
        """Return the design at every node."""
        owner = np.broadcast_to(self.owner, self.time.shape).ravel()
        return self.deepened(evaluate(owner, self.time.ravel()), evaluate)

    def deepened(self, matrix: Floats, evaluate: _Evaluate) -> Floats:
        """Follow the nodes' design below the floors, in place, as straight in log time."""
        if (near := np.flatnonzero(self.halvings)).size:
            step = near % len(self.owner)
            further = evaluate(self.owner[step], self.time.ravel()[near] + self.floor[step])
            matrix[:, near] += (matrix[:, near] - further) * self.halvings.ravel()[near]
        return matrix


def floor_at(size: Floats) -> Floats:
    """Return how near to a singular point a term is evaluated, where times are of this size."""
    with np.errstate(divide="ignore"):  # a power of two is added without rounding
        return 2 ** np.ceil(np.log2(_CLEAR * size))


class Spans(NamedTuple):
    """Stretches of time, each with covariates of its own."""

    columns: Columns
    start: Floats
    end: Floats


def _require_few(counts: Floats | Ints) -> None:
    remedy = "Use a coarser grid, and check that it is in the unit of the time column."
    require_within("pieces in one interval", counts.max(initial=0), remedy)
    require_within("pieces", counts.sum(), remedy)


def cut_spans(spans: Spans, owner: Ints, at: Floats) -> tuple[Ints, Floats, Floats]:
    """Split spans at these times; return each part's span, start and end."""
    every = np.arange(len(spans.start))
    if not owner.size:
        return every, spans.start, spans.end
    owner, start = np.append(every, owner), np.append(spans.start, at)
    order = np.lexsort((start, owner))
    owner, start = owner[order], start[order]
    end = np.where(last_of_run(owner), spans.end[owner], np.roll(start, -1))
    real = (end > start) | (spans.end == spans.start)[owner]  # cuts may coincide
    return owner[real], start[real], end[real]


def left_steps(
    timeline: Timeline, spans: Spans, grid: float | Floats | None, anchor: Any = 0.0
) -> Steps:
    """Hold hazards at the left end of each piece, or at the grid point before it.

    `grid` is None for the observed grid, a step counted from `anchor`, or times.
    """
    owner, at = timeline.breaks(*spans, thresholds=False)
    held = spans.start
    if grid is not None and timeline.design.varies:
        held, on_grid, points = _grid_points(spans, grid, anchor)
        # A knot since the last grid point, or at the start itself, acts as one.
        just_after = spans.start + _SNAP * (np.abs(spans.start) + spans.end - spans.start)
        passed = timeline.breaks(spans.columns, held, just_after, thresholds=False)
        np.maximum.at(held, *passed)
        owner, at = np.append(owner, on_grid), np.append(at, points)
    owner, start, end = cut_spans(spans, owner, at)
    node = np.where(start == spans.start[owner], held[owner], start)
    with np.errstate(divide="ignore"):
        return Steps.plain(owner, node[None], np.log(end - start)[None])


def _grid_points(spans: Spans, grid: float | Floats, anchor: Any) -> tuple[Floats, Ints, Floats]:
    """Return the last point at or before each span, and the points inside spans."""
    if isinstance(grid, np.ndarray):
        slack = _SNAP * np.diff(grid).min() if len(grid) > 1 else 0.0
        low = np.searchsorted(grid, spans.start + slack, side="right") - 1.0
        high = np.searchsorted(grid, spans.end - slack, side="left") - 1.0
        if low.min() < 0:
            raise SpecificationError(
                f"`grid` starts at {grid[0]:g}, after the first observation, at "
                f"{spans.start.min():g}. Add a point at or before that."
            )
    else:
        low = np.floor((spans.start - anchor) / grid + _SNAP)
        high = np.ceil((spans.end - anchor) / grid - _SNAP) - 1
    _require_few(np.maximum(high - low, 0) + 1)
    owner, rank = expand(np.maximum(high - low, 0).astype(int))
    inside = low[owner] + rank + 1
    if isinstance(grid, np.ndarray):
        return grid[low.astype(int)], owner, grid[inside.astype(int)]
    return anchor + low * grid, owner, np.broadcast_to(anchor, low.shape)[owner] + inside * grid


@dataclass(frozen=True)
class Mesh:
    """Steps for hazards that vary continuously, each a map from [0, 1] to time.

    After a singular point (a Weibull term's zero) steps are taken in log time, and
    widen as they near it; `low` and `high` are then logs of the time since `origin`.
    """

    owner: Ints
    low: Floats
    high: Floats
    origin: Floats  # -inf for a step in plain time

    def at(self, fraction: Floats, step: Ints | slice = slice(None)) -> Steps:
        """Return nodes at a fraction of some steps. Their widths are d(time)/d(fraction)."""
        owner = self.owner[step]
        low = self.low[step]
        origin = self.origin[step]
        width = self.high[step] - low
        place = low + fraction * width
        logged = np.isfinite(origin)
        with np.errstate(all="ignore"):
            log_width = np.broadcast_to(np.log(width), place.shape)
            if not logged.any():
                return Steps.plain(owner, place, log_width)
            floor = floor_at(np.where(logged, np.abs(origin), 0))
            below = np.maximum(np.log(floor) - place, 0)
            time = np.where(logged, origin + np.maximum(np.exp(place), floor), place)
            log_width = log_width + np.where(logged, np.log(time - origin) - below, 0)
            return Steps(owner, time, log_width, floor, below / np.log(2))

    def gauss_steps(self) -> Steps:
        """Return the two Gauss nodes of every step."""
        return self.at(GAUSS_NODES[:, None])

    def distinct(self, chosen: Ints) -> "Mesh":
        """Return some of the steps, each as its own owner."""
        each = np.arange(len(chosen))
        return Mesh(each, self.low[chosen], self.high[chosen], self.origin[chosen])

    def split(self, parts: Ints | int) -> "Mesh":
        """Cut each step into so many equal ones."""
        parts = np.broadcast_to(parts, self.owner.shape)
        step, rank = expand(parts)
        low = self.low[step]
        width = ((self.high - self.low) / parts)[step]
        ends = low + rank * width, low + (rank + 1) * width
        return Mesh(self.owner[step], *ends, self.origin[step])


def build_mesh(
    timeline: Timeline, spans: Spans, longest: float, split: float = 1, anchor: float | None = None
) -> Mesh:
    """Cut wherever a term is not smooth, then into steps no longer than `longest / split`.

    With an `anchor`, long spans are cut alike, at multiples of `longest` from it.
    """
    owner, at = timeline.breaks(*spans, thresholds=True)
    if anchor is not None:
        _, on_grid, points = _grid_points(spans, longest, anchor)
        long = (spans.end - spans.start > longest * (1 + _SNAP))[on_grid]
        owner, at = np.append(owner, on_grid[long]), np.append(at, points[long])
    owner, start, end = cut_spans(spans, owner, at)
    columns = spans.columns if len(owner) == len(spans.start) else take(spans.columns, owner)
    origin = np.where(end > start, timeline.singular_points(columns, start, end), -np.inf)
    logged = np.isfinite(origin)
    need = (end - start) / longest
    with np.errstate(all="ignore"):
        since = end - origin
        depth = np.log1p((end - start) / (start - origin))
        grade = np.log1p(np.minimum(depth, _DEEPEST))
        grade = np.minimum(grade, _DEEP + (grade - _DEEP) / _SPARSER)
        need = np.where(logged, grade * (since / longest + 0.75), need)
    counts = np.ceil(np.maximum(np.ceil(need - _SNAP), 1) * split)
    _require_few(2 * counts)
    part, rank = expand(counts.astype(int))
    edges = (rank + np.array([[0], [1]])) / counts[part]
    low, high = start[part] + edges * (end - start)[part]
    if logged.any():
        with np.errstate(all="ignore"):
            grades = grade[part] * (1 - edges)
            grades = np.maximum(grades, _DEEP + (grades - _DEEP) * _SPARSER)
            in_logs = np.log(since)[part] - np.expm1(grades)
        low, high = np.where(logged[part], in_logs, [low, high])
    return Mesh(owner[part], low, high, origin[part])
