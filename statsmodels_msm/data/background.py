"""Reading `background`: its table, the expressions that look it up, and its transitions."""

import ast
from collections.abc import Mapping
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm._messages import counted, listing, shown, unknown, warn
from statsmodels_msm.data.table import is_dask, with_index
from statsmodels_msm.exceptions import DataError, SpecificationError
from statsmodels_msm.numerics.arrays import Ints
from statsmodels_msm.specification.background import BACKGROUND, TABLE
from statsmodels_msm.specification.categories import factorize
from statsmodels_msm.specification.expressions import Expression, Scope, read_expression
from statsmodels_msm.specification.graph import Graph, as_list
from statsmodels_msm.specification.labels import in_order, plain
from statsmodels_msm.specification.life_table import LOOK_UP, LifeTable, is_banded

_KEYS = ("table", "rate", "by", "transitions")
_EXAMPLE = (
    '{"table": frame, "rate": "rate", "by": {"age": "I(age + time)", "sex": "sex"}, '
    '"transitions": ["1->3", "2->3"]}'
)


def with_background(graph: Graph, given: Any) -> Graph:
    """Mark the transitions that have a known hazard beside their own."""
    if given is None:
        return graph
    if not isinstance(given, Mapping):
        raise SpecificationError(f"`background` must be a dict, such as {_EXAMPLE}.")
    for key in given:
        if key not in _KEYS:
            raise unknown("key", key, _KEYS, "`background`")
    if lacking := [key for key in _KEYS if key not in given and key != "rate"]:
        raise SpecificationError(f"`background` lacks {listing(lacking)}. Write {_EXAMPLE}.")
    keys = given["transitions"]
    is_pair = isinstance(keys, tuple) and all(np.isscalar(k) and "->" not in str(k) for k in keys)
    keys = [keys] if is_pair else as_list(keys)
    found = {at for key in keys for at in graph.find_transitions(key, "`background`")}
    if not found:
        raise SpecificationError('`background` names no "transitions". List those to death.')
    return replace(graph, background=tuple(sorted(found)))


def warn_of_double_counting(graph: Graph) -> None:
    """Warn of a state that has the background on two of its exits."""
    exits = np.bincount(graph.source[list(graph.background)], minlength=len(graph.states))
    if twice := graph.labels(exits > 1):
        warn(
            f"`background` is added to more than one transition out of {listing(twice)}, so its "
            "rate counts there once for each. With causes of death, add it to one of them alone."
        )


def read_background(given: Any, time: Any, columns: list[Any], caller: Scope) -> Expression:
    """Return the code of the known log hazard, which carries the table."""
    by = given["by"]
    if not isinstance(by, Mapping) or not by or not all(isinstance(v, str) for v in by.values()):
        raise SpecificationError(
            'In `background`, "by" is a dict from each column of the table to an expression in '
            'the data, such as {"age": "I(age + time)", "sex": "sex"}.'
        )
    table = _read_table(given["table"], given.get("rate", "rate"), by)
    texts = []
    for key, text, cells in zip(table["keys"], table["by"], table["cells"], strict=True):
        if text in columns and not text.isidentifier():
            text = f"Q({text!r})"
        own = read_expression(text, columns, caller)
        if time in own.columns and not is_banded(cells):
            raise DataError(
                f"In `background`, {text} moves with time, so the table's column {shown(key)} "
                f"must hold numbers, the lower ends of bands; it has {listing(cells)}. Convert it."
            )
        texts.append(text if is_banded(cells) else f"C({text})")
    listed = read_expression(f"I({', '.join(f'({text})' for text in texts)})", columns, caller)
    arguments = map(ast.unparse, getattr(listed.tree, "args", ()))
    code = f"{LOOK_UP}({TABLE}, {', '.join(arguments)})"
    return replace(listed, name=BACKGROUND, code=code, constants=listed.constants | {TABLE: table})


def _read_table(given: Any, rate: Any, by: Mapping[Any, str]) -> LifeTable:
    """Lay the rates out on a full grid of the keys."""
    frame = with_index(given.compute() if is_dask(given) else given, 'background["table"]')
    for name in (rate, *by):
        if name not in frame.columns:
            raise unknown("column", name, frame.columns, "the table of `background`")
    rates = pd.to_numeric(frame[rate], errors="coerce").to_numpy(float, na_value=np.nan)
    wrong = ~(np.isfinite(rates) & (rates >= 0)) | frame[list(by)].isna().any(axis=1).to_numpy()
    if wrong.any() or not len(frame):
        raise DataError(
            "The table of `background` needs rows, each with every key and a rate of 0 or more; "
            f"see its rows {listing(frame.index[wrong])}. Mend those, or leave them out."
        )
    cells, places = zip(*(_read_key(frame[key]) for key in by), strict=True)
    keys = tuple(map(str, by))
    shape = tuple(map(len, cells))

    def cell(place: Any) -> str:
        own = zip(keys, cells, place, strict=True)
        return ", ".join(f"{key} = {shown(plain(values[at]))}" for key, values, at in own)

    by_row = np.transpose(places)
    if (again := pd.DataFrame(by_row).duplicated().to_numpy()).any():
        others = [name for name in frame.columns if name not in (rate, *by)]
        remedy = f'add what tells them apart ({listing(others)}?) to "by", or ' if others else ""
        raise DataError(
            f"The table of `background` repeats cells in {counted(again.sum(), 'row')}, such as "
            f"{cell(by_row[again.argmax()])}. Each needs one rate: {remedy}keep one row of each."
        )
    if len(frame) < prod(shape):
        present = set(map(tuple, by_row.tolist()))
        absent = next(place for place in np.ndindex(shape) if place not in present)
        raise DataError(
            f"The table of `background` lacks {counted(prod(shape) - len(frame), 'cell')}, such as "
            f"{cell(absent)}. It needs a row for every combination of its keys: add those, or cut "
            "it down to the bands that all levels have."
        )
    grid = np.empty(shape)
    grid[places] = rates
    return {"keys": keys, "by": tuple(by.values()), "cells": cells, "rates": grid}


def _read_key(column: pd.Series) -> tuple[Any, Ints]:
    """Return a key's lower ends or levels, and each row's place among them."""
    if column.dtype.kind in "mM":
        raise DataError(
            f"In the table of `background`, column {shown(column.name)} holds dates or durations. "
            'Give it as numbers, such as years, with an expression such as "I(year + time)".'
        )
    if column.dtype.kind in "iuf":
        ends, places = np.unique(column.to_numpy(float), return_inverse=True)
        return ends, places
    codes, seen = factorize(column)
    labels = list(map(plain, seen))
    levels = tuple(in_order(set(labels)))
    return levels, np.array([levels.index(label) for label in labels])[codes]
