"""Columns of any dtype, read in one way for fits and for predictions."""

import datetime
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm._messages import listing, shown, suggestion, warn
from statsmodels_msm.data.table import Table, factorize
from statsmodels_msm.exceptions import DataError, DataWarning
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.specification.agreement import agreed, anywhere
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
        remedy = _UNLABEL if _partly_labelled(column.dtype, values) else remedy
        table.refuse(wrong, f"Column {shown(name)} must hold numbers.", remedy, [name])
    return np.array([*numbers, np.nan], dtype=float)[codes]


def _partly_labelled(dtype: Any, values: list[Any]) -> bool:
    """Say whether a factor's levels are both numbers and text, as Stata's value labels make."""
    texts = sum(isinstance(value, str) for value in values)
    return isinstance(dtype, pd.CategoricalDtype) and 0 < texts < len(values)


def _has_long_integers(column: pd.Series) -> bool:
    """Say whether a column has whole numbers with more digits than a float keeps."""
    whole = column.dtype.kind in "iuO" and pd.api.types.infer_dtype(column) == "integer"
    return whole and bool((column.dropna().astype(float).abs() >= 2**53).any())


@dataclass(frozen=True)
class _Reading:
    """What a column holds, by its values in the whole table, and what to say of that."""

    kind: ColumnType
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    remedy: str = _REREAD  # for a value that is no number

    def announce(self, table: Table) -> None:
        table.notes += self.notes
        for message in self.warnings:
            warn(message, DataWarning)


def read_covariate(table: Table, name: str, use: Use) -> tuple[Floats, ColumnType]:
    """Decide what a column holds, and return it as floats with its kind."""
    columns, types = read_typed(table, {name: use})
    return columns[name], types[name]


def read_typed(
    table: Table, covariates: Mapping[str, Use | ColumnType]
) -> tuple[Columns, dict[str, ColumnType]]:
    """Read covariates by their kinds in the fit or, for a first fit, by how formulas use them."""
    asked = {}  # each column whose values decide its kind: its use and its dtype
    found = {}
    for name, use in covariates.items():
        if isinstance(use, Use):
            column = table.column(name, "the table")
            long = use.labels_only and anywhere(_has_long_integers(column))
            if long or column.dtype.kind not in "biuf":
                asked[name] = None if long else use, column.dtype
                found[name] = factorize(column)
    counts = {name: _row_counts(*own) for name, own in found.items()}
    readings = agreed(partial(_readings, asked), counts)
    columns = {}
    types = {}
    for name, kind in covariates.items():
        if isinstance(kind, ColumnType):
            columns[name] = read_as(table, name, kind)
            types[name] = kind
            continue
        reading = readings.get(name)
        reading = reading or _Reading(ColumnType(boolean=table.frame[name].dtype.kind == "b"))
        reading.announce(table)
        types[name] = reading.kind
        if reading.kind.levels is None:
            columns[name] = read_numbers(table, name, reading.remedy)
        else:
            codes, values = found[name]
            columns[name] = np.array([*_places(values, reading.kind.levels), np.nan])[codes]
    return columns, types


def _row_counts(codes: Ints, values: list[Any]) -> dict[tuple[type, Any], int]:
    """Count the rows of each value. With its type, since True == 1."""
    counts = np.bincount(codes + 1, minlength=len(values) + 1)[1:].tolist()
    return {(type(value), value): count for value, count in zip(values, counts, strict=True)}


def _readings(asked: dict[str, Any], counts: dict[str, Any]) -> dict[str, _Reading]:
    return {name: _reading(name, use, dtype, counts[name]) for name, (use, dtype) in asked.items()}


