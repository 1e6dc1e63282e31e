"""Reading a factor's code for the parts of it that may not be smooth in time.

A *clock* is a part that is linear in time, as `t`, `age0 + t` and `t / 12` are. Knots, thresholds
and logarithms of a clock are known exactly. Sums and products break only where their parts do.
Anything else is a `Curve`, which has to be scanned.
"""

import ast
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from patsy.mgcv_cubic_splines import CR, TE
from patsy.splines import BS
from patsy.state import Center, Standardize

from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.specification.background import BACKGROUND, Background
from statsmodels_msm.specification.curves import Curve
from statsmodels_msm.specification.design import Design
from statsmodels_msm.specification.expressions import Expression, argument, bound_arguments, called
from statsmodels_msm.specification.factors import Factor
from statsmodels_msm.specification.penalised import Basis
from statsmodels_msm.specification.terms import KNOT_TOLERANCE, read_knots

_SINGULAR = (np.log, np.log2, np.log10, np.sqrt)
_HINGES = (np.maximum, np.minimum)
_COMBINING = (np.where, np.select, np.logical_and, np.logical_or, np.logical_not, np.column_stack)
_POLYNOMIAL = ast.Add | ast.Sub | ast.Mult | ast.BitAnd | ast.BitOr | ast.BitXor
_GENTLE_POWERS = range(1, 9)  # a higher one is a spike
_ORDERING = ast.Lt | ast.LtE | ast.Gt | ast.GtE


class Clock(NamedTuple):
    """Code that moves with time."""

    expression: Expression
    code: str


class Break(NamedTuple):
    """The readings of a clock at which to cut, or the curve that has to be scanned for them."""

    clock: Clock
    where: Floats | Curve
    every_grid: bool = False


