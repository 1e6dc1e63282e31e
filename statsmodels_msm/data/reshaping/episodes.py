"""From a row for each stay, or for each move that a stay might have ended in."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm._messages import listing, shown
from statsmodels_msm.data.reshaping.tables import InputTable, set_aside, stacked_labels
from statsmodels_msm.data.reshaping.time_scale import Duration, unround
from statsmodels_msm.data.table import TableLike
from statsmodels_msm.exceptions import DataError, SpecificationError
from statsmodels_msm.numerics.arrays import Floats, Ints, first_of_run, last_of_run, rank_in_run
from statsmodels_msm.specification.labels import folded, positions, tidied

_ROUNDING = 1e-12  # of a time: a stop and the next start may have been computed apart
_CENSORED = re.compile(r"(?i)\(?cens(or|ored|oring)?\)?")  # as R's survival writes no move
_MOST_COMPARED = 100  # labels: each is compared with all before it
_NAME_STATUS = (
    "If there is a row for each possible move, name the column that marks the real one as `status`."
)


def from_episodes(
    data: TableLike,
    *,
    subject: Hashable,
    start: Hashable,
    stop: Hashable,
    from_: Hashable,
    to: Hashable | None = None,
    status: Hashable | None = None,
    ties: Duration | None = None,
) -> pd.DataFrame:
    """Make a row for each move of a table of stays, each with a start and a stop.

    What follows a gap between a subject's stays gets an id of its own, such as ``"17#2"``, so
    that the gap never counts as time observed.

    Parameters
    ----------
    data : DataFrame
        One row for each stay; or, as in R's mstate, for each move that a stay might end in.
        Covariates may differ from stay to stay.
    subject, start, stop : str
        The columns of ids, and of each stay's first and last time.
    from_, to : str
        The columns of the state during the stay, and of the state after it. If the latter is
        the same or missing, there was no move. Without `to`, a stay ends in the state of the
        one that starts as it stops.
    status : str, optional
        A column that is 1 if the row's move happened, and 0 if not.
    ties : float or duration, optional
        The length to give a stay that ends in a move as soon as it starts. Beside dates, a
        number counts days. By default such a stay is an error.

    Returns
    -------
    DataFrame
        The subject, ``time``, ``state`` and the covariates, for ``observation="exact"``.

    Examples
    --------
    >>> stays = {"id": [1, 1], "a": [0, 3], "b": [3, 8], "s": ["in", "out"], "next": ["out", None]}
    >>> print(from_episodes(stays, subject="id", start="a", stop="b", from_="s", to="next"))
       id  time state
    0   1   0.0    in
    1   1   3.0   out
    2   1   8.0   out
    """
    table = InputTable(data, subject)
    who = table.who
    used = [start, stop, from_, to, status]
    begin = table.scale.column(table, start, "`start`")
    end = table.scale.column(table, stop, "`stop`")
    table.scale.read_ties(ties)
    source, target, labels = _read_moves(table, from_, to, status)
    rule = "Every episode needs a state to be in, and a start no later than its stop."
    table.refuse((source < 0) | ~(begin <= end), rule, "Mend it, or remove the row.", used)
    order = np.lexsort((end, begin, who))
    if to in (None, from_):
        adjoining = np.flatnonzero(_gaps(who[order], begin[order], end[order]) == 0)
        target[order[adjoining - 1]] = source[order[adjoining]]
    target = _without_censorings(who, begin, source, target, labels)
    state_of = pd.factorize(pd.Index(map(folded, labels)))[0]  # a fit reads states in any case

    # The rows of one stay are its possible moves, and at most one of those happened.
    differs = [first_of_run(key[order]) for key in (who, begin, end, state_of[source])]
    stay = np.cumsum(np.any(differs, axis=0)) - 1
    stays = order[first_of_run(stay)]
    moved = (target != source)[order]
    reached = source[stays]
    reached[stay[moved]] = target[order[moved]]
    remedy = _NAME_STATUS if status is None else f"Mend column {shown(status)}."
    rivals = order[moved & (state_of[target[order]] != state_of[reached[stay]])]
    table.refuse(rivals, "A stay can end in only one move.", remedy, used)
    _blank_disputed(table, used, order, stays[stay])
    idle = (begin == end)[stays] & (reached == source[stays])
    table.count("stays of no length and with no move left out", stays[idle])
    stays = stays[~idle]
    reached = reached[~idle]
    if not stays.size:
        raise DataError("Every episode has no length and no move. Check `start` and `stop`.")

    gap = _gaps(who[stays], begin[stays], end[stays])
    table.refuse(stays[gap < 0], "A subject's stays must not overlap.", "Mend the times.", used)
    astray = np.flatnonzero((gap == 0) & (state_of[source[stays]] != np.roll(state_of[reached], 1)))
    before = np.unique(reached[astray - 1])
    remedy = f"The stay before ended in {listing(labels[before])}. "
    remedy += f"Mend column {shown(from_)} or {shown(to)}."
    if len(never_left := labels[np.setdiff1d(before, source)]):
        remedy += f" If {listing(never_left)} means no move, make it missing in {shown(to)}."
    rule = "A stay must be in the state that the one before it ended in."
    table.refuse(stays[astray], rule, remedy, used)

    # A row for the start of each stay, and for the end of each unbroken run of them.
    run = np.cumsum(gap != 0) - 1
    each = np.repeat(np.arange(len(stays)), np.where(last_of_run(run), 2, 1))
    rows = stays[each]
    time = np.where(first_of_run(each), begin[rows], end[rows])
    code = np.where(first_of_run(each), source[rows], reached[each])
    rule = "A stay that ends in a move must have a length."
    table.separate_ties(run[each], time, rows, rule, used)
    frame = table.long_table(used, rows, time, {"state": labels.take(code)})
    if (gap > 0).any():
        _split_at_gaps(table, frame, stays, gap, run[each], stop)
    return table.with_report(frame)


def _split_at_gaps(
    table: InputTable, frame: pd.DataFrame, stays: Ints, gap: Floats, run: Ints, stop: Any
) -> None:
    """Give an id of its own to each `run` of the new rows that follows a gap."""
    part = pd.Series(1 + rank_in_run(np.isnan(gap[gap != 0]))[run])
    ids = frame[table.subject].astype(str)
    set_aside(frame, table.subject)
    frame.insert(0, table.subject, ids.mask(part > 1, ids + "#" + part.astype(str)))
    caution = "So that no gap counts as time observed, what follows it has an id of its own, such "
    caution += f"as '17#2'. To cluster errors by subject, use column 'original_{table.subject}'."
    if np.nanmedian(gap) == table.scale.day:
        caution += f" If {shown(stop)} is the last day of a stay, add one day to it."
    table.count("gaps between stays", stays[gap > 0], caution)


def _gaps(who: Ints, begin: Floats, end: Floats) -> Floats:
    """Return the time from the stay before to each, and NaN for a subject's first."""
    previous = np.where(first_of_run(who), np.nan, np.roll(end, 1))
    unround(begin, previous)
    return np.where(np.abs(begin - previous) <= _ROUNDING * np.abs(begin), 0, begin - previous)


