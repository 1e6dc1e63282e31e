"""Rows added to a long table for the changes of covariates."""

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from statsmodels_msm._messages import listing, shown
from statsmodels_msm.data.copies import mark_copies
from statsmodels_msm.data.reshaping.tables import InputTable, LongTable
from statsmodels_msm.data.table import TableLike, factorize
from statsmodels_msm.exceptions import DataError, SpecificationError
from statsmodels_msm.numerics.arrays import Bools, Ints, first_of_run, last_of_run
from statsmodels_msm.specification.labels import Label, positions
from statsmodels_msm.specification.schemes import is_watched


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
    taken, owner = _match_subjects(table, other)

    # Both tables' rows in one order. At any one time measurements come first, for a row to take up.
    who = np.append(owner, table.who)
    when = np.append(measured_at[taken], seen_at)
    order = np.lexsort((when, who))
    who = who[order]
    when = when[order]
    row = np.append(taken, np.arange(len(seen_at)))[order]  # in its own table
    observed = order >= len(taken)
    before = _latest(observed, who)
    after = _latest(observed[::-1], who[::-1])[::-1]  # counted from the end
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
        source = _latest(values >= 0, who)[kept]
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


def _match_subjects(table: LongTable, history: InputTable) -> tuple[Ints, Ints]:
    """Pair rows of `history` with subjects. What follows a gap may go by its original id."""
    subjects = _among(history.ids, table.ids)
    rest = np.setdiff1d(np.arange(len(table.ids)), subjects)
    originals = _among(table.person_ids[table.person[rest]], history.ids)
    matches = pd.DataFrame({"id": np.append(np.arange(len(history.ids)), originals)})
    matches["subject"] = np.append(subjects, rest)
    pairs = pd.DataFrame({"id": history.who}).reset_index().merge(matches[matches["subject"] >= 0])
    if pairs.empty:
        raise DataError("No subject in `history` is in `data`. Write their ids in the same way.")
    strangers = np.setdiff1d(np.arange(len(history.who)), pairs["index"])
    history.count("rows of `history` for other subjects", strangers, "")
    return pairs["index"].to_numpy(), pairs["subject"].to_numpy()


def _among(ids: pd.Index, known: pd.Index) -> Ints:
    found = known.get_indexer(ids) if ids.dtype == known.dtype else positions(ids, known)
    return np.asarray(found, dtype=int)


def _latest(marked: Bools, group: Ints) -> Ints:
    """Return the last marked position at or before each, within its group; or -1."""
    found = np.maximum.accumulate(np.where(marked, np.arange(len(marked)), -1))
    return np.where((found >= 0) & (group[found] == group), found, -1)
