"""One factor of a formula, as code that depends on columns of the table alone.

patsy looks names up afresh whenever it evaluates, so a forgotten column can become
a global. Here every name is settled once: columns become `_c0`, `_c1`, ..., and
whatever involves no column is evaluated now and kept as `_k0`, `_k1`, ...
"""

import ast
import builtins
import inspect
import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from statsmodels_msm._messages import require_short, unknown
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.specification.freezing import freeze
from statsmodels_msm.specification.groupings import COMBINED, combined
from statsmodels_msm.specification.libraries import is_library
from statsmodels_msm.specification.life_table import LOOK_UP, log_rates
from statsmodels_msm.specification.logic import evaluate, require_brackets
from statsmodels_msm.specification.parsing import IN_TURN, in_turn, parse_factor
from statsmodels_msm.specification.r_syntax import hints
from statsmodels_msm.specification.terms import PENALISED, TERMS, YIELDING

_PATSY = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
BY_NAME = {**TERMS, "I": _PATSY["I"], "C": _PATSY["C"], COMBINED: combined, IN_TURN: in_turn}
BY_NAME[LOOK_UP] = log_rates
_BINDING = (ast.Lambda, ast.comprehension, ast.NamedExpr)


class Scope(Protocol):
    """The caller's variables."""

    def get(self, name: str, default: Any, /) -> Any:
        """Return a variable, or the default."""


@dataclass(frozen=True)
class Expression:
    """A factor's text, its rewritten code, and all that the code refers to."""

    name: str
    code: str
    columns: tuple[str, ...]
    constants: dict[str, Any]
    transforms: dict[str, Any] = field(default_factory=dict)
    borrowed: tuple[str, ...] = ()  # values that came from the caller's variables

    @cached_property
    def tree(self) -> ast.expr:
        """The parsed code."""
        return ast.parse(self.code, mode="eval").body

    def with_own_transforms(self) -> "Expression":
        """Return a copy whose transforms can learn apart from these. patsy's refuse `copy`."""
        copies = {key: object.__new__(type(one)) for key, one in self.transforms.items()}
        for key, one in copies.items():
            vars(one).update(freeze(vars(self.transforms[key])))
        return replace(self, transforms=copies) if copies else self

    def evaluate(self, variables: Mapping[str, Any], code: str | None = None) -> Any:
        """Evaluate the factor, or the given part of its code, on these columns."""
        code = code or self.code
        scope = {f"_c{at}": variables[name] for at, name in enumerate(self.columns)}
        if code in scope:
            return scope[code]
        if not _needs_no_series(code):
            # Copies, since a function may write into its argument.
            scope = {key: pd.Series(values, copy=True) for key, values in scope.items()}
        scope.update(BY_NAME, **self.constants, **self.transforms)
        return _run(code, scope, self.name)

    def part(self, node: ast.AST, variables: Mapping[str, Any]) -> Any:
        """Evaluate a part of the tree on these columns."""
        return self.evaluate(variables, ast.unparse(node))

    def constant(self, node: ast.AST) -> Any:
        """Return the value of a part that involves no column, and None for any other."""
        if isinstance(node, ast.Name):
            return self.constants.get(node.id)
        return node.value if isinstance(node, ast.Constant) else None

    def function(self, node: ast.AST) -> Any:
        """Return the function from outside the package that a part calls, if any."""
        return self.constants.get(called(node) or "")

    def transform(self, node: ast.AST) -> Any:
        """Return the stateful transform of patsy's that a part calls, if any."""
        if not isinstance(node, ast.Call):
            return None
        return self.transforms.get(ast.unparse(node.func).removesuffix(".transform"))

    def variable(self, column: str) -> str:
        """Return a column's name in the code."""
        return f"_c{self.columns.index(column)}"

    def mentions(self, node: ast.AST, column: str) -> bool:
        """Say whether a part of the code uses a column."""
        return column in self.columns and self.variable(column) in names_in(node)

    def only_labels(self, column: str) -> bool:
        """Say whether a column is used only as C(column) or as the group of random()."""
        return self.variable(column) not in self._computed_with

    @cached_property
    def _computed_with(self) -> set[str]:
        """The variables that are somewhere more than labels."""
        labels = [part for call in calls(self.tree, "C", "random") for part in call.args[:1]]
        labels += [part for call in calls(self.tree, COMBINED) for part in call.args]
        names = (node for node in ast.walk(self.tree) if isinstance(node, ast.Name))
        return {node.id for node in names if node not in labels}


