"""The time column as numbers, whether it holds numbers, dates or durations."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm._messages import require_choice, require_short, shown, suggestion
from statsmodels_msm.data.columns import read_numbers
from statsmodels_msm.data.table import Table, factorize
from statsmodels_msm.exceptions import DataError, SpecificationError
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.specification.agreement import agreed, anywhere
from statsmodels_msm.specification.labels import as_number, tidied
from statsmodels_msm.specification.options import DAYS_IN, Roles

_ISO = re.compile(r"\d{4}-\d\d(-\d\d([T ]\d\d:\d\d[\d:.]*(?P<zone> ?(Z|[-+]\d\d:?\d\d))?)?)?")
_TRIED = 100  # distinct values, among which a column of dates in text must have one
_MONTH = re.compile(r"\d{4}-\d\d")
_IN_DIGITS = ["%d_%m_%Y", "%m_%d_%Y", "%d_%m_%y", "%m_%d_%y", "%Y_%m_%d"]
_WITH_NAMES = ["%d_%b_%Y", "%d_%B_%Y", "%d_%b_%y", "%b_%d,_%Y", "%B_%d,_%Y"]
_FORMATS = [*_IN_DIGITS, *_WITH_NAMES, "%m_%Y", "%b_%Y"]  # "_" stands for any separator
_PERIODS = {"W": "weeks", "M": "months", "Q": "quarters", "Y": "years", "A": "years"}


def as_temporal(column: pd.Series) -> pd.Series | None:
    """Return a column of dates or durations in NumPy's types, and None for others."""
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if column.dtype.kind in "biuf":
        return None
    if column.dtype.kind in "mM" and not isinstance(column.dtype, pd.ArrowDtype):
        return column
    values = column.astype(object).where(column.notna(), None)
    present = values.dropna()
    if len(present) and all(isinstance(v, datetime.timedelta) for v in present):
        return pd.to_timedelta(values)
    if len(present) and all(isinstance(v, datetime.date) for v in present):
        zoned = getattr(present.iloc[0], "tzinfo", None) is not None
        return pd.to_datetime(values, utc=zoned)
    return None


def read_dates(table: Table, name: Any, where: str) -> pd.Series | None:
    """Return a column of dates or durations, which may be ISO text; and None for others."""
    column = table.column(name, where)
    periods = isinstance(column.dtype, pd.PeriodDtype)
    if periods and (span := _PERIODS.get(column.array.freqstr[0])):
        _note_rounded(table, name, span, mixed=False)
    arrow = isinstance(column.dtype, pd.ArrowDtype)
    if periods or column.dtype.kind in ("biuf" if arrow else "biufmM"):
        return as_temporal(column)
    codes, values = factorize(column)
    first = [isinstance(one, str) and bool(_ISO.fullmatch(tidied(one))) for one in values[:_TRIED]]
    if not agreed(_any_at_first, first):
        dates = as_temporal(pd.Series(values, dtype=object))
        dtype = agreed(_common_dtype, [getattr(dates, "dtype", None)] if values else [])
        if dtype is None:
            return None
        dates = pd.Series(dtype=dtype) if dates is None else dates
    elif anywhere(any(as_number(value) is not None for value in values)):
        return None
    else:
        dates = _from_iso([tidied(value) for value in values])
        rule = f"Column {shown(name)} must hold dates, all written as 2001-12-31."
        table.refuse(np.append(dates.isna(), False)[codes], rule, "Mend them.", [name])
        months = [bool(_MONTH.fullmatch(tidied(value))) for value in values]
        if anywhere(any(months)):
            _note_rounded(table, name, "months", mixed=anywhere(not all(months)))
    return dates.reindex(codes).set_axis(column.index)


def _any_at_first(marks: list[bool]) -> bool:
    return any(marks[:_TRIED])


def _common_dtype(dtypes: list[Any]) -> str | None:
    """Name a dtype of dates or durations, if every part with any values has one."""
    return str(dtypes[0]) if dtypes and not any(one is None for one in dtypes) else None


def _note_rounded(table: Table, name: Any, span: str, mixed: bool) -> None:
    """Say that dates lack their day, which can put events in the wrong order."""
    if name not in table.rounded:
        table.rounded[name] = (
            f"Column {shown(name)} gives {'some' if mixed else 'its'} dates only as {span}, which "
            "are read as their first days. If that puts events out of order, write whole dates."
        )
        table.caution(table.rounded[name], quietly=not mixed)


def _from_iso(texts: list[str]) -> pd.Series:
    matches = [_ISO.fullmatch(text) for text in texts]
    given = pd.Series([match and match[0] for match in matches], dtype=object)
    if anywhere(any(match and match["zone"] for match in matches)):
        return pd.to_datetime(given, format="ISO8601", utc=True, errors="coerce")
    try:  # older pandas would overflow at the year 9999
        return pd.Series(given.to_numpy().astype("datetime64[us]"))
    except ValueError:
        return pd.to_datetime(given, format="ISO8601", errors="coerce")


def read_plain_times(table: Table, name: Any) -> Floats:
    """Return a column of times that are no dates, or say how to convert its text."""
    try:
        return read_numbers(table, name)
    except DataError:
        return read_numbers(table, name, _how_to_convert(table, name))


