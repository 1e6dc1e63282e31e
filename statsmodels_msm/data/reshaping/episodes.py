"""From a row for each stay, or for each move that a stay might have ended in."""

import re
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm._messages import listing, shown
from statsmodels_msm.data.reshaping.clock import Clock, separated, tied, unround
from statsmodels_msm.data.reshaping.tables import (
    TIES_HINT,
    Report,
    long_table,
    open_table,
    other_columns,
    read_status,
    refuse,
    require,
    set_aside,
    stacked_labels,
)
from statsmodels_msm.data.table import Table
from statsmodels_msm.exceptions import DataError, SpecificationError
from statsmodels_msm.numerics.arrays import Floats, Ints, first_of_run, last_of_run, rank_in_run
from statsmodels_msm.specification.labels import positions, tidied

_ROUNDING = 1e-12  # of a time: a stop and the next start may have been computed apart
_CENSORED = re.compile(r"(?i)\(?cens(or|ored|oring)?\)?")  # as R's survival writes no move


def episodes_to_rows(
    data: Any, subject: Any, start: Any, stop: Any, from_: Any, to: Any, status: Any, ties: Any
) -> pd.DataFrame:
    """Make a row for the start of each stay, and for the end of each unbroken run of them."""
    (table, who, _), clock = open_table(data, subject), Clock()
    report, used = Report(table), [start, stop, from_, to, status]
    begin, end = clock.column(table, start, "`start`"), clock.column(table, stop, "`stop`")
    gap = None if ties is None else clock.length(ties, "`ties`")
    source, target, labels = _moves(table, from_, to, status)
    rule = "Every episode needs a state to be in, and a start no later than its stop."
    require(table, (source >= 0) & (begin <= end), rule, "Mend it, or remove the row.", used)

    order = np.lexsort((end, begin, who))
    before, after = order[:-1], order[1:]
    stops, starts = end[before], begin[after]
    unround(stops, starts)
    meets = (who[before] == who[after]) & (np.abs(starts - stops) <= _ROUNDING * np.abs(starts))
    if to is None:
        target[before[meets]] = source[after[meets]]
    target = _without_censoring(who, begin, source, target, labels)
    folded = pd.factorize(pd.Index([tidied(label).casefold() for label in labels]))[0]

    # The rows of one stay are its possible moves, and at most one of those happened.
    keys = who, begin, end, folded[source]  # a fit reads states in any case
    stay = np.cumsum(np.any([first_of_run(key[order]) for key in keys], 0)) - 1
    stays, moves = order[first_of_run(stay)], np.flatnonzero((target != source)[order])
    reached = source[stays]
    reached[stay[moves]] = target[order[moves]]
    refuse(
        table,
        order[moves][folded[target[order[moves]]] != folded[reached[stay[moves]]]],
        "A stay can end in only one move.",
        "If there is a row for each possible move, name the column that marks the real one as "
        "`status`."
        if status is None
        else f"Mend column {shown(status)}.",
        used,
    )
    _blank_disputed(table, used, order, stays[stay], report)
    idle = (begin == end)[stays] & (reached == source[stays])
    report.count("stays of no length and with no move left out", stays[idle])
    stays, reached = stays[~idle], reached[~idle]
    if not stays.size:
        raise DataError("Every episode has no length and no move. Check `start` and `stop`.")

    starts, stops = begin[stays], np.roll(end[stays], 1)
    unround(starts, stops)
    follows, since = ~first_of_run(who[stays]), starts - stops
    joined = follows & (np.abs(since) <= _ROUNDING * np.abs(begin[stays]))
    rule = "A subject's stays must not overlap."
    refuse(table, stays[follows & ~joined & (since < 0)], rule, "Mend the times.", used)
    astray = np.flatnonzero(joined & (folded[source[stays]] != np.roll(folded[reached], 1)))
    before = np.unique(reached[astray - 1])
    remedy = f"The stay before ended in {listing(labels[before])}. "
    remedy += f"Mend column {shown(from_)} or {shown(to)}."
    if len(never_left := labels[np.setdiff1d(before, source)]):
        remedy += f" If {listing(never_left)} means no move, make it missing in {shown(to)}."
    rule = "A stay must be in the state that the one before it ended in."
    refuse(table, stays[astray], rule, remedy, used)

    run = np.cumsum(~joined) - 1
    each = np.repeat(np.arange(len(stays)), 1 + last_of_run(run))
    rows, opens = stays[each], first_of_run(each)
    time = np.where(opens, begin[rows], end[rows])
    code = np.where(opens, source[rows], reached[each])
    clashes = rows[tied(run[each], time) - 1]
    if gap is None:
        refuse(table, clashes, "A stay that ends in a move must have a length.", TIES_HINT, used)
    else:
        report.count("tied moves put later", clashes)
        time = separated(run[each], time, gap)
    frame = long_table(table, used, rows, {"time": clock.write(time), "state": labels.take(code)})
    clock.warn_of_rounding()
    if (follows & ~joined).any():
        _split_at_gaps(frame, subject, rank_in_run(~follows[~joined])[run[each]])
        one_day = np.median(since[follows]) == clock.length(1, "a day")
        report.count(
            "gaps between stays",
            stays[follows & ~joined],
            "So that no gap counts as time observed, what follows it has an id of its own, such as "
            f"'17#2'. To cluster errors by subject, use column 'original_{subject}'."
            + (
                f" If {shown(stop)} is the last day of a stay, add one day to it."
                if one_day
                else ""
            ),
        )
    return report.attach(frame)


