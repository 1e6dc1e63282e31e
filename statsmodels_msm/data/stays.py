"""When each row's state was entered, for the states whose hazards use the stay clock."""

import numpy as np
import pandas as pd

from statsmodels_msm._messages import listing, shown
from statsmodels_msm.data.columns import read_numbers
from statsmodels_msm.data.occupancy import Occupancy
from statsmodels_msm.data.outcomes import certain
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.data.rows import Rows
from statsmodels_msm.data.times import as_temporal
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints, first_of_run, last_of_run
from statsmodels_msm.specification.design import Design
from statsmodels_msm.specification.options import DAYS_IN, Codes
from statsmodels_msm.specification.schemes import is_dated_move, is_visit, is_watched
from statsmodels_msm.specification.stay import ENTERED, ENTERED_AFTER, ENTERED_BY


def add_entries(rows: Rows, codes: Codes, marked: Bools, subject: Ints, time: Floats) -> None:
    """Add the columns of entry times, before any interval is dropped. They may be missing.

    `subject` and `time` are of the table's rows. In a state that is not `marked`, the columns hold
    the row's own time.
    """
    first = first_of_run(rows.subject)
    opens = ~last_of_run(rows.subject)
    occupancy = Occupancy(rows.code, rows.scheme, codes, opens, certain(rows))
    here = np.roll(occupancy.end, 1, axis=0)
    sources = np.roll(occupancy.during, 1, axis=0)
    # A watched stay goes on through a code that allows it.
    coded = is_watched(rows.scheme) & (rows.code >= len(codes.graph.states))
    sources[coded] &= ~codes.masks[rows.code[coded]]
    needed = first & opens & here[:, marked].any(axis=1)
    latest = rows.time - _time_spent(rows, needed, subject, time)
    earliest = np.where(is_visit(rows.scheme) & ~first, np.roll(rows.time, 1), latest)
    after = rows.time.copy()
    by = np.full(len(first), -np.inf)
    for state in np.flatnonzero(marked):
        own = here[:, state]
        new = first | ~np.roll(own, 1) | is_dated_move(rows.scheme)
        perhaps_new = new | sources[:, codes.graph.adjacent[:, state]].any(axis=1)
        np.minimum(after, earliest[_last(new)], out=after, where=own)
        np.maximum(by, latest[_last(perhaps_new)], out=by, where=own)
    by = np.where(by == -np.inf, rows.time, by)
    rows.columns |= {ENTERED: (after + by) / 2, ENTERED_AFTER: after, ENTERED_BY: by}


def _last(marks: Bools) -> Ints:
    """Return the last marked row up to each."""
    return np.maximum.accumulate(np.where(marks, np.arange(len(marks)), 0))


def _time_spent(rows: Rows, needed: Bools, subject: Ints, time: Floats) -> Floats:
    """Return the time already spent at the first rows that need it, or NaN; and 0 at all others."""
    name = rows.roles.stay_first
    spent = np.zeros(len(needed))
    if name is not None:
        spent[needed] = _read_durations(rows)[rows.row[needed]]
        rule = f"The time already spent in a first state, {shown(name)}, must"
        remedy = "Give the time from entry to that row, and 0 if the row is the entry."
        wrong = (spent < 0) | np.isinf(spent)
        rows.refuse_values({name: wrong}, f"{rule} be finite, and zero or more.", remedy)
        if rows.roles.missing == "raise":
            remedy += ' Or pass missing="drop", to leave out those stays.'
            rows.refuse_values({name: np.isnan(spent)}, f"{rule} not be missing.", remedy)
        return spent
    # If an earlier row was dropped, this one is not the entry.
    dropped = np.setdiff1d(np.flatnonzero(subject >= 0), rows.row, assume_unique=True)
    earliest = np.full(subject.max(initial=0) + 1, np.inf)
    np.fmin.at(earliest, subject[dropped], time[dropped])
    return np.where(needed & (earliest[rows.subject] < rows.time), np.nan, spent)


def _read_durations(rows: Rows) -> Floats:
    name = rows.roles.stay_first
    unit = rows.roles.time_unit
    column = as_temporal(rows.table.column(name, "`stay`"))
    if column is None:
        return read_numbers(rows.table, name)
    if column.dtype.kind != "m" or unit is None:
        raise SpecificationError(
            f'In `stay`, "first" is a length of time, and {shown(name)} cannot be read as one. '
            "Give it as numbers, in the unit of the model's time."
        )
    return (column / pd.Timedelta(days=DAYS_IN[unit])).to_numpy(dtype=float)


def entered_within(panel: Panel, marked: Bools) -> Bools:
    """Mark the rows whose intervals may hold an unseen move to a marked state."""
    during = panel.during
    inside = (during @ panel.codes.graph.adjacent[:, marked] & during[:, marked]).any(axis=1)
    return np.asarray(inside & ~np.roll(is_watched(panel.scheme) | panel.blank, -1))


def unseen_entries(panel: Panel, marked: Bools) -> Bools:
    """Mark the rows whose intervals need a time of entry to a marked state that is not known."""
    doubtful = panel.columns[ENTERED_AFTER] < panel.columns[ENTERED_BY]
    return (doubtful & panel.during[:, marked].any(axis=1)) | entered_within(panel, marked)


def require_seen_entries(design: Design, panel: Panel) -> None:
    """Refuse panel data."""
    if design.stay:
        states = listing(design.graph.labels(design.stay_states))
        panel.table.refuse(
            panel.row[unseen_entries(panel, design.stay_states)],
            f"`stay` needs the exact time of each entry to {states}.",
            'If the times are those of the moves, pass observation="exact". If not, use `phases`.',
        )
