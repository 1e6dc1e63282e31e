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
from statsmodels_msm.specification.labels import folded, in_order, plain, positions, tidied
from statsmodels_msm.specification.usage import Use

_LOOKS_NUMERIC = re.compile(r"[<>≤≥~$€£]?\s*[-+−]?[\d.,' \u00a0\u202f]*\d[.,]?\s*%?")  # noqa: RUF001
_MISSING_MARKS = {"na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "missing", ".", "-", "?"}
_MOST_CODED_LEVELS = 50  # more distinct numbers are a measurement
_MOST_UNLABELLED_LEVELS = 6  # as on a scale that is labelled at its ends
_UNLABEL = (
    "If those are value labels, read the numbers with pd.read_stata(..., "
    "convert_categoricals=False), and make any codes for unknown values missing."
)
_REREAD = (
    "Mend those values, or read the file with its own conventions, as in "
    'pd.read_csv(..., decimal=",", na_values=["n/a"]).'
)
_TEMPORAL = (datetime.date, datetime.timedelta, pd.Period, np.datetime64)


def _to_float(value: Any) -> float | None:
    try:
        return None if isinstance(value, str) and "_" in value else float(value)
    except (TypeError, ValueError):
        return None


def read_numbers(
    table: Table, name: Any, remedy: str = _REREAD, where: str = "the table"
) -> Floats:
    """Return a column as floats, with NaN where missing. Refuse any other text."""
    column = table.column(name, where)
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=float, na_value=np.nan)
    codes, values = factorize(column)
    numbers = [None if isinstance(v, _TEMPORAL) else _to_float(v) for v in values]
    if None in numbers:
        wrong = np.array([*(number is None for number in numbers), False])[codes]
        remedy = _UNLABEL if _partly_labelled(column, values) else remedy
        table.refuse(wrong, f"Column {shown(name)} must hold numbers.", remedy, [name])
    return np.array([*numbers, np.nan], dtype=float)[codes]


def _partly_labelled(column: pd.Series, values: list[Any]) -> bool:
    """Say whether a factor's levels are both numbers and text, as Stata's value labels make."""
    texts = sum(isinstance(value, str) for value in values)
    return isinstance(column.dtype, pd.CategoricalDtype) and 0 < texts < len(values)


def _has_long_integers(column: pd.Series) -> bool:
    """Say whether a column has whole numbers with more digits than a float keeps."""
    whole = column.dtype.kind in "iuO" and pd.api.types.infer_dtype(column) == "integer"
    return whole and bool((column.dropna().astype(float).abs() >= 2**53).any())


def read_covariate(table: Table, name: str, use: Use) -> tuple[Floats, ColumnType]:
    """Decide what a column holds, and return it as floats with its kind."""
    column = table.column(name, "the table")
    if use.labels_only and _has_long_integers(column):
        return _factor(table, name, *factorize(column))
    if column.dtype.kind in "biuf":
        return read_numbers(table, name), ColumnType(boolean=column.dtype.kind == "b")
    codes, values = factorize(column)
    if any(isinstance(value, _TEMPORAL) for value in values):
        rule = f"Column {shown(name)} holds dates or durations, which cannot be a covariate."
        raise DataError(f"{rule} Convert it to a number, such as a count of years.")
    if values and all(isinstance(value, bool | np.bool_) for value in values):
        return read_numbers(table, name), ColumnType(boolean=True)
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    few = len(values) <= _MOST_CODED_LEVELS
    words = [value for value in values if _to_float(value) is None]
    text = any(isinstance(value, str) for value in values)
    as_labels = use.as_text or (declared and (few or use.alone))
    as_labels |= use.labels_only and (few or not any(map(_numeral_or_mark, words)))
    if not (words or text or declared):
        as_labels = False  # so that C(x) orders them as numbers
    if not as_labels and _plainly_numeric(values, codes):
        if text and few and not words:
            note = f"Column {shown(name)} holds digits as text, and is read as numbers."
            table.notes.append(f"{note} For a factor, write C({name}).")
        remedy = (
            'Mend those values, or read the file with pd.read_csv(..., decimal=",", '
            'na_values=["n/a"]) as it needs. If they are categories, '
            + (f"write C({name})." if few else 'convert the column with .astype("category").')
        )
        return read_numbers(table, name, remedy), ColumnType()
    if _partly_labelled(column, values) and not use.labels_only:
        texts = [value for value in values if isinstance(value, str)]
        table.caution(
            f"Column {shown(name)} holds numbers and also {listing(texts, 4)}, and is read as a "
            f"factor of {len(values)} levels. {_UNLABEL} If a factor is meant, write C({name}).",
            quietly=len(values) - len(texts) <= _MOST_UNLABELLED_LEVELS,
        )
    found, kind = _factor(table, name, codes, values)
    return found, replace(kind, text=use.in_code and not declared)


