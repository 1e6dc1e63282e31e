"""Columns of any dtype, read in one way for fits and for predictions."""

import datetime
import re
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm._messages import listing, shown, suggestion, warn
from statsmodels_msm.data.table import Table, factorize
from statsmodels_msm.exceptions import DataError, DataWarning
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.specification.column_types import ColumnType
from statsmodels_msm.specification.labels import in_order, plain, positions

_LOOKS_NUMERIC = re.compile(r"[<>≤≥~$€£]?\s*[-+−]?[\d.,' \u00a0\u202f]*\d[.,]?\s*%?")  # noqa: RUF001
_MISSING_MARKS = {"na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "missing", ".", "-", "?"}
_MOST_CODED_LEVELS = 50
_TEMPORAL = (datetime.date, datetime.timedelta, pd.Period, np.datetime64)


def _to_float(value: Any) -> float | None:
    try:
        return None if isinstance(value, str) and "_" in value else float(value)
    except (TypeError, ValueError):
        return None


def read_numbers(table: Table, name: Any, remedy: str | None = None) -> Floats:
    """Return a column as floats, with NaN where missing. Refuse any other text."""
    column = table.column(name, "the table")
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=float, na_value=np.nan)
    codes, values = factorize(column)
    numbers = [None if isinstance(v, _TEMPORAL) else _to_float(v) for v in values]
    if None in numbers:
        rows = np.flatnonzero(np.array([n is None for n in numbers] + [False])[codes])
        raise table.broken(
            f"Column {shown(name)} must hold numbers.",
            rows,
            remedy
            or "Mend those values, or read the file with its own conventions, as in "
            'pd.read_csv(..., decimal=",", na_values=["n/a"]).',
            lambda at: table.value(name, rows[at]),
        )
    return np.array([*numbers, np.nan], dtype=float)[codes]


def read_covariate(table: Table, name: str, labels_only: bool) -> tuple[Floats, ColumnType]:
    """Decide what a column holds, and return it as floats with its kind."""
    column = table.column(name, "the table")
    if column.dtype.kind in "biuf":
        return read_numbers(table, name), ColumnType(boolean=column.dtype.kind == "b")
    codes, values = factorize(column)
    if any(isinstance(value, _TEMPORAL) for value in values):
        raise DataError(
            f"Column {shown(name)} holds dates or durations, which cannot be a covariate. "
            "Convert it to a number, such as a count of years."
        )
    if values and all(isinstance(value, bool | np.bool_) for value in values):
        return read_numbers(table, name), ColumnType(boolean=True)
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    few = len(values) <= _MOST_CODED_LEVELS
    clean = all(_to_float(value) is not None for value in values)
    as_labels = (labels_only and (few or clean)) or (declared and few)
    if clean and not any(isinstance(value, str) for value in values) and not declared:
        as_labels = False  # so that C(x) orders them as numbers
    if not as_labels and _plainly_numeric(values, codes):
        remedy = (
            'Mend those values, or read the file with pd.read_csv(..., decimal=",", '
            f'na_values=["n/a"]) as it needs. If they are categories, write C({name}).'
        )
        return read_numbers(table, name, remedy), ColumnType()
    return _as_levels(column, name, codes, [plain(value) for value in values])


def _plainly_numeric(values: list[Any], codes: Ints) -> bool:
    """Say whether most values, or most rows, are numbers in some spelling."""
    numeric = np.array(
        [
            _to_float(value) is not None or bool(_LOOKS_NUMERIC.fullmatch(str(value).strip()))
            for value in values
        ],
        dtype=bool,
    )
    marks = np.array([str(v).strip().lower() in _MISSING_MARKS for v in values], dtype=bool)
    if not numeric.any():
        return not values
    by_row = numeric[codes[codes >= 0]].mean()
    return bool((numeric | marks).mean() > 0.5 or by_row > 0.9)


def _as_levels(
    column: pd.Series, name: str, codes: Ints, values: list[Any]
) -> tuple[Floats, ColumnType]:
    levels, ordered = in_order(set(values)), False
    if isinstance(column.dtype, pd.CategoricalDtype):
        seen = set(values)
        levels = [plain(one) for one in column.dtype.categories if plain(one) in seen]
        ordered = bool(column.dtype.ordered)
    spellings = Counter(str(level).strip().casefold() for level in levels)
    twins = [level for level in levels if spellings[str(level).strip().casefold()] > 1]
    if twins:
        warn(
            f"Column {shown(name)} has levels that differ only by case or spaces: "
            f"{listing(twins)}. They are kept apart; mend them if they are the same.",
            DataWarning,
        )
    found = np.array([*positions(values, levels), np.nan])
    return found[codes], ColumnType(tuple(levels), ordered=ordered)


def read_as(table: Table, name: str, kind: ColumnType) -> Floats:
    """Read a column of new data as the kind that it had in the fit."""
    if kind.levels is None and not kind.boolean:
        return read_numbers(table, name, "It held numbers in the fitted data.")
    levels = kind.levels or (False, True)
    codes, values = factorize(table.column(name, "the table"))
    found = np.array([*positions(values, levels), np.nan])[codes]
    if (found < 0).any():
        rows = np.flatnonzero(found < 0)
        raise table.broken(
            f"Column {shown(name)} must hold a level of the fitted data.",
            rows,
            f"Use one of: {listing(levels, most=20)}." + suggestion(values[codes[rows[0]]], levels),
            lambda at: table.value(name, rows[at]),
        )
    return np.asarray(found)


def read_labels(table: Table, name: Any, known: tuple[Any, ...], rule: str, remedy: str) -> Ints:
    """Return each row's position among the known labels, or -1 where missing."""
    codes, values = factorize(table.column(name, "the table"))
    found = positions(values, known)
    if -1 in found:
        rows = np.flatnonzero(np.array([at < 0 for at in found] + [False])[codes])
        raise table.broken(
            f"{rule}: {listing(known, most=20)}.",
            rows,
            remedy,
            lambda at: (
                f"{table.value(name, rows[at])}." + suggestion(values[codes[rows[at]]], known)
            ),
        )
    return np.array([*found, -1], dtype=np.int32)[codes]


def read_subjects(table: Table) -> tuple[Ints, pd.Index]:
    """Return each row's subject, by the order of the ids, with -1 where missing."""
    column = table.column(table.subject, "`subject`")
    if isinstance(column.dtype, np.dtype) and column.dtype != object:
        codes, ids = pd.factorize(column, sort=True)
        return codes, pd.Index(ids)
    codes, values = factorize(column)
    values = [plain(value) for value in values]
    spellings = Counter(str(value).strip() for value in values)
    if len(spellings) < len(values):
        twin = np.array([spellings[str(v).strip()] > 1 for v in values] + [False])
        raise table.broken(
            "Subject ids must not differ only by spaces, or by being text or a number.",
            np.flatnonzero(twin[codes]),
            "Write each subject's id in one way.",
        )
    ordered = in_order(values)
    place = {value: at for at, value in enumerate(ordered)}
    return np.array([*(place[v] for v in values), -1])[codes], pd.Index(ordered)
