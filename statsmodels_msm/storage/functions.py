"""The user's own functions in formulas, saved by their source.

Pickle saves a function by name, so one written in a script, a notebook or another
function would be lost to a new process.
"""

import ast
import inspect
import types
from dataclasses import dataclass
from typing import Any

import pandas as pd

_KEPT = "_statsmodels_msm_source"


@dataclass(frozen=True)
class FunctionSource:
    """A function's text, with its defaults and the outside names that it uses."""

    text: str
    name: str
    names: dict[str, Any]
    defaults: tuple[Any, ...] | None
    keyword_defaults: dict[str, Any] | None

    def build(self) -> types.FunctionType:
        """Define the function again."""
        scope = {**self.names, "__name__": "__main__"}
        exec(self.text, scope)
        function: types.FunctionType = scope[self.name]
        function.__defaults__, function.__kwdefaults__ = self.defaults, self.keyword_defaults
        setattr(function, _KEPT, self)
        return function


def source_of(function: types.FunctionType) -> FunctionSource | None:
    """Return the source of a function that cannot be imported, if it can be had."""
    if isinstance(kept := getattr(function, _KEPT, None), FunctionSource):
        return kept
    if function.__module__ != "__main__" and "<" not in function.__qualname__:
        return None
    node = _definition(function)
    if node is None:
        return None
    node.args.defaults, node.args.kw_defaults = [], [None] * len(node.args.kwonlyargs)
    for part in ast.walk(node):
        if isinstance(part, ast.arg):
            part.annotation = None
        elif isinstance(part, ast.FunctionDef):
            part.returns = None
    code = function.__code__
    outside = {**function.__globals__, **inspect.getclosurevars(function).nonlocals}
    used = {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}
    used -= {function.__name__, *code.co_varnames, *code.co_cellvars}
    names = {name: outside[name] for name in sorted(used) if name in outside}
    if any(isinstance(value, pd.DataFrame | pd.Series) for value in names.values()):
        return None  # it may be the subjects' rows, which must not ride along
    name, text = function.__name__, ast.unparse(node)
    if isinstance(node, ast.Lambda):
        name, text = "_function", f"_function = {text}"
    return FunctionSource(text, name, names, function.__defaults__, function.__kwdefaults__)


def _definition(function: types.FunctionType) -> ast.FunctionDef | ast.Lambda | None:
    try:
        tree = ast.parse("".join(inspect.findsource(function)[0]))
    except (OSError, SyntaxError):
        return None
    found = [
        node
        for node in ast.walk(tree)
        if isinstance(node, ast.FunctionDef | ast.Lambda)
        and node.lineno == function.__code__.co_firstlineno
        and getattr(node, "name", "<lambda>") == function.__name__
    ]
    return found[0] if len(found) == 1 else None
