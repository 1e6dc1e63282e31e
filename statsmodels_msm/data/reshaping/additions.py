"""Rows added to a long table: deaths, ends of follow-up, and changes of covariates."""

from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm._messages import listing, shown
from statsmodels_msm.data.copies import mark_copies
from statsmodels_msm.data.reshaping.causes import read_causes, suspect_causes
from statsmodels_msm.data.reshaping.clock import Clock, unround
from statsmodels_msm.data.reshaping.tables import (
    Report,
    open_table,
    other_columns,
    read_persons,
    refuse,
    require,
    require_label,
    stacked_labels,
)
from statsmodels_msm.data.table import Table, factorize
from statsmodels_msm.exceptions import DataError, SpecificationError
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints, first_of_run, last_of_run
from statsmodels_msm.specification.graph import as_list
from statsmodels_msm.specification.labels import positions, tidied
from statsmodels_msm.specification.options import EXACT, SCHEMES


def with_deaths(
    data: Any,
    subject: Any,
    time: Any,
    state: Any,
    died: Any,
    dead: Any,
    end: Any,
    alive: Any,
    cause: Any,
    measured: Any,
) -> pd.DataFrame:
    """Add a row for each death, and for each survivor at the end."""
    if (end is None) != (alive is None):
        raise SpecificationError(
            "`end` and `alive` go together: the closing date, and the code to write there for a "
            "survivor, which from_formula takes as `censored`."
        )
    (table, who, ids), clock = _open_long(data, subject, time, state), Clock()
    person = read_persons(table, who, ids)[0]
    report, when = Report(table), clock.column(table, time, "`time`")
    death = _by_subject(table, person[who], clock.column(table, died, "`died`"), died)[person]
    close = np.full(len(death), np.nan)
    if end is not None:
        close = _by_subject(table, person[who], clock.either(table, end, "`end`"), end)[person]
    died_at = death[who]
    unround(when, died_at)
    np.fmax.at(death, who, died_at)
    labels = {"`dead`": dead} | ({} if alive is None else {"`alive`": alive})
    measured = _read_measured(measured, [table], [subject, time, state])
    causes = read_causes(table, person[who], cause).iloc[person]
    code, names = _states(table, state, labels, causes)
    code, (dead_code, *alive_code), fate = np.split(code, [len(who), len(who) + len(labels)])
    if cause is None:
        suspect_causes(table, who, dead, died, ~np.isnan(death))
    fatal = names[np.unique(fate[(fate >= 0) & ~np.isnan(death)])]
    is_cause = np.array([*positions(names, fatal, any_case=True), -1])[code] >= 0
    is_dead = np.array([*positions(names, [dead], any_case=True), -1])[code] == 0
    require(
        table,
        ~(is_cause & ~is_dead & (when < death[who])),
        f"The values of `cause` become states, so {shown(state)} cannot hold them for the living.",
        "Give the causes labels of their own.",
        [time, state, died],
    )
    is_dead |= is_cause
    seen = (code >= 0) & ~is_dead
    if died in table.rounded:
        death = _after_last_visit(clock, death, who[seen], when[seen])
    require(
        table,
        ~(seen & (when > death[who])),
        "Nobody can be seen after their death.",
        f"Mend the times. If a value of {shown(died)} is a code, make it missing. If it is only a "
        "year or a month, put it after the last visit in that period.",
        [time, state, died],
    )
    clock.warn_of_rounding()

    order = np.lexsort((np.where(np.isnan(when), -np.inf, when), seen, who))
    latest = order[last_of_run(who[order])]  # whose other columns the new rows take
    # A person is alive through a gap, and can die only after their last one.
    resumes = _next_start(person, who, when)
    death[~np.isnan(resumes)] = np.nan
    fate[~np.isnan(resumes)] = -1
    close = np.where(resumes < close, resumes, close)
    late = death > close
    if late.sum() > max(np.sum(death <= close), 5):
        raise DataError(
            f"Most deaths in {shown(died)} come after `end`. That must be when the record of "
            "deaths closes, not the last contact. For those who died, it may be left missing."
        )
    report.count("deaths after `end` left out", latest[late], "Those subjects are alive at `end`.")
    replaced = (is_dead & ~np.isnan(death)[who]) | (~seen & ~is_dead & (when > death[who]))
    report.count("rows that a dated death replaces", np.flatnonzero(replaced))
    undated = np.unique(who[is_dead & ~replaced])
    report.count(
        f"deaths with no {shown(died)}",
        latest[undated],
        'They keep the time of their row. Unless that is exact, mark them "panel" in an '
        '`observation` column that marks the other deaths "entry".',
    )
    dying = ~np.isnan(death) & ~late
    living = ~dying & ~np.isin(np.arange(len(death)), undated)
    report.count(
        f"subjects with a cause of death but no {shown(died)}",
        latest[living & np.isnan(death) & names.isin(fatal)[fate] & (fate >= 0)],
        "They are taken as survivors, which understates mortality. Fill in the times.",
    )
    last_seen = np.where(seen[latest], when[latest], np.nan)
    if end is not None:
        caution = "Their survival since the last visit does not count, which overstates mortality."
        report.count("survivors with no `end`", latest[living & np.isnan(close)], caution)
        caution = "Deaths then would be unrecorded, so such visits understate mortality."
        report.count("subjects seen after `end`", latest[living & (last_seen > close)], caution)
    living &= close > last_seen
    report.count("deaths added", latest[dying])
    report.count("survivors' last rows added", latest[living])

    kept = np.flatnonzero(~replaced)
    rows = np.concatenate([kept, latest[dying], latest[living]])
    when = np.concatenate([when[kept], death[dying], close[living]])
    code = np.where(is_dead & ~is_cause & (fate[who] >= 0), fate[who], code)
    added = np.append(np.where(fate < 0, dead_code, fate)[dying], alive_code * living.sum()).astype(
        int
    )
    order = np.lexsort((when, who[rows]))
    frame = table.frame.take(rows[order]).reset_index(drop=True)
    frame[time] = clock.write(when[order])
    frame[state] = _labelled(names, np.append(code[kept], added)[order])
    for name in measured:
        frame[name] = frame[name].mask(order >= len(kept))
    # A fit never reads outcomes at a death.
    mark_copies(
        frame, subject, time, other_columns(table, [state]), order >= len(kept) + dying.sum()
    )
    for name in _scheme_columns(table):
        schemes = np.append(table.frame[name].to_numpy(object)[kept], ["entry"] * int(dying.sum()))
        frame[name] = np.append(schemes, ["panel"] * int(living.sum()))[order]
    return report.attach(frame)


