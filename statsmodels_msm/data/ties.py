"""Rows of one subject at one time."""

import numpy as np

from statsmodels_msm._messages import shown
from statsmodels_msm.data.rows import Rows
from statsmodels_msm.numerics.arrays import Bools, Ints, first_of_run, last_of_run
from statsmodels_msm.specification.schemes import ENTRY, PANEL, is_visit

_MOMENT = 1e-9  # of the mean interval: too short to change a likelihood


def settle_ties(rows: Rows, masks: Bools, absorbing: Bools) -> None:
    """Put a death after its day's visit, drop what adds nothing, and refuse the rest.

    `masks` holds the states that each code may stand for.
    """
    if _tied(rows).size:
        group = np.cumsum(first_of_run(rows.subject) | first_of_run(rows.time))
        rows.select(np.lexsort((masks.sum(axis=1)[rows.code], absorbing[rows.code], group)))
    _delay_deaths(rows, absorbing)
    _drop_vaguer(rows, masks)
    _drop_repeats(rows)


def _tied(rows: Rows) -> Ints:
    """Return the rows that have the subject and the time of the one before."""
    return np.flatnonzero(~first_of_run(rows.subject) & ~first_of_run(rows.time))


def _leader(rows: Rows, tied: Ints) -> Ints:
    """Return the first row at the time of each tied one."""
    starts = np.diff(tied, prepend=-2) > 1
    return np.maximum.accumulate(np.where(starts, tied - 1, 0))


def _delay_deaths(rows: Rows, absorbing: Bools) -> None:
    tied = _tied(rows)
    late = tied[absorbing[rows.code[tied]] & ~absorbing[rows.code[_leader(rows, tied)]]]
    rows.report["deaths put just after a row at the same time"] = len(late)
    if late.size:
        lengths = np.diff(rows.time)[~last_of_run(rows.subject)[:-1]]
        resolution = 64 * np.spacing(np.abs(rows.time[late]))  # survives later arithmetic
        rows.time[late] += np.maximum(_MOMENT * (lengths.mean() or 1), resolution)
        rows.scheme[late[is_visit(rows.scheme[late])]] = ENTRY  # its time is known after all


def _drop_vaguer(rows: Rows, masks: Bools) -> None:
    """Drop a censored row that a row at the same time says all of, and more."""
    tied = _tied(rows)
    leader = _leader(rows, tied)
    idle = (masks[rows.code[tied]] >= masks[rows.code[leader]]).all(axis=1)
    idle &= rows.code[tied] != rows.code[leader]
    idle &= (rows.scheme[tied] <= PANEL) | (rows.scheme[tied] == rows.scheme[leader])
    tied = tied[idle]
    leader = leader[idle]
    last = np.searchsorted(rows.subject, rows.subject[tied], "right") - 1
    goes_on = rows.time[tied] < rows.time[last]
    for name, values in (
        [*rows.columns.items(), *rows.emission_columns.items()] if tied.size else ()
    ):
        matters = goes_on | (values is rows.emission_columns.get(name))
        values[leader] = np.where(np.isnan(values[leader]), values[tied], values[leader])
        _require_agreement(rows, name, tied[matters & (np.abs(values[tied] - values[leader]) > 0)])
    rows.drop(
        np.isin(np.arange(len(rows.row)), tied), "censored rows at the time of a visit dropped"
    )


def _require_agreement(rows: Rows, name: str, differs: Ints) -> None:
    rule = f"Two rows of a subject at one time must agree on {shown(name)}."
    rows.refuse_after(differs, rule, "Keep one of the two rows.")


def _drop_repeats(rows: Rows) -> None:
    repeated = ~first_of_run(rows.subject) & ~first_of_run(rows.time)
    tied = np.flatnonzero(repeated)
    rows.refuse_after(
        tied[rows.code[tied] != rows.code[tied - 1]],
        "A subject cannot be in two states at one time (the same time twice).",
        "Keep one of the two rows, or give the later event a slightly later time. If they are of "
        "two people, as when centres reuse ids, make a column of unique ids. If rows are stays or "
        "possible moves, use reshape.from_episodes() first.",
    )
    columns = {rows.roles.scheme: rows.scheme, **rows.columns, **rows.emission_columns}
    for name, values in columns.items():
        agree = np.isclose(values[tied], values[tied - 1], rtol=0, atol=0, equal_nan=True)
        _require_agreement(rows, name, tied[~agree])
    rows.drop(repeated, "repeated rows dropped")
