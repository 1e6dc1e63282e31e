"""What the reshapers share: reading a table, counting what they do, and writing the long one."""

from collections.abc import Collection, Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm._messages import shown, warn
from statsmodels_msm.data.columns import read_numbers, read_subjects
from statsmodels_msm.data.copies import COPIES
from statsmodels_msm.data.reshaping.time_scale import TimeScale
from statsmodels_msm.data.table import Table, TableLike, factorize, with_index
from statsmodels_msm.exceptions import DataError, DataWarning, SpecificationError
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints, first_of_run
from statsmodels_msm.specification.labels import plain


class InputTable(Table):
    """A table to reshape. `who` is each row's subject, as a position in `ids`."""

    def __init__(self, data: TableLike, subject: Hashable, argument: str = "data") -> None:
        super().__init__(with_index(data, argument), subject)
        self.scale = TimeScale()
        self.report = {"rows given": len(self.frame)}
        self.column(subject, "`subject`" if argument == "data" else f"`subject`, in `{argument}`")
        self.who, self.ids = read_subjects(self)
        self.leave_out(self.is_empty(self.who < 0), "empty rows left out")
        if not len(self.who):
            raise DataError(f"`{argument}` has no rows.")
        rule = f"Every row of `{argument}` needs a {shown(subject)}."
        self.refuse(self.who < 0, rule, "Fill it in, or remove the row.")

    def leave_out(self, unwanted: Bools, what: str) -> None:
        """Remove rows, and count them."""
        if unwanted.any():
            self.frame = self.frame[~unwanted].copy()
            self.who = self.who[~unwanted]
            self.report[what] = int(unwanted.sum())

    def count(self, what: str, rows: Ints, caution: str | None = None) -> None:
        """Count some rows, and warn of them if there is something to say."""
        if len(rows):
            self.report[what] = len(rows)
        if len(rows) and caution is not None:
            message = f"{what[0].upper()}{what[1:]}: {len(rows):,} ({self.subjects(rows)})."
            warn(f"{message} {caution}".strip(), DataWarning)

    def other_columns(self, used: Collection[Any] = ()) -> list[Any]:
        """Name the columns that a fit could use, and that have no part here."""
        names = self.frame.columns[~self.frame.columns.duplicated(keep=False)]
        return [name for name in names if name not in used and name != self.subject]

    def read_status(self, name: Any, where: str) -> Floats:
        """Return 1 where something happened, 0 where it did not, and NaN where that is missing."""
        remedy = f"Make a column of 0 and 1, as data[{shown(name)}] == <the event's code> does."
        self.column(name, where)
        values = read_numbers(self, name, remedy)
        rule = f"Column {shown(name)} must hold 1 for an event and 0 for none."
        self.refuse(~np.isin(values, (0, 1)) & ~np.isnan(values), rule, remedy, [name])
        return values

    def separate_ties(
        self,
        history: Ints,
        time: Floats,
        rows: Ints,
        delay: float | None,
        rule: str,
        show: list[Any],
        doubt: str = "",
    ) -> None:
        """Put each time that is tied in its history `delay` after the one before, or refuse it."""
        tied = np.flatnonzero(~first_of_run(history) & (np.diff(time, prepend=0) <= 0))
        if delay is None:
            remedy = (
                f"{doubt}Pass `ties`, such as ties=0.5, to put simultaneous moves that far apart "
                "in the order given."
            )
            return self.refuse(pd.unique(rows[tied - 1]), rule, remedy, show)
        self.count("tied moves put later", rows[tied - 1])
        while tied.size:  # a time that is put later may overtake the next
            time[tied] = np.maximum(time[tied - 1] + delay, np.nextafter(time[tied - 1], np.inf))
            tied = tied[tied + 1 < len(time)] + 1
            tied = tied[(history[tied] == history[tied - 1]) & (time[tied] <= time[tied - 1])]

    def long_table(self, used: Collection[Any], rows: Ints, made: dict[Any, Any]) -> pd.DataFrame:
        """Join the subject, the columns that were made, and all unused ones, on these rows."""
        if self.subject in made:
            name = shown(self.subject)
            raise SpecificationError(f"The subject's column cannot be called {name}. Rename it.")
        names = list(self.frame.columns)
        others = [at for at, name in enumerate(names) if name not in used and name != self.subject]
        frame = self.frame.iloc[rows, [names.index(self.subject), *others]].reset_index(drop=True)
        for at, (name, values) in enumerate(made.items(), start=1):
            set_aside(frame, name)
            frame.insert(at, name, values)
        return frame

    def with_report(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return the new table, with the counts in its ``attrs``."""
        copies = {COPIES: frame.attrs[COPIES]} if COPIES in frame.attrs else {}
        frame.attrs = {"report": {**self.report, "rows made": len(frame)}, **copies}
        return frame


def open_wide(data: TableLike, subject: Hashable, needed: Iterable[Any]) -> InputTable:
    """Return a table with one row for each subject. If none is named, its index names them.

    A row with no id and no values is no subject, if a subject needs a value in some column.
    """
    frame = with_index(data)
    if subject is None and "id" not in frame.columns:
        given = Table(frame)
        empty = given.is_empty(np.full(len(frame), any(map(given.has, needed))))
        labelled = frame.index.nlevels == 1 and frame.index.is_unique and not frame.index.hasnans
        ids = pd.Series(frame.index if labelled else np.arange(len(frame)))
        frame.insert(0, "id", (ids.astype(object).mask(empty) if empty.any() else ids).array)
    table = InputTable(frame, "id" if subject is None else subject)
    repeated = np.bincount(table.who)[table.who] > 1
    repeated[repeated] = table.frame[repeated].astype(str).duplicated()
    table.leave_out(repeated, "repeated rows left out")
    table.refuse(
        np.bincount(table.who)[table.who] > 1,
        f"Each subject in column {shown(table.subject)} must have one row.",
        "Remove the repeats, or name another `subject`. For a row for each stay, use "
        "from_episodes().",
    )
    return table


def stacked_labels(parts: Iterable[pd.Series]) -> tuple[Ints, pd.Index]:
    """Return the codes of several columns, end to end and -1 where missing, and their labels."""
    places: dict[Any, int] = {}
    stacked = []
    for part in parts:
        codes, values = factorize(part)
        found = [places.setdefault(plain(value), len(places)) for value in values]
        stacked.append(np.array([*found, -1], dtype=np.int32)[codes])
    return np.concatenate(stacked), pd.Index(list(places))


def require_label(label: Any, where: str) -> None:
    """Refuse anything that cannot be a state's label."""
    if not np.isscalar(label) or pd.isna(label) or not str(label).strip():
        got = shown(label)
        raise SpecificationError(f"{where} must be a label, a number or a text; got {got}.")


def set_aside(frame: pd.DataFrame, name: Any) -> None:
    """Free a column's name, by keeping that column as ``original_<name>``."""
    if name in frame.columns:
        set_aside(frame, f"original_{name}")
        frame.columns = [f"original_{name}" if one == name else one for one in frame.columns]
