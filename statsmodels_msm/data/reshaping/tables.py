"""What the reshapers share: reading subjects and statuses, and writing the long table."""

from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm._messages import shown, warn
from statsmodels_msm.data.columns import read_numbers, read_subjects
from statsmodels_msm.data.copies import COPIES
from statsmodels_msm.data.table import Table, factorize, with_index
from statsmodels_msm.exceptions import DataError, DataWarning, SpecificationError
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints
from statsmodels_msm.specification.labels import plain

TIES_HINT = (
    "Pass `ties`, such as ties=0.5, to put simultaneous moves that far apart in the order given."
)


class Report:
    """Counts of what a reshaper did, which go in the new table's ``attrs["report"]``."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.counts = dict(table.frame.attrs["report"])

    def count(self, what: str, rows: Ints, caution: str | None = None) -> None:
        """Count some rows of the table, and warn of them if there is something to say."""
        if len(rows):
            self.counts[what] = len(rows)
            if caution is not None:
                who = self.table.subjects(rows)
                message = f"{what[0].upper()}{what[1:]}: {len(rows):,} ({who}). {caution}"
                warn(message.strip(), DataWarning)

    def attach(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return the new table, with the counts."""
        copies = {COPIES: frame.attrs[COPIES]} if COPIES in frame.attrs else {}
        frame.attrs = {"report": {**self.counts, "rows made": len(frame)}, **copies}
        return frame


def open_table(data: Any, subject: Any, argument: str = "data") -> tuple[Table, Ints, pd.Index]:
    """Return a table, each row's subject by the order of the ids, and those ids."""
    table = Table(with_index(data, argument), subject)
    table.frame.attrs["report"] = {"rows given": len(table.frame)}
    table.column(subject, "`subject`" if argument == "data" else f"`subject`, in `{argument}`")
    who, ids = read_subjects(table)
    empty = table.is_empty(who < 0)
    table, who = _without(table, empty, "empty rows left out"), who[~empty]
    if not len(who):
        raise DataError(f"`{argument}` has no rows.")
    rule = f"Every row of `{argument}` needs a {shown(subject)}."
    require(table, who >= 0, rule, "Fill it in, or remove the row.")
    return table, who, ids


def _without(table: Table, unwanted: Bools, what: str) -> Table:
    if not unwanted.any():
        return table
    frame = table.frame[~unwanted].copy()
    frame.attrs["report"] = {**frame.attrs["report"], what: int(unwanted.sum())}
    return Table(frame, table.subject)


def open_wide(data: Any, subject: Any, needed: Iterable[Any]) -> Table:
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
    table, who, _ = open_table(frame, "id" if subject is None else subject)
    repeated = np.bincount(who)[who] > 1
    repeated[repeated] = table.frame[repeated].astype(str).duplicated()
    table, who = _without(table, repeated, "repeated rows left out"), who[~repeated]
    require(
        table,
        np.bincount(who)[who] == 1,
        f"Each subject in column {shown(table.subject)} must have one row.",
        "Remove the repeats, or name another `subject`. For a row for each stay, use "
        "from_episodes().",
    )
    return table


def read_persons(table: Table, who: Ints, ids: pd.Index) -> tuple[Ints, pd.Index]:
    """Return each subject's person, and their ids: from_episodes() splits a person at a gap."""
    original = f"original_{table.subject}"
    if not (table.has(original) and ids.astype(str).str.contains(r"#\d+$").any()):
        return np.arange(len(ids)), ids
    by_row, originals = read_subjects(Table(table.frame, original))
    require(table, by_row >= 0, f"Every row needs its {shown(original)}.", "Fill it in.")
    return by_row[np.unique(who, return_index=True)[1]], originals


def other_columns(table: Table, used: Collection[Any] = ()) -> list[Any]:
    """Name the columns that a fit could use, and that have no part here."""
    names = table.frame.columns[~table.frame.columns.duplicated(keep=False)]
    return [name for name in names if name not in used and name != table.subject]


def require(table: Table, holds: Bools, rule: str, remedy: str, show: Iterable[Any] = ()) -> None:
    """Refuse the rows of the table where a rule does not hold, showing these columns."""
    refuse(table, np.flatnonzero(~holds), rule, remedy, show)


def refuse(table: Table, rows: Ints, rule: str, remedy: str, show: Iterable[Any] = ()) -> None:
    """Refuse these rows, if there are any."""
    names = [name for name in show if table.has(name)]

    def detail(at: int) -> str:
        return ", ".join(table.value(name, rows[at]) for name in dict.fromkeys(names))

    if len(rows):
        raise table.broken(rule, rows, remedy, detail if names else None)


def read_status(table: Table, name: Any, where: str) -> Floats:
    """Return 1 where something happened, 0 where it did not, and NaN where that is missing."""
    remedy = f"Make a column of 0 and 1, as data[{shown(name)}] == <the event's code> does."
    table.column(name, where)
    values = read_numbers(table, name, remedy)
    rule = f"Column {shown(name)} must hold 1 for an event and 0 for none."
    require(table, np.isin(values, (0, 1)) | np.isnan(values), rule, remedy, [name])
    return values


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
        raise SpecificationError(
            f"{where} must be a label, a number or a text; got {shown(label)}."
        )


def long_table(
    table: Table, used: Collection[Any], rows: Ints, made: dict[Any, Any]
) -> pd.DataFrame:
    """Join the subject, the columns that were made, and all that were not used, on these rows.

    One of the user's own that has the name of a new one is kept as ``original_<name>``.
    """
    names = list(table.frame.columns)
    others = [at for at, name in enumerate(names) if name not in used and name != table.subject]
    frame = table.frame.iloc[rows, [names.index(table.subject), *others]].reset_index(drop=True)
    if table.subject in made:
        raise SpecificationError(
            f"The subject's column cannot be called {shown(table.subject)}. Rename it."
        )
    for at, (name, values) in enumerate(made.items(), start=1):
        set_aside(frame, name)
        frame.insert(at, name, values)
    return frame


def set_aside(frame: pd.DataFrame, name: Any) -> None:
    """Free a column's name."""
    if name in frame.columns:
        set_aside(frame, f"original_{name}")
        frame.columns = [f"original_{name}" if one == name else one for one in frame.columns]