def _read_moves(table: InputTable, from_: Any, to: Any, status: Any) -> tuple[Ints, Ints, pd.Index]:
    """Return each row's state before and after its stop, and the states' labels."""
    if to is None and status is not None:
        raise SpecificationError("`status` says whether the move in `to` happened. Give both.")
    during = table.column(from_, "`from_` (for one state in all rows, add a column of it)")
    codes, labels = stacked_labels([during, during if to is None else table.column(to, "`to`")])
    same = np.append(np.arange(len(labels)), -1)
    for at, label in enumerate(labels[:_MOST_COMPARED]):  # 2 in one column may be "2" in the other
        same[at] = positions(labels[: at + 1], [label]).index(0)
    source, target = np.split(same[codes], 2)
    if status is not None:
        moved = table.read_status(status, "`status`")
        rule = f"Every row needs a {shown(status)}, and every move a {shown(to)}."
        lacking = np.isnan(moved) | ((moved == 1) & (target < 0))
        table.refuse(lacking, rule, "Fill it in.", [to, status])
        rule = "A move must lead to another state."
        remedy = "For repeated events, number the states: "
        remedy += "0 before the first event, 1 after it, and so on."
        table.refuse((moved == 1) & (target == source), rule, remedy, [from_, to, status])
        target[moved == 0] = -1
    return source, np.where(target < 0, source, target), labels


def _without_censorings(who: Ints, begin: Floats, source: Ints, target: Ints, labels: Any) -> Ints:
    """Take a label such as "cens" as no move, if no stay is in it and histories go on after it."""
    goes_on = begin < pd.Series(begin).groupby(who).transform("max")
    passed = np.setdiff1d(target[goes_on], source)
    censorings = [at for at in passed if _CENSORED.fullmatch(tidied(labels[at]))]
    return np.where(np.isin(target, censorings), source, target)


def _blank_disputed(table: InputTable, used: list[Any], rows: Ints, leader: Ints) -> None:
    """Make a value missing if the rows of its stay disagree, as on the number of a transition."""
    blanked = [rows[:0]]
    for name in table.other_columns(used) if (rows != leader).any() else ():
        column = table.frame[name]
        hashable = column.astype(object).map(str) if column.dtype.kind == "O" else column
        codes = pd.factorize(hashable)[0]
        disputed = np.unique(leader[codes[rows] != codes[leader]])
        if disputed.size:
            table.frame[name] = column.mask(np.isin(np.arange(len(column)), disputed))
            blanked.append(disputed)
    what = "values that differ between the rows of a stay made missing"
    table.count(what, np.concatenate(blanked))