def _reading(name: str, use: Use | None, dtype: Any, counts: dict[Any, int]) -> _Reading:
    """Decide the kind of a column that is not plainly numbers. With no `use`, it is labels."""
    values = [value for _, value in counts]
    if use is None:
        return _factor(name, dtype, values)
    if any(isinstance(value, _TEMPORAL) for value in values):
        rule = f"Column {shown(name)} holds dates or durations, which cannot be a covariate."
        raise DataError(f"{rule} Convert it to a number, such as a count of years.")
    if values and all(isinstance(value, bool | np.bool_) for value in values):
        return _Reading(ColumnType(boolean=True))
    declared = isinstance(dtype, pd.CategoricalDtype)
    few = len(values) <= _MOST_CODED_LEVELS
    words = [value for value in values if _to_float(value) is None]
    text = any(isinstance(value, str) for value in values)
    as_labels = use.as_text or (declared and (few or use.alone))
    as_labels |= use.labels_only and (few or not any(map(_numeral_or_mark, words)))
    if not (words or text or declared):
        as_labels = False  # so that C(x) orders them as numbers
    if not as_labels and _plainly_numeric(values, list(counts.values())):
        note = f"Column {shown(name)} holds digits as text, and is read as numbers."
        notes = (f"{note} For a factor, write C({name}).",) if text and few and not words else ()
        remedy = (
            'Mend those values, or read the file with pd.read_csv(..., decimal=",", '
            'na_values=["n/a"]) as it needs. If they are categories, '
            + (f"write C({name})." if few else 'convert the column with .astype("category").')
        )
        return _Reading(ColumnType(), notes, remedy=remedy)
    reading = _factor(name, dtype, values)
    reading = replace(reading, kind=replace(reading.kind, text=use.in_code and not declared))
    if _partly_labelled(dtype, values) and not use.labels_only:
        texts = [value for value in values if isinstance(value, str)]
        note = (
            f"Column {shown(name)} holds numbers and also {listing(texts, 4)}, and is read as a "
            f"factor of {len(values)} levels. {_UNLABEL} If a factor is meant, write C({name})."
        )
        loud = (note,) if len(values) - len(texts) > _MOST_UNLABELLED_LEVELS else ()
        return _Reading(reading.kind, (note, *reading.notes), (*loud, *reading.warnings))
    return reading


def _is_numeral(value: Any) -> bool:
    return _to_float(value) is not None or bool(_LOOKS_NUMERIC.fullmatch(str(value).strip()))


def _numeral_or_mark(value: Any) -> bool:
    return _is_numeral(value) or str(value).strip().lower() in _MISSING_MARKS


def _plainly_numeric(values: list[Any], counts: list[int]) -> bool:
    """Say whether most values, or nearly all rows, are numbers in some spelling."""
    numeric = np.array(list(map(_is_numeral, values)), dtype=bool)
    if not numeric.any():
        return not values
    by_row = np.average(numeric, weights=counts)
    return bool(np.mean(list(map(_numeral_or_mark, values))) > 0.5 or by_row > 0.9)


def distinct_labels(table: Table, name: Any, values: list[Any]) -> tuple[list[Any], list[int]]:
    """Return a column's labels in order, and the position of each of these values among them."""
    reading = agreed(partial(_factor, name, table.frame[name].dtype), values)
    reading.announce(table)
    labels = list(reading.kind.levels or ())
    return labels, _places(values, labels)


def _factor(name: Any, dtype: Any, values: list[Any]) -> _Reading:
    """Order labels. Of those that differ only in spaces or Unicode form, the tidiest stands."""
    values = list(map(plain, values))
    spelling: dict[str, Any] = {}
    for value in sorted(values, key=lambda value: (str(value) != tidied(value), str(value))):
        spelling.setdefault(tidied(value), value)
    notes = _respelt(name, _respellings(values, [spelling[tidied(value)] for value in values]))
    labels = in_order(spelling.values())
    if isinstance(dtype, pd.CategoricalDtype):
        declared = map(tidied, map(plain, factorize(pd.Series(dtype.categories))[1]))
        labels = [spelling[key] for key in dict.fromkeys(declared) if key in spelling]
    kind = ColumnType(tuple(labels), ordered=bool(getattr(dtype, "ordered", False)))
    cases = Counter(map(folded, labels))
    if twins := [label for label in labels if cases[folded(label)] > 1]:
        note = f"Column {shown(name)} has levels that differ only by case: {listing(twins)}."
        warning = f"{note} They are kept apart; mend them if they are the same."
        return _Reading(kind, notes, (warning,))
    return _Reading(kind, notes)


def _places(values: list[Any], labels: Iterable[Any]) -> list[int]:
    place = {tidied(label): at for at, label in enumerate(labels)}
    return [place[tidied(plain(value))] for value in values]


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
    respellings = _respellings(values, [known[at] for at in found])
    table.notes += agreed(partial(_respelt, name), respellings)
    return np.array([*found, -1], dtype=np.int32)[codes]


def _respellings(values: list[Any], labels: list[Any]) -> list[str]:
    return [
        f"{value!a} as {label!a}" if tidied(value) == tidied(label) else f"{value!r} as {label!r}"
        for value, label in zip(values, labels, strict=True)
        if isinstance(value, str) and value != label and _to_float(value) is None
    ]


def _respelt(name: Any, respellings: list[str]) -> tuple[str, ...]:
    pairs = listing(dict.fromkeys(respellings), quote=False)
    return (f"In column {shown(name)}, the fit reads {pairs}.",) if pairs else ()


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
