"""The time column as numbers, whether it holds numbers, dates or durations."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm._messages import require_choice, shown, suggestion
from statsmodels_msm.data.columns import read_numbers, read_subjects
from statsmodels_msm.data.table import Table
from statsmodels_msm.exceptions import DataError, SpecificationError
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.specification.options import DAYS_IN, Roles

_TEXT_REMEDY = (
    "Time cannot be text. Convert dates with pd.to_datetime(column, format=...), and "
    'pass `time_unit` and `time_origin`; convert numbers with pd.read_csv(..., decimal=",")'
    " or pd.to_numeric."
)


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


def read_time(table: Table, roles: Roles, subject: Ints) -> Floats:
    """Return each row's time, with NaN where it or its origin is missing."""
    column = as_temporal(table.column(roles.time, "the formula"))
    if column is None:
        numbers = read_numbers(table, roles.time, _TEXT_REMEDY)
        if roles.time_unit is not None or roles.time_origin is not None:
            raise SpecificationError(
                f"`time_unit` and `time_origin` are for dates and durations, and column "
                f"{shown(roles.time)} holds numbers. Leave them out."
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
    days = (column / pd.Timedelta(days=1)).to_numpy(dtype=float, na_value=np.nan)
    return days / DAYS_IN[roles.time_unit]


def _origin(table: Table, origin: Any, column: pd.Series, subject: Ints) -> Any:
    if table.has(origin):
        dates = as_temporal(table.column(origin, "`time_origin`"))
        if dates is None:
            raise DataError(
                f"`time_origin` column {shown(origin)} must hold dates. Convert it with "
                "pd.to_datetime(column, format=...)."
            )
        # A birth date is often written on a subject's first row alone.
        by_subject = dates.groupby(subject)
        settled = by_subject.transform("min")
        rows = np.flatnonzero((settled < by_subject.transform("max")) & (subject >= 0))
        if rows.size:
            raise table.broken(
                "A subject has one `time_origin`.",
                rows,
                f"Make column {shown(origin)} constant within each subject.",
            )
        return settled.array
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
    single = np.ndim(grid) == 0
    given = (
        None
        if isinstance(grid, str) or np.ndim(grid) > 1
        else as_temporal(pd.Series([grid] if single else grid))
    )
    if given is None:
        return grid
    dated, origin = given.dtype.kind == "M", read_date(roles.time_origin)
    if roles.time_unit not in DAYS_IN or (dated and (single or origin is None)):
        raise SpecificationError(
            "A `grid` of durations needs `time_unit`, and one of several dates also needs one "
            "date as `time_origin`. Otherwise give numbers, on the scale of the time column."
        )
    if dated and origin is not None:
        zone = getattr(given.dtype, "tz", None)
        given = given.dt.tz_localize(origin.tz) if zone is None else given
        given = given - (origin.tz_localize(zone) if origin.tz is None else origin)
    numbers = (given / pd.Timedelta(days=1)).to_numpy(dtype=float) / DAYS_IN[roles.time_unit]
    return numbers[0] if single else numbers


def settled_origins(table: Table, name: Any) -> pd.Series:
    """Return a column of origins with each subject's one date on all of their rows."""
    dates = as_temporal(table.frame[name])
    return dates.groupby(read_subjects(table)[0]).transform("min")  # type: ignore[union-attr]


def read_date(value: Any) -> pd.Timestamp | None:
    """Read a date, or its ISO spelling: 01/02/2003 could mean two days."""
    if isinstance(value, datetime.date | np.datetime64):
        return pd.Timestamp(value)
    if not isinstance(value, str):
        return None
    date = pd.to_datetime(value, format="ISO8601", errors="coerce")
    return None if pd.isna(date) else date