class TimeDependence:
    """One factor's parts that move with time."""

    def __init__(self, design: Design, factor: Factor) -> None:
        self.design = design
        self.basis = factor.basis
        self.expression = factor.expression
        self.time = self.expression.variable(design.time)

    def singular(self, divisors: bool) -> Iterator[Clock]:
        """Yield the argument of each logarithm or root, with or without those in divisors."""
        nodes = list(filter(self._is_timed, ast.walk(self.expression.tree)))
        ratios = [n for n in nodes if isinstance(n, ast.BinOp) and isinstance(n.op, ast.Div)]
        dividing = [node for ratio in ratios for node in ast.walk(ratio.right)]
        for node in nodes:
            inner = self._singular_argument(node)
            if inner is not None and (divisors or node not in dividing):
                yield Clock(self.expression, ast.unparse(inner))

    def breaks(self, every_knot: bool = False) -> Iterator[Break]:
        """Yield all that cuts the mesh. Short steps need not stop at `every_knot` of a spline."""
        tree = self.expression.tree
        if self.expression.name == BACKGROUND:
            background = Background(self.expression)
            for at in background.moving(self.design.time):
                edges = self._crossing(background.arguments[at], background.table["cells"][at])
                yield edges._replace(every_grid=True)
        elif isinstance(tree, ast.Call) and self.basis is not None:
            yield from self._penalised(tree, self.basis, every_knot)
        else:
            yield from self._breaks(tree)
        for node in filter(self._is_timed, ast.walk(tree)):
            if isinstance(node, ast.Call) and called(node) == "piecewise":
                knots = read_knots(self.expression.constant(argument(node, 1, "knots")))
                yield self._crossing(argument(node, 0, "t"), knots)._replace(every_grid=True)

    def _breaks(self, node: ast.AST) -> Iterator[Break]:
        if not self._is_timed(node) or self._is_linear(node) or called(node) == "piecewise":
            return
        inner = self._singular_argument(node)
        if inner is not None and self._is_linear(inner):
            return
        transform = self.expression.transform(node)
        sides = self._compared(node)
        if len(sides) == 2 and all(map(self._is_linear, sides)):
            yield self._crossing(ast.BinOp(sides[0], ast.Sub(), sides[1]), np.zeros(1))
        elif isinstance(node, ast.Call) and isinstance(transform, BS | CR):
            yield self._crossing(argument(node, 0, "x"), np.unique(transform._all_knots))
            yield from self._breaks(argument(node, 0, "x"))
        elif self._only_combines(node):
            for part in ast.iter_child_nodes(node):
                yield from self._breaks(part)
        else:
            yield self._scanned(node)

    def _penalised(self, call: ast.Call, basis: Basis, every_knot: bool) -> Iterator[Break]:
        """Yield the breaks of each margin, and those of the arguments themselves."""
        for margin, node in zip(basis.margins, bound_arguments(call).values(), strict=False):
            gentle = self._is_linear(node) and not every_knot
            where = margin.breaks(gentle) if self._is_timed(node) else None
            if callable(where):
                yield self._scanned(node, where)
            elif where is not None:
                yield self._crossing(node, where)
        for part in ast.iter_child_nodes(call):
            yield from self._breaks(part)

    def _crossing(self, node: ast.expr, knots: Floats) -> Break:
        if self._is_linear(node):
            return Break(Clock(self.expression, ast.unparse(node)), knots)
        return self._scanned(node, partial(np.searchsorted, knots - KNOT_TOLERANCE * np.abs(knots)))

    def _scanned(self, node: ast.AST, then: Callable[[Floats], Any] | None = None) -> Break:
        """Write a part as a function of its one clock, or else of time itself."""
        clocks = set(self._clocks_in(node))
        clock = clocks.pop() if len(clocks) == 1 else self.time
        tree = _Renamer(clock, self.time).visit(ast.parse(ast.unparse(node)))
        used = (name for name in self.expression.columns if self.expression.mentions(tree, name))
        types = {name: self.design.inputs[name] for name in used if name != self.design.time}
        curve = Curve(self.expression, ast.unparse(tree), types, then)
        return Break(Clock(self.expression, clock), curve)

    def _clocks_in(self, node: ast.AST) -> Iterator[str]:
        if self._is_timed(node) and self._is_linear(node):
            yield ast.unparse(node)
        else:
            for part in ast.iter_child_nodes(node):
                yield from self._clocks_in(part)

    def _is_timed(self, node: ast.AST) -> bool:
        return self.expression.mentions(node, self.design.time)

    def _is_linear(self, node: ast.AST) -> bool:
        if isinstance(node, ast.Name) or not self._is_timed(node):
            return True
        if isinstance(node, ast.UnaryOp):
            return isinstance(node.op, ast.USub | ast.UAdd) and self._is_linear(node.operand)
        if isinstance(node, ast.BinOp):
            scaled = isinstance(node.op, ast.Mult | ast.Div) and not self._is_timed(node.right)
            scaling = isinstance(node.op, ast.Mult) and not self._is_timed(node.left)
            allowed = isinstance(node.op, ast.Add | ast.Sub) or scaled or scaling
            return allowed and self._is_linear(node.left) and self._is_linear(node.right)
        return self._keeps_shape(node) and all(map(self._is_linear, ast.iter_child_nodes(node)))

    def _keeps_shape(self, node: ast.AST) -> bool:
        """Say whether a call at most shifts and scales its argument."""
        by_name = called(node) in ("I", "gompertz", "offset")
        return by_name or isinstance(self.expression.transform(node), Center | Standardize)

    def _compared(self, node: ast.AST) -> list[ast.expr]:
        """Return the sides of a threshold or of a hinge, and none for any other part."""
        if isinstance(node, ast.Compare) and isinstance(node.ops[0], _ORDERING):
            return [node.left, node.comparators[0]]
        return node.args if isinstance(node, ast.Call) and self._calls(node, _HINGES) else []

    def _only_combines(self, node: ast.AST) -> bool:
        """Say whether a part is smooth wherever its own parts are."""
        if isinstance(node, ast.BinOp):
            if isinstance(node.op, ast.Pow):
                return self._power(node) in _GENTLE_POWERS
            scaled = isinstance(node.op, ast.Div) and not self._is_timed(node.right)
            return isinstance(node.op, _POLYNOMIAL) or scaled
        if isinstance(node, ast.Call):
            ours = called(node) == "C" or self._keeps_shape(node)
            is_tensor = isinstance(self.expression.transform(node), TE)
            return ours or is_tensor or self._calls(node, _COMBINING)
        return isinstance(node, ast.UnaryOp | ast.List | ast.Tuple | ast.keyword)

    def _singular_argument(self, node: ast.AST) -> ast.expr | None:
        if isinstance(node, ast.Call):
            singular = called(node) == "weibull" or self._calls(node, _SINGULAR)
            return argument(node, 0, "t") if singular else None
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
            power = self._power(node)
            return node.left if power is not None and power > 0 and power % 1 else None
        return None

    def _power(self, node: ast.BinOp) -> float | None:
        """Return the exponent, if it is one number."""
        power = self.expression.constant(node.right)
        return None if power is None or np.ndim(power) else float(power)

    def _calls(self, node: ast.Call, functions: tuple[Any, ...]) -> bool:
        return any(self.expression.function(node) is known for known in functions)


@dataclass
class _Renamer(ast.NodeTransformer):
    """Puts a name wherever some code occurs."""

    code: str
    name: str

    def visit(self, node: ast.AST) -> ast.AST:
        if isinstance(node, ast.expr) and ast.unparse(node) == self.code:
            return ast.Name(self.name, ast.Load())
        return self.generic_visit(node)
