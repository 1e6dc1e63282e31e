"""The stay clock u: the time since entering the state that a transition leaves.

Rows carry their time of entry as a hidden covariate, so that u is one more clock that moves with
time. A factor's code is kept in the model's time, with u written as `time - entered`. The same
factor can be read on the stay clock, with time written as `entered + u`.
"""

import ast
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any

from statsmodels_msm._messages import shown, unknown
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.specification.expressions import Expression, names_in

ENTERED = "(time of entry)"
# An entry that was not seen lies between these, and `ENTERED` is then their middle.
ENTERED_AFTER = "(earliest time of entry)"
ENTERED_BY = "(latest time of entry)"

_Summand = tuple[bool, ast.expr]  # whether it is added, and what
_TIME, _STAY, _ENTRY = "_time", "_stay", "_entry"  # their names while code is rewritten


def read_stay(given: Any, columns: Collection[Any]) -> tuple[str | None, Any]:
    """Return the clock's name, and the column of the time already spent; or None for either."""
    if given is None:
        return None, None
    options = given if isinstance(given, Mapping) else {"name": given}
    for key in options:
        if key not in ("name", "first"):
            raise unknown("key", key, ["name", "first"], "`stay`")
    name = options.get("name")
    first = options.get("first")
    if not isinstance(name, str) or not name.isidentifier():
        raise SpecificationError(
            '`stay` names a new variable for formulas, as in stay="u" or '
            f'stay={{"name": "u", "first": "column"}}; got {shown(given)}.'
        )
    if name in columns:
        raise SpecificationError(
            f"`stay` names a new variable, which the model works out, and {shown(name)} is already "
            "a column. Choose another name, or drop the column. If it holds the time already spent "
            f'at a first row, write stay={{"name": "{name}_", "first": "{name}"}}.'
        )
    if first is not None and not any(first is one or str(first) == str(one) for one in columns):
        raise unknown("column", first, columns, '`stay`, whose "first" names a column')
    return name, first


def on_model_time(expression: Expression, time: Any, stay: str) -> Expression:
    """Write u as `time - entered`. The user's `time - u` becomes the time of entry, exactly."""
    if stay not in expression.columns:
        return expression

    def cancel(node: ast.expr) -> ast.expr:
        summands = list(_summands(node))
        keys = [(added, ast.unparse(part)) for added, part in summands]
        for added in (True, False):
            if (added, _TIME) in keys and (not added, _STAY) in keys:
                summands[keys.index((added, _TIME))] = added, ast.Name(_ENTRY)
                del summands[keys.index((not added, _STAY))]
                return _parsed(" ".join(f"{'-+'[a]} ({ast.unparse(p)})" for a, p in summands))
        return node

    return _rewritten(expression, time, stay, cancel, {_STAY: f"{_TIME} - {_ENTRY}"})


def on_stay_clock(expression: Expression, time: Any, stay: str) -> Expression:
    """Write `time - entered` as u again, and any other time as `entered + u`."""
    if time not in expression.columns:
        return expression

    def restore(node: ast.expr) -> ast.expr:
        return ast.Name(_STAY) if ast.unparse(node) == f"{_TIME} - {_ENTRY}" else node

    return _rewritten(expression, time, stay, restore, {_TIME: f"{_ENTRY} + {_STAY}"})


def _rewritten(
    expression: Expression,
    time: Any,
    stay: str,
    simplify: Callable[[ast.expr], ast.expr],
    meanings: dict[str, str],
) -> Expression:
    """Simplify each part, put in the meanings of some clocks, and number the columns afresh."""
    clocks = {time: _TIME, stay: _STAY, ENTERED: _ENTRY}
    names = {name: clocks.get(name, f"_x{at}") for at, name in enumerate(expression.columns)}
    tree = _parsed(expression.code)
    tree = _substituted(tree, {expression.variable(name): names[name] for name in names})
    tree = _substituted(_Mapped(simplify).visit(tree), meanings)
    used = {name: code for name, code in (names | clocks).items() if code in names_in(tree)}
    tree = _substituted(tree, {code: f"_c{at}" for at, code in enumerate(used.values())})
    return replace(expression, code=ast.unparse(tree), columns=tuple(used))


def _summands(node: ast.expr, added: bool = True) -> Iterator[_Summand]:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        yield from _summands(node.left, added)
        yield from _summands(node.right, added == isinstance(node.op, ast.Add))
    elif isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        yield from _summands(node.operand, not added)
    else:
        yield added, node


def _parsed(code: str) -> ast.expr:
    return ast.parse(code.removeprefix("+ "), mode="eval").body


def _substituted(tree: ast.expr, meanings: dict[str, str]) -> ast.expr:
    def meaning(node: ast.expr) -> ast.expr:
        known = isinstance(node, ast.Name) and node.id in meanings
        return _parsed(meanings[ast.unparse(node)]) if known else node

    found: ast.expr = _Mapped(meaning).visit(tree)
    return found


class _Mapped(ast.NodeTransformer):
    """Applies a function to each part of some code, innermost first."""

    def __init__(self, change: Callable[[ast.expr], ast.expr]) -> None:
        self.change = change

    def visit(self, node: ast.AST) -> Any:
        node = self.generic_visit(node)
        return self.change(node) if isinstance(node, ast.expr) else node
