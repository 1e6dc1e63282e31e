"""Rows added to a long table for the dated moves of a register, and for its closing."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm._messages import listing, shown
from statsmodels_msm.data.copies import mark_copies
from statsmodels_msm.data.plausibility import DEATH
from statsmodels_msm.data.reshaping.tables import (
    InputTable,
    LongTable,
    latest_marked,
    require_end_and_alive,
    set_aside,
)
from statsmodels_msm.data.reshaping.time_scale import Time
from statsmodels_msm.data.table import TableLike, is_blank
from statsmodels_msm.data.undeclared import EVENTS_ADDED, OBSERVATION
from statsmodels_msm.exceptions import DataError
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints, first_of_run, last_of_run
from statsmodels_msm.specification import schemes
from statsmodels_msm.specification.labels import Label, as_number, folded

_FEW = 5  # subjects: so few may all stay in a living state by chance


def add_events(
    data: TableLike,
    events: TableLike,
    *,
    subject: Hashable,
    time: Hashable,
    state: Hashable,
    end: Time | None = None,
    alive: Label | None = None,
) -> pd.DataFrame:
    """Merge a register of dated moves into a table of visits.

    Fit the result with ``observation="observation"``, and name the register's moves in `dated`.

    Parameters
    ----------
    data : DataFrame
        One row for each visit. A column of schemes, as marks ``"prompted"`` visits, is kept.
    events : DataFrame
        One row for each move: the subject, the time and the state entered, which may be a death.
        An event comes before a visit at its time, and a death after it. Events up to a subject's
        first visit are left out, as the fit starts from the state seen there.
    subject, time, state : str
        The columns of both tables.
    end : time or str, optional
        When the register closes, or a column of `data` that holds that. Later events and visits
        are left out.
    alive : label, optional
        The code to write at `end` for survivors. Pass it to `from_formula` as `censored`.
        Without such rows, events after the last visit count but their absence does not, which
        overstates their rates. A state that nobody leaves is taken for a death, and gets none.

    Returns
    -------
    DataFrame
        In order of subject and time, with each row's scheme in ``observation``. A new row has
        the covariates of the visit before it, unless `events` gives its own.

    Examples
    --------
    >>> visits = {"id": [1, 1, 2], "t": [0, 2, 0], "s": ["well", "well", "well"]}
    >>> register = {"id": [1, 2], "t": [0.7, 1.5], "s": ["ill", "dead"]}
    >>> print(add_events(visits, register, subject="id", time="t", state="s", end=3, alive="?"))
       id    t     s observation
    0   1  0.0  well       panel
    1   1  0.7   ill       entry
    2   1  2.0  well       panel
    3   1  3.0     ?       panel
    4   2  0.0  well       panel
    5   2  1.5  dead       entry
    """
    require_end_and_alive(end, alive)
    table = LongTable(data, subject, time, state)
    register = InputTable(events, subject, "events")
    seen_at, moved_at = _read_times(table, register)
    close = table.read_end(end)
    new = {} if alive is None else {"`alive`": alive}
    code, labels = table.read_states(new, register.frame[state])
    seen_in, closing_code, moved_to = np.split(code, [len(seen_at), len(seen_at) + len(new)])
    taken, owner = table.match_subjects(register, "events")
    given = _read_schemes(table)

    # Both tables' rows as one. `row` is a position in a row's own table.
    rows = pd.DataFrame(
        {
            "who": np.append(table.who, owner),
            "when": np.append(seen_at, moved_at[taken]),
            "code": np.append(seen_in, moved_to[taken]),
            "scheme": np.append(given, np.full(len(taken), schemes.ENTRY)),
            "row": np.append(np.arange(len(seen_at)), taken),
            "event": np.arange(len(seen_at) + len(taken)) >= len(seen_at),
        }
    )
    rows = _classified(rows, labels, np.isin(rows["code"], closing_code))
    resumes = table.resumptions(seen_at)
    rows = _without_repeats(table, register, _in_order(rows))
    _require_life(table, register, rows)
    rows = _within_follow_up(table, register, rows, close, resumes)
    rows = _with_sources(rows)
    if end is not None:
        rows = _closed(table, rows, np.where(resumes < close, resumes, close), closing_code[0])
    table.report |= {f"in `events`: {what}": count for what, count in register.report.items()}
    table.report[EVENTS_ADDED] = int(rows["event"].sum())
    return table.with_report(_written(table, register, rows, labels))


def _read_times(table: LongTable, register: InputTable) -> tuple[Floats, Floats]:
    """Return the times of the visits and of the events. A row with no event is left out."""
    shared = [table.time, table.state]
    no_time = is_blank(register.column(table.time, "`time`, in `events`"))
    no_state = is_blank(register.column(table.state, "`state`, in `events`"))
    rule = f"Every row of `events` needs a {shown(table.time)} and a {shown(table.state)}."
    remedy = "Fill them in, or remove the row if nothing happened. Leaving out a real event would "
    remedy += "understate its rate."
    register.refuse(no_time != no_state, rule, remedy, shared)
    register.leave_out(no_time, "rows with no event left out")
    seen_at = table.scale.column(table, table.time, "`time`")
    moved_at = table.scale.column(register, table.time, "`time`, in `events`")
    rule = f"Every row needs a {shown(table.time)}."
    table.refuse(np.isnan(seen_at), rule, "Fill it in, or remove the row.")
    table.scale.warn_of_rounding()
    return seen_at, moved_at


def _read_schemes(table: LongTable) -> Ints:
    """Return the visits' schemes, from the column that holds them, if one does."""
    found = dict(table.scheme_columns())
    if OBSERVATION in found:
        return found[OBSERVATION]
    if len({own.tobytes() for own in found.values()}) > 1:
        rule = f"Columns {listing(found)} all say how rows were observed, and differ."
        raise DataError(f"{rule} Rename the right one {shown(OBSERVATION)}.")
    if found:
        return next(iter(found.values()))
    prompted = schemes.SCHEMES[schemes.PROMPTED]
    for name in table.other_columns([table.time, table.state]):
        column = table.frame[name]
        values = column.astype(str).unique() if column.dtype.kind in "OSU" else ()
        if prompted in map(folded, [name, *values]):
            table.caution(
                f"Column {shown(name)} seems to mark prompted visits, but every visit is written "
                'as "panel". To keep the marks, give `data` a column of "prompted" and "panel".'
            )
    return np.full(len(table.who), schemes.PANEL)


