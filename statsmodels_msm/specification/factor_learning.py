"""Learning a factor from a panel's rows, and refusing one that could not be evaluated again."""

import ast
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from patsy.splines import BS

from statsmodels_msm._messages import listing
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.specification.categories import is_boxed, is_categorical, levels_of
from statsmodels_msm.specification.column_types import ColumnType, restore
from statsmodels_msm.specification.expressions import Expression, argument, called, names_in
from statsmodels_msm.specification.factors import Factor, Probe, Variables, alike
from statsmodels_msm.specification.labels import in_order
from statsmodels_msm.specification.libraries import is_library
from statsmodels_msm.specification.limits import require_within
from statsmodels_msm.specification.misreadings import require_as_meant
from statsmodels_msm.specification.penalised import PenalisedCall
from statsmodels_msm.specification.stay import ENTERED

_NUMBER = int | float | np.integer
_FEWEST_ROWS = 41  # a prime, so that columns with few levels meet in every combination
_MOST_CODES = 2_000  # of one column: the probe is run at every evaluation of its factor
_SHIFT = 7  # rows from each column to the next, so that they do not rise together
_SPACED_ROWS = 15  # that are evaluated apart from the rest, besides the extreme ones


def learn_factor(
    expression: Expression,
    time: str,
    variables: Variables,
    as_given: Variables,
    weights: Floats,
    memorised: bool,
) -> tuple[Factor, Any]:
    """Learn a factor from the rows of a panel. Also return its contrast, if any.

    In `variables` a subject's last row repeats the covariates before it, since the
    fit never uses its own. Those count for a spline's range alone, from `as_given`. Its transforms
    may have `memorised` the data already.

    For a factor of the stay clock, `variables` are the ends of intervals, and `as_given` has every
    reading that the fit needs.
    """
    bounds = as_given if ENTERED in expression.columns else None
    _require_narrow(expression)
    if not memorised:
        expression = expression.with_own_transforms()
        _memorise(expression, expression.tree, time, variables, bounds)
    value = expression.evaluate(variables)
    if isinstance(value, tuple):
        raise SpecificationError(f"The term {expression.name} has a comma. Join terms with +.")
    require_as_meant(expression, variables)
    contrast = value.contrast if is_boxed(value) else None
    if isinstance(value, PenalisedCall):
        factor = _learn_penalised(expression, value, expression.evaluate(as_given), weights)
    elif is_categorical(value):
        factor = _learn_categorical(expression, expression.evaluate(bounds) if bounds else value)
    else:
        factor = Factor(expression, np.shape(value)[1] if np.ndim(value) == 2 else 1)
    if not isinstance(factor.expression.tree, ast.Name):
        _require_row_by_row(factor, variables)
    return replace(factor, probe=_learn_probe(factor, variables, time)), contrast


def _require_narrow(expression: Expression) -> None:
    """Refuse a vast basis of patsy's before it is built. Within te(), sizes multiply."""
    width = 1.0
    for call in ast.walk(expression.tree):
        if isinstance(call, ast.Call) and expression.transform(call):
            sizes = [one.value for one in call.keywords if one.arg in ("df", "knots", "degree")]
            values = map(expression.constant, [*sizes, *call.args[1:]])
            width *= max([1, *(v if isinstance(v, _NUMBER) else np.size(v) for v in values)])
    require_within("parameters", width, f"Ask for fewer columns in {expression.name}.")


def _memorise(
    expression: Expression, node: ast.AST, time: str, variables: Variables, bounds: Variables | None
) -> None:
    """Show the data to patsy's stateful transforms, innermost first. bs() covers any `bounds`."""
    for child in ast.iter_child_nodes(node):
        _memorise(expression, child, time, variables, bounds)
    transform = expression.transform(node)
    if transform is None or not isinstance(node, ast.Call):
        return
    if expression.mentions(node, time):
        variables = _where_finite(expression, node, time, variables)
    expression.evaluate(variables, ast.unparse(node).replace(".transform", ".memorize_chunk", 1))
    if bounds and isinstance(transform, BS):
        x = expression.part(argument(node, 0, "x"), _where_finite(expression, node, time, bounds))
        given = transform._tmp["args"]
        for name, end in (("lower_bound", np.min(x)), ("upper_bound", np.max(x))):
            given[name] = end if given[name] is None else given[name]
    finish = ast.unparse(node.func).replace(".transform", ".memorize_finish()")
    expression.evaluate(variables, finish)
    for name, value in vars(transform).items():  # long doubles differ between machines
        if isinstance(value, np.ndarray) and value.dtype == np.longdouble:
            setattr(transform, name, value.astype(float))


def _where_finite(
    expression: Expression, call: ast.Call, time: str, variables: Variables
) -> Variables:
    """Leave out the rows where a transform's argument is not finite, as log time is at 0.

    The continuous grid never needs a hazard at the very start of an interval.
    """
    count = len(variables[time])
    finite = np.ones(count, dtype=bool)
    for part in [*call.args, *(given.value for given in call.keywords)]:
        if expression.mentions(part, time):
            values = np.asarray(expression.part(part, variables))
            if values.dtype.kind == "f" and values.shape[:1] == (count,):
                finite &= np.isfinite(values).reshape(count, -1).all(axis=1)
    if finite.all():
        return variables
    where = f"{expression.name} has no finite argument at {time} = {variables[time][~finite][0]:g}"
    if not finite.any():
        raise SpecificationError(f"{where}, or in any other row. Change the term.")
    if isinstance(expression.transform(call), BS):
        raise SpecificationError(
            f"{where}, and bs() is defined only between its outer knots. Use pspline(), or cr() "
            'with constraints="center": beyond their knots they go on as straight lines.'
        )
    return {name: variables[name][finite] for name in expression.columns}


