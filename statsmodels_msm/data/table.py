"""The user's table, and errors that point into it by the user's own row labels."""

import json
import re
from collections.abc import Callable, Hashable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from statsmodels_msm._messages import listing, require_short, shown, unknown, warn
from statsmodels_msm.exceptions import DataError, DataWarning, SpecificationError
from statsmodels_msm.numerics.arrays import Bools, Ints
from statsmodels_msm.specification.agreement import agreed, note_kept, unusual
from statsmodels_msm.specification.breaches import ROWS_SHOWN, Breach
from statsmodels_msm.specification.labels import plain, tidied

_NOTHING = re.compile(r"(\.[a-z]?)?")  # a blank, or one of Stata's missing values


class _Convertible(Protocol):
    def to_pandas(self) -> pd.DataFrame: ...


class _Lazy(Protocol):
    def pipe(self, function: Any, /) -> Any: ...  # Dask's frames have it, and polars' lazy ones


TableLike: TypeAlias = pd.DataFrame | _Convertible | _Lazy | Mapping[Any, Any] | NDArray[np.void]
_Shown: TypeAlias = Iterable[Any] | Callable[[int], str]


def is_dask(data: Any) -> bool:
    """Recognise a Dask DataFrame, without importing Dask."""
    return hasattr(type(data), "__dask_graph__") and hasattr(type(data), "assign")


def refuse_dask_column(name: Any, where: str) -> None:
    """Refuse a Dask Series or array that stands where a column's name should."""
    if hasattr(type(name), "__dask_graph__"):
        raise SpecificationError(
            f"{where} takes the name of a column, and not a Dask {type(name).__name__}. Add it to "
            'the table, as in data.assign(name=values), and give "name".'
        )


def as_frame(data: Any, argument: str = "data") -> pd.DataFrame:
    """Return a pandas frame that later changes to the user's own cannot reach."""
    if isinstance(data, pd.DataFrame):
        copy_on_write = int(pd.__version__.split(".")[0]) >= 3
        return data.copy(deep=not copy_on_write)
    if is_dask(data):
        raise DataError(
            f"`{argument}` cannot be a Dask DataFrame here. Pass {argument}.compute(); or reshape "
            "whole subjects' rows with map_partitions()."
        )
    if hasattr(type(data), "collect_schema") and hasattr(type(data), "collect"):  # polars, lazy
        data = data.collect()
    if hasattr(data, "to_pandas"):
        try:
            return pd.DataFrame(data.to_pandas())
        except ImportError:  # polars converts through pyarrow, which may be absent
            return pd.DataFrame(data.to_dict(as_series=False))
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        for column in data.values() if isinstance(data, Mapping) else ():
            require_short(column, argument)
        try:
            return pd.DataFrame(data, copy=True)
        except ValueError:
            rule = f"As a dict, `{argument}` must hold a list for each column, all of one length."
            raise DataError(rule) from None
    raise DataError(
        f"`{argument}` must be a pandas or polars DataFrame, or a dict of columns; "
        f"got {type(data).__name__}."
    )


def with_index(data: Any, argument: str = "data") -> pd.DataFrame:
    """Return such a frame, with each named level of its index as a column too."""
    frame = as_frame(data, argument)
    for at, name in enumerate(frame.index.names):
        if isinstance(name, str) and name not in frame.columns:
            frame[name] = frame.index.get_level_values(at)
    return frame


def is_blank(column: pd.Series) -> Bools:
    """Mark missing values, and text that holds nothing."""
    if not isinstance(column.dtype, np.dtype) or column.dtype == object:
        with suppress(DataError):  # a list is no blank
            return factorize(column)[0] < 0
    return column.isna().to_numpy(dtype=bool)


