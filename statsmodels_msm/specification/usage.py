"""How the formulas use each column, which decides how a column of text is read.

Digits held as text are numbers in `x` and `np.log(x)`, and text in `x == "3"`.
"""

import ast
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.specification.agreement import awaited
from statsmodels_msm.specification.expressions import Expression, called, names_in
from statsmodels_msm.specification.labels import as_number
from statsmodels_msm.specification.libraries import is_library
from statsmodels_msm.specification.stay import ENTERED

_ROWS_TRIED = 2_000  # at most, since a user's function may go row by row


class Use(NamedTuple):
    """What the formulas do with one column."""

    labels_only: bool = False  # it appears only as C(column)
    in_code: bool = False  # something is computed from it
    alone: bool = False  # it is a factor of some term, as it stands
    as_text: bool = False  # it is treated as text there


def column_uses(expressions: Iterable[Expression], frame: pd.DataFrame) -> dict[str, Use]:
    """Return the use of each column that the formulas mention."""
    uses: dict[str, Use] = {}
    for expression in expressions:
        for name in (one for one in expression.columns if one != ENTERED):
            before = uses.get(name, Use(labels_only=True))
            labels = expression.only_labels(name)
            in_code = not labels and not isinstance(expression.tree, ast.Name)
            may_be_text = in_code and getattr(frame[name], "dtype", np.dtype(float)).kind in "OU"
            as_text = before.as_text or (may_be_text and _as_text(expression, name, frame))
            alone = before.alone or not in_code
            labels &= before.labels_only
            uses[name] = Use(labels, before.in_code or in_code, alone, as_text)
    return uses


def _as_text(expression: Expression, column: str, frame: pd.DataFrame) -> bool:
    variable = expression.variable(column)
    for node in ast.walk(expression.tree):
        if isinstance(node, ast.Attribute) and ast.unparse(node) == f"{variable}.str":
            return True
        operands = list(_operands(node))
        if called(node) in ("C", "random") or variable not in map(ast.unparse, operands):
            continue
        function = expression.function(node)
        if function is not None and not is_library(function):
            if _tells_apart(expression, node, column, frame):
                return True
        elif any(_spells_number(expression.constant(operand)) for operand in operands):
            return True
    return False


def _operands(node: ast.AST) -> Iterator[ast.expr]:
    if isinstance(node, ast.Compare):
        yield from (node.left, *node.comparators)
    elif isinstance(node, ast.Call):
        yield from node.args
        if isinstance(node.func, ast.Attribute):
            yield node.func.value


def _spells_number(value: Any) -> bool:
    if isinstance(value, str):
        return as_number(value) is not None
    if isinstance(value, pd.Series):
        value = [*value.index, *value]
    collection = isinstance(value, Mapping | list | tuple | set | np.ndarray | pd.Index)
    return collection and np.ndim(value) != 2 and any(map(_spells_number, value))


def _tells_apart(expression: Expression, call: ast.AST, column: str, frame: pd.DataFrame) -> bool:
    """Say whether a function of the user's works on the text, and otherwise than on numbers."""
    if set(names_in(call)) & expression.transforms.keys():
        return False
    rows = frame[[name for name in expression.columns if name != ENTERED]].dropna()
    decide = partial(_differs_on_text, expression, call, column)
    return awaited(decide, _rows_to_try(rows, column, len(rows)), len(rows))


def _rows_to_try(rows: pd.DataFrame, column: str, count: int) -> pd.DataFrame:
    return rows.drop_duplicates(column if count > _ROWS_TRIED else None).head(_ROWS_TRIED)


def _differs_on_text(
    expression: Expression, call: ast.AST, column: str, rows: pd.DataFrame, count: int
) -> bool:
    rows = _rows_to_try(rows, column, count)
    given = {name: rows[name].to_numpy() for name in rows} | {ENTERED: np.zeros(len(rows))}
    found = []
    for values in (given[column], pd.to_numeric(rows[column], errors="coerce").to_numpy(float)):
        try:
            found.append(np.asarray(expression.part(call, {**given, column: values})))
        except SpecificationError:
            return bool(found)
    text, numbers = found
    if text.dtype.kind in "OU" and numbers.dtype.kind == "f" and np.isfinite(numbers).any():
        return False  # as 2 * x doubles text
    return len(np.unique(text.astype(str))) > 1 and not np.array_equal(text, numbers)
