"""Noting what a user's code gives on made-up rows, so that a later change to it is noticed."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.specification.column_types import ColumnType, restore
from statsmodels_msm.specification.factors import Factor, Probe, Variables
from statsmodels_msm.specification.labels import in_order
from statsmodels_msm.specification.libraries import is_library

_FEWEST_ROWS = 41  # a prime, so that columns with few levels meet in every combination
_MOST_CODES = 2_000  # of one column: the probe is run at every evaluation of its factor
_SHIFT = 7  # rows from each column to the next, so that they do not rise together


def learn_probe(factor: Factor, variables: Variables, time: str) -> Probe | None:
    """Return a factor's probe, if it uses anything of the user's that might yet change."""
    expression = factor.expression
    used = [*expression.constants.values(), *map(type, expression.transforms.values())]
    if not _may_change(used):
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
    columns = {
        name: np.roll(np.resize(tried[at], rows), _SHIFT * at) for at, name in enumerate(types)
    }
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
    return digit * np.linspace(
        np.ceil(low / digit) + inset, np.floor(high / digit) - inset, _FEWEST_ROWS
    )
