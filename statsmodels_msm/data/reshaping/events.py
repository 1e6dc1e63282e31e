"""From a column for each event."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm._messages import shown
from statsmodels_msm.data.reshaping.tables import WideTable, require_label, stacked_labels
from statsmodels_msm.data.reshaping.time_scale import Duration, Time, unround
from statsmodels_msm.data.table import TableLike
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Bools, Floats, first_of_run, last_of_run
from statsmodels_msm.specification.labels import Label

_SLIGHT = 0.01  # of all follow-up: so little unwatched time does not overrule a column of ends
_CALENDAR = 1500  # calendar years and day numbers are larger, and ages are not
_IDLE_SHARE = 0.8  # of follow-up: even counted from birth, some events come before so much of it
_BY_CHANCE = 1e-6  # a p-value
_FEWEST = 5  # subjects: fewer could agree by chance
_TIED_SHARE = 0.1  # of subjects: times that are only rounded tie less often
_NEVER_HINT = (
    'If a time is a code for "never", make it missing. If it may be a time of censoring, give the '
    "event as a pair of columns: the time and its status."
)


def from_events(
    data: TableLike,
    events: Mapping[Any, Hashable | Sequence[Hashable]],
    *,
    first: Label,
    end: Time | None = None,
    start: Time = 0,
    subject: Hashable | None = None,
    ties: Duration | None = None,
) -> pd.DataFrame:
    """Make a row for each move of a table that has a column for each event.

    Parameters
    ----------
    data : DataFrame
        One row for each subject.
    events : dict
        From the state that an event leads to, to its column of times (missing if it never
        happened), or to a pair of columns: a time, and a status that is 1 if it happened then.
        These columns are not kept: copy one under another name to use it in a formula.
    first : label or str
        The state at `start`, or its column.
    end : time or str, optional
        The end of follow-up, or its column. By default, the latest time in the row. Later
        events are left out. If every event has a status, one time for all is only a cut-off,
        and follows nobody beyond their own censoring.
    start : time or str
        The start of follow-up, or its column, which is kept.
    subject : str, optional
        The column of ids. By default ``id``, which is made from the index if there is none.
    ties : float or duration, optional
        Put each of several simultaneous moves so long after the one before it in `events`.
        Beside dates, a number counts days. By default a tie is an error.

    Returns
    -------
    DataFrame
        The subject, ``time``, ``state`` and the covariates, for ``observation="exact"``.

    Examples
    --------
    >>> wide = {"onset": [2.0, None], "last": [5.0, 7.0], "died": [1, 0]}
    >>> print(from_events(wide, {"ill": "onset", "dead": ("last", "died")}, first="well"))
       id  time state
    0   0   0.0  well
    1   0   2.0   ill
    2   0   5.0  dead
    3   1   0.0  well
    4   1   7.0  well
    """
    names, statuses = _read_events(events)
    table = WideTable(data, subject, [first, start, end, *statuses])
    times, happened = _read_times(table, names, statuses)  # both (events, subjects)
    begin = table.scale.column_or_value(table, start, "`start`")
    finish = np.full(len(begin), np.nan)
    if end is not None:
        finish = table.scale.column_or_value(table, end, "`end`")
    unround(begin, *times, finish)
    if end is None or (not table.has(end) and None not in statuses):  # then `end` only cuts off
        finish = np.fmin(finish, np.fmax.reduce(times))
    table.scale.read_ties(ties)

    table.refuse(np.isnan(begin), "Every subject needs a `start`.", "Fill it in.", [start])
    remedy = "If that is a code, make it missing. For a subject who enters in a later state, "
    remedy += "give `first` as a column, and blank the earlier events."
    for name, early in zip(names, happened & (times < begin), strict=True):
        table.refuse(early, "No event can come before `start`.", remedy, [start, name])
    remedy = "Mend the times, or leave out those who enter after `end`."
    rule = "Follow-up cannot end before `start`."
    table.refuse(finish < begin, rule, remedy, [start, end, *names])
    finish = _close_follow_up(table, times, happened, begin, finish, table.has(end))

    require_label(first, "`first`")
    used = [*names, *statuses, *filter(table.has, [end])]
    firsts = pd.Series(first, table.frame.index)
    if table.has(first) and first not in (*events, *names):
        firsts = table.column(first, "`first`")
        used.append(first)
    codes, labels = stacked_labels([firsts, pd.Series(list(events), dtype=object)])
    first_code, event_code = np.split(codes, [len(firsts)])
    table.refuse(first_code < 0, "Every subject needs a `first` state.", "Fill it in.", [first])

    # A row for the start, for each event, and for the end of follow-up.
    event, owner = np.nonzero(happened)
    who = np.append(np.arange(len(begin)), owner)
    time = np.append(begin, times[event, owner])
    order = np.lexsort((time, who))
    who = who[order]
    time = time[order]
    code = np.append(first_code, event_code[event])[order]
    rule = "Two moves of a subject, or a move and the start, cannot be at one time."
    doubt = f"{_NEVER_HINT} Are the ties real? "
    table.separate_ties(who, time, who, rule, [start, *names], doubt)
    _suspect_universal(table, names, statuses, times, begin)
    if table.scale.day == 1 and not table.has(start):  # numbers, which have no known origin
        _suspect_start(table, times - begin, happened)
    closed = last_of_run(who) & (finish[who] > time)
    rows = np.repeat(np.arange(len(who)), np.where(closed, 2, 1))
    time = np.where(first_of_run(rows), time[rows], finish[who[rows]])
    made = {"state": labels.take(code[rows])}
    return table.with_report(table.long_table(used, who[rows], time, made))


def _read_events(events: Any) -> tuple[list[Any], list[Any]]:
    """Return each event's column of times, and its column of statuses or None."""
    pairs = []
    for state, given in events.items() if isinstance(events, Mapping) else ():
        require_label(state, "A key of `events`")
        pairs.append(given if isinstance(given, tuple | list) else (given, None))
    if not pairs or any(len(pair) != 2 for pair in pairs):
        raise SpecificationError(
            "`events` must map each state to a column of times, or to a pair of columns, as in "
            '{"ill": "diagnosed", "dead": ("last_seen", "died")}.'
        )
    return [name for name, _ in pairs], [status for _, status in pairs]


