"""The user's table, and errors that point into it by the user's own row labels."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm._messages import counted, shown, unknown
from statsmodels_msm.exceptions import DataError
from statsmodels_msm.numerics.arrays import Bools, Ints
from statsmodels_msm.specification.labels import plain

_ROWS_SHOWN = 5


def as_frame(data: Any, argument: str = "data") -> pd.DataFrame:
    """Return a pandas frame that later changes to the user's own cannot reach."""
    if isinstance(data, pd.DataFrame):
        copy_on_write = int(pd.__version__.split(".")[0]) >= 3
        return data.copy(deep=not copy_on_write)
    if hasattr(data, "to_pandas"):
        try:
            return pd.DataFrame(data.to_pandas())
        except ImportError:  # polars converts through pyarrow, which may be absent
            return pd.DataFrame(data.to_dict(as_series=False))
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        return pd.DataFrame(data, copy=True)
    raise DataError(
        f"`{argument}` must be a pandas or polars DataFrame, or a dict of columns; "
        f"got {type(data).__name__}."
    )


def is_blank(column: pd.Series) -> Bools:
    """Mark missing values, and text that holds nothing."""
    if isinstance(column.dtype, np.dtype) and column.dtype != object:
        return column.isna().to_numpy(dtype=bool)
    return factorize(column)[0] < 0


def factorize(column: pd.Series) -> tuple[Ints, list[Any]]:
    """Return codes and distinct values, with -1 for missing values and blank text."""
    codes, distinct = pd.factorize(column)
    values = list(distinct)
    real = np.array([bool(v.strip()) if isinstance(v, str) else v == v for v in values], dtype=bool)
    if real.all():
        return codes, values
    renumbered = np.append(np.where(real, np.cumsum(real) - 1, -1), -1)
    return renumbered[codes], [values[at] for at in np.flatnonzero(real)]


@dataclass(frozen=True)
class Table:
    """A frame, with the column that names its subjects, if it has one."""

    frame: pd.DataFrame
    subject: Any = None

    def column(self, name: Any, where: str) -> pd.Series:
        """Return a column, which must exist exactly once."""
        if not self.has(name):
            raise unknown("column", name, self.frame.columns, where)
        column = self.frame[name]
        if isinstance(column, pd.DataFrame):
            raise DataError(f"Several columns are called {shown(name)}. Rename them.")
        return column

    def has(self, name: Any) -> bool:
        """Say whether this is the name of a column."""
        return np.isscalar(name) and name in self.frame.columns

    def broken(
        self, rule: str, rows: Ints, remedy: str, detail: Callable[[int], str] | None = None
    ) -> DataError:
        """Build the error for a rule that these rows (by position) break.

        `detail(i)` describes the fault in `rows[i]`.
        """
        lines, subjects = [], set()
        for at, row in enumerate(rows[:1000]):
            subject = self._subject_of(row)
            if not subject or subject not in subjects:
                subjects.add(subject)
                what = f": {detail(at)}" if detail else ""
                lines.append(f"  {subject}row {self.label(row)}{what}")
            if len(lines) == _ROWS_SHOWN:
                break
        which = "" if len(lines) == len(rows) else ", such as"
        head = f"{rule} Broken in {counted(len(rows), 'row')}{which}:"
        return DataError("\n".join([head, *lines, remedy]))

    def label(self, row: int) -> str:
        """Return the user's label of the row at this position."""
        label = self.frame.index[row]
        return str(tuple(map(plain, label))) if isinstance(label, tuple) else shown(label)

    def value(self, name: Any, row: int) -> str:
        """Show one cell as the user gave it."""
        return f"{name} = {shown(self.frame[name].iloc[row])}"

    def _subject_of(self, row: int) -> str:
        if self.subject is None or pd.isna(self.frame[self.subject].iloc[row]):
            return ""
        return f"subject {shown(plain(self.frame[self.subject].iloc[row]))}, "
