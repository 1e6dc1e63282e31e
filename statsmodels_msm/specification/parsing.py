"""From the text of a formula to its terms, and from the text of a factor to a tree of code.

A sum of 2,000 terms parses as a tree of that depth, so nothing here recurses along one.
"""

import ast
import operator
from collections.abc import Callable
from functools import lru_cache
from tokenize import TokenError
from typing import Any

import patsy
from patsy.desc import Evaluator
from patsy.parse_formula import parse_formula

from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.specification.groupings import nested, spelt
from statsmodels_msm.specification.limits import require_within
from statsmodels_msm.specification.r_syntax import hints

TermList = tuple[tuple[str, ...], ...]
_Terms = set[frozenset[str]]

IN_TURN = "_in_turn"  # the name of `in_turn` in a factor's code, and so in saved files

_TOO_LONG = "Write out only the terms that you need."
_MOST_PRODUCTS = 200_000  # a hundred times the limit of terms: not worth sifting for repeats
_LONGEST_CHAIN = 100  # operators: the tools of `ast` use up to four frames of the stack for each
_OPERATORS = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "truediv"}
_OPERATORS |= {ast.BitAnd: "and_", ast.BitOr: "or_"}
_UNREADABLE = (patsy.PatsyError, SyntaxError, TypeError, ValueError, TokenError, AssertionError)


def parse_terms(
    formula: str, where: str, has_column: Callable[[str], bool] = lambda _: True
) -> TermList:
    """Split a right-hand side into terms. The intercept is the empty term.

    `has_column` says whether an operand in random(a / b) is a grouping, and not a number.
    """
    try:
        nodes = _nodes(_with_nests(formula, has_column))
        require_within("terms in one formula", _count_terms(nodes), _TOO_LONG)
        description = _BottomUp().describe(nodes)
    except _UNREADABLE as error:
        message = f"Cannot read the formula of {where}: {error}{hints(formula)}"
        raise SpecificationError(message) from error
    if description.lhs_termlist:
        raise SpecificationError(
            f"The formula of {where} must be a right-hand side alone, with no '~'.{hints(formula)}"
        )
    terms = description.rhs_termlist
    longest = max((len(term.factors) for term in terms), default=0)
    require_within("factors in one interaction", longest, _TOO_LONG)
    return tuple(tuple(spelt(factor.name()) for factor in term.factors) for term in terms)


def idle_powers(formula: str) -> set[str]:
    """Return each factor that a formula multiplies by itself, which changes nothing."""
    found = set()
    for node in _nodes(formula):
        if node.type in ("**", "*", ":") and node.args[0].type == "PYTHON_EXPR":
            one, other = (getattr(part.token, "extra", "") for part in node.args)
            if one == other or node.type == "**":
                found.add(one)
    return found


@lru_cache(64)  # a formula is read several times, and often serves many transitions
def _nodes(formula: str) -> tuple[Any, ...]:
    """List the nodes of patsy's tree, each after its parts."""
    nodes = [parse_formula(formula)]
    for node in nodes:  # which grows
        nodes += node.args
    return tuple(nodes[::-1])


def _with_nests(formula: str, has_column: Callable[[str], bool]) -> str:
    factors = [node.token for node in _nodes(formula) if node.type == "PYTHON_EXPR"]
    for token in sorted(factors, key=lambda token: -token.origin.start):
        terms = nested(token.extra, has_column)
        if terms != [token.extra]:
            place = token.origin
            formula = f"{formula[: place.start]}({' + '.join(terms)}){formula[place.end :]}"
    return formula


def _count_terms(nodes: tuple[Any, ...]) -> int:
    """Count the terms that a formula expands to, far sooner than patsy would."""
    done: dict[int, _Terms] = {}
    for node in nodes:
        done[id(node)] = _expanded(node, [done.pop(id(part)) for part in node.args])
    return len(done[id(nodes[-1])])


def _expanded(node: Any, parts: list[_Terms]) -> _Terms:
    if node.type == "PYTHON_EXPR":
        return {frozenset([node.token.extra])}
    if len(parts) < 2:  # a number, or a sign
        return set().union(*parts)
    left, right = parts
    match node.type:
        case "-":
            return left - right
        case ":":
            return _products(left, right)
        case "*":
            right |= _products(left, right)
        case "/":
            right = _products({frozenset().union(*left)}, right)
        case "**" if node.args[1].type == "NUMBER":
            for _ in range(min(int(node.args[1].token.extra), len(left)) - 1):
                right = _products(left, right or left)
    left |= right
    return left


def _products(left: _Terms, right: _Terms) -> _Terms:
    if len(left) * len(right) > _MOST_PRODUCTS:
        require_within("terms in one formula", len(left) * len(right), _TOO_LONG)
    return {one | other for one in left for other in right}


class _BottomUp(Evaluator):  # type: ignore[misc]
    """patsy's evaluator, which finds the parts of each operation already done."""

    def describe(self, nodes: tuple[Any, ...]) -> Any:
        self.done: dict[int, Any] = {}
        for node in nodes[:-1]:
            if node.args:
                self.done[id(node)] = self.eval(node)
        return self.eval(nodes[-1], require_evalexpr=False)

    def eval(self, tree: Any, require_evalexpr: bool = True) -> Any:
        return self.done.pop(id(tree), None) or super().eval(tree, require_evalexpr)


def parse_factor(text: str) -> ast.expr:
    """Parse a factor. A long chain of operators becomes one call, which keeps the tree shallow."""
    tree = ast.parse(spelt(text, as_python=True), mode="eval")
    for node in (nodes := [tree]):  # which grows
        for name, part in ast.iter_fields(node):
            own = list(map(_unchained, part)) if isinstance(part, list) else _unchained(part)
            setattr(node, name, own)
        nodes += ast.iter_child_nodes(node)  # type: ignore[arg-type]
    return tree.body


def _unchained(node: Any) -> Any:
    steps: list[ast.expr] = []
    first = node
    while isinstance(first, ast.BinOp) and type(first.op) in _OPERATORS:
        steps += [first.right, ast.Constant(_OPERATORS[type(first.op)])]
        first = first.left
    if len(steps) <= 2 * _LONGEST_CHAIN:
        return node
    return ast.Call(ast.Name(IN_TURN, ast.Load()), [first, *reversed(steps)], [])


def in_turn(value: Any, *steps: Any) -> Any:
    """Apply operators from left to right. The steps are each one's name and its operand."""
    for name, operand in zip(steps[::2], steps[1::2], strict=True):
        value = getattr(operator, name)(value, operand)
    return value