def _learn_categorical(expression: Expression, value: Any) -> Factor:
    tree = expression.tree
    levels = levels_of(value, keep_unused=called(tree) == "piecewise")
    remedy = f"{expression.name} has that many levels. If they are numbers, give them as numbers "
    remedy += "and without C(); if they are groups, use random()."
    require_within("parameters", len(levels), remedy)
    if len(levels) < 2:
        raise SpecificationError(
            f"{expression.name} is constant in the fitted rows: its only level is "
            f"{listing(levels)}. Remove the term."
        )
    if isinstance(tree, ast.Call) and called(tree) == "C":
        inner = argument(tree, 0, "data")  # the design keeps the contrast, as plain numbers
        kept = {k: v for k, v in expression.constants.items() if k in names_in(inner)}
        expression = replace(expression, code=ast.unparse(inner), constants=kept)
    return Factor(expression, len(levels), levels)


def _learn_penalised(
    expression: Expression, call: PenalisedCall, given: PenalisedCall, weights: Floats
) -> Factor:
    basis = call.basis(expression.name, weights, given)
    if call.by is None or pd.api.types.is_numeric_dtype(getattr(call.by, "dtype", None)):
        return Factor(expression, basis.k, None, basis)
    levels = levels_of(call.by)
    width = basis.k * len(levels)
    require_within("parameters", width, f"Merge levels of `by` in {expression.name}, or lower `k`.")
    return Factor(expression, width, levels, basis)


def _require_row_by_row(factor: Factor, variables: Variables) -> None:
    """Refuse a term whose value in one row depends on the other rows."""
    own = {name: variables[name] for name in factor.expression.columns}
    count = len(next(iter(own.values())))
    problem = SpecificationError(
        f"The term {factor.expression.name} depends on more than one row's own columns, "
        "so it would change between the fit and a prediction. Use center(x) or "
        "standardize(x), or store the values as a column of the table."
    )
    together = factor.inputs(own)
    if together.shape[1] != count:
        raise problem
    # A cap at a quantile, say, shows only in the extreme rows.
    numbers = [np.nan_to_num(v) for v in (*own.values(), together[0]) if v.dtype.kind == "f"]
    extremes = {0, count - 1, *(int(pick(v)) for v in numbers for pick in (np.argmin, np.argmax))}
    spaced = np.unique(np.linspace(0, count - 1, _SPACED_ROWS).astype(int))[::-1]
    for rows in [*(np.array([row]) for row in extremes), spaced]:
        try:
            apart = factor.inputs({name: own[name][rows] for name in own})
        except ValueError as error:
            raise problem from error
        if not alike(apart, together[:, rows]):
            raise problem


def _learn_probe(factor: Factor, variables: Variables, time: str) -> Probe | None:
    """Note what a user's code gives on made-up rows, so that a later change to it is noticed."""
    if not may_change(factor.expression):
        return None
    probe = None
    # A table knows only its own codes: on other values it fails, or gives NaN or a default. So
    # those are tried next, provided that subjects share them, as they do the levels of a factor.
    fewest_subjects = 1 + int(np.sum(np.diff(variables[time]) < 0))
    for most_codes in (0, fewest_subjects // 2):
        with suppress(ValueError):
            probe = _probe(factor, variables, most_codes)
            if np.isfinite(probe.values).all() and np.ptp(probe.values, axis=1).all():
                break
    return probe


def may_change(expression: Expression) -> bool:
    """Say whether a factor uses any code or object of the user's."""
    return _may_change([*expression.constants.values(), *map(type, expression.transforms.values())])


def _may_change(value: Any) -> bool:
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return any(map(_may_change, value))
    return (callable(value) or hasattr(value, "__dict__")) and not is_library(value)


def _probe(factor: Factor, variables: Variables, most_codes: int) -> Probe:
    types = {name: _type(variables[name]) for name in factor.expression.columns}
    tried = [_tried(types[name], variables[name], most_codes) for name in types]
    rows = max(_FEWEST_ROWS, *map(len, tried))
    shifted = (np.roll(np.resize(own, rows), _SHIFT * at) for at, own in enumerate(tried))
    columns = dict(zip(types, shifted, strict=True))
    return Probe(types, columns, factor.inputs(restore(types, columns)).astype(float))


def _type(values: Any) -> ColumnType:
    if isinstance(values, pd.Categorical):
        return ColumnType(tuple(values.categories), ordered=bool(values.ordered))
    if values.dtype == object:
        return ColumnType(tuple(in_order(pd.unique(values))), text=True)
    return ColumnType(boolean=values.dtype.kind == "b")


def _tried(kind: ColumnType, values: Any, most_codes: int) -> Floats:
    """Return a column's levels or codes, or else round values across its range."""
    if kind.levels is not None:
        return np.arange(float(min(len(kind.levels), _MOST_CODES)))
    if kind.boolean:
        return np.arange(2.0)
    distinct = np.sort(pd.unique(values))
    low, high = distinct[[0, -1]]
    whole = (distinct % 1 == 0).all()
    if len(distinct) <= most_codes or (whole and len(distinct) <= _FEWEST_ROWS):
        return distinct[:_MOST_CODES]
    if whole and high - low < _MOST_CODES:
        return np.arange(low, high + 1)
    digit = 10.0 ** np.floor(np.log10(max(high - low, 1e-300)) - 1)
    inset = 1 / 97  # of that digit: it keeps the values inside the range, and off any code
    ends = np.ceil(low / digit) + inset, np.floor(high / digit) - inset
    return digit * np.linspace(*ends, _FEWEST_ROWS)
