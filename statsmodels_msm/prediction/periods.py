"""When a prediction starts and ends: for all profiles alike, for each its own, or by age."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from statsmodels_msm._messages import require_short, shown
from statsmodels_msm.data.columns import read_numbers
from statsmodels_msm.data.table import Table
from statsmodels_msm.data.times import read_dates, read_time
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.specification.options import Roles


class Period(NamedTuple):
    """Starts as (profiles or 1, times or 1), and ends as (profiles or 1, times)."""

    start: Floats
    end: Floats
    labels: Floats  # of the times
    by_age: bool = False  # whether those are the starts
    end_name: str = "end"  # the argument that gave the ends

    @property
    def by_row(self) -> bool:
        """Whether profiles have times of their own."""
        return max(len(self.start), len(self.end)) > 1

    @property
    def columns(self) -> dict[str, Floats]:
        """What a table must add to `labels`, to say what each value is for."""
        if self.by_age:
            return {"start": self.start, "end": self.end}
        own = self.by_row or not np.array_equal(self.labels, self.end[0])
        return {"start": self.start, "time": self.end} if own else {}


def read_times(given: Any, argument: str, endless: bool = False) -> Floats:
    """Read a time or an array of them."""
    require_short(given, argument)
    times = np.atleast_1d(np.asarray(given))
    numeric = times.dtype.kind in "iuf" and times.ndim == 1 and times.size
    if numeric and (np.isfinite(times) | (endless & (times > 0))).all():
        return times.astype(float)
    raise SpecificationError(
        f"`{argument}` must be a finite number or an array of them, on the scale of the time "
        f"column (with dates, in `time_unit` since `time_origin`); got {shown(given)}."
    )


def in_order_of(table: Table, given: Any) -> Any:
    """Line up a Series that has the profiles' labels in another order. Leave anything else."""
    index = table.frame.index
    if not isinstance(given, pd.Series) or len(given) != len(index):
        return given
    unique = index.is_unique and given.index.is_unique
    return given.loc[index] if unique and index.isin(given.index).all() else given


def _is_column(given: Any, table: Table) -> bool:
    given = in_order_of(table, given)
    aligned = isinstance(given, pd.Series) and given.index.equals(table.frame.index)
    return aligned and len(table.frame.columns) > 0


def _read(roles: Roles, given: Any, argument: str, table: Table, own: bool) -> Floats:
    """Return a column of each row's own time, or a row of times for all."""
    if not isinstance(given, str) or (given[:1].isdigit() and not table.has(given)):
        given = in_order_of(table, given) if own else given
        times = read_times(given, argument, endless=argument != "start")
        return times[:, None] if own and _is_column(given, table) else times[None]
    table.column(given, f"`exog`, for `{argument}`")
    remedy = "Give it on the scale of the time column: for dates, `time_unit` since `time_origin`."
    from_first = isinstance(roles.time_origin, str) and roles.time_origin == "first"
    by_subject = from_first and not table.has("first")
    may_be_dates = roles.time_unit and not by_subject and argument != "horizon"
    if may_be_dates and read_dates(table, given, "`exog`") is not None:
        times = read_time(table, replace(roles, time=given), np.arange(len(table.frame)))
    else:
        times = read_numbers(table, given, remedy)
    if (rows := np.flatnonzero(~np.isfinite(times))).size:
        rule = f"As `{argument}`, {shown(given)} must not be missing or infinite."
        raise table.broken(rule, rows, "Give it a value, or leave those rows out.")
    return times[:, None]


def read_period(
    roles: Roles, start: Any, end: Any, horizon: Any, table: Table, by_age: bool = False
) -> Period:
    """Read `start`, and `end` or `horizon`. `table` holds the profiles."""
    if horizon is not None and end is not None and not (isinstance(end, float) and end == np.inf):
        raise SpecificationError("Give `end` or `horizon`, and not both.")
    if horizon is None and end is None:
        raise SpecificationError("Give `end`, or `horizon` for so long after each start.")
    own = isinstance(start, str) or (_is_column(start, table) and len(start) > 1)
    name, given = ("end", end) if horizon is None else ("horizon", horizon)
    first, last = _read(roles, start, "start", table, own), _read(roles, given, name, table, own)
    count = last.shape[1]
    its_start = "its age in `ages`" if by_age else "its `start`"
    ages = first.shape[1] > 1 or (by_age and count == 1)
    if ages and count not in (1, first.shape[1]):
        noun = "age" if by_age else "start"
        raise SpecificationError(
            f"With several {noun}s, give one `{name}`, or one for each {noun}."
        )
    ends = last if horizon is None else first + last
    if (early := np.sum(ends < first, axis=1)).any():
        rule = f"No `end` may come before {its_start}."
        remedy = "For so long after the start, give `horizon`."
        if horizon is not None:
            rule = "A `horizon` cannot be negative."
            remedy = "It is the time after the start."
        elif np.any(last < 0) and np.all(first >= 0):  # which is no length of time either
            rule = f"A prediction cannot end at {last.min():g}, before {its_start}."
            remedy = "Give a later time."
        if len(early) == 1:
            raise SpecificationError(f"{rule} {remedy}")
        raise table.broken(rule, np.flatnonzero(early), "Leave those rows out, or end later.")
    if ages:
        ends = np.broadcast_to(ends, (len(ends), first.shape[1]))
        return Period(first, ends, first[0], by_age=True, end_name=name)
    shared = last[0] if len(last) == 1 and not isinstance(given, str) else np.array([np.nan])
    return Period(first, ends, shared if own or isinstance(given, str) else ends[0], end_name=name)
