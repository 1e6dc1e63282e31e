"""What the reshapers share: reading a table, counting what they do, and writing the long one."""

from collections.abc import Collection, Hashable, Iterable, Iterator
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
from statsmodels_msm.specification.graph import as_list
from statsmodels_msm.specification.labels import plain, positions, tidied
from statsmodels_msm.specification.schemes import SCHEMES

_PASS_TIES = (
    "Pass `ties`, such as ties=0.5, to put simultaneous moves that far apart in the order given."
)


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
        values = read_numbers(self, name, remedy, where)
        rule = f"Column {shown(name)} must hold 1 for an event and 0 for none."
        self.refuse(~np.isin(values, (0, 1)) & ~np.isnan(values), rule, remedy, [name])
        return values

    def separate_ties(
        self, history: Ints, time: Floats, rows: Ints, rule: str, show: list[Any], doubt: str = ""
    ) -> None:
        """Put each time that is tied in its history `delay` after the one before, or refuse it."""
        tied = np.flatnonzero(~first_of_run(history) & (np.diff(time, prepend=0) <= 0))
        if (delay := self.scale.delay) is None:
            return self.refuse(pd.unique(rows[tied - 1]), rule, doubt + _PASS_TIES, show)
        self.count("tied moves put later", rows[tied - 1])
        while tied.size:  # a time that is put later may overtake the next
            time[tied] = np.maximum(time[tied - 1] + delay, np.nextafter(time[tied - 1], np.inf))
            tied = tied[tied + 1 < len(time)] + 1
            tied = tied[(history[tied] == history[tied - 1]) & (time[tied] <= time[tied - 1])]

    def long_table(
        self, used: Collection[Any], rows: Ints, time: Floats, others: dict[Any, Any]
    ) -> pd.DataFrame:
        """Join the subject, the time, `others` that were made, and all unused columns."""
        self.scale.warn_of_rounding()
        made = {"time": self.scale.write(time), **others}
        if self.subject in made:
            name = shown(self.subject)
            raise SpecificationError(f"The subject's column cannot be called {name}. Rename it.")
        names = list(self.frame.columns)
        unused = [at for at, name in enumerate(names) if name not in used and name != self.subject]
        frame = self.frame.iloc[rows, [names.index(self.subject), *unused]].reset_index(drop=True)
        for at, (name, values) in enumerate(made.items(), start=1):
            set_aside(frame, name)
            frame.insert(at, name, values)
        return frame

    def with_report(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return the new table, with the counts in its ``attrs``."""
        copies = {COPIES: frame.attrs[COPIES]} if COPIES in frame.attrs else {}
        frame.attrs = {"report": {**self.report, "rows made": len(frame)}, **copies}
        return frame


class WideTable(InputTable):
    """A table with one row for each subject. If none is named, its index names them.

    A row with no id and no values is no subject, if a subject needs a value in some column.
    """

    def __init__(self, data: TableLike, subject: Hashable, needed: Iterable[Any]) -> None:
        frame = with_index(data)
        if subject is None and "id" not in frame.columns:
            given = Table(frame)
            empty = given.is_empty(np.full(len(frame), any(map(given.has, needed))))
            index = frame.index
            labelled = index.nlevels == 1 and index.is_unique and not index.hasnans
            ids = pd.Series(index if labelled else np.arange(len(frame)))
            frame.insert(0, "id", (ids.astype(object).mask(empty) if empty.any() else ids).array)
        super().__init__(frame, "id" if subject is None else subject)
        repeated = np.bincount(self.who)[self.who] > 1
        repeated[repeated] = self.frame[repeated].astype(str).duplicated()
        self.leave_out(repeated, "repeated rows left out")
        rule = f"Each subject in column {shown(self.subject)} must have one row."
        remedy = "Remove the repeats, or name another `subject`. "
        remedy += "For a row for each stay, use from_episodes()."
        self.refuse(np.bincount(self.who)[self.who] > 1, rule, remedy)


class LongTable(InputTable):
    """`person` places each subject in `person_ids`: from_episodes() splits a person at a gap."""

    def __init__(self, data: TableLike, subject: Hashable, time: Hashable, state: Hashable) -> None:
        super().__init__(data, subject)
        self.time = time
        self.state = state
        self.column(time, "`time`")
        self.column(state, "`state`")
        if len({subject, time, state}) < 3:
            rule = "`subject`, `time` and `state` must be three different columns."
            raise SpecificationError(rule)
        self.person: Ints = np.arange(len(self.ids))
        self.person_ids = self.ids
        if self.after_gap(self.ids).any():
            original = f"original_{subject}"
            by_row, self.person_ids = read_subjects(Table(self.frame, original))
            self.refuse(by_row < 0, f"Every row needs its {shown(original)}.", "Fill it in.")
            self.person[self.who] = by_row

    def by_subject(self, values: Floats, name: Any) -> Floats:
        """Return each subject's one value, from whichever of their person's rows hold it."""
        found = pd.Series(values).groupby(self.person[self.who]).max().to_numpy()[self.person]
        rule = f"A subject has one {shown(name)}."
        remedy = "Give all their rows the same, or none."
        self.refuse(values < found[self.who], rule, remedy, [name])
        return found

    def read_end(self, end: Any) -> Floats:
        """Return when each subject's follow-up closes, or NaN."""
        if end is None:
            return np.full(len(self.ids), np.nan)
        return self.by_subject(self.scale.column_or_value(self, end, "`end`"), end)

    def resumptions(self, when: Floats) -> Floats:
        """Return when each subject's person is next seen, after a gap; or NaN."""
        starts = pd.Series(when).groupby(self.who).min().sort_values()
        resumes = starts.groupby(self.person[starts.index]).shift(-1).sort_index()
        return np.asarray(resumes, dtype=float)

    def match_subjects(self, other: InputTable, argument: str) -> tuple[Ints, Ints]:
        """Pair another table's rows with subjects. What follows a gap may go by its original id."""
        subjects = _among(other.ids, self.ids)
        rest = np.setdiff1d(np.arange(len(self.ids)), subjects)
        originals = _among(self.person_ids[self.person[rest]], other.ids)
        matches = pd.DataFrame({"id": np.append(np.arange(len(other.ids)), originals)})
        matches["subject"] = np.append(subjects, rest)
        pairs = (
            pd.DataFrame({"id": other.who}).reset_index().merge(matches[matches["subject"] >= 0])
        )
        if pairs.empty:
            rule = f"No subject in `{argument}` is in `data`."
            raise DataError(f"{rule} Write their ids in the same way.")
        strangers = np.setdiff1d(np.arange(len(other.who)), pairs["index"])
        other.count(f"rows of `{argument}` for other subjects", strangers, "")
        return pairs["index"].to_numpy(), pairs["subject"].to_numpy()

    def read_measured(self, given: Any, other: Table | None = None) -> list[Any]:
        """Check the columns in `measured`, which may be those of an `other` table."""
        names = [] if given is None else as_list(given)
        for name in names:
            holder = other if other and other.has(name) and not self.has(name) else self
            holder.column(name, "`measured`")
            if name in (self.subject, self.time, self.state):
                rule = f"`measured` cannot hold {shown(name)}: every row needs that. Leave it out."
                raise SpecificationError(rule)
        return names

    def read_states(self, new: dict[str, Any], *more: pd.Series) -> tuple[Ints, pd.Index]:
        """Return the codes of the rows' states, of `new` labels and of any more; and all labels."""
        for where, label in new.items():
            require_label(label, where)
        if len(set(map(tidied, new.values()))) < len(new):
            raise SpecificationError(f"{' and '.join(new)} must be different labels.")
        added = pd.Series(list(new.values()), dtype=object)
        return stacked_labels([self.frame[self.state], added, *more])

    def scheme_columns(self) -> Iterator[tuple[Any, Ints]]:
        """Find the columns that say how each interval was observed, and read them as a fit does."""
        for name in self.other_columns():
            if self.frame[name].dtype.kind not in "OSU":
                continue
            try:
                codes, values = factorize(self.frame[name])
            except DataError:  # a list is no scheme
                continue
            if values and all(positions([one], SCHEMES, any_case=True) != [-1] for one in values):
                yield name, np.array([*positions(values, SCHEMES, any_case=True), -1])[codes]

    def copy_rows(
        self, rows: Ints, time: Floats, code: Ints, labels: pd.Index, new: Bools, blank: list[Any]
    ) -> pd.DataFrame:
        """Copy rows, with these times and states. The `blank` columns are empty on `new` ones."""
        frame = self.frame.take(rows).reset_index(drop=True)
        frame[self.time] = self.scale.write(time)
        complete = code.min() >= 0
        frame[self.state] = labels.take(code) if complete else pd.Series(labels).reindex(code).array
        for name in filter(self.has, blank):
            frame[name] = frame[name].mask(new)
        return frame


def _among(ids: pd.Index, known: pd.Index) -> Ints:
    found = known.get_indexer(ids) if ids.dtype == known.dtype else positions(ids, known)
    return np.asarray(found, dtype=int)


def latest_marked(marked: Bools, group: Ints) -> Ints:
    """Return the last marked position at or before each, within its group; or -1."""
    found = np.maximum.accumulate(np.where(marked, np.arange(len(marked)), -1))
    return np.where((found >= 0) & (group[found] == group), found, -1)


def require_end_and_alive(end: Any, alive: Any) -> None:
    """Refuse one of them without the other."""
    if (end is None) != (alive is None):
        raise SpecificationError(
            "`end` and `alive` go together: the closing date, and the code to write there for a "
            "survivor, which from_formula takes as `censored`."
        )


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
