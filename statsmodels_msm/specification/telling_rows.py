"""Learning factors from a table in parts, on one worker, from the rows that tell.

Most factors learn only levels and ranges, for which a few rows of each part will do, and means
and variances, which add up. Any other, such as a quantile or a user's function, is shown every
row of its own columns.
"""

import ast
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from patsy.state import Center, Standardize

from statsmodels_msm._messages import withheld
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.specification.agreement import awaited, is_divided
from statsmodels_msm.specification.categories import factorize, is_categorical
from statsmodels_msm.specification.column_types import take
from statsmodels_msm.specification.expressions import BY_NAME, Expression, called, names_in
from statsmodels_msm.specification.factor_learning import learn_factor, may_change
from statsmodels_msm.specification.factors import Factor, Variables
from statsmodels_msm.specification.libraries import is_library
from statsmodels_msm.specification.misreadings import require_as_meant
from statsmodels_msm.specification.penalised import GroupingCall, PenalisedCall

# A factor's rows, those that count for a spline's range alone, and the weights of the former.
FactorRows: TypeAlias = tuple[Variables, Variables, Floats]
_EVERY_ROW: Any = slice(None)


def learn_factors(
    expressions: list[Expression], time: str, rows: list[FactorRows]
) -> list[tuple[Factor, Any]]:
    """Learn each factor, and its contrast if it has one, from its rows in all the parts."""
    if not is_divided():
        return _learn_each([(one, False) for one in expressions], time, *rows)
    prepared = []
    telling = []
    for expression, (used, given, weights) in zip(expressions, rows, strict=True):
        summed = None
        if _is_elementwise(expression, expression.tree):
            summed = _with_moments(expression, time, used)
        chosen = _telling(summed, used) if summed else _EVERY_ROW
        of_given = _telling(summed, given) if summed else _EVERY_ROW
        names = {*expression.columns, time} if may_change(expression) else expression.columns
        used = take({name: used[name] for name in names}, chosen)
        given = take({name: given[name] for name in expression.columns}, of_given)
        prepared.append((summed or expression, summed is not None))
        telling.append((used, given, weights[chosen]))
    return awaited(partial(_learn_each, prepared, time), *telling)


def _learn_each(
    prepared: list[tuple[Expression, bool]], time: str, *rows: FactorRows
) -> list[tuple[Factor, Any]]:
    pairs = zip(prepared, rows, strict=True)
    return [learn_factor(one, time, *own, memorised) for (one, memorised), own in pairs]


def _is_elementwise(expression: Expression, node: ast.AST) -> bool:
    """Say whether code surely works row by row, given the means and variances that it uses."""
    uses_columns = any(name.startswith("_c") for name in names_in(node))
    if isinstance(node, ast.Name) or not uses_columns:
        return True
    if isinstance(node, ast.Call):
        function = expression.function(node)
        known = called(node) in BY_NAME or function is np.where or function is np.clip
        known |= isinstance(function, np.ufunc) and not function.signature and is_library(function)
        known |= type(expression.transform(node)) in (Center, Standardize)
    else:
        known = isinstance(node, ast.BinOp | ast.UnaryOp | ast.Compare | ast.keyword)
        known &= not isinstance(getattr(node, "op", None), ast.MatMult)
    return known and all(_is_elementwise(expression, one) for one in ast.iter_child_nodes(node))


def _with_moments(expression: Expression, time: str, used: Variables) -> Expression | None:
    """Return a copy whose center() and standardize() know the whole table, if they are sound."""
    expression = expression.with_own_transforms()
    for node in reversed(list(ast.walk(expression.tree))):  # innermost first
        if (transform := expression.transform(node)) is None or not isinstance(node, ast.Call):
            continue
        if not node.args or (len(node.args) + len(node.keywords) > 1 and type(transform) is Center):
            return None
        x = np.asarray(expression.part(node.args[0], used))
        if x.dtype.kind not in "biuf" or x.ndim != 1:
            return None
        if expression.mentions(node, time):
            x = x[np.isfinite(x)]
        with np.errstate(invalid="ignore"):  # values are checked where they are used
            own = [(len(x), x.sum(dtype=np.longdouble), len(x) * x.var())] if len(x) else []
        if (moments := awaited(_moments, own)) is None:
            return None
        count, summed, squares = moments
        if type(transform) is Center:
            vars(transform).update(_count=count, _sum=np.array([summed], float))
        else:
            mean = np.array([summed / count], float)
            vars(transform).update(
                current_n=count, current_mean=mean, current_M2=np.array([squares])
            )
    return expression


def _moments(parts: list[tuple[int, Any, float]]) -> tuple[int, Any, float] | None:
    """Pool counts, sums, and sums of squares about the parts' own means."""
    if not parts:
        return None
    counts, sums, squares = map(np.array, zip(*parts, strict=True))
    with np.errstate(invalid="ignore"):
        between = counts @ (sums / counts - sums.sum() / counts.sum()) ** 2
        return int(counts.sum()), sums.sum(), float(squares.sum() + between)


def _telling(expression: Expression, variables: Variables) -> Any:
    """Select rows with every level and the ends of every range; or all, if anything is amiss."""
    if not len(variables[expression.columns[0]]):
        return _EVERY_ROW
    try:
        with withheld(Warning) as doubts:
            value = expression.evaluate(variables)
            require_as_meant(expression, variables)
    except SpecificationError:
        return _EVERY_ROW
    if doubts or (isinstance(value, PenalisedCall) and value.needs_every_row):
        return _EVERY_ROW
    rows = [np.zeros(1, dtype=int)]
    if isinstance(value, PenalisedCall):
        grouping = isinstance(value, GroupingCall)
        rows.append(_each_level(value.arguments[0]) if grouping else _extremes(value.arguments))
        if value.by is not None and not pd.api.types.is_numeric_dtype(value.by):
            rows.append(_each_level(value.by))
    elif is_categorical(value):
        rows.append(_each_level(value))
    return np.unique(np.concatenate(rows))


def _each_level(value: Any) -> Ints:
    codes, levels = factorize(value)
    rows = np.zeros(len(levels) + 1, dtype=int)  # and one where it is missing
    rows[codes] = np.arange(len(codes))
    return rows


def _extremes(arguments: tuple[Floats, ...]) -> Ints:
    finite = np.flatnonzero(np.all([np.isfinite(one) for one in arguments], axis=0))
    picks = (np.argmin, np.argmax) if finite.size else ()
    return finite[[pick(one[finite]) for one in arguments for pick in picks]]
