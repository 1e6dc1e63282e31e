"""When each row's state was entered, for the states whose hazards use the stay clock."""

import numpy as np
import pandas as pd

from statsmodels_msm._messages import shown
from statsmodels_msm.data.columns import read_numbers
from statsmodels_msm.data.occupancy import Occupancy
from statsmodels_msm.data.outcomes import certain
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.data.rows import Rows
from statsmodels_msm.data.times import as_temporal
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints, first_of_run, last_of_run
from statsmodels_msm.specification.agreement import extent
from statsmodels_msm.specification.column_types import take
from statsmodels_msm.specification.design import Design, UndefinedTermError
from statsmodels_msm.specification.options import DAYS_IN, Codes, Roles
from statsmodels_msm.specification.schemes import is_dated_move, is_watched
from statsmodels_msm.specification.stay import ENTERED, ENTERED_AFTER, ENTERED_BY

_FIRST_STAY = "(first row)"  # 1 on a subject's first row, if its state is marked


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
    latest = rows.time - _time_spent(rows, needed)
    latest[needed & _after_dropped(rows, subject, time)] = np.nan  # that may have been the entry
    dated = first | is_watched(rows.scheme) | is_dated_move(rows.scheme)
    earliest = np.where(dated, latest, np.roll(rows.time, 1))
    after = rows.time.copy()
    by = np.full(len(first), -np.inf)
    for state in np.flatnonzero(marked):
        own = here[:, state]
        new = first | ~np.roll(own, 1) | is_dated_move(rows.scheme)
        graphs = codes.graph, codes.graph.undated
        seen, unseen = (sources[:, one.adjacent[:, state]].any(axis=1) for one in graphs)
        perhaps_new = new | unseen | (seen & is_watched(rows.scheme))
        np.minimum(after, earliest[_last(new)], out=after, where=own)
        np.maximum(by, latest[_last(perhaps_new)], out=by, where=own)
    by = np.where(by == -np.inf, rows.time, by)
    rows.columns |= {ENTERED: (after + by) / 2, ENTERED_AFTER: after, ENTERED_BY: by}
    rows.columns[_FIRST_STAY] = needed.astype(float)


def _last(marks: Bools) -> Ints:
    """Return the last marked row up to each."""
    return np.maximum.accumulate(np.where(marks, np.arange(len(marks)), 0))


def _time_spent(rows: Rows, needed: Bools) -> Floats:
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


def _after_dropped(rows: Rows, subject: Ints, time: Floats) -> Bools:
    """Mark the rows that follow a dropped one: in time, or in the table if that has no time."""
    dropped = subject >= 0
    dropped[rows.row] = False
    undated = np.flatnonzero(dropped & ~np.isfinite(time))
    times, places = np.full((2, subject.max(initial=0) + 1), np.inf)
    np.fmin.at(times, subject[dropped], time[dropped])
    np.fmin.at(places, subject[undated], undated)
    return np.asarray((times[rows.subject] < rows.time) | (places[rows.subject] < rows.row))


def question_first_rows(panel: Panel, roles: Roles, marked: Bools) -> None:
    """Warn where a first row is taken as the entry to a marked state, and may well not be."""
    if roles.stay_first is not None:
        return
    earliest = extent(panel.time[panel.firsts])[0]
    rows = panel.firsts[panel.columns[_FIRST_STAY][panel.firsts] > 0]
    resumed = panel.table.after_gap(panel.ids)[panel.subject[rows]]
    remedy = (
        f'Give the time already spent in a column, with stay={{"name": "{roles.stay}", "first": '
        "column}. If those rows are entries, make it 0."
    )
    if names := panel.table.subjects(panel.row[rows[resumed]]):
        panel.table.caution(
            f"The clock {roles.stay} starts again at 0 after a gap in follow-up ({names}), which "
            f"is wrong if the stay began earlier. {remedy}"
        )
    late = rows[~resumed & (panel.time[rows] > earliest)]
    if names := panel.table.subjects(panel.row[late]):
        panel.table.caution(
            f"A first row is taken as the entry to its state, where {roles.stay} = 0, but some are "
            f"at a later {shown(roles.time)} than others ({names}). If those stays began before "
            f"follow-up did, as is usual when time is age, this fit is wrong. {remedy}"
        )


def covariates_of(panel: Panel) -> list[Floats]:
    """List a panel's columns, but for those that follow its own stays."""
    own = ENTERED, ENTERED_AFTER, ENTERED_BY, _FIRST_STAY
    return [values for name, values in panel.columns.items() if name not in own]


def require_first_entries(panel: Panel, what: str) -> None:
    """Refuse to follow subjects from a row whose state was entered at an unknown time."""
    doubtful = panel.columns[ENTERED_AFTER] < panel.columns[ENTERED_BY]
    panel.table.refuse(
        panel.row[doubtful & panel.opens & ~np.roll(panel.opens, 1)],
        f"{what} must know when a state was entered, at a row that follows a dropped interval.",
        "Fill in what is missing before these rows, or leave out their subjects.",
    )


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


def require_lengths(panel: Panel, design: Design) -> None:
    """Refuse a death at the very time of entry, if its hazard has no value there."""
    rows = np.flatnonzero(np.isin(panel.row, panel.delayed) & np.roll(panel.opens, 1)) - 1
    rows = rows[panel.columns[ENTERED_AFTER][rows] == panel.time[rows]]
    states = panel.during[rows] & panel.codes.masks[panel.code[rows]]  # not those entered since
    of_stays = [set(dict(parts)) & set(design.stay_factors) for parts in design.columns]
    wanted = np.flatnonzero(list(map(bool, of_stays)))
    try:
        if rows.size:
            design.matrix(take(panel.columns, rows), panel.time[rows], wanted, states)
    except UndefinedTermError as error:
        raise panel.table.broken(
            f"A stay of length 0 has no density under {error.term}, and these deaths are at the "
            "very time of entry.",
            panel.row[rows[error.rows] + 1],
            "Give each a length, such as half a day, and see whether another changes the "
            "estimates. Or remove the row before it, so that the death is from the earlier state.",
        ) from None


def entered_within(panel: Panel, marked: Bools) -> Bools:
    """Mark the rows whose intervals may hold an unseen move to a marked state."""
    during = panel.during
    ways_in = panel.codes.graph.undated.adjacent[:, marked]
    inside = (during @ ways_in & during[:, marked]).any(axis=1)
    return np.asarray(inside & ~np.roll(is_watched(panel.scheme) | panel.blank, -1))


def entered_earlier(panel: Panel, marked: Bools) -> Bools:
    """Mark the rows whose intervals may go on with a marked stay whose start was not seen."""
    doubtful = panel.columns[ENTERED_AFTER] < panel.columns[ENTERED_BY]
    return np.asarray(doubtful & panel.during[:, marked].any(axis=1))


def unseen_entries(panel: Panel, marked: Bools) -> Bools:
    """Mark the rows whose intervals need a time of entry to a marked state that is not known."""
    return entered_earlier(panel, marked) | entered_within(panel, marked)