def with_covariates(
    data: Any, history: Any, subject: Any, time: Any, state: Any, unknown: Any, measured: Any
) -> pd.DataFrame:
    """Carry each measurement forward, with a row where one falls between observations."""
    (table, who, ids), clock = _open_long(data, subject, time, state), Clock()
    record, own_who, own_ids = open_table(history, subject, "history")
    report, count = Report(table), len(who)
    when, own_when = (
        clock.column(table, time, "`time`"),
        clock.column(record, time, "`time`, in `history`"),
    )
    clock.warn_of_rounding()
    names = other_columns(record, [time])
    measured = _read_measured(measured, [table, record], [subject, time, state])
    if not names or (both := [name for name in names if table.has(name)]):
        raise SpecificationError(
            f"`history` must hold {shown(subject)}, {shown(time)} and covariates that `data` lacks."
            + (f" Both have {listing(both)}: drop it from one of them." if names else "")
        )
    rule = f"Every row needs a {shown(time)}."
    require(table, ~np.isnan(when), rule, "Fill it in, or remove the row.")
    require(record, ~np.isnan(own_when), f"In `history`: {rule}", "Fill it in, or remove the row.")
    code, labels = _states(table, state, {"`unknown`": unknown})
    pairs = pd.DataFrame({"own": own_who}).reset_index()
    pairs = pairs.merge(_match_history(table, who, ids, own_ids))
    strangers = np.setdiff1d(np.arange(len(own_who)), pairs["index"])
    Report(record).count("rows of `history` for other subjects", strangers, "")
    taken = pairs["index"].to_numpy()
    record = Table(record.frame.iloc[taken], subject)
    own_who = pairs["subject"].to_numpy()
    own_when = own_when[taken]

    # Measurements come first at any one time, so that a row then takes them up.
    every_who, every_when = np.append(own_who, who), np.append(own_when, when)
    order = np.lexsort((every_when, every_who))
    person, moment, row = every_who[order], every_when[order], order - len(own_who)
    real, same_time = row >= 0, ~(first_of_run(person) | first_of_run(moment))
    before, after = _latest(real, person), _latest(real[::-1], person[::-1])[::-1]
    added = ~real & (before >= 0) & (after >= 0) & ~np.roll(same_time, -1)
    kept = np.flatnonzero(real | added)
    report.count("rows added", row[before[added]])
    unused = np.setdiff1d(taken, taken[order[~real & (after >= 0)]])
    report.counts["measurements after a last row, and so unused"] = len(unused)

    frame = table.frame.take(row[before[kept]]).reset_index(drop=True)
    frame[time] = clock.write(moment[kept])
    frame[state] = _labelled(labels, code[np.where(real, row, count)[kept]])
    ending = row[len(row) - 1 - after[kept]]  # a row splits an interval that the next real one ends
    for name, scheme in _scheme_columns(table).items():
        given = table.frame[name].to_numpy(object)[ending]
        frame[name] = np.where(real[kept] | (scheme[ending] == EXACT), given, "panel")
    for name in filter(table.has, measured):
        frame[name] = frame[name].mask(~real[kept])
    mark_copies(frame, subject, time, other_columns(table), ~real[kept])
    lacking = np.zeros(len(kept), dtype=bool)
    for name in names:
        values = np.append(factorize(record.frame[name])[0], np.full(count, -1))[order]
        given = np.flatnonzero(values >= 0)
        twice = ~(first_of_run(person[given]) | first_of_run(moment[given]))
        rule = f"In `history`, two rows of a subject at one time must agree on {shown(name)}."
        clashes = order[given[twice & first_of_run(values[given])]]
        refuse(record, clashes, rule, "Keep one of them.", [time, name])
        source = _latest(values >= 0, person)[kept]
        carried = (source >= 0) & (moment[source] < moment[kept])
        if name in measured:
            source[carried] = -1
        else:
            lacking |= source < 0
            mark_copies(frame, subject, time, [name], carried)
        column = record.frame[name].reset_index(drop=True)
        frame[name] = column.reindex(np.where(source >= 0, order[source], -1)).array
    report.count(
        "rows before a subject's first measurement",
        row[before[kept]][lacking & ~last_of_run(person[kept])],
        "Their covariates are missing: add earlier values to `history`, or fit with "
        'missing="drop".',
    )
    return report.attach(frame)