def factorize(column: pd.Series, keep: Iterable[Any] = ()) -> tuple[Ints, list[Any]]:
    """Return codes and distinct values, with bytes decoded, and -1 for whatever means missing.

    A value that is spelt as one of `keep` stays as it is.
    """
    try:
        codes, distinct = pd.factorize(column)
    except (TypeError, NotImplementedError):
        hashable = column.astype(object).map(lambda cell: None if _is_stata_missing(cell) else cell)
        if not all(isinstance(cell, Hashable) for cell in hashable):
            text = f"Column {shown(column.name)} holds lists or the like. Give each cell one value."
            raise DataError(text) from None
        codes, distinct = pd.factorize(hashable.astype(object))
    values = list(distinct)
    if distinct.dtype.kind in "biumM":
        return codes, values
    kept = set(map(str, keep))
    cleaned = [value if kept and str(value) in kept else _cleaned(value) for value in values]
    if all(new is old for new, old in zip(cleaned, values, strict=True)):
        return codes, values
    merged, distinct = pd.factorize(pd.Series(cleaned, dtype=object))
    return np.append(merged, -1)[codes], list(distinct)


def _cleaned(value: Any) -> Any:
    if isinstance(value, bytes):
        try:
            value = value.decode()
        except UnicodeDecodeError:  # SAS's usual encoding
            value = value.decode("cp1252", "replace")
    if isinstance(value, str):
        return value if value[:1].isalnum() or not _NOTHING.fullmatch(tidied(value)) else None
    return None if _is_stata_missing(value) or value != value else value


def _is_stata_missing(value: Any) -> bool:
    return type(value).__name__ == "StataMissingValue"  # its module is slow to import


