"""The operators ~, & and | of a formula, which take columns of 0 and 1 as R's do."""

import ast
from functools import cache
from types import CodeType
from typing import Any

import numpy as np

from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.specification.r_syntax import BRACKETS

_KEEPING_TRUTH = ("== 1", "== True", "> 0", "!= 0")  # a & b == 1 is the same under both readings


def _condition(value: Any) -> Any:
    """Turn zeros and ones, which a panel holds as floats, into False and True."""
    if np.asarray(value).dtype.kind != "f":
        return value
    if not np.isin(value, (0, 1)).all():
        rule = "~, & and | take conditions, or columns of 0 and 1."
        raise ValueError(f"{rule} Write a comparison in brackets, such as (x == 0) or (x > 0).")
    return value == 1


def evaluate(code: str, scope: dict[str, Any]) -> Any:
    """Run some code, with each operand of these operators taken as a condition."""
    return eval(_compiled(code), {"_condition": _condition}, scope)


@cache
def _compiled(code: str) -> CodeType:
    tree = ast.parse(code, mode="eval")
    for node in list(ast.walk(tree)):
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Invert):
            node.operand = _as_condition(node.operand)
        elif isinstance(node, ast.BinOp) and _joins_conditions(node):
            node.left = _as_condition(node.left)
            node.right = _as_condition(node.right)
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")


def _as_condition(node: ast.expr) -> ast.expr:
    return ast.Call(ast.Name("_condition", ast.Load()), [node], [])


def _joins_conditions(node: ast.AST) -> bool:
    """Recognise a & b and a | b. With a number on the right, they mask bits."""
    if not isinstance(node, ast.BinOp) or isinstance(node.right, ast.Constant):
        return False
    return isinstance(node.op, ast.BitAnd | ast.BitOr)


def require_brackets(tree: ast.AST, term: str) -> None:
    """Refuse x > 1 & ill and old & ill == 0, in which Python takes the & first, and R last."""
    for node in ast.walk(tree):
        if not isinstance(node, ast.Compare):
            continue
        first = node.left
        last = node.comparators[-1]
        # A side in brackets does not reach the end of its comparison.
        on_left = _joins_conditions(first) and first.col_offset == node.col_offset
        on_right = _joins_conditions(last) and last.end_col_offset == node.end_col_offset
        if on_right or (on_left and not ast.unparse(node).endswith(_KEEPING_TRUTH)):
            raise SpecificationError(f"In {term}, & and | come before the comparison. {BRACKETS}")