@cache
def _needs_no_series(code: str) -> bool:
    """Say whether only arithmetic and our own terms touch the columns."""
    nodes = list(ast.walk(ast.parse(code)))
    functions = [ast.unparse(node.func) for node in nodes if isinstance(node, ast.Call)]
    pandas_only = any(isinstance(node, ast.Attribute | ast.Subscript) for node in nodes)
    return not pandas_only and all(name in BY_NAME for name in functions)


def _run(code: str, scope: dict[str, Any], term: str) -> Any:
    try:
        with np.errstate(all="ignore"):  # values are checked where they are used
            return evaluate(code, scope)
    except Exception as error:
        cause = _outside_knots(error, scope) or f"{error}"
        hint = "" if isinstance(error, SpecificationError) else hints(term)
        advice = f".{hint} The cause" if hint else ""
        raise SpecificationError(f"Cannot evaluate the term {term}{advice}: {cause}") from error


def _outside_knots(error: Exception, scope: dict[str, Any]) -> str | None:
    """Reword patsy's refusal to go beyond the range of a B-spline."""
    knots = [one._all_knots for one in scope.values() if hasattr(one, "_all_knots")]
    if not isinstance(error, NotImplementedError) or not knots:
        return None
    return (
        f"bs() is defined only from {knots[0][0]:g} to {knots[0][-1]:g}, and a value outside that "
        "is needed. Widen it with lower_bound= and upper_bound=, or use pspline(), which goes on "
        "as a straight line."
    )


def names_in(node: ast.AST) -> list[str]:
    """List the variables in a piece of code."""
    return [part.id for part in ast.walk(node) if isinstance(part, ast.Name)]


def called(node: ast.AST) -> str | None:
    """Return the name of the function, if the node calls one by a bare name."""
    return getattr(node.func, "id", None) if isinstance(node, ast.Call) else None


def calls(tree: ast.AST, *functions: str) -> Iterator[ast.Call]:
    """Yield the calls to these functions."""
    return (n for n in ast.walk(tree) if isinstance(n, ast.Call) and called(n) in functions)


def argument(call: ast.Call, position: int, keyword: str) -> ast.expr:
    """Return an argument of a call, whether given by position or by keyword."""
    by_keyword = [given.value for given in call.keywords if given.arg == keyword]
    return by_keyword[0] if by_keyword else call.args[position]


def bound_arguments(call: ast.Call) -> dict[str, ast.expr]:
    """Return what is given to a penalised term, by name and in the order of its signature."""
    keywords = {given.arg: given.value for given in call.keywords if given.arg}
    return inspect.signature(PENALISED[str(called(call))]).bind(*call.args, **keywords).arguments


def _callers_own(name: str, caller: Scope) -> bool:
    value = caller.get(name, None) if name in YIELDING else None
    return callable(value) and not is_library(value)


def is_grouping(text: str, columns: list[Any], caller: Scope) -> bool:
    """Say whether an operand in random(a / b) is more than a number, and random() is ours."""
    if _callers_own("random", caller):
        return False
    binder = _Binder(text, columns, caller)
    try:
        binder.visit(parse_factor(f"random({text})"))
    except (SyntaxError, ValueError):  # it is reported when its term is read
        return True
    return bool(binder.used)


def read_expression(text: str, columns: list[Any], caller: Scope) -> Expression:
    """Settle every name in a factor, against the table's columns and the caller."""
    try:
        tree = parse_factor(text)
    except (SyntaxError, ValueError) as error:
        odd = [one for one in map(str, columns) if one in text and not one.isidentifier()]
        column = max(odd, key=len, default="its name")
        raise SpecificationError(
            f"Cannot read the term {text!r}, which is not Python. Write a column whose name "
            f'holds spaces or signs as Q("{column}").'
        ) from error
    except (RecursionError, MemoryError):
        raise SpecificationError(
            f"The term {text[:40]}... is too long for Python to read. Store it as a column."
        ) from None
    if any(isinstance(node, _BINDING) for node in ast.walk(tree)):
        rule = f"The term {text} defines names of its own. Move that into a function."
        raise SpecificationError(rule)
    for call in calls(tree, *PENALISED, "offset"):
        if call is not tree and not _callers_own(str(called(call)), caller):
            raise SpecificationError(f"In {text}, {called(call)}() must be a term of its own.")
    require_brackets(tree, text)
    binder = _Binder(text, columns, caller)
    tree = binder.visit(tree)
    if not binder.used:
        for node in ast.walk(tree):
            if isinstance(node, ast.Constant) and node.value in binder.columns:
                rule = f'In {text}, give the column without quotes, or as Q("{node.value!s}").'
                raise SpecificationError(rule)
        names = [name for name in binder.outside if not callable(binder.outside[name])]
        raise unknown("column", (names or [text])[0], columns, f"the term {text}")
    code = ast.unparse(binder.settle(tree))
    return Expression(
        text, code, tuple(binder.used), binder.constants, binder.transforms, tuple(binder.borrowed)
    )


