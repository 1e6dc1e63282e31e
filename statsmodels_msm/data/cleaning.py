"""From a table to a panel: one small step for each rule, and a count of all it drops."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from statsmodels_msm._messages import require_choice, shown, warn
from statsmodels_msm.data.columns import (
    read_as,
    read_covariate,
    read_labels,
    read_numbers,
    read_subjects,
)
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.data.table import Table, is_blank
from statsmodels_msm.data.times import read_time
from statsmodels_msm.exceptions import DataError, DataWarning
from statsmodels_msm.numerics.arrays import (
    Bools,
    Floats,
    Ints,
    after_marked,
    first_of_run,
    last_of_run,
    rank_in_run,
)
from statsmodels_msm.specification.column_types import Columns, ColumnType, take
from statsmodels_msm.specification.options import ENTRY, EXACT, PANEL, SCHEMES, Codes, Roles

_DROP_HINT = 'Fill them in, or pass missing="drop"'


@dataclass
class Rows:
    """The rows still in play, as parallel arrays, and the count of those that went."""

    table: Table
    roles: Roles
    row: Ints
    subject: Ints
    time: Floats
    code: Ints
    scheme: Ints
    columns: Columns
    report: dict[str, int] = field(default_factory=dict)

    def select(self, chosen: Ints) -> None:
        """Keep these rows, in this order."""
        for name in ("row", "subject", "time", "code", "scheme"):
            setattr(self, name, getattr(self, name)[chosen])
        self.columns = take(self.columns, chosen)

    def drop(self, unwanted: Bools, reason: str) -> None:
        """Remove rows, and count them."""
        self.report[reason] = int(unwanted.sum())
        if unwanted.any():
            self.select(np.flatnonzero(~unwanted))

    def describe(self, at: int) -> str:
        """Show a row's state and time as the user gave them."""
        cells = self.table.frame[[self.roles.state, self.roles.time]].iloc[[self.row[at]]]
        return f"state {cells.iloc[0, 0]} at {self.roles.time} {cells.iloc[0, 1]}"

    def after_previous(self, rule: str, marked: Ints, remedy: str) -> DataError:
        """Build the error for rows that cannot follow the row before them."""

        def detail(at: int) -> str:
            earlier = marked[at] - 1
            label = self.table.label(self.row[earlier])
            return f"{self.describe(marked[at])}, after {self.describe(earlier)} in row {label}"

        return self.table.broken(rule, self.row[marked], remedy, detail)


def read_panel(
    table: Table, roles: Roles, codes: Codes, covariates: Mapping[str, bool | ColumnType]
) -> Panel:
    """Check a table against every rule, and return what the likelihood uses.

    `covariates` gives each column's kind in the fit or, for a first fit, whether it
    only supplies labels.
    """
    subject, ids = read_subjects(table)
    code = read_labels(
        table,
        roles.state,
        codes.labels,
        "Every state must be in `transitions` or `censored`",
        "Mend the value, add the state's transitions, or declare it in `censored`.",
    )
    columns, types = {}, {}
    for name, kind in covariates.items():
        if isinstance(kind, ColumnType):
            columns[name], types[name] = read_as(table, name, kind), kind
        else:
            columns[name], types[name] = read_covariate(table, name, kind)
    time, scheme = read_time(table, roles, subject), _read_schemes(table, roles)
    rows = Rows(table, roles, np.arange(len(code)), subject, time, code, scheme, columns)
    tidy(rows)
    weights = subject_weights(rows, len(ids))
    _end_at_absorption(rows, codes)
    _settle_schemes(rows, codes)
    opens = _open_intervals(rows, codes)
    first = first_of_run(rows.subject)
    kept = rows.subject[first]
    last_columns = _carry_to_last_rows(rows.columns, opens)
    rows.report["rows used"] = len(opens)
    return Panel(
        table,
        codes,
        rows.row,
        np.cumsum(first) - 1,
        rows.time,
        rows.code,
        rows.scheme,
        opens,
        rows.columns,
        last_columns,
        types,
        ids[kept].rename(roles.subject),
        weights[kept],
        rows.report,
    )


