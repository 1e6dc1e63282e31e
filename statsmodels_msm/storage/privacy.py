"""The promise of `remove_data`: nothing that a formula refers to holds the subjects' values."""

import inspect
import io
import pickle
import re
from contextlib import suppress
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm.data.panel import Panel
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.parts import Parts, added
from statsmodels_msm.specification.background import TABLE
from statsmodels_msm.specification.expressions import Expression
from statsmodels_msm.specification.freezing import Definition, definition_of
from statsmodels_msm.specification.libraries import is_library, recipe_for
from statsmodels_msm.specification.specification import Specification

_FEW = 25  # knots, cut points and lists of levels are no more
_MOST = 500  # values that cannot be traced to the table may still be computed from it
_FEWEST_ROWS = 8  # a shorter list may be as long as the table by chance
_NEARLY_ALL = 0.9  # of the subjects: so many levels all but identify them
_TELLING = 3  # values of many digits, which are no coincidence


class _Contents(pickle.Pickler):
    """Every number and text in an object, and its functions, as pickle would reach them."""

    def __init__(self, thing: Any) -> None:
        super().__init__(io.BytesIO())
        self.values: list[Any] = []
        self.lengths: set[int] = set()
        self.functions: dict[Any, Definition] = {}
        with suppress(Exception):  # what cannot be pickled is refused when it is saved
            self.dump([thing])

    def persistent_id(self, thing: Any) -> str | None:
        """Take note of one object. None tells pickle to go on into it."""
        if isinstance(thing, np.ndarray | pd.Series | pd.Index | pd.DataFrame | pd.Categorical):
            self.values += np.asarray(thing).ravel().tolist()
            self.lengths.update(np.shape(thing))
            index = getattr(thing, "index", pd.RangeIndex(0))
            if not isinstance(index, pd.RangeIndex):
                self.values += index.tolist()
        elif isinstance(thing, bytes | bytearray):
            self.values += [None] * (len(thing) // 8)
        elif np.isscalar(thing):
            self.values.append(thing)
        elif definition := definition_of(thing):
            self.functions[thing] = definition
        elif is_library(thing) or inspect.ismodule(thing):
            pass
        elif recipe := recipe_for(thing):  # which is all that is saved of it
            inner = _Contents(list(recipe))
            self.values += inner.values
            self.lengths |= inner.lengths
            self.functions |= inner.functions
        else:
            if isinstance(thing, list | tuple | set | frozenset | dict):
                self.lengths.add(len(thing))
            return None
        return "seen"


def require_no_rows(spec: Specification, panels: Parts[Panel]) -> None:
    """Refuse a specification that would carry values of the table's subjects with it."""
    subject = spec.roles.subject
    for factor in spec.design.factors:
        expression = factor.expression
        if subject in expression.columns and (len(factor.levels or ()) > 2 or expression.constants):
            raise _refusal(expression, f"the ids in column {subject!r}")
        if len(factor.groups) and tells_of_subjects(len(factor.groups), _sizes(panels)[1]):
            raise _refusal(expression, "a level for each subject")
        own = [one for one in expression.transforms.values() if not is_library(type(one))]
        constants = [thing for name, thing in expression.constants.items() if name != TABLE]
        pending = [("an object", thing) for thing in (*constants, *own)]
        knotted = bool(expression.transforms or re.search(r"piecewise\(|knots=", expression.code))
        direct = len(pending)
        followed = set()
        for at, (name, thing) in enumerate(pending):  # which grows as functions are met
            contents = _Contents(thing)
            if _holds_rows(contents, knotted and at < direct, panels, subject):
                what = f"{name} ({type(thing).__name__})"
                raise _refusal(expression, f"{what} that seems to hold subjects' values")
            for function, definition in contents.functions.items():
                if function not in followed:
                    followed.add(function)
                    pending += _carried_by(function, definition)


def tells_of_subjects(k_levels: float, subjects: int) -> bool:
    """Say whether an estimate for each of so many levels is all but one for each subject."""
    return k_levels > _NEARLY_ALL * subjects


def _carried_by(function: Any, definition: Definition) -> list[tuple[str, Any]]:
    """List what is saved with a function: its outside names and its defaults."""
    code = function.__code__
    positional = reversed(code.co_varnames[: code.co_argcount])
    defaults = dict(zip(positional, reversed(function.__defaults__ or ()), strict=False))
    carried = {**definition.names, **defaults, **(function.__kwdefaults__ or {})}
    return [(f"`{name}`, in {function.__name__}(), an object", v) for name, v in carried.items()]


def _holds_rows(contents: _Contents, knots: bool, panels: Parts[Panel], subject: Any) -> bool:
    if len(contents.values) < _TELLING or (knots and len(contents.values) <= _FEW):
        return False
    sizes = set(_sizes(panels))
    if len(contents.values) > _MOST or max(sizes & contents.lengths, default=0) >= _FEWEST_ROWS:
        return True
    values = {value for value in contents.values if np.isscalar(value) or hasattr(value, "year")}
    by_partition = panels.apply(_shared_values, values)
    for name in set().union(*by_partition):
        own = (columns[name] for columns in by_partition if name in columns)
        some, shared = (set().union(*sets) for sets in zip(*own, strict=True))
        telling = [v for v in shared if not isinstance(v, Real) or round(v, 2) != v]
        revealing = len(shared) > _FEW or len(telling) >= _TELLING
        if revealing and (len(some) > _FEW or name == subject):
            return True
    return False


def _sizes(panels: Parts[Panel]) -> tuple[int, int]:
    """Count the table's rows and its subjects."""
    ids = panels.derive(lambda panel: panel.table.frame[panel.table.subject])
    rows, subjects = added(ids.apply(lambda own: (len(own), own.nunique())))
    return rows, subjects


def _shared_values(panel: Panel, values: set[Any]) -> dict[Any, tuple[set[Any], set[Any]]]:
    """By column, return enough distinct values to show if they are many, and those of `values`."""
    found = {}
    for name, column in panel.table.frame.items():
        with suppress(TypeError):  # cells such as lists
            distinct = set(column.dropna().unique())
            found[name] = set(islice(distinct, _FEW + 1)), values & distinct
    return found


def _refusal(expression: Expression, what: str) -> SpecificationError:
    return SpecificationError(
        f"The data cannot be removed: the term {expression.name} refers to {what}. Store the "
        "term's values as a column, or give it only the few numbers that it needs, and fit again."
    )
