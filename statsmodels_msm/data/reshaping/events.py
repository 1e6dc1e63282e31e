"""From a column for each event."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm._messages import shown
from statsmodels_msm.data.reshaping.clock import Clock, separated, tied, unround
from statsmodels_msm.data.reshaping.tables import (
    TIES_HINT,
    Report,
    long_table,
    open_wide,
    read_status,
    refuse,
    require,
    require_label,
    stacked_labels,
)
from statsmodels_msm.data.table import Table
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Bools, Floats, last_of_run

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


def events_to_rows(
    data: Any, events: Any, first: Any, end: Any, start: Any, subject: Any, ties: Any
) -> pd.DataFrame:
    """Make a row for the start, for each event, and for the end of follow-up."""
    pairs = _read_events(events)
    table = open_wide(data, subject, [first, start, end, *(status for _, status in pairs)])
    clock = Clock()
    report, count, names = Report(table), len(table.frame), [name for name, _ in pairs]
    times, happened = map(np.array, zip(*(_event(table, clock, *p) for p in pairs), strict=True))
    begin = clock.either(table, start, "`start`")
    finish = np.full(count, np.nan) if end is None else clock.either(table, end, "`end`")
    unround(begin, *times, finish)
    latest = np.fmax.reduce(times)
    if end is None:
        finish = latest
    lost = ((times == latest) & ~happened).any(axis=0)  # the row's last news is a censoring
    if not table.has(end) and all(status is not None for _, status in pairs):
        finish = np.fmin(finish, latest)  # one `end` is only a cut-off
    gap = None if ties is None else clock.length(ties, "`ties`")

    require(table, ~np.isnan(begin), "Every subject needs a `start`.", "Fill it in.", [start])
    for name, own in zip(names, np.where(happened, times, np.nan), strict=True):
        require(
            table,
            ~(own < begin),
            "No event can come before `start`.",
            "If that is a code, make it missing. For a subject who enters in a later state, give "
            "`first` as a column, and blank the earlier events.",
            [start, name],
        )
    rule = "Follow-up cannot end before `start`."
    remedy = "Mend the times, or leave out those who enter after `end`."
    require(table, ~(finish < begin), rule, remedy, [start, end, *names])
    late = happened & (times > finish)
    report.count("events after `end` left out", np.nonzero(late)[1], "")
    happened &= ~late
    finish = np.where(np.isnan(finish), _final_event(np.where(happened, times, np.nan)), finish)
    report.count(
        "subjects with no end of follow-up",
        np.flatnonzero(np.isnan(finish)),
        "Their time without an event is lost, which overstates the hazards. Give it as `end`.",
    )
    # A competing event censors another.
    explained = (times[:, None] == np.where(happened, times, np.nan)).any(axis=1)
    unwatched = np.where((times < finish) & ~explained, finish - times, 0).max(axis=0)
    slight = table.has(end) and unwatched.sum() < _SLIGHT * np.nansum(finish - begin)
    early = (unwatched > 0) & (not slight)
    report.count(
        "subjects censored for an event before their follow-up ends",
        np.flatnonzero(early | (lost & (latest < finish))),
        "That event is taken not to have happened by the end. To stop sooner, give a column of "
        "the earlier times as `end`.",
    )

    require_label(first, "`first`")
    by_column = table.has(first) and first not in (*events, *names)
    firsts = table.column(first, "`first`") if by_column else pd.Series([first])
    codes, labels = stacked_labels([firsts, pd.Series(list(events), dtype=object)])
    entered = np.broadcast_to(codes[: len(firsts)], count)
    require(table, entered >= 0, "Every subject needs a `first` state.", "Fill it in.", [first])

    event, owner = np.nonzero(happened)
    time, code = (
        np.append(begin, times[event, owner]),
        np.append(entered, codes[len(firsts) + event]),
    )
    owner = np.append(np.arange(count), owner)
    order = np.lexsort((time, owner))
    owner, time, code = owner[order], time[order], code[order]
    clashes = owner[tied(owner, time)]
    if gap is None:
        rule = "Two moves of a subject, or a move and the start, cannot be at one time."
        remedy = f"{_NEVER_HINT} Are the ties real? {TIES_HINT}"
        refuse(table, np.unique(clashes), rule, remedy, [start, *names])
    else:
        report.count("tied moves put later", clashes)
        time = separated(owner, time, gap)
    _suspect_universal(table, pairs, times, begin)
    if clock.is_numeric and not table.has(start):
        _suspect_start(table, times - begin, happened)

    last = np.flatnonzero(last_of_run(owner))
    closing = last[finish > time[last]]
    rows = np.sort(np.append(np.arange(len(owner)), closing))
    time = time[rows]
    time[closing + np.arange(1, len(closing) + 1)] = finish[owner[closing]]
    clock.warn_of_rounding()
    made = {"time": clock.write(time), "state": labels.take(code[rows])}
    used = [*names, *(status for _, status in pairs), *filter(table.has, [end])]
    return report.attach(long_table(table, used + [first] * by_column, owner[rows], made))


def _final_event(times: Floats) -> Floats:
    """Return the time of each subject's event that no other ever follows, such as death."""
    followed = (times < np.fmax.reduce(times)).any(axis=1)
    return np.asarray(np.fmax.reduce(times[~followed], initial=np.nan))


def _suspect_universal(
    table: Table, pairs: list[tuple[Any, Any]], times: Floats, begin: Floats
) -> None:
    """Warn if everybody has an event, and many have it at the start or at a later event's time."""
    for at, (name, status) in enumerate(pairs):
        ties = np.sum((times[at] == begin) | (times[at] == times[at + 1 :]).any(axis=0))
        universal = status is None and not np.isnan(times[at]).any()
        if universal and ties >= max(_FEWEST, _TIED_SHARE * len(begin)):
            table.caution(
                f"By column {shown(name)} everybody has the event, {ties:,} of them at `start` or "
                f"at the time in another event's column. {_NEVER_HINT}"
            )


def _suspect_start(table: Table, elapsed: Floats, happened: Bools) -> None:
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


def _read_events(events: Any) -> list[tuple[Any, Any]]:
    """Return each event's column of times, and of statuses if it has one."""
    pairs = []
    for state, given in events.items() if isinstance(events, Mapping) else ():
        require_label(state, "A key of `events`")
        pairs.append(tuple(given) if isinstance(given, tuple | list) else (given, None))
    if not pairs or any(len(pair) != 2 for pair in pairs):
        raise SpecificationError(
            "`events` must map each state to a column of times, or to a pair of columns, as in "
            '{"ill": "diagnosed", "dead": ("last_seen", "died")}.'
        )
    return pairs


def _event(table: Table, clock: Clock, name: Any, status: Any) -> tuple[Floats, Bools]:
    time = clock.column(table, name, "`events`")
    if status is None:
        return time, ~np.isnan(time)
    happened = read_status(table, status, "`events`")
    require(
        table,
        np.where(np.isnan(time), happened != 1, ~np.isnan(happened)),
        f"An event needs its time in {shown(name)}, and a time its status in {shown(status)}.",
        "Fill them in. Leaving such an event out would understate its hazard.",
        [name, status],
    )
    return time, happened == 1
