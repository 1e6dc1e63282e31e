"""Times from several columns and arguments, as floats on one scale, and back."""

import datetime
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from statsmodels_msm._messages import shown, warn
from statsmodels_msm.data.table import Table, is_blank
from statsmodels_msm.data.times import read_date, read_dates, read_plain_times
from statsmodels_msm.exceptions import DataError, DataWarning, SpecificationError
from statsmodels_msm.numerics.arrays import Floats

Duration: TypeAlias = float | datetime.timedelta | np.timedelta64
Time: TypeAlias = Duration | datetime.date | np.datetime64 | str  # or the name of its column

_DAY = 86_400e6  # dates and durations are counted in microseconds


class TimeScale:
    """The first time that it reads settles its kind, and all the others must agree."""

    def __init__(self) -> None:
        self.delay: float | None = None  # by which a tied move is put later
        self._kind = "numbers"
        self._source = ""  # of the first time
        self._zone: Any = None
        self._by_day = False  # whether some column has whole dates
        self._rounded: dict[Any, str] = {}  # what to say of the columns that have not

    @property
    def day(self) -> float:
        """The length of a day; or 1, if times are numbers."""
        return 1.0 if self._kind == "numbers" else _DAY

    def column(self, table: Table, name: Any, where: str) -> Floats:
        """Read a column, with NaN where it is missing."""
        if is_blank(table.column(name, where)).all():
            return np.full(len(table.frame), np.nan)
        source = f"column {shown(name)}"
        if holder := where.partition(", in ")[2]:  # a second table, whose columns share names
            source += f" of {holder}"
        if (dates := read_dates(table, name, where)) is not None:
            if name in table.rounded:
                self._rounded[name] = table.rounded[name]
            else:
                self._by_day = True
            return self._temporal(dates, source)
        values = read_plain_times(table, name)
        self._agree("numbers", source)
        table.refuse(np.isinf(values), f"Times in {source} must be finite.", "Make them missing.")
        return values.copy()  # it may be a view of the user's column

    def column_or_value(self, table: Table, given: Any, where: str, named: bool = True) -> Floats:
        """Read a column, or one time for every row. Unless `named`, a number names no column."""
        value = None if named and table.has(given) else self.value(given, where)
        if value is None:
            return self.column(table, given, f"{where} (or give a number or a date)")
        return np.full(len(table.frame), value)

    def value(self, given: Any, where: str) -> float | None:
        """Read one number, date or duration. Return None for anything else."""
        if isinstance(given, datetime.timedelta | np.timedelta64):
            return float(self._temporal(pd.Series([pd.Timedelta(given)]), where)[0])
        if isinstance(given, int | float | np.number) and np.isfinite(given):
            if given != 0 or self._kind != "durations":
                self._agree("numbers", where)
            return float(given)
        date = read_date(given)
        if date is None or pd.isna(date):
            return None
        date = date if date.tz else date.tz_localize(self._zone)
        return float(self._temporal(pd.Series([date]), where)[0])

    def read_ties(self, given: Duration | None) -> None:
        """Take the `delay` from `ties`. Beside dates, a number counts days."""
        if given is None:
            return
        length = np.nan
        if isinstance(given, datetime.timedelta | np.timedelta64):
            if self._kind != "numbers":
                length = pd.Timedelta(given) / pd.Timedelta(days=1)
        elif isinstance(given, int | float | np.number) and not isinstance(given, bool):
            length = float(given)
        if not 0 < length < np.inf:
            raise SpecificationError(
                "`ties` must be a positive length of time: a number in the unit of the times, "
                f"or beside dates a number of days or a duration. Got {shown(given)}."
            )
        self.delay = length * self.day

    def write(self, times: Floats) -> Any:
        """Return times in the form in which they came."""
        if self._kind == "numbers":
            return times
        counts = np.where(np.isnan(times), np.iinfo(np.int64).min, np.round(times)).astype(np.int64)
        column = pd.Series(counts.view("m8[us]" if self._kind == "durations" else "M8[us]"))
        if self._zone is not None:
            column = column.dt.tz_localize("UTC").dt.tz_convert(self._zone)
        return column.array

    def warn_of_rounding(self) -> None:
        """Warn of columns that lack the days that others have, and so come too early."""
        if self._by_day and self._rounded:
            warn(" ".join(self._rounded.values()), DataWarning)

    def _temporal(self, column: pd.Series, source: str) -> Floats:
        zone = getattr(column.dtype, "tz", None)
        if column.dtype.kind == "m":
            self._agree("durations", source)
        else:
            self._agree("dates" if zone is None else "dates with a time zone", source)
            self._zone = self._zone or zone
        values = (column if zone is None else column.dt.tz_convert(None)).to_numpy()
        counts = values.astype(f"{values.dtype.kind}8[us]").view(np.int64)
        return np.where(np.isnat(values), np.nan, counts)

    def _agree(self, kind: str, source: str) -> None:
        if self._source and kind != self._kind:
            raise DataError(
                f"Times must be of one kind, but {self._source} holds {self._kind} and {source} "
                f"holds {kind}. Give both in one form."
            )
        self._kind = kind
        self._source = self._source or source


def unround(*columns: Floats) -> None:
    """Where a column in single precision, as Stata's are, rounds another's time, give it that."""
    singles = [one for one in columns if np.array_equal(one, np.float32(one), equal_nan=True)]
    for rounded in singles:
        if (rounded % (1 / 64) > 0).any():  # whole numbers, halves and so on were never rounded
            for exact in columns:
                np.copyto(rounded, exact, where=rounded == np.float32(exact))