def _read_times(table: WideTable, names: list[Any], statuses: list[Any]) -> tuple[Floats, Bools]:
    times = np.array([table.scale.column(table, name, "`events`") for name in names])
    happened = ~np.isnan(times)
    for at, (name, status) in enumerate(zip(names, statuses, strict=True)):
        if status is not None:
            given = table.read_status(status, "`events`")
            lacking = np.where(np.isnan(times[at]), given == 1, np.isnan(given))
            needs = f"its time in {shown(name)}, and a time its status in {shown(status)}"
            rule = f"An event needs {needs}."
            remedy = "Fill them in. Leaving such an event out would understate its hazard."
            table.refuse(lacking, rule, remedy, [name, status])
            happened[at] = given == 1
    return times, happened


def _close_follow_up(
    table: WideTable, times: Floats, happened: Bools, begin: Floats, finish: Floats, by_column: bool
) -> Floats:
    """Unmark events after `finish`, fill it in from final ones, and warn of time unwatched."""
    latest = np.fmax.reduce(times)
    lost = ((times == latest) & ~happened).any(axis=0)  # the row's last news is a censoring
    late = happened & (times > finish)
    table.count("events after `end` left out", np.nonzero(late)[1], "")
    happened &= ~late
    moves = np.where(happened, times, np.nan)
    final = ~(moves < np.fmax.reduce(moves)).any(axis=1)  # events that none follows, such as death
    finish = np.where(np.isnan(finish), np.fmax.reduce(moves[final], initial=np.nan), finish)
    caution = "Their time without an event is lost, which overstates the hazards. Give it as `end`."
    table.count("subjects with no end of follow-up", np.flatnonzero(np.isnan(finish)), caution)
    competing = (times[:, None] == moves).any(axis=1)  # one event censors another
    unwatched = np.where((times < finish) & ~competing, finish - times, 0).max(axis=0)
    if by_column and unwatched.sum() < _SLIGHT * np.nansum(finish - begin):
        unwatched[:] = 0
    early = np.flatnonzero((unwatched > 0) | (lost & (latest < finish)))
    caution = "That event is taken not to have happened by the end. "
    caution += "To stop sooner, give a column of the earlier times as `end`."
    table.count("subjects censored for an event before their follow-up ends", early, caution)
    return finish


def _suspect_universal(
    table: WideTable, names: list[Any], statuses: list[Any], times: Floats, begin: Floats
) -> None:
    """Warn if everybody has an event, and many have it at the start or at a later event's time."""
    for at, name in enumerate(names):
        ties = np.sum((times[at] == begin) | (times[at] == times[at + 1 :]).any(axis=0))
        universal = statuses[at] is None and not np.isnan(times[at]).any()
        if universal and ties >= max(_FEWEST, _TIED_SHARE * len(begin)):
            table.caution(
                f"By column {shown(name)} everybody has the event, {ties:,} of them at `start` or "
                f"at the time in another event's column. {_NEVER_HINT}"
            )


def _suspect_start(table: WideTable, elapsed: Floats, happened: Bools) -> None:
    """Warn if nothing happens for so long that the times seem to count from another origin."""
    count = len(np.unique(elapsed[happened]))
    if count < _FEWEST:
        return
    earliest = np.nanmin(elapsed)
    idle_share = earliest / np.nanmax(elapsed)
    chance = (1 - idle_share) ** (count - 1)  # if events were spread evenly
    if chance < _BY_CHANCE and (earliest > _CALENDAR or idle_share > _IDLE_SHARE):
        table.caution(
            f"Nobody has an event or is censored until {earliest:g} after `start`, and all that "
            "counts as time at risk. If times are calendar years, day numbers or ages, give the "
            "time of entry as `start`. If `start` is right, give it as a column."
        )