class _Binder(ast.NodeTransformer):
    """Renames columns on the first walk, and settles the rest on the second."""

    def __init__(self, text: str, columns: list[Any], caller: Scope) -> None:
        self.text = text
        self.caller = caller
        self.columns = [name for name in columns if isinstance(name, str)]
        self.used: dict[str, str] = {}  # the name of each column in the code
        self.outside: dict[str, Any] = {}
        self.constants: dict[str, Any] = {}
        self.transforms: dict[str, Any] = {}
        self.borrowed: list[str] = []

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = called(node)
        if name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._column(str(node.args[0].value))
        if isinstance(node.func, ast.Attribute):  # a method, whatever columns there are
            node.func.value = self.visit(node.func.value)
        elif name is None:
            node.func = self.visit(node.func)
        elif name not in BY_NAME or _callers_own(name, self.caller):
            self.outside[name] = self._look_up(name, function=True)
        node.args = [self.visit(part) for part in node.args]
        node.keywords = [self.visit(part) for part in node.keywords]
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if (name := ast.unparse(node)) in self.columns:
            raise SpecificationError(f'In {self.text}, write the column {name} as Q("{name}").')
        return self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        # Python normalises identifiers, so the micro sign arrives as a Greek mu.
        for column in [node.id] if node.id in self.columns else self.columns:
            if unicodedata.normalize("NFKC", column) == node.id:
                return self._column(column)
        self.outside[node.id] = self._look_up(node.id, function=False)
        return node

    def _column(self, name: str) -> ast.Name:
        if name not in self.columns:
            raise unknown("column", name, self.columns, f"the term {self.text}")
        return ast.Name(self.used.setdefault(name, f"_c{len(self.used)}"), ast.Load())

    def _look_up(self, name: str, function: bool) -> Any:
        absent = object()
        for scope in (self.caller, _PATSY, {"np": np}, vars(builtins)):
            value = scope.get(name, absent)
            if value is not absent and (callable(value) or not function):
                return value
        if function:
            raise unknown("function", name, [*TERMS, *_PATSY], f"the term {self.text}")
        error = unknown("column", name, self.columns, f"the term {self.text}")
        if f"-{name}" in self.text.replace(" ", ""):
            raise SpecificationError(
                f"{error} reshape.from_events() does not keep an event's column of times: copy it "
                f'first, as in data.assign(began=data["{name}"]), and name the copy here.'
            )
        raise error

    def settle(self, node: Any) -> Any:
        """Replace each largest part that involves no column by its value."""
        if isinstance(node, list):
            return [self.settle(part) for part in node]
        if not isinstance(node, ast.AST) or isinstance(node, ast.Constant):
            return node
        if isinstance(node, ast.Name) and node.id not in self.outside:
            return node
        is_value = isinstance(node, ast.expr) and not isinstance(node, ast.Slice | ast.Starred)
        if is_value and set(names_in(node)).isdisjoint(self.used.values()):
            return self._constant(node)
        for name, part in ast.iter_fields(node):
            setattr(node, name, self.settle(part))
        return node

    def _constant(self, node: ast.AST) -> ast.expr:
        code = ast.unparse(node)
        value = _run(code, {**BY_NAME, **self.outside}, self.text)
        require_short(value, self.text)
        if isinstance(node, ast.Name) and hasattr(value, "__patsy_stateful_transform__"):
            key = f"_t{len(self.transforms)}"
            self.transforms[key] = value.__patsy_stateful_transform__()
            return ast.Attribute(ast.Name(key, ast.Load()), "transform", ast.Load())
        if isinstance(node, ast.Name) and np.isscalar(value):
            self.borrowed.append(f"{code} = {value!s}")
        key = f"_k{len(self.constants)}"
        self.constants[key] = freeze(value)
        return ast.Name(key, ast.Load())
