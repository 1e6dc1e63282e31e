"""Columns of any dtype, read in one way for fits and for predictions."""

import datetime
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm._messages import listing, shown, suggestion, warn
from statsmodels_msm.data.table import Table, factorize
from statsmodels_msm.exceptions import DataError, DataWarning
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.specification.column_types import Columns, ColumnType
from statsmodels_msm.specification.labels import as_number, in_order, plain, positions, tidied
from statsmodels_msm.specification.usage import Use

_LOOKS_NUMERIC = re.compile(r"[<>≤≥~$€£]?\s*[-+−]?[\d.,' \u00a0\u202f]*\d[.,]?\s*%?")  # noqa: RUF001
_MISSING_MARKS = {"na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "missing", ".", "-", "?"}
_MOST_CODED_LEVELS = 50
_MOST_UNLABELLED_LEVELS = 6  # as on a scale that is labelled at its ends
_UNLABEL = (
    "If those are value labels, read the numbers with pd.read_stata(..., "
    "convert_categoricals=False), and make any codes for unknown values missing."
)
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
        if _partly_labelled(column, values):
            remedy = _UNLABEL
        raise table.broken(
            f"Column {shown(name)} must hold numbers.",
            rows,
            remedy
            or "Mend those values, or read the file with its own conventions, as in "
            'pd.read_csv(..., decimal=",", na_values=["n/a"]).',
            lambda at: table.value(name, rows[at]),
        )
    return np.array([*numbers, np.nan], dtype=float)[codes]


def _partly_labelled(column: pd.Series, values: list[Any]) -> bool:
    """Say whether a factor's levels are both numbers and text, as Stata's value labels make."""
    texts = sum(isinstance(value, str) for value in values)
    return isinstance(column.dtype, pd.CategoricalDtype) and 0 < texts < len(values)


def _note_labelled(table: Table, name: Any, values: list[Any]) -> None:
    texts = [value for value in values if isinstance(value, str)]
    note = (
        f"Column {shown(name)} holds numbers and also {listing(texts, 4)}, and is read as a factor "
        f"of {len(values)} levels. {_UNLABEL} If a factor is meant, write C({name})."
    )
    if len(values) - len(texts) > _MOST_UNLABELLED_LEVELS:
        table.caution(note)
    else:
        table.notes.append(note)


def _has_long_integers(column: pd.Series) -> bool:
    """Say whether a column has whole numbers with more digits than a float keeps."""
    whole = column.dtype.kind in "iu" or column.dtype == object
    if not whole or pd.api.types.infer_dtype(column) != "integer":
        return False
    return bool((column.dropna().astype(float).abs() >= 2**53).any())


def read_covariate(table: Table, name: str, use: Use) -> tuple[Floats, ColumnType]:
    """Decide what a column holds, and return it as floats with its kind."""
    column = table.column(name, "the table")
    if use.labels_only and _has_long_integers(column):
        codes, values = factorize(column)
        return _as_levels(table, name, codes, list(map(plain, values)))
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
    text = any(isinstance(value, str) for value in values)
    as_labels = (
        (declared and (few or use.alone))
        or use.as_text
        or (use.labels_only and (few or clean or not _misspelt(values)))
    )
    if clean and not text and not declared:
        as_labels = False  # so that C(x) orders them as numbers
    if not as_labels and _plainly_numeric(values, codes):
        if clean and text and few:
            table.notes.append(
                f"Column {shown(name)} holds digits as text, and is read as numbers. For a "
                f"factor, write C({name})."
            )
        remedy = (
            'Mend those values, or read the file with pd.read_csv(..., decimal=",", '
            'na_values=["n/a"]) as it needs. If they are categories, '
            + (f"write C({name})." if few else 'convert the column with .astype("category").')
        )
        return read_numbers(table, name, remedy), ColumnType()
    if _partly_labelled(column, values) and not use.labels_only:
        _note_labelled(table, name, values)
    found, kind = _as_levels(table, name, codes, [plain(value) for value in values])
    return found, replace(kind, text=use.in_code and not declared)


def read_typed(
    table: Table, covariates: Mapping[str, Use | ColumnType]
) -> tuple[Columns, dict[str, ColumnType]]:
    """Read covariates by their kinds in the fit or, for a first fit, by how formulas use them."""
    columns, types = {}, {}
    for name, kind in covariates.items():
        if isinstance(kind, ColumnType):
            columns[name], types[name] = read_as(table, name, kind), kind
        else:
            columns[name], types[name] = read_covariate(table, name, kind)
    return columns, types


def _misspelt(values: list[Any]) -> bool:
    """Say whether any text is a number in another spelling, or a mark for a missing one."""
    texts = [str(value).strip().lower() for value in values if _to_float(value) is None]
    return any(text in _MISSING_MARKS or _LOOKS_NUMERIC.fullmatch(text) for text in texts)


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


def distinct_labels(table: Table, name: Any, values: list[Any]) -> tuple[list[Any], list[int]]:
    """Return a column's labels in order, and the position of each of these values among them.

    Of labels that differ only in their spaces or their Unicode form, the tidiest stands for all.
    """
    spelling: dict[str, Any] = {}
    for value in sorted(values, key=lambda value: (str(value) != tidied(value), str(value))):
        spelling.setdefault(tidied(value), value)
    chosen = [spelling[tidied(value)] for value in values]
    _note_respelt(table, name, values, chosen)
    labels, dtype = in_order(spelling.values()), table.frame[name].dtype
    if isinstance(dtype, pd.CategoricalDtype):
        declared = map(tidied, map(plain, factorize(pd.Series(dtype.categories))[1]))
        labels = [spelling[key] for key in dict.fromkeys(declared) if key in spelling]
    cases = Counter(tidied(label).casefold() for label in labels)
    if twins := [label for label in labels if cases[tidied(label).casefold()] > 1]:
        warn(
            f"Column {shown(name)} has levels that differ only by case: {listing(twins)}. They "
            "are kept apart; mend them if they are the same.",
            DataWarning,
        )
    return labels, positions(chosen, labels)


def _as_levels(
    table: Table, name: str, codes: Ints, values: list[Any]
) -> tuple[Floats, ColumnType]:
    levels, found = distinct_labels(table, name, values)
    ordered = bool(getattr(table.frame[name].dtype, "ordered", False))
    return np.array([*found, np.nan])[codes], ColumnType(tuple(levels), ordered=ordered)


def read_as(table: Table, name: str, kind: ColumnType) -> Floats:
    """Read a column of new data as the kind that it had in the fit."""
    if kind.levels is None and not kind.boolean:
        return read_numbers(table, name, "It held numbers in the fitted data.")
    levels = kind.levels or (False, True)
    codes, values = factorize(table.column(name, "the table"), levels)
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
    codes, values = factorize(table.column(name, "the table"), known)
    found = positions(values, known, any_case=True)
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
    _note_respelt(table, name, values, [known[at] for at in found])
    return np.array([*found, -1], dtype=np.int32)[codes]


def _note_respelt(table: Table, name: Any, values: list[Any], labels: list[Any]) -> None:
    pairs = [
        f"{value!a} as {label!a}" if tidied(value) == tidied(label) else f"{value!r} as {label!r}"
        for value, label in zip(values, labels, strict=True)
        if isinstance(value, str) and value != label and as_number(value) is None
    ]
    if pairs:
        table.notes.append(f"In column {shown(name)}, the fit reads {listing(pairs, quote=False)}.")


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
