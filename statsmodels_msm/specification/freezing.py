"""Private copies of what a formula takes from its caller, so that a fit never changes.

A user's function is copied together with the values of the outside names that it uses. Its
source is noted now, and only if that compiles to the very code that is running, since the
file may be edited before the fit is saved.
"""

import ast
import copy
import dis
import inspect
import types
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, TypeGuard

import numpy as np

from statsmodels_msm.specification.libraries import is_library, recipe_for

DEFINITION = "_statsmodels_msm_definition"  # the attribute that marks a frozen function


class Definition(NamedTuple):
    """A frozen function's source, and the outside names that it uses."""

    text: str | None  # without defaults or annotations, if that can be had
    names: dict[str, Any]
    own_names: tuple[str, ...] = ()  # by which it calls itself


def definition_of(value: Any) -> Definition | None:
    """Return the definition of a frozen function, and None for anything else."""
    return vars(value).get(DEFINITION) if isinstance(value, types.FunctionType) else None


def freeze(value: Any, done: dict[int, Any] | None = None) -> Any:
    """Return a copy that no later change to the caller's variables can reach."""
    done = {} if done is None else done
    if id(value) in done:
        return done[id(value)]
    if is_library(value) or definition_of(value):
        return value
    if isinstance(value, types.FunctionType):
        return _freeze_function(value, done)
    if type(value) is dict:
        return {key: freeze(item, done) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(freeze(item, done) for item in value)
    if type(value) in (partial, np.vectorize) and (recipe := recipe_for(value)):
        return recipe.function(*freeze(recipe.arguments, done), **freeze(recipe.keywords, done))
    try:
        return copy.deepcopy(value)
    except Exception:  # such as a lock. A probe of the term notices if it matters.
        return value


def _freeze_function(function: types.FunctionType, done: dict[int, Any]) -> types.FunctionType:
    code = function.__code__
    scope = {"__name__": function.__module__}
    cells = tuple(types.CellType() for _ in code.co_freevars)
    frozen = done[id(function)] = types.FunctionType(code, scope, function.__name__, None, cells)
    steps = (step for part in _codes(code) for step in dis.get_instructions(part))
    used = dict.fromkeys(step.argval for step in steps if step.opname == "LOAD_GLOBAL")
    outside = function.__globals__
    names = {name: freeze(outside[name], done) for name in used if name in outside}
    scope.update(names)
    for name, cell, own in zip(code.co_freevars, function.__closure__ or (), cells, strict=True):
        with suppress(ValueError):  # a name that is not yet bound
            names[name] = own.cell_contents = freeze(cell.cell_contents, done)
    frozen.__defaults__ = freeze(function.__defaults__, done)
    frozen.__kwdefaults__ = freeze(function.__kwdefaults__, done)
    vars(frozen).update(vars(function))
    own_names = tuple(name for name, value in names.items() if value is frozen)
    names = {name: value for name, value in names.items() if value is not frozen}
    setattr(frozen, DEFINITION, Definition(_source(function), names, own_names))
    return frozen


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)


def _behaviour(code: types.CodeType) -> list[Any]:
    """Return what the code does, without its file and lines."""
    found = []
    for part in _codes(code):
        constants = [one for one in part.co_consts if not isinstance(one, types.CodeType)]
        found.append((part.co_code, part.co_names, part.co_varnames, repr(constants)))
    return found


def _source(function: types.FunctionType) -> str | None:
    """Return a text of the function that stands alone, if its source is what is running."""
    code = function.__code__
    try:
        tree = ast.parse("".join(inspect.findsource(code)[0]))
    except (OSError, SyntaxError):
        return None
    found = [(top, node) for top in tree.body for node in ast.walk(top) if _defines(node, code)]
    if len(found) != 1:
        return None
    statement, node = found[0]
    # A script is compiled whole and a notebook by the statement, which differ in detail.
    for module in (tree, ast.Module([statement], [])):
        with suppress(SyntaxError):
            parts = _codes(compile(module, "<source>", "exec"))
            if any(_behaviour(p) == _behaviour(code) for p in parts if p.co_name == code.co_name):
                return _standing_alone(node)
    return None


def _defines(node: ast.AST, code: types.CodeType) -> TypeGuard[ast.FunctionDef | ast.Lambda]:
    if not isinstance(node, ast.FunctionDef | ast.Lambda):
        return False
    first_line = min(part.lineno for part in [node, *getattr(node, "decorator_list", [])])
    return first_line == code.co_firstlineno and getattr(node, "name", "<lambda>") == code.co_name


def _standing_alone(node: ast.FunctionDef | ast.Lambda) -> str:
    node.args.defaults, node.args.kw_defaults = [], [None] * len(node.args.kwonlyargs)
    if isinstance(node, ast.FunctionDef):
        node.decorator_list = []  # what they return is frozen apart
    for part in ast.walk(node):
        if isinstance(part, ast.arg):
            part.annotation = None
        elif isinstance(part, ast.FunctionDef):
            part.returns = None
    return ("_function = " if isinstance(node, ast.Lambda) else "") + ast.unparse(node)