def _classified(rows: pd.DataFrame, labels: pd.Index, closing: Bools) -> pd.DataFrame:
    """Add each row's `state`, however it is spelt, and whether that ends a history.

    With no graph to say so, a state is `final` if it is named as a death, or if nobody leaves it
    and nothing else speaks against it. A closing row after any other death is dropped by the fit.
    """
    spellings = [folded(one) if as_number(one) is None else as_number(one) for one in labels]
    state_of = pd.factorize(pd.Series(spellings, dtype=object))[0]
    named = [bool(DEATH.match(folded(label))) for label in labels]
    rows = rows.assign(state=np.append(state_of, -1)[rows["code"]], closing=closing)
    rows["dead"] = np.append(named, False)[rows["code"]] & ~closing
    known = rows[(rows["state"] >= 0) & ~closing].sort_values(["who", "when"])
    following = known.groupby("who")[["when", "state"]].shift(-1)
    goes_on = following["when"] > known["when"]
    left = (goes_on & (following["state"] != known["state"])).groupby(known["state"]).any()
    repeated = goes_on.groupby(known["state"]).any()
    rare = known.groupby("state")["who"].nunique() < _FEW
    named_otherwise = rows["dead"].any()
    living = left | (rare & repeated) | ((rare | repeated) & named_otherwise)
    prompting = rows["state"][schemes.is_prompted(rows["scheme"].to_numpy())]
    unleft = rows["state"].isin(living.index[~living]) & ~rows["state"].isin(prompting)
    return rows.assign(final=rows["dead"] | unleft)