def tidy(rows: Rows) -> None:
    """Drop empty, incomplete and repeated rows, and sort the rest."""
    require_choice(rows.roles.missing, ("raise", "drop"), "missing")
    rows.report["rows given"] = len(rows.row)
    _drop_empty(rows)
    _drop_unplaced(rows)
    _require_rows(len(rows.row) > 0, rows)
    _sort(rows)
    _drop_repeats(rows)


def _require_rows(enough: bool, rows: Rows) -> None:
    if not enough:
        counts = "; ".join(f"{why}: {n:,}" for why, n in rows.report.items() if n)
        raise DataError(
            "No subject has two usable rows, so there is no interval to fit. The table "
            f"needs one row for each observation, and `subject` the id that they share. "
            f"({counts or 'The table is empty'}.)"
        )


def _read_schemes(table: Table, roles: Roles) -> Ints:
    given = roles.observation
    if isinstance(given, str) and given in SCHEMES:
        return np.full(len(table.frame), SCHEMES.index(given), dtype=np.int8)
    if not table.has(given):
        require_choice(given, [*SCHEMES, *map(str, table.frame.columns)], "observation")
    rule = f"Column {shown(given)} must name an observation scheme"
    return read_labels(table, given, SCHEMES, rule, "Mend the value.").astype(np.int8)


def _drop_empty(rows: Rows) -> None:
    empty = (rows.subject < 0) & (rows.code < 0)
    suspects = np.flatnonzero(empty)
    if suspects.size:
        for _, column in rows.table.frame.iloc[suspects].items():
            empty[suspects] &= is_blank(column)
    rows.drop(empty, "empty rows dropped")


def _drop_unplaced(rows: Rows) -> None:
    """Deal with rows that lack a subject, a time or a state."""
    roles = rows.roles
    lacking = {
        roles.subject: rows.subject < 0,
        roles.time: ~np.isfinite(rows.time),
        roles.state: rows.code < 0,
    }
    unplaced = np.any(list(lacking.values()), axis=0)
    if unplaced.any() and roles.missing == "raise":
        raise _incomplete(
            rows,
            lacking,
            "Every row needs a subject, a finite time and a state; none may be missing.",
            f"{_DROP_HINT} to leave those rows out. For a visit with an unknown state, "
            "use a `censored` code.",
        )
    # "Stayed until now" says nothing true across a hole in the history.
    holed = np.intersect1d(rows.subject[unplaced], rows.subject[rows.scheme == EXACT])
    rows.drop(unplaced, "rows dropped for a missing subject, time or state")
    rows.drop(np.isin(rows.subject, holed), "other rows of such exact histories dropped")


def _incomplete(rows: Rows, lacking: dict[Any, Bools], rule: str, remedy: str) -> DataError:
    marked = np.flatnonzero(np.any(list(lacking.values()), axis=0))

    def detail(at: int) -> str:
        row = rows.row[marked[at]]
        names = [name for name in lacking if lacking[name][marked[at]]]
        return ", ".join(rows.table.value(name, row) for name in names)

    return rows.table.broken(rule, rows.row[marked], remedy, detail)


def _sort(rows: Rows) -> None:
    if (np.diff(rows.subject) < 0).any():
        rows.select(np.argsort(rows.subject, kind="stable"))
    first = first_of_run(rows.subject)
    backwards = ~first & (np.diff(rows.time, prepend=0) < 0)
    reordered = len(np.unique(rows.subject[backwards]))
    rows.report["subjects whose rows were put in time order"] = reordered
    if reordered:
        rows.select(np.lexsort((rows.time, rows.subject)))
    if 2 * reordered > np.count_nonzero(first & ~last_of_run(rows.subject)):
        warn(
            f"The rows of most subjects ({reordered:,}) were not in time order, and have "
            f"been reordered. If {shown(rows.roles.time)} holds the gaps between visits, "
            "this fit is wrong: give their cumulative sum instead.",
            DataWarning,
        )


def _drop_repeats(rows: Rows) -> None:
    tied = np.flatnonzero(~first_of_run(rows.subject) & ~first_of_run(rows.time))
    differs = tied[rows.code[tied] != rows.code[tied - 1]]
    if differs.size:
        raise rows.after_previous(
            "A subject cannot be in two states at one time (the same time twice).",
            differs,
            "Keep one of the two rows, or give the later event a slightly later time.",
        )
    for name, values in {rows.roles.observation: rows.scheme, **rows.columns}.items():
        one, other = values[tied], values[tied - 1]
        differs = tied[(one != other) & ~(np.isnan(one) & np.isnan(other))]
        if differs.size:
            raise rows.after_previous(
                f"Two rows of a subject at one time must agree on {shown(name)}.",
                differs,
                "Keep one of the two rows.",
            )
    repeated = np.zeros(len(rows.row), dtype=bool)
    repeated[tied] = True
    rows.drop(repeated, "repeated rows dropped")