@dataclass
class Table:
    """A frame, with the column that names its subjects, if it has one."""

    frame: pd.DataFrame
    subject: Any = None
    notes: list[str] = field(default_factory=list)  # on how it was read
    rounded: dict[Any, str] = field(default_factory=dict)  # what to say of dates that lack a day
    partition: Ints | None = None  # the one that each row came from, if its label may not tell
    psu: Ints | None = None  # each row's unit in a survey's strata

    def fork(self) -> "Table":
        """Return the same rows, with notes that can grow apart from these."""
        return replace(self, notes=list(self.notes), rounded=dict(self.rounded))

    def take(self, rows: Ints | slice) -> "Table":
        """Return some rows, by position."""
        partition = None if self.partition is None else self.partition[rows]
        psu = None if self.psu is None else self.psu[rows]
        return replace(self.fork(), frame=self.frame.iloc[rows], partition=partition, psu=psu)

    def column(self, name: Any, where: str) -> pd.Series:
        """Return a column, which must exist exactly once."""
        refuse_dask_column(name, where)
        if not self.has(name):
            error = unknown("column", name, self.frame.columns, where)
            raise SpecificationError(f"{error} {self._why_absent(name)}".strip())
        column = self.frame[name]
        if isinstance(column, pd.DataFrame):
            raise DataError(f"Several columns are called {shown(name)}. Rename them.")
        return column

    def _why_absent(self, name: Any) -> str:
        if isinstance(name, list | tuple):
            return "Name one column. To join several, use data.groupby(columns).ngroup()."
        names = list(map(str, self.frame.columns))
        if separators := [sign for sign in ";\t|," if len(names) <= 2 and sign in "".join(names)]:
            return (
                "One column seems to hold them all. Read the file with its own separator, as in "
                f"pd.read_csv(..., sep={json.dumps(separators[0])})."
            )
        # A header's cell stands once, and a label that was mistaken for a column many times.
        cells = [tidied(cell) for cell in self.frame.head(200).to_numpy().ravel()]
        in_header = cells.count(str(name)) == 1 and str(name) in cells[: 20 * len(names)]
        unnamed = sum(one.startswith("Unnamed:") or one.isdigit() for one in names)
        if in_header or unnamed > 1 or len(names) == 1 or 2 * unnamed >= len(names) > 0:
            return (
                "The header seems to be elsewhere in the file. Read it with header= or skiprows= "
                "set to that row (and with its own sep=), or with names= if it has none."
            )
        wave = re.compile(rf"(?i)\w?\d*_?{re.escape(str(name))}[_.]?w?\d*")
        waves = list(filter(wave.fullmatch, names))
        hint = f"If {listing(waves, 3)} are waves, make a row for each with reshape.from_waves()."
        return hint if len(waves) > 1 else ""

    def has(self, name: Any) -> bool:
        """Say whether this is the name of a column."""
        return np.isscalar(name) and name in self.frame.columns

    def is_empty(self, suspects: Bools) -> Bools:
        """Mark those of some rows that hold nothing at all."""
        empty = suspects.copy()
        if suspects.any():
            for _, column in self.frame[suspects].items():
                empty[suspects] &= is_blank(column)
        return empty

    def broken(
        self, rule: str, rows: Ints, remedy: str, detail: Callable[[int], str] | None = None
    ) -> DataError:
        """Build the error for a rule that rows (by position) break. `detail(i)` is of `rows[i]`."""
        lines: dict[Any, str] = {}  # one for each subject
        for at, row in enumerate(rows[:1000]):
            own = None if self.subject is None else self.frame[self.subject].iloc[row]
            subject = "" if pd.isna(own) else f"subject {shown(plain(own))}, "
            if subject not in lines:
                what = f": {detail(at)}" if detail else ""
                lines[subject or at] = f"  {subject}row {self.label(row)}{what}"
            if len(lines) == ROWS_SHOWN:
                break
        remedy = "\n".join([remedy, *self.rounded.values()])
        return Breach(rule, len(rows), list(lines.values()), remedy).error()

    def refuse(self, rows: Ints | Bools, rule: str, remedy: str, show: _Shown = ()) -> None:
        """Raise that error if any rows are listed or marked. `show` is columns, or a `detail`."""
        faulty = np.flatnonzero(rows) if rows.dtype == bool else rows.astype(int)
        if len(faulty):
            names = dict.fromkeys(() if callable(show) else filter(self.has, show))
            cells = (lambda at: self.cells(names, int(faulty[at]))) if names else None
            raise self.broken(rule, faulty, remedy, show if callable(show) else cells)
        note_kept(rule)

    def after_gap(self, ids: pd.Index) -> Bools:
        """Mark the ids that reshape.from_episodes() made for what follows a gap."""
        if not self.has(f"original_{self.subject}"):
            return np.zeros(len(ids), dtype=bool)
        return np.asarray(ids.astype(str).str.contains(r"#\d+$"), dtype=bool)

    def caution(self, note: str, quietly: bool = False) -> None:
        """Keep a note for the summary and, unless `quietly`, warn of it now."""
        self.notes.append(note)
        if not quietly:
            warn(note, DataWarning)

    def question(self, notice: Callable[..., str | None], *own: Any) -> bool:
        """Give the caution, if any, that `notice` makes of the parts' pooled summaries."""
        if note := unusual(notice, *own):
            self.caution(note)
        return bool(note)

    def subjects(self, rows: Ints) -> str:
        """Name the subjects of these rows, in all the parts; or return "" if there are none."""
        ids = factorize(self.frame[self.subject].iloc[rows])[1] if len(rows) else []
        return agreed(_named, list(map(plain, ids[:ROWS_SHOWN])), len(ids))

    def label(self, row: int) -> str:
        """Return the user's label of the row at this position."""
        label = self.frame.index[row]
        text = str(tuple(map(plain, label))) if isinstance(label, tuple) else shown(label)
        return text if self.partition is None else f"{text} of partition {self.partition[row]}"

    def cells(self, names: Iterable[Any], row: int) -> str:
        """Show some of a row's cells as the user gave them."""
        return ", ".join(f"{name} = {shown(self.frame[name].iloc[row])}" for name in names)


def _named(first: list[Any], count: int) -> str:
    more = f" and {count - ROWS_SHOWN:,} more" if count > ROWS_SHOWN else ""
    return f"subject{'s' if count > 1 else ''} {listing(first[:ROWS_SHOWN])}{more}" if count else ""