def read_typed(
    table: Table, covariates: Mapping[str, Use | ColumnType]
) -> tuple[Columns, dict[str, ColumnType]]:
    """Read covariates by their kinds in the fit or, for a first fit, by how formulas use them."""
    columns = {}
    types = {}
    for name, kind in covariates.items():
        if isinstance(kind, ColumnType):
            columns[name] = read_as(table, name, kind)
            types[name] = kind
        else:
            columns[name], types[name] = read_covariate(table, name, kind)
    return columns, types


def _is_numeral(value: Any) -> bool:
    return _to_float(value) is not None or bool(_LOOKS_NUMERIC.fullmatch(str(value).strip()))


def _numeral_or_mark(value: Any) -> bool:
    return _is_numeral(value) or str(value).strip().lower() in _MISSING_MARKS


def _plainly_numeric(values: list[Any], codes: Ints) -> bool:
    """Say whether most values, or nearly all rows, are numbers in some spelling."""
    numeric = np.array(list(map(_is_numeral, values)), dtype=bool)
    if not numeric.any():
        return not values
    by_row = numeric[codes[codes >= 0]].mean()
    return bool(np.mean(list(map(_numeral_or_mark, values))) > 0.5 or by_row > 0.9)


def distinct_labels(table: Table, name: Any, values: list[Any]) -> tuple[list[Any], list[int]]:
    """Return a column's labels in order, and the position of each of these values among them.

    Of labels that differ only in their spaces or their Unicode form, the tidiest stands for all.
    """
    values = list(map(plain, values))
    spelling: dict[str, Any] = {}
    for value in sorted(values, key=lambda value: (str(value) != tidied(value), str(value))):
        spelling.setdefault(tidied(value), value)
    chosen = [spelling[tidied(value)] for value in values]
    _note_respelt(table, name, values, chosen)
    labels = in_order(spelling.values())
    if isinstance(dtype := table.frame[name].dtype, pd.CategoricalDtype):
        declared = map(tidied, map(plain, factorize(pd.Series(dtype.categories))[1]))
        labels = [spelling[key] for key in dict.fromkeys(declared) if key in spelling]
    cases = Counter(map(folded, labels))
    if twins := [label for label in labels if cases[folded(label)] > 1]:
        note = f"Column {shown(name)} has levels that differ only by case: {listing(twins)}."
        warn(f"{note} They are kept apart; mend them if they are the same.", DataWarning)
    return labels, positions(chosen, labels)


def _factor(table: Table, name: str, codes: Ints, values: list[Any]) -> tuple[Floats, ColumnType]:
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
    if (rows := np.flatnonzero(found < 0)).size:
        rule = f"Column {shown(name)} must hold a level of the fitted data."
        close = suggestion(values[codes[rows[0]]], levels)
        table.refuse(rows, rule, f"Use one of: {listing(levels, most=20)}.{close}", [name])
    return np.asarray(found)


def read_labels(table: Table, name: Any, known: tuple[Any, ...], rule: str, remedy: str) -> Ints:
    """Return each row's position among the known labels, or -1 where missing."""
    codes, values = factorize(table.column(name, "the table"), known)
    found = positions(values, known, any_case=True)
    if -1 in found:
        rows = np.flatnonzero(np.array([*found, 0])[codes] < 0)

        def detail(at: int) -> str:
            return f"{table.cells([name], rows[at])}.{suggestion(values[codes[rows[at]]], known)}"

        raise table.broken(f"{rule}: {listing(known, most=20)}.", rows, remedy, detail)
    _note_respelt(table, name, values, [known[at] for at in found])
    return np.array([*found, -1], dtype=np.int32)[codes]


def _note_respelt(table: Table, name: Any, values: list[Any], labels: list[Any]) -> None:
    pairs = [
        f"{value!a} as {label!a}" if tidied(value) == tidied(label) else f"{value!r} as {label!r}"
        for value, label in zip(values, labels, strict=True)
        if isinstance(value, str) and value != label and _to_float(value) is None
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
        twin = np.array([*(spellings[str(value).strip()] > 1 for value in values), False])
        rule = "Subject ids must not differ only by spaces, or by being text or a number."
        table.refuse(twin[codes], rule, "Write each subject's id in one way.")
    ordered = in_order(values)
    place = {value: at for at, value in enumerate(ordered)}
    return np.array([*(place[v] for v in values), -1])[codes], pd.Index(ordered)
