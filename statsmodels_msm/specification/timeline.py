"""Where in time a design's hazards jump, or cease to be smooth.

Each such point is a reading of a clock, which is linear in time within an interval, so two
evaluations turn it into a time.
"""

from collections.abc import Collection

import numpy as np

from statsmodels_msm.numerics.arrays import Floats, Ints, expand, last_of_run
from statsmodels_msm.numerics.scanning import BESIDE, SHARPEST
from statsmodels_msm.specification.breakpoints import Break, Clock, TimeDependence
from statsmodels_msm.specification.column_types import Columns
from statsmodels_msm.specification.curves import Curve
from statsmodels_msm.specification.design import Design
from statsmodels_msm.specification.terms import KNOT_TOLERANCE

_Cuts = tuple[Ints, Floats]  # the interval of each, and where it is
_ROUNDING = 4 * np.finfo(float).eps
_SCAN_ERROR = 10 * SHARPEST  # of the span: two scans may put one cut this far apart


class Timeline:
    """The knots, thresholds, curves and singular points of a design's terms, `idle` ones aside."""

    def __init__(
        self,
        design: Design,
        span: tuple[float, float],
        idle: Collection[int] = (),
        every_knot: bool = False,
    ) -> None:
        self.design = design
        self.span = span
        self.singular: list[Clock] = []  # weibull(t), np.log(t)
        self._logged: list[Clock] = []  # not 1 / np.sqrt(t), which is vast deep in log time
        self._breaks: list[Break] = []
        for at, factor in design.hazard_factors.items():
            if design.time in factor.expression.columns and at not in idle:
                dependence = TimeDependence(design, factor)
                self.singular += dependence.singular(divisors=True)
                self._logged += dependence.singular(divisors=False)
                self._breaks += dependence.breaks(every_knot)

    def _read(self, clock: Clock, columns: Columns, *times: Floats) -> list[Floats]:
        variables = self.design.variables(columns, times[0])
        moments = ({**variables, self.design.time: time} for time in times)
        return [np.asarray(clock.expression.evaluate(one, clock.code), float) for one in moments]

    def breaks(self, columns: Columns, start: Floats, end: Floats, thresholds: bool) -> _Cuts:
        """Return the interval and the time of each cut inside an interval.

        Without `thresholds` there are only the knots of `piecewise`, at which every grid cuts.
        """
        wanted = (one for one in self._breaks if thresholds or one.every_grid)
        found = [(np.empty(0, dtype=int), np.empty(0))]
        found += [self._times(one, columns, start, end) for one in wanted]
        owner, time = map(np.concatenate, zip(*found, strict=True))
        if not thresholds:
            return owner, time
        # Cuts that all but coincide, with each other or with an end, would leave slivers.
        order = np.lexsort((time, owner))
        owner, time = owner[order], time[order]
        slack = BESIDE * (end - start)[owner] + _ROUNDING * np.abs(time)
        if any(isinstance(one.where, Curve) for one in self._breaks):
            slack += _SCAN_ERROR * np.ptp(self.span)
        following = np.where(last_of_run(owner), end[owner], np.roll(time, -1))
        clear = (time - start[owner] > slack) & (np.minimum(following, end[owner]) - time > slack)
        return owner[clear], time[clear]

    def _times(self, one: Break, columns: Columns, start: Floats, end: Floats) -> _Cuts:
        first, last = self._read(one.clock, columns, start, end)
        if isinstance(one.where, Curve):
            anchor, tile = self._tiling(one.clock, last - first, end - start)
            covariates = one.where.covariates(columns, len(start))
            owner, reading = one.where.cuts(covariates, first, last, anchor, tile)
        else:
            owner, reading = _crossed(one.where, first, last)
        if one.clock.code.isidentifier() and not one.every_grid:
            return owner, reading  # with no rounding, subjects can share their steps
        pace = (end - start)[owner] / (last[owner] - first[owner])
        time = start[owner] + (reading - first[owner]) * pace
        # The piece that starts here must be past the knot, whatever the rounding.
        margin = np.where((pace < 0) & one.every_grid, 4 * KNOT_TOLERANCE, _ROUNDING)
        time += margin * (np.abs(time) + np.abs(reading * pace) + (end - start)[owner])
        if isinstance(one.where, Curve) and one.every_grid:
            time += BESIDE * tile * np.abs(pace) / 2
            inside = (time > start[owner]) & (time < end[owner])
            return owner[inside], time[inside]
        before = time < end[owner]  # two knots at the end would leave a sliver between them
        return owner[before], time[before]

    def blur(self, columns: Columns, start: Floats, end: Floats) -> Floats:
        """Return how long before each end a time counts as past a knot that lies at that end."""
        found = np.zeros(len(end))
        for clock, knots, every_grid in self._breaks:
            if every_grid and not isinstance(knots, Curve):
                first, last = self._read(clock, columns, start, end)
                slack = 3 * KNOT_TOLERANCE * np.abs(last)
                on_knot = _crossed(knots, last - slack, last + slack)[0]
                with np.errstate(divide="ignore", invalid="ignore"):
                    np.fmax.at(found, on_knot, (slack * (end - start) / (last - first))[on_knot])
        return found

    def _tiling(self, clock: Clock, change: Floats, length: Floats) -> tuple[float, float]:
        """Return a reading to count tiles from, and about how far the clock moves in the data."""
        duration = self.span[1] - self.span[0] or 1.0
        if clock.code.isidentifier():
            return self.span[0], duration
        with np.errstate(all="ignore"):
            speed = np.log2(np.abs(change) / length)
        speed = speed[np.isfinite(speed)]
        # Rounded, it is the same for all intervals, whose scans can then be shared.
        return 0.0, duration * 2.0 ** (np.round(np.median(speed)) if speed.size else 0)

    def origins(self, columns: Columns, start: Floats, end: Floats) -> Floats:
        """Return the last singular point, up to each interval, where a term begins; or -inf."""
        return self.singular_points(columns, start, end, beginnings=True)

    def singular_points(
        self, columns: Columns, start: Floats, end: Floats, beginnings: bool = False
    ) -> Floats:
        """Return the point, up to each interval, from which to step in log time; or -inf."""
        found = np.full(len(start), -np.inf)

        def note(first: Floats, last: Floats, point: Floats | float) -> None:
            with np.errstate(all="ignore"):
                root = start - np.maximum(first - point, 0) * ((end - start) / (last - first))
            np.fmax(found, root, out=found, where=last > first)

        for clock in self.singular if beginnings else self._logged:
            first, last = self._read(clock, columns, start, end)
            note(first, last, np.where(first >= 0, 0, -np.inf))
        for clock, curve, _ in self._breaks:
            if isinstance(curve, Curve) and curve.then is None:
                first, last = self._read(clock, columns, start, end)
                tile = self._tiling(clock, last - first, end - start)[1]
                covariates = curve.covariates(columns, len(start))
                point = curve.singular_points(covariates, first, tile)
                if beginnings and (rows := np.flatnonzero(np.isfinite(point))).size:
                    earlier = curve.is_defined(covariates[:, rows], point[rows] - BESIDE * tile)
                    point[rows[earlier]] = -np.inf
                note(first, last, point)
        return found


def _crossed(knots: Floats, first: Floats, last: Floats) -> _Cuts:
    """Return the interval and the value of each knot that a clock passes."""
    slack = KNOT_TOLERANCE * np.abs(knots)
    low = np.searchsorted(knots + slack, np.minimum(first, last), side="right")
    high = np.searchsorted(knots - slack, np.maximum(first, last), side="left")
    owner, rank = expand(np.where(first != last, np.maximum(high - low, 0), 0))
    return owner, knots[low[owner] + rank]
