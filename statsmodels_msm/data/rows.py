"""The rows of a table that are still in play while it is checked, and those at one time."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from statsmodels_msm._messages import shown
from statsmodels_msm.data.table import Table
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints, first_of_run, last_of_run
from statsmodels_msm.specification.agreement import anywhere, total
from statsmodels_msm.specification.column_types import Columns, take
from statsmodels_msm.specification.options import Roles
from statsmodels_msm.specification.schemes import ENTRY, PANEL, is_dated_move, is_visit

_MOMENT = 1e-9  # of the mean interval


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
    emission_columns: Columns = field(default_factory=dict)  # what each row holds of hidden states
    delayed: Ints = field(default_factory=lambda: np.empty(0, dtype=int))  # as in `Panel`

    def select(self, chosen: Ints) -> None:
        """Keep these rows, in this order."""
        for name in ("row", "subject", "time", "code", "scheme"):
            setattr(self, name, getattr(self, name)[chosen])
        self.columns = take(self.columns, chosen)
        self.emission_columns = take(self.emission_columns, chosen)

    def drop(self, unwanted: Bools, reason: str) -> None:
        """Remove rows, and count them."""
        self.report[reason] = int(unwanted.sum())
        if unwanted.any():
            self.select(np.flatnonzero(~unwanted))

    def describe(self, at: int) -> str:
        """Show a row's state and time as the user gave them."""
        cells = {name: column.iloc[self.row[at]] for name, column in self.table.frame.items()}
        state = "a row" if self.roles.state is None else f"state {cells[self.roles.state]}"
        return f"{state} at {self.roles.time} {cells[self.roles.time]}"

    def refuse_after(self, marked: Ints, rule: str, remedy: str) -> None:
        """Refuse these rows, if there are any, as they cannot follow the row before them."""

        def detail(at: int) -> str:
            earlier = marked[at] - 1
            label = self.table.label(self.row[earlier])
            return f"{self.describe(marked[at])}, after {self.describe(earlier)} in row {label}"

        self.table.refuse(self.row[marked], rule, remedy, detail)

    def refuse_values(self, lacking: dict[Any, Bools], rule: str, remedy: str) -> None:
        """Refuse the rows, if there are any, whose values in these columns are marked."""
        marked = np.flatnonzero(np.any(list(lacking.values()), axis=0))

        def detail(at: int) -> str:
            names = [name for name in lacking if lacking[name][marked[at]]]
            return self.table.cells(names, self.row[marked[at]])

        self.table.refuse(self.row[marked], rule, remedy, detail)


def settle_ties(rows: Rows, masks: Bools, absorbing: Bools) -> None:
    """Put a death after its day's visit, drop what adds nothing, and refuse the rest.

    `masks` holds the states that each code may stand for.
    """
    if (repeated := _repeated(rows)).any():
        group = np.cumsum(~repeated)
        rows.select(np.lexsort((masks.sum(axis=1)[rows.code], absorbing[rows.code], group)))
    _date_deaths(rows, absorbing)
    _delay_deaths(rows, absorbing)
    _drop_vaguer(rows, masks)
    _drop_repeats(rows)


def _repeated(rows: Rows) -> Bools:
    """Mark the rows that have the subject and the time of the one before."""
    return ~first_of_run(rows.subject) & ~first_of_run(rows.time)


def _tied(rows: Rows) -> tuple[Ints, Ints]:
    """Return those rows, and the first row at the time of each."""
    tied = np.flatnonzero(_repeated(rows))
    starts = np.diff(tied, prepend=-2) > 1
    return tied, np.maximum.accumulate(np.where(starts, tied - 1, 0))


def _date_deaths(rows: Rows, absorbing: Bools) -> None:
    """Take a death that is both found at a visit and dated to that time as one dated death."""
    tied = np.flatnonzero(_repeated(rows) & ~first_of_run(rows.code) & absorbing[rows.code])
    for own, other in (tied, tied - 1), (tied - 1, tied):
        rows.scheme[own[is_visit(rows.scheme[own]) & is_dated_move(rows.scheme[other])]] = ENTRY


def _delay_deaths(rows: Rows, absorbing: Bools) -> None:
    tied, leader = _tied(rows)
    late = tied[absorbing[rows.code[tied]] & ~absorbing[rows.code[leader]]]
    rows.report["deaths put just after a row at the same time"] = len(late)
    rows.delayed = rows.row[late]
    rows.scheme[late[is_visit(rows.scheme[late])]] = ENTRY  # its time is known after all
    delay(rows, late, 1)


def delay(rows: Rows, late: Ints, moments: Ints | int) -> None:
    """Put some rows later by so many moments, each too short to change a likelihood."""
    if anywhere(late.size):
        lengths = np.diff(rows.time)[~last_of_run(rows.subject)[:-1]]
        length, count = total((lengths.sum(), len(lengths)))
        resolution = 64 * np.spacing(np.abs(rows.time[late]))  # survives later arithmetic
        rows.time = rows.time.copy()  # it may be a view of the user's column
        rows.time[late] += moments * np.maximum(_MOMENT * (length / count or 1), resolution)


def _drop_vaguer(rows: Rows, masks: Bools) -> None:
    """Drop a censored row that a row at the same time says all of, and more."""
    tied, leader = _tied(rows)
    idle = (masks[rows.code[tied]] >= masks[rows.code[leader]]).all(axis=1)
    idle &= rows.code[tied] != rows.code[leader]
    idle &= (rows.scheme[tied] <= PANEL) | (rows.scheme[tied] == rows.scheme[leader])
    tied = tied[idle]
    leader = leader[idle]
    last = np.searchsorted(rows.subject, rows.subject[tied], "right") - 1
    goes_on = rows.time[tied] < rows.time[last]
    columns = [*rows.columns.items(), *rows.emission_columns.items()]
    for name, values in columns if tied.size else ():
        matters = goes_on | (values is rows.emission_columns.get(name))
        values[leader] = np.where(np.isnan(values[leader]), values[tied], values[leader])
        _require_agreement(rows, name, tied[matters & (np.abs(values[tied] - values[leader]) > 0)])
    vaguer = np.isin(np.arange(len(rows.row)), tied)
    rows.drop(vaguer, "censored rows at the time of a visit dropped")


def _require_agreement(rows: Rows, name: str, differs: Ints) -> None:
    rule = f"Two rows of a subject at one time must agree on {shown(name)}."
    rows.refuse_after(differs, rule, "Keep one of the two rows.")


def _drop_repeats(rows: Rows) -> None:
    repeated = _repeated(rows)
    tied = np.flatnonzero(repeated)
    rows.refuse_after(
        tied[rows.code[tied] != rows.code[tied - 1]],
        "A subject cannot be in two states at one time (the same time twice).",
        "Keep one of the two rows, or give the later event a slightly later time. If they are of "
        "two people, as when centres reuse ids, make a column of unique ids. If rows are stays or "
        "possible moves, use reshape.from_episodes() first.",
    )
    rows.refuse_after(
        tied[rows.scheme[tied] != rows.scheme[tied - 1]],
        f"Two rows of a subject at one time must agree on {shown(rows.roles.scheme)}.",
        'Keep one of the two rows. If the "entry" rows are a register of every such move, name '
        "those transitions in `dated`: the move then comes just before the visit.",
    )
    for name, values in {**rows.columns, **rows.emission_columns}.items():
        agree = np.isclose(values[tied], values[tied - 1], rtol=0, atol=0, equal_nan=True)
        _require_agreement(rows, name, tied[~agree])
    rows.drop(repeated, "repeated rows dropped")