def subject_weights(rows: Rows, count: int) -> Floats:
    """Return the weight of every subject, and drop those that have none."""
    name, table = rows.roles.weights, rows.table
    if name is None:
        return np.ones(count)
    table.column(name, "`weights`")
    given = read_numbers(table, name)[rows.row]
    weights = np.full(count, np.nan)
    np.fmax.at(weights, rows.subject, given)
    own = weights[rows.subject]
    wrong = (given < own) | (given < 0) | np.isinf(given)
    if rows.roles.missing == "raise":
        wrong |= np.isnan(own)
    if wrong.any():
        raise _incomplete(
            rows,
            {name: wrong},
            "A subject's weight must be one finite number, zero or more, and not missing.",
            "Give all of a subject's rows the same weight.",
        )
    rows.drop(~(own > 0), "rows dropped for a zero or missing weight")
    _require_rows(len(rows.row) > 0, rows)
    return weights


def _end_at_absorption(rows: Rows, codes: Codes) -> None:
    after = after_marked(codes.absorbing[rows.code], first_of_run(rows.subject))
    changed = np.flatnonzero(after & first_of_run(rows.code))
    if changed.size:
        raise rows.after_previous(
            "No other state can come after an absorbing state.",
            changed,
            "Mend the times or remove the later rows. If the state can be left, add "
            "that transition.",
        )
    rows.drop(after, "repeats of an absorbing state dropped")


def _settle_schemes(rows: Rows, codes: Codes) -> None:
    """Let `death` and censoring codes decide the scheme where they imply one."""
    rows.scheme[codes.vague[rows.code] & (rows.scheme == ENTRY)] = PANEL
    rows.scheme[codes.timed[rows.code] & (rows.scheme != EXACT)] = ENTRY


def _open_intervals(rows: Rows, codes: Codes) -> Bools:
    """Decide which rows start an interval, and drop those that touch none."""
    opens = ~last_of_run(rows.subject)
    first = first_of_run(rows.subject)
    rows.report["subjects seen once, and so unused"] = int((first & ~opens).sum())
    lacking = {name: opens & ~np.isfinite(v) for name, v in rows.columns.items()}
    lacking[rows.roles.observation] = (rows.scheme < 0) & ~first
    if rows.roles.missing == "raise" and np.any(list(lacking.values())):
        raise _incomplete(
            rows,
            lacking,
            "Values that an interval needs must not be missing or infinite.",
            f"{_DROP_HINT} to leave out the intervals that need them.",
        )
    lacking[rows.roles.observation] = np.roll(lacking[rows.roles.observation], -1)
    incomplete = np.any(list(lacking.values()), axis=0)
    rows.report["intervals dropped for a missing value"] = int(incomplete.sum())
    opens &= ~incomplete

    # The likelihood conditions on the first known state of each unbroken run.
    known, index = codes.known[rows.code], np.arange(len(opens))
    anchored = np.maximum.accumulate(np.where(known, index, -1))
    adrift = opens & (anchored < index - rank_in_run(~np.roll(opens, 1)))
    rows.report["intervals dropped before the first known state"] = int(adrift.sum())
    opens &= ~adrift
    _require_rows(bool(opens.any()), rows)
    touched = opens | np.roll(opens, 1)
    if not touched.all():
        rows.select(np.flatnonzero(touched))
    return np.asarray(opens[touched])


def _carry_to_last_rows(columns: Columns, opens: Bools) -> Columns:
    """Overwrite the unused covariates of closing rows, and return what they held."""
    closing, held = np.flatnonzero(~opens), {}
    for name, values in columns.items():
        own, before = values[closing], values[closing - 1]
        held[name] = np.where(np.isfinite(own), own, before)
        columns[name] = values.copy()  # it may be a view of the user's column
        columns[name][closing] = before
    return held