def _in_order(rows: pd.DataFrame) -> pd.DataFrame:
    """Sort by subject and time. At one time, moves come before visits, and deaths after them."""
    scheme = rows["scheme"].to_numpy()
    move = schemes.is_dated_move(scheme) | schemes.is_watched(scheme)
    unlike_visit = rows["state"] != _at_visit(rows, ~move)
    dying = rows["dead"] | (rows["final"] & move & unlike_visit)
    turn = np.select([dying, move], [2, 0], 1)
    order = np.lexsort((turn, rows["when"], rows["who"]))
    return rows.assign(move=move).take(order).reset_index(drop=True)


def _at_visit(rows: pd.DataFrame, visit: Bools) -> pd.Series:
    """Return the state that a visit shows at the time of each row, if there is one."""
    return rows["state"].where(visit).groupby([rows["who"], rows["when"]]).transform("first")


def _without_repeats(table: LongTable, register: InputTable, rows: pd.DataFrame) -> pd.DataFrame:
    """Leave out an event that is there already, and other news of a registered death."""
    moves = rows[rows["move"]]
    repeats = moves[moves.duplicated(["who", "when", "state"]) & moves["event"]]
    register.count("repeated events left out", repeats["row"].to_numpy())
    rows = rows.drop(repeats.index)
    deaths = rows[rows["event"] & rows["dead"]]
    undated = rows["dead"] & ~rows["move"]
    replaced = undated & rows["who"].isin(deaths["who"])
    table.count("rows that a dated death replaces", rows["row"][replaced].to_numpy())
    if len(deaths):
        caution = 'They are marked "panel", as found at a visit. If their times are exact, add '
        caution += "them to `events`."
        table.count(
            "deaths that `events` lacks", rows["row"][undated & ~replaced].to_numpy(), caution
        )
    return rows[~replaced]


def _require_life(table: LongTable, register: InputTable, rows: pd.DataFrame) -> None:
    person = table.person[rows["who"]]
    died = rows["when"].where(rows["dead"]).groupby(person).transform("min")
    late = (rows["when"] > died) & (rows["state"] >= 0) & ~rows["closing"]
    show = [table.time, table.state]
    remedy = "Mend the times, or remove those rows."
    rule = "In `events`: nothing can happen to a subject after their death."
    register.refuse(rows["row"][late & rows["event"]].to_numpy(), rule, remedy, show)
    seen = late & ~rows["event"] & ~rows["dead"]
    remedy += " If they only close follow-up, give `end`, and their code as `alive`."
    table.refuse(
        rows["row"][seen].to_numpy(), "Nobody can be seen after their death.", remedy, show
    )


def _within_follow_up(
    table: LongTable, register: InputTable, rows: pd.DataFrame, close: Floats, resumes: Floats
) -> pd.DataFrame:
    """Keep the rows from a subject's first visit to the register's closing."""
    who = rows["who"].to_numpy()
    event = rows["event"].to_numpy()
    row = rows["row"].to_numpy()
    started = latest_marked(~event, who) >= 0
    own = started & ~(event & (rows["when"].to_numpy() > resumes[who]))
    early = np.setdiff1d(row[event], row[event & own])
    caution = "Each history starts from the state at its first visit."
    register.count("events up to a subject's first visit left out", early, caution)
    late = own & (rows["when"].to_numpy() > close[who])
    register.count("events after `end` left out", row[late & event], "")
    caution = "Moves then would be unrecorded, so such rows would understate their rates."
    table.count("rows after `end` left out", row[late & ~event], caution)
    if not (own & ~late).any():
        raise DataError("Every row comes after `end`. That must be when the register closes.")
    return rows[own & ~late]


