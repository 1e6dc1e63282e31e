"""Where in time a design's hazards jump, or cease to be smooth.

The argument of each such term is taken to be linear in time within an interval, as
`t`, `age0 + t` and `t / 12` are, so two evaluations locate the point.
"""

import ast
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Floats, Ints, expand
from statsmodels_msm.specification.column_types import Columns, take
from statsmodels_msm.specification.design import Design
from statsmodels_msm.specification.expressions import Expression, argument, called
from statsmodels_msm.specification.terms import KNOT_TOLERANCE, read_knots

_SINGULAR = (np.log, np.log2, np.log10, np.sqrt)


class _Clock(NamedTuple):
    """A part of a term that moves with time, and the code of its knots, if any."""

    expression: Expression
    code: str
    knots: str | None = None  # a threshold is crossed at zero


class Timeline:
    """The knots, thresholds and singular points of a design's terms."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self.knotted: list[_Clock] = []  # piecewise(t)
        self.switched: list[_Clock] = []  # t > 5
        self.singular: list[_Clock] = []  # weibull(t), np.log(t)
        for expression, node in self._timed_nodes():
            if isinstance(node, ast.Compare):
                code = f"({ast.unparse(node.left)}) - ({ast.unparse(node.comparators[0])})"
                if isinstance(node.ops[0], ast.Lt | ast.LtE | ast.Gt | ast.GtE):
                    self.switched.append(_Clock(expression, code))
            elif isinstance(node, ast.Call):
                self._sort_call(expression, node)

    def _timed_nodes(self) -> Iterator[tuple[Expression, ast.AST]]:
        for factor in self.design.hazard_factors.values():
            for node in ast.walk(factor.expression.tree):
                if factor.expression.mentions(node, self.design.time):
                    yield factor.expression, node

    def _sort_call(self, expression: Expression, call: ast.Call) -> None:
        name = called(call)
        function = expression.constants.get(name or "")
        if name == "piecewise":
            parts = argument(call, 0, "t"), argument(call, 1, "knots")
            self.knotted.append(_Clock(expression, *map(ast.unparse, parts)))
        elif name == "weibull" or any(function is known for known in _SINGULAR):
            self.singular.append(_Clock(expression, ast.unparse(argument(call, 0, "t"))))

    def _read(self, clock: _Clock, columns: Columns, time: Floats) -> Floats:
        variables = self.design.variables(columns, time)
        return np.asarray(clock.expression.evaluate(variables, clock.code), dtype=float)

    def breaks(
        self, columns: Columns, start: Floats, end: Floats, thresholds: bool
    ) -> tuple[Ints, Floats]:
        """Return the interval and the time of each jump strictly inside an interval."""
        owners, times = [np.empty(0, dtype=int)], [np.empty(0)]
        for clock in self.knotted + (self.switched if thresholds else []):
            variables = self.design.variables(columns, start)
            knots = read_knots(clock.expression.evaluate(variables, clock.knots or "0"))
            first, last = self._read(clock, columns, start), self._read(clock, columns, end)
            slack = KNOT_TOLERANCE * np.abs(knots)
            low = np.searchsorted(knots + slack, np.minimum(first, last), side="right")
            high = np.searchsorted(knots - slack, np.maximum(first, last), side="left")
            owner, rank = expand(np.maximum(high - low, 0) * (first != last))
            knot = knots[low[owner] + rank]
            pace = (end - start)[owner] / (last - first)[owner]
            time = start[owner] + (knot - first[owner]) * pace
            miss = np.abs(self._read(clock, take(columns, owner), time) - knot)
            hit = miss <= KNOT_TOLERANCE * (np.abs(first) + np.abs(last))[owner]
            if clock.knots is not None and not hit.all():
                raise SpecificationError(
                    f"The argument of {clock.expression.name} must be linear in time. "
                    "Put the knots on the scale of the time column."
                )
            # The piece that starts here must be past the knot, whatever the rounding.
            margin = np.where(pace > 0, 4 * np.finfo(float).eps, 4 * KNOT_TOLERANCE)
            time += margin * (np.abs(time) + np.abs(knot * pace) + (end - start)[owner])
            owners.append(owner[hit])
            times.append(time[hit])
        return np.concatenate(owners), np.concatenate(times)

    def origins(self, columns: Columns, start: Floats, end: Floats) -> Floats:
        """Return the last singular point at or before each interval, or -inf."""
        origin = np.full(len(start), -np.inf)
        for clock in self.singular:
            first, last = self._read(clock, columns, start), self._read(clock, columns, end)
            with np.errstate(all="ignore"):
                root = start - first * ((end - start) / (last - first))
            origin = np.where((last > first) & (first >= 0), np.fmax(origin, root), origin)
        return origin