def _moves(table: Table, from_: Any, to: Any, status: Any) -> tuple[Ints, Ints, pd.Index]:
    """Return each row's state before and after its stop, and the states' labels."""
    if to is None and status is not None:
        raise SpecificationError("`status` says whether the move in `to` happened. Give both.")
    during = table.column(from_, "`from_` (for one state in all rows, add a column of it)")
    codes, labels = stacked_labels([during, during if to is None else table.column(to, "`to`")])
    tidiest = labels.unique()[:100]  # 2 in one column may be "2" in the other
    same = [positions(tidiest[: at + 1], [label]).index(0) for at, label in enumerate(tidiest)]
    source, target = np.split(np.array([*same, *range(len(same), len(labels)), -1])[codes], 2)
    if status is not None:
        moved = read_status(table, status, "`status`")
        rule = f"Every row needs a {shown(status)}, and every move a {shown(to)}."
        require(
            table, (moved == 0) | ((moved == 1) & (target >= 0)), rule, "Fill it in.", [to, status]
        )
        require(
            table,
            (moved == 0) | (target != source),
            "A move must lead to another state.",
            "For repeated events, number the states: 0 before the first event, 1 after it, and "
            "so on.",
            [from_, to, status],
        )
        target = np.where(moved == 1, target, -1)
    return source, np.where(target < 0, source, target), labels


def _without_censoring(
    who: Ints, begin: Floats, source: Ints, target: Ints, labels: pd.Index
) -> Ints:
    """Read a label such as "cens" as no move, if no stay is in it and histories go on after it."""
    last = np.full(who.max() + 1, -np.inf)
    np.maximum.at(last, who, begin)
    passed = np.setdiff1d(target[begin < last[who]], source)
    censored = [code for code in passed if _CENSORED.fullmatch(tidied(labels[code]))]
    return np.where(np.isin(target, censored), source, target)


def _blank_disputed(
    table: Table, used: list[Any], rows: Ints, leader: Ints, report: Report
) -> None:
    """Make a value missing if the rows of its stay disagree, as on the number of a transition."""
    rows, leader, blanked = rows[rows != leader], leader[rows != leader], []
    for name in other_columns(table, used) if rows.size else ():
        column = table.frame[name]
        codes = pd.factorize(
            column.astype(object).map(str) if column.dtype.kind == "O" else column
        )[0]
        disputed = np.zeros(len(codes), dtype=bool)
        disputed[leader[codes[rows] != codes[leader]]] = True
        if disputed.any():
            table.frame[name] = column.mask(disputed)
            blanked.append(np.flatnonzero(disputed))
    what = "values that differ between the rows of a stay made missing"
    report.count(what, np.concatenate([rows[:0], *blanked]))


def _split_at_gaps(frame: pd.DataFrame, subject: Any, part: Ints) -> None:
    ids = frame[subject].astype(str)
    ids = ids.mask(part > 0, ids + "#" + pd.Series(part + 1).astype(str))
    set_aside(frame, subject)
    frame.insert(0, subject, ids)
