"""Rows added to a long table for the changes of covariates."""

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from statsmodels_msm._messages import listing, shown
from statsmodels_msm.data.copies import mark_copies
from statsmodels_msm.data.reshaping.tables import InputTable, LongTable, latest_marked
from statsmodels_msm.data.table import TableLike, factorize
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Bools, Floats, first_of_run, last_of_run
from statsmodels_msm.specification.labels import Label
from statsmodels_msm.specification.schemes import is_dated_move, is_watched


def add_covariates(
    data: TableLike,
    history: TableLike,
    *,
    subject: Hashable,
    time: Hashable,
    state: Hashable,
    unknown: Label,
    measured: Iterable[Hashable] = (),
) -> pd.DataFrame:
    """Join covariates that were measured at times of their own to a long table.

    Each value holds until the next. A measurement between two observations adds a row.

    Parameters
    ----------
    data : DataFrame
        One row for each observation.
    history : DataFrame
        The columns `subject` and `time`, and the covariates. A missing value is no measurement.
    subject, time, state : str
        The columns of `data`.
    unknown : label
        The code to write as the state of the new rows. Pass it to `from_formula` as `censored`.
    measured : list, optional
        Columns of either table that are measured at their own row alone, such as outcomes. They
        are not carried forward.

    Returns
    -------
    DataFrame
        In order of subject and time. A covariate is missing until it is first measured.

    Examples
    --------
    >>> visits = {"id": [1, 1], "t": [0, 2], "state": ["well", "ill"]}
    >>> doses = {"id": [1, 1], "t": [0, 0.7], "dose": [10, 20]}
    >>> print(add_covariates(visits, doses, subject="id", time="t", state="state", unknown="?"))
       id    t state  dose
    0   1  0.0  well    10
    1   1  0.7     ?    20
    2   1  2.0   ill    20
    """
    table = LongTable(data, subject, time, state)
    other = InputTable(history, subject, "history")
    seen_at = table.scale.column(table, time, "`time`")
    measured_at = table.scale.column(other, time, "`time`, in `history`")
    table.scale.warn_of_rounding()
    names = other.other_columns([time])
    measured = table.read_measured(measured, other)
    if not names or (both := [name for name in names if table.has(name)]):
        raise SpecificationError(
            f"`history` must hold {shown(subject)}, {shown(time)} and covariates that `data` lacks."
            + (f" Both have {listing(both)}: drop it from one of them." if names else "")
        )
    rule = f"Every row needs a {shown(time)}."
    table.refuse(np.isnan(seen_at), rule, "Fill it in, or remove the row.")
    other.refuse(np.isnan(measured_at), f"In `history`: {rule}", "Fill it in, or remove the row.")
    code, labels = table.read_states({"`unknown`": unknown})
    taken, owner = table.match_subjects(other, "history")

    # Both tables' rows in one order. A visit takes up the measurements at its own time.
    who = np.append(owner, table.who)
    when = np.append(measured_at[taken], seen_at)
    turn = np.append(np.zeros(len(taken)), np.where(_before_visits(table, seen_at), -1, 1))
    order = np.lexsort((turn, when, who))
    who = who[order]
    when = when[order]
    row = np.append(taken, np.arange(len(seen_at)))[order]  # in its own table
    observed = order >= len(taken)
    before = latest_marked(observed, who)
    after = latest_marked(observed[::-1], who[::-1])[::-1]  # counted from the end
    added = ~observed & (before >= 0) & (after >= 0) & (last_of_run(who) | last_of_run(when))
    kept = np.flatnonzero(observed | added)
    table.count("rows added", row[before[added]])
    unused = np.setdiff1d(taken, row[~observed & (after >= 0)])
    table.report["measurements after a last row, and so unused"] = len(unused)

    rows = row[before[kept]]
    new = added[kept]
    code = np.where(new, code[-1], code[rows])
    frame = table.copy_rows(rows, when[kept], code, labels, new, measured)
    ending = row[::-1][after[kept]]  # a new row splits an interval that the next observation ends
    for name, scheme in table.scheme_columns():
        given = table.frame[name].to_numpy(object)[ending]
        frame[name] = np.where(new & ~is_watched(scheme[ending]), "panel", given)
    mark_copies(frame, subject, time, table.other_columns(), new)
    lacking = np.zeros(len(kept), dtype=bool)
    for name in names:
        values = np.append(factorize(other.frame[name])[0][taken], np.full(len(seen_at), -1))[order]
        at = np.flatnonzero(values >= 0)
        clashes = at[~first_of_run(who[at]) & ~first_of_run(when[at]) & first_of_run(values[at])]
        rule = f"In `history`, two rows of a subject at one time must agree on {shown(name)}."
        other.refuse(row[clashes], rule, "Keep one of them.", [time, name])
        source = latest_marked(values >= 0, who)[kept]
        carried = (source >= 0) & (when[source] < when[kept])
        if name in measured:
            source[carried] = -1
        else:
            lacking |= source < 0
            mark_copies(frame, subject, time, [name], carried)
        column = other.frame[name].reset_index(drop=True)
        frame[name] = column.reindex(np.where(source >= 0, row[source], -1)).array
    unmeasured = rows[lacking & ~last_of_run(who[kept])]
    remedy = 'add earlier values to `history`, or fit with missing="drop".'
    what = "rows before a subject's first measurement"
    table.count(what, unmeasured, f"Their covariates are missing: {remedy}")
    return table.with_report(frame)


def _before_visits(table: LongTable, when: Floats) -> Bools:
    """Mark the dated moves that a visit follows at once. What is measured then is the visit's."""
    entry = np.zeros(len(when), dtype=bool)
    for _, scheme in table.scheme_columns():
        entry |= is_dated_move(scheme)
    visits = pd.Series(np.where(entry, -1, np.arange(len(when))))
    last_visit = visits.groupby([table.who, when]).transform("max").to_numpy()
    later = pd.Series(when).groupby(table.who).transform("min").to_numpy() < when
    return np.asarray(entry & later & (last_visit > np.arange(len(when))))