def _open_long(data: Any, subject: Any, time: Any, state: Any) -> tuple[Table, Ints, pd.Index]:
    table, who, ids = open_table(data, subject)
    table.column(time, "`time`")
    table.column(state, "`state`")
    if len({subject, time, state}) < 3:
        raise SpecificationError("`subject`, `time` and `state` must be three different columns.")
    return table, who, ids


def _read_measured(given: Any, tables: list[Table], roles: list[Any]) -> list[Any]:
    names = [] if given is None else as_list(given)
    for name in names:
        next((table for table in tables if table.has(name)), tables[0]).column(name, "`measured`")
        if name in roles:
            raise SpecificationError(
                f"`measured` cannot hold {shown(name)}: every row needs that. Leave it out."
            )
    return names


def _after_last_visit(clock: Clock, death: Floats, who: Ints, when: Floats) -> Floats:
    """Move a death that is known by its month to midway from a visit in it to its end."""
    last = np.full(len(death), np.nan)
    np.fmax.at(last, who, when)
    first_day, visit = (pd.Series(clock.write(times)).dt for times in (death, last))
    same_month = (first_day.day == 1) & (first_day.year == visit.year)
    same_month &= first_day.month == visit.month
    rest = (visit.days_in_month - visit.day).to_numpy(float) * clock.length(1, "a day")
    return np.where(same_month & (last > death), last + rest / 2, death)