def _how_to_convert(table: Table, name: Any) -> str:
    texts = pd.Series(factorize(table.frame[name])[1][:2000], dtype=object).map(tidied)
    clock = ("", " %H:%M", " %H:%M:%S")[min(texts.iloc[0].count(":"), 2)]
    signs = [sign for sign in "/.- " if sign in texts.iloc[0]][:1] or [""]
    forms = [order.replace("_", signs[0]) + clock for order in _FORMATS]
    fitting = [f for f in forms if pd.to_datetime(texts, format=f, errors="coerce").notna().all()]
    calls = [f'pd.to_datetime(data[{shown(name)}], format="{form}")' for form in fitting]
    if not calls or as_number(texts.iloc[0]) is not None:
        return (
            "Time cannot be text, unless it is all dates such as 2001-12-31. Convert dates with "
            'pd.to_datetime(column, format=...), and numbers with pd.read_csv(..., decimal=",") '
            "or pd.to_numeric."
        )
    century = " Years of two digits up to 68 become 20xx: take a century off those of the 1900s."
    century = century if "%y" in fitting[0] else ""
    if [form[:2] for form in fitting[:2]] == ["%d", "%m"]:
        return (
            "These look like dates, but day and month may be swapped. Convert them with "
            f"{calls[0]} if the day comes first, or with {calls[1]}.{century}"
        )
    return f"These look like dates. Check them, and convert them with {calls[0]}.{century}"


def read_time(table: Table, roles: Roles, subject: Ints) -> Floats:
    """Return each row's time, with NaN where it or its origin is missing."""
    column = read_dates(table, roles.time, "the formula")
    if column is None:
        numbers = read_plain_times(table, roles.time)
        if (roles.time_unit is not None or roles.time_origin is not None) and len(numbers):
            raise SpecificationError(
                f"`time_unit` and `time_origin` are for dates and durations, and column "
                f"{shown(roles.time)} holds numbers. Leave them out; or if those count days, use "
                'pd.to_datetime(column, unit="D", origin="1899-12-30") for a spreadsheet\'s, and '
                'origin="1960-01-01" for those of SAS or Stata.'
            )
        return numbers
    is_date = column.dtype.kind == "M"
    if roles.time_unit is None or (is_date and roles.time_origin is None):
        origin = ', time_origin="first" (or a date, or a column such as the birth date)'
        raise DataError(
            f"Column {shown(roles.time)} holds {'dates' if is_date else 'durations'}. "
            f'Say how to count them: time_unit="years"{origin if is_date else ""}.'
        )
    require_choice(roles.time_unit, DAYS_IN, "time_unit")
    if roles.time_origin is not None:
        origin_values = _origin(table, roles.time_origin, column, subject)
        try:
            column = column - origin_values
        except TypeError as error:
            raise DataError(
                f"Cannot subtract `time_origin` from column {shown(roles.time)}: {error} "
                "Give both the same type and time zone."
            ) from error
    return _in_unit(column, roles.time_unit)


def _in_unit(durations: pd.Series, unit: str) -> Floats:
    days = (durations / pd.Timedelta(days=1)).to_numpy(dtype=float, na_value=np.nan)
    return np.asarray(days / DAYS_IN[unit])


def _origin(table: Table, origin: Any, column: pd.Series, subject: Ints) -> Any:
    if table.has(origin):
        return settled_origins(table, origin, subject).array
    if isinstance(origin, str) and origin == "first":
        return column.groupby(subject).transform("min").array
    date = read_date(origin)
    if date is None:
        raise SpecificationError(
            f'`time_origin` must be "first", a column, or a date such as "2001-12-31"; got '
            f"{shown(origin)}.{suggestion(origin, ['first', *table.frame.columns])}"
        )
    zone = getattr(column.dtype, "tz", None)
    return date.tz_localize(zone) if date.tz is None else date


def grid_in_time_unit(grid: Any, roles: Roles) -> Any:
    """Turn a grid of durations, or of dates, into numbers on the scale of the time column."""
    if isinstance(grid, str) and grid.isalpha():  # a name, and no date or duration
        return grid
    require_short(grid, "grid")
    single = np.ndim(grid) == 0
    if np.ndim(grid) > 1 or (given := as_temporal(pd.Series([grid] if single else grid))) is None:
        return grid
    dated = given.dtype.kind == "M"
    origin = read_date(roles.time_origin)
    if roles.time_unit not in DAYS_IN or (dated and (single or origin is None)):
        raise SpecificationError(
            "A `grid` of durations needs `time_unit`, and one of several dates also needs one "
            "date as `time_origin`. Otherwise give numbers, on the scale of the time column."
        )
    if dated and origin is not None:
        zone = getattr(given.dtype, "tz", None)
        given = given.dt.tz_localize(origin.tz) if zone is None else given
        given = given - (origin.tz_localize(zone) if origin.tz is None else origin)
    numbers = _in_unit(given, roles.time_unit)
    return numbers[0] if single else numbers


def settled_origins(table: Table, name: Any, subject: Ints) -> pd.Series:
    """Return each subject's origin on all their rows: a birth date is often on the first alone."""
    dates = read_dates(table, name, "`time_origin`")
    if dates is None:
        remedy = _how_to_convert(table, name) if table.frame[name].notna().any() else ""
        raise DataError(f"`time_origin` column {shown(name)} must hold dates. {remedy}")
    settled = dates.groupby(subject).transform("min")
    varies = np.flatnonzero((settled < dates.groupby(subject).transform("max")) & (subject >= 0))
    remedy = f"Make column {shown(name)} constant within each subject."
    table.refuse(varies, "A subject has one `time_origin`.", remedy)
    return settled


def read_date(value: Any) -> pd.Timestamp | None:
    """Read a date, or its ISO spelling: 01/02/2003 could mean two days."""
    if isinstance(value, datetime.date | np.datetime64):
        return pd.Timestamp(value)
    if not isinstance(value, str):
        return None
    date = pd.to_datetime(value, format="ISO8601", errors="coerce")
    return None if pd.isna(date) else date