def _with_sources(rows: pd.DataFrame) -> pd.DataFrame:
    """Add the row of `data` that each one copies. An event in a watched stay ends that stay."""
    who = rows["who"].to_numpy()
    given = ~rows["event"].to_numpy()
    scheme = rows["scheme"].to_numpy()
    after = latest_marked(given[::-1], who[::-1])[::-1]  # counted from the end
    watched = (after >= 0) & schemes.is_watched(scheme[::-1][after])
    source = rows["row"].to_numpy()[latest_marked(given, who)]
    return rows.assign(source=source, scheme=np.where(watched, schemes.EXACT, scheme), new=~given)


def _closed(table: LongTable, rows: pd.DataFrame, close: Floats, alive: int) -> pd.DataFrame:
    """Give each survivor a last row, and take any from those whom the register shows dead."""
    who = rows["who"].to_numpy()
    stale = rows["closing"] & (rows["event"] & rows["final"]).shift(fill_value=False)
    stale &= last_of_run(who) & ~first_of_run(who)
    table.count("last rows that a dated death replaces", rows["source"][stale].to_numpy())
    rows = rows[~stale]
    last = rows[last_of_run(rows["who"].to_numpy())]
    ended = last["final"] | last["who"].isin(rows["who"][rows["dead"]])
    table.count(
        "histories that end in a state that nobody leaves", last["source"][ended].to_numpy()
    )
    last = last[~ended]
    ends = close[last["who"]]
    caution = (
        "Their time without an event since their last row is lost, which overstates the rates."
    )
    table.count("survivors with no `end`", last["source"][np.isnan(ends)].to_numpy(), caution)
    counted = last["scheme"].isin([schemes.ENTRY, schemes.PROMPTED])
    due = (ends > last["when"]) | ((ends == last["when"]) & counted)
    added = last.assign(when=ends, code=alive, scheme=schemes.PANEL, event=False, new=True)[due]
    table.count("survivors' last rows added", added["source"].to_numpy())
    return pd.concat([rows, added]).sort_values("who", kind="stable")


def _written(
    table: LongTable, register: InputTable, rows: pd.DataFrame, labels: pd.Index
) -> pd.DataFrame:
    source, when, code, scheme, row, event, new = (
        rows[name].to_numpy()
        for name in ("source", "when", "code", "scheme", "row", "event", "new")
    )
    frame = table.copy_rows(source, when, code, labels, new, [])
    keys = table.subject, table.time
    of_schemes = dict(table.scheme_columns())
    own = register.other_columns([table.time, table.state, OBSERVATION, *of_schemes])
    mark_copies(frame, *keys, table.other_columns([table.state, *own]), new)
    mark_copies(frame, *keys, [table.state], new & ~event)
    for name in own:
        column = register.frame[name].reset_index(drop=True)
        filled = event & ~is_blank(column)[np.where(event, row, 0)]
        if table.has(name):
            frame[name] = _overlaid(frame[name], column.take(row[filled]), filled)
            mark_copies(frame, *keys, [name], new & ~filled)
        else:
            frame[name] = column.reindex(np.where(filled, row, -1)).array
    if OBSERVATION not in of_schemes:
        set_aside(frame, OBSERVATION)
    written = np.array([*schemes.SCHEMES, None], dtype=object)[scheme]
    for name in of_schemes:
        frame[name] = np.where(new, written, frame[name].to_numpy(object))
    if OBSERVATION not in of_schemes:
        frame[OBSERVATION] = written
    return frame


def _overlaid(column: pd.Series, values: pd.Series, where: Bools) -> Any:
    """Put values into a column, in a type that holds both."""
    if not where.any():
        return column
    at = np.where(where, len(column) + np.cumsum(where) - 1, np.arange(len(column)))
    return pd.concat([column, values]).take(at).array