def _next_start(person: Ints, who: Ints, when: Floats) -> Floats:
    """Return when each subject's person is next seen under another id, if ever."""
    start = np.full(len(person), np.nan)
    np.fmin.at(start, who, when)
    return (
        pd.Series(start).sort_values().groupby(pd.Series(person)).shift(-1).sort_index().to_numpy()
    )


def _by_subject(table: Table, who: Ints, values: Floats, name: Any) -> Floats:
    """Return each subject's one value, from whichever of their rows hold it."""
    found = np.full(who.max() + 1, np.nan)
    np.fmax.at(found, who, values)
    rule = f"A subject has one {shown(name)}."
    require(table, ~(values < found[who]), rule, "Give all their rows the same, or none.", [name])
    return found


def _states(
    table: Table, state: Any, new: dict[str, Any], *more: pd.Series
) -> tuple[Ints, pd.Index]:
    """Return the codes of the table's states and then of the new labels, and all the labels."""
    for where, label in new.items():
        require_label(label, where)
    if len(set(map(tidied, new.values()))) < len(new):
        raise SpecificationError(f"{' and '.join(new)} must be different labels.")
    return stacked_labels([table.frame[state], pd.Series(list(new.values()), dtype=object), *more])


def _labelled(labels: pd.Index, codes: Ints) -> Any:
    return labels.take(codes) if codes.min() >= 0 else pd.Series(labels).reindex(codes).array


def _scheme_columns(table: Table) -> dict[Any, Ints]:
    """Find the columns that say how each interval was observed, and read them as a fit does."""
    found = {}
    for name in other_columns(table):
        column = table.frame[name]
        if column.dtype.kind not in "OSU":
            continue
        try:
            codes, values = factorize(column)
        except DataError:  # a list is no scheme
            continue
        if values and all(positions([one], SCHEMES, any_case=True) != [-1] for one in values):
            found[name] = np.array([*positions(values, SCHEMES, any_case=True), -1])[codes]
    return found


def _match_history(table: Table, who: Ints, ids: pd.Index, own_ids: pd.Index) -> pd.DataFrame:
    """Pair ids of `history` with subjects. What follows a gap may go by its original id."""
    subjects = _among(own_ids, ids)
    person, originals = read_persons(table, who, ids)
    others = np.setdiff1d(np.arange(len(ids)), subjects)
    own = np.append(np.arange(len(own_ids)), _among(originals[person[others]], own_ids))
    pairs = pd.DataFrame({"own": own, "subject": np.append(subjects, others)})
    pairs = pairs[(pairs >= 0).all(axis=1)]
    if pairs.empty:
        raise DataError("No subject in `history` is in `data`. Write their ids in the same way.")
    return pairs


def _among(ids: pd.Index, known: pd.Index) -> Ints:
    found = known.get_indexer(ids) if ids.dtype == known.dtype else np.array(positions(ids, known))
    return np.asarray(found, dtype=int)


def _latest(marked: Bools, group: Ints) -> Ints:
    """Return the last marked position at or before each, within its group; or -1."""
    found = np.maximum.accumulate(np.where(marked, np.arange(len(marked)), -1))
    return np.where((found >= 0) & (group[found] == group), found, -1)
