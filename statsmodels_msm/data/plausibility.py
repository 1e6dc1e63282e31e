"""Warnings of a table that can be fitted, but is unlikely to mean what it seems to.

They look at the rows alone, so it does not matter how the table was made or where it was kept.
"""

import re
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from statsmodels_msm._messages import counted, listing, shown
from statsmodels_msm.data.copies import is_copy
from statsmodels_msm.data.odd_times import in_days, warn_of_odd_times
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.data.times import as_temporal
from statsmodels_msm.data.undeclared import question_entries, question_visits
from statsmodels_msm.numerics.arrays import Bools, Floats, first_of_run, last_of_run
from statsmodels_msm.specification.agreement import (
    agreed,
    anywhere,
    awaited,
    distinct,
    extent,
    total,
    unusual,
)
from statsmodels_msm.specification.observation import ObservationSpec
from statsmodels_msm.specification.options import Roles
from statsmodels_msm.specification.schemes import is_dated_move, is_visit, is_watched

_SAMPLE = 2000  # subjects, who are plenty to show a pattern
_FEW = 200  # the same, for what is tried on every column; and the most columns tried
_MANY = 100_000  # the same, for a pattern in a small share of intervals
_ENOUGH = 20  # intervals or subjects: among fewer, a pattern may be chance
_FEWEST = 5  # subjects or rows: fewer could agree by chance
_NEARLY_ALL = 0.95  # leaves room for mistakes in a table
_LATE_SHARE = 0.2  # of deaths, beyond the time for which anybody is seen to survive
_CHANCE = 1e-6  # below which a run of repeated values is no accident
DEATH = re.compile(r"(?i)dead|death|died|deceased")


def warn_if_implausible(panel: Panel, roles: Roles, observation: ObservationSpec) -> None:
    """Warn of whatever looks like a mistake."""
    warn_of_odd_times(panel, roles)
    if not _episodes(panel, roles):
        _exactly_timed(panel)
        _cut_histories(panel)
        _late_deaths(panel)
        _restarts(panel, roles)
        _maybe_moves(panel)
        question_entries(panel, roles)
        question_visits(panel, roles)
    for source in observation.outcomes:
        _copies(panel, source.name)


def _as_numbers(panel: Panel, name: Any, rows: Any) -> Floats | None:
    """Return some cells of a column of numbers or dates as numbers, and None for any other."""
    column = panel.table.frame[name]
    if column.ndim > 1 or column.dtype.kind not in "iufM":
        return None
    if isinstance(column.dtype, np.dtype) and column.dtype.kind != "M":  # ten times quicker
        return np.asarray(column.to_numpy()[panel.row[rows]], float)
    cells = column.iloc[panel.row[rows]]
    if column.dtype.kind != "M":
        return np.asarray(cells.to_numpy(float, na_value=np.nan))
    dates = as_temporal(cells)
    return np.full(len(cells), np.nan) if dates is None else in_days(dates.array)


def question_bare_codes(panel: Panel, roles: Roles) -> None:
    """Warn where a code with no list of states seems not to mean "in a state with a way out"."""
    codes = panel.codes
    graph = codes.graph
    for code in range(len(graph.states), len(codes.labels)):
        rows = np.flatnonzero(panel.code == code)
        excluded = ~codes.masks[code]
        if roles.state is None or not excluded.any() or not anywhere(rows.size):
            continue
        label = shown(codes.labels[code])
        taken = f"censored={{{label}: {graph.labels(~excluded)}}}"
        if not anywhere(panel.opens[rows].any()) and _seem_deaths(panel, roles, code):
            panel.table.caution(
                f"Rows with the code {label} seem to be deaths, but a bare code means alive: the "
                f"fit takes {taken}. Pass that, or for deaths of unknown cause "
                f"censored={{{label}: {graph.labels(excluded)}}}."
            )
        ends = rows[panel.opens[rows]] + 1
        ends = ends[codes.absorbing[panel.code[ends]] & is_visit(panel.scheme[ends])]
        if anywhere(ends.size and is_copy(panel, roles, roles.state)[ends - 1].any()):
            undated = np.flatnonzero(codes.masks[distinct(panel.code[ends])].any(axis=0))
            panel.table.caution(
                f"The rows that add_covariates() added say that {listing(graph.labels(undated))} "
                f"had not been reached, as the fit takes {taken}. Pass that if a measurement "
                f"shows it, and otherwise censored={{{label}: {list(graph.states)}}}."
            )


def _seem_deaths(panel: Panel, roles: Roles, code: int) -> bool:
    """Say whether a code is named as a death, or has its time in a column that only deaths do."""
    if DEATH.match(str(panel.codes.labels[code])):
        return True
    lasts = panel.lasts[:_SAMPLE]
    dead = panel.codes.absorbing[panel.code[lasts]]
    coded = panel.code[lasts] == code
    time = _as_numbers(panel, roles.time, lasts)
    if time is None or not agreed(_has_each_ending, dead, coded):
        return False
    columns = _numeric_columns(panel, lasts)
    right = {name: (values == time) == (dead | coded) for name, values in columns.items()}
    return agreed(lambda right: any(own[:_SAMPLE].all() for own in right.values()), right)


def _has_each_ending(dead: Bools, coded: Bools) -> bool:
    others = ~(dead | coded)[:_SAMPLE]
    return bool(dead[:_SAMPLE].any() and coded[:_SAMPLE].any() and others.sum() >= _ENOUGH)


def _numeric_columns(panel: Panel, rows: Any) -> dict[Any, Floats]:
    found = {name: _as_numbers(panel, name, rows) for name in panel.table.frame.columns[:_FEW]}
    return {name: values for name, values in found.items() if values is not None}


def _episodes(panel: Panel, roles: Roles) -> bool:
    """Warn if another column holds the other end of what each row covers."""
    starts = panel.starts[:_FEW]
    places = starts, starts + 1, panel.firsts[:_FEW], panel.lasts[:_FEW]
    rows = np.concatenate(places)
    columns = _numeric_columns(panel, rows)
    time = columns[roles.time] if roles.time in columns else _as_numbers(panel, roles.time, rows)
    if time is None:
        return False
    spans = [slice(*ends) for ends in pairwise(accumulate(map(len, places), initial=0))]
    start, end, first, last = spans
    signs = {}  # whether each column has the next or the last row's time, and goes beyond the edge
    columns.pop(roles.state, None)  # states 1 and 2 at times 0 and 1 are no ends
    for name, values in columns.items():
        signs[name, "last"] = values[start] == time[end], values[last] > time[last]
        signs[name, "first"] = values[end] == time[start], values[first] < time[first]
    return panel.table.question(partial(_other_ends, roles.time), signs)


def _other_ends(time: Any, signs: dict[tuple[Any, str], tuple[Bools, Bools]]) -> str | None:
    for (name, which), (meets, beyond) in signs.items():
        if len(meets) >= _FEWEST and meets[:_FEW].mean() >= 0.9 and beyond[:_FEW].mean() > 0.5:
            return (
                f"Columns {shown(time)} and {shown(name)} seem to be the two ends of episodes, and "
                f"the fit leaves out each subject's {which} one. Use reshape.from_episodes() first."
            )
    return None


def _exactly_timed(panel: Panel) -> None:
    """Warn if a row is written only when the state changes, bar the end of follow-up."""
    starts = panel.starts[:_MANY]
    before, after = panel.code[starts], panel.code[starts + 1]
    inner = panel.opens[starts + 1] & is_visit(panel.scheme[starts + 1])
    inner &= panel.codes.known[before] & panel.codes.known[after]
    panel.table.question(_always_new, inner, before != after)


def _always_new(inner: Bools, moved: Bools) -> str | None:
    moved = moved[:_MANY][inner[:_MANY]]
    if len(moved) < _ENOUGH or moved.mean() <= 0.98:
        return None
    return (
        "Nearly every row shows a new state, as if rows were written when moves happen. If so, "
        'pass observation="exact": taken as visits, they give rates that are far too high.'
    )


def _maybe_moves(panel: Panel) -> None:
    """Warn of exact rows after an unknown state: each may end a stay, or only go on with one."""
    rows = panel.starts[panel.state[panel.starts] < 0]
    rows = rows[is_watched(panel.scheme[rows + 1]) & panel.codes.known[panel.code[rows + 1]]]
    if anywhere(rows.size):
        during = panel.during[rows]
        rows = rows[(during.sum(axis=1) > 1) & during[range(len(rows)), panel.state[rows + 1]]]
    if who := panel.table.subjects(panel.row[rows + 1]):
        panel.table.caution(
            f'Some "exact" rows follow a row whose state is unknown ({who}), so they may or may '
            "not be moves. The likelihood then adds a density to a probability, and the estimates "
            "depend on the unit of time. If the earlier state is known, write it on the row "
            'before. If not, mark a move "entry" and any other row "panel".'
        )


def _seen_once(panel: Panel) -> int:
    return panel.report.get("subjects seen once, and so unused", 0)


def _cut_histories(panel: Panel) -> None:
    """Warn if a stay is in the table only when it ends in a move."""
    state = panel.state
    watched = panel.starts[is_watched(panel.scheme[panel.starts + 1])]
    moved = state[watched] != state[watched + 1]
    final = last_of_run(panel.subject)[watched + 1]
    left = np.unique(state[watched][moved & (state[watched] >= 0)]).tolist()
    ending = state[watched + 1][final]
    endings = {
        one: (np.sum(ending == one), moved[final][ending == one].sum())
        for one in np.unique(ending).tolist()
    }
    others = len(panel.starts) - len(watched) + np.sum(~moved[final])
    panel.table.question(
        partial(_cut_short, panel.codes.labels), left, endings, others, _seen_once(panel)
    )


def _cut_short(
    labels: tuple[Any, ...], left: list[int], endings: dict[int, Any], others: int, seen_once: int
) -> str | None:
    """Notice that, from how many histories end in each state and how many on entering it."""
    counts = {one: endings[one] for one in sorted(set(left)) if one in endings}
    cut = [labels[one] for one, (n, new) in counts.items() if new >= max(_FEWEST, _NEARLY_ALL * n)]
    if cut:
        sign = f"histories that end in {listing(cut)} stop at the moment of entry"
    elif not others and seen_once >= _FEWEST:
        sign = f"{seen_once:,} subjects have one row, and all the others end in a move"
    else:
        return None
    return (
        f"Follow-up seems to end at the last event: {sign}. Time without an event is then lost, "
        "which overstates the hazards. Give each subject a last row for the end of follow-up, as "
        "`end` does in reshape.from_events()."
    )


def _late_deaths(panel: Panel) -> None:
    """Warn if deaths are known for long after the last visit, and survival is not."""
    ends = panel.starts + 1
    length = panel.time[ends] - panel.time[panel.starts]
    dead = panel.codes.absorbing[panel.code[ends]]
    dated = dead & is_dated_move(panel.scheme[ends])
    closing = ~dead & ~panel.opens[ends]
    longest = length[closing].max(initial=0)  # in this part, so that too many seem late at first
    counts = dated.sum(), closing.sum() + _seen_once(panel)
    if not unusual(_if_many_late, np.sum(dated & (length > longest)), *counts):
        return
    longest = awaited(max, [longest])
    reach = awaited(partial(_reach, longest), length[~dead & (length > longest)], np.sum(~dead))
    late = ends[dated & (length > reach)]
    if count := unusual(_if_many_late, len(late), *counts):
        panel.table.caution(
            f"{counted(count, 'death')} ({panel.table.subjects(panel.row[late])}) come longer "
            "after the last visit than any survivor is followed, which overstates mortality. Give "
            "survivors a censored row for when the record of deaths closes, as `end` and `alive` "
            "do in reshape.add_deaths()."
        )


def _if_many_late(late: int, deaths: int, survivors: int) -> int | None:
    return late if survivors >= _FEWEST and late >= max(_FEWEST, _LATE_SHARE * deaths) else None


def _reach(longest: float, longer: Floats, count: int) -> float:
    """Return the 99th centile of 0 and `count` lengths, or one of them, `longest`, if more."""
    top = np.append(longest, np.sort(longer))
    return float(np.interp(0.99 * count, np.arange(count - len(longer), count + 1), top))


def _restarts(panel: Panel, roles: Roles) -> None:
    """Warn of whatever starts afresh after a gap in a history."""
    first = first_of_run(panel.subject)
    split = first & panel.table.after_gap(panel.ids)[panel.subject]
    original = shown(f"original_{roles.subject}")
    who = panel.table.subjects(panel.row[split])
    named = f"After a gap, a subject has a new id ({who})"
    if who and roles.time_origin == "first" and not panel.table.has("first"):
        panel.table.caution(
            f'{named}, so time_origin="first" restarts the clock. As `time_origin`, name a column '
            f'of entry dates: data.groupby({original})[{shown(roles.time)}].transform("min").'
        )
    if who and roles.subject in panel.columns:
        panel.table.caution(f"{named}, and so a new effect. In formulas, write {original}.")
    resumed = split | (panel.opens & ~first & ~np.roll(panel.opens, 1))
    phased = np.append(panel.codes.graph.phased, False)
    if who := panel.table.subjects(panel.row[resumed & phased[panel.state]]):
        panel.table.caution(
            f"Some histories resume after a gap in a state with `phases` "
            f"({who}). The phases restart there, as if the state had just "
            "been entered. Keep each history whole, with a `censored` code where the state is "
            "unknown, or end it at its first gap."
        )


def _copies(panel: Panel, name: str) -> None:
    """Warn if an outcome repeats the row before it far more often than measurements would."""
    ends = panel.starts + 1
    values = panel.emission_columns[name]
    ends = ends[~np.isnan(values[ends] + values[ends - 1])]
    repeats = values[ends] == values[ends - 1]
    vague = ~panel.codes.known[panel.code[ends]]
    kinds = [~panel.opens[ends], vague, vague & ~panel.opens[ends]]
    by_kind = tuple((kind.sum(), repeats[kind].sum()) for kind in kinds)
    pairs, copies, by_kind = total((len(repeats), repeats.sum(), by_kind))
    if copies < _FEWEST or not np.ptp(extent(values[~np.isnan(values)])):  # refused elsewhere
        return
    in_all_rows = copies == pairs and 0.5**pairs < _CHANCE
    in_one_kind = any(_always_repeats(pairs, copies, *kind) for kind in by_kind)
    often = copies / pairs > 1 - _NEARLY_ALL
    if in_all_rows or in_one_kind or (often and _never_ties_otherwise(values[ends], repeats)):
        panel.table.caution(
            f"Outcome {shown(name)} repeats the row before it in {counted(copies, 'row')} "
            f"({panel.table.subjects(panel.row[ends[repeats]])}), as if carried forward, and each "
            "copy counts as a measurement. Leave it missing where it was not measured, as "
            "`measured` does in reshape.add_deaths() and reshape.add_covariates()."
        )


def _always_repeats(pairs: int, copies: int, of_kind: int, copies_of_kind: int) -> bool:
    """Say whether one kind of row always repeats, which the others make unlikely."""
    usual = (copies - copies_of_kind + 1) / (pairs - of_kind + 1)
    return bool(copies_of_kind == of_kind and usual**of_kind < _CHANCE)


def _never_ties_otherwise(values: Floats, repeats: Bools) -> bool:
    """Say whether values that repeat are too fine to tie by chance."""

    def decide(fresh: Floats, count: int, repeated: Floats) -> bool:
        varied = len(np.unique(repeated)) > 2 * _FEWEST  # unlike a limit of detection
        return bool(varied and len(np.unique(fresh)) > _NEARLY_ALL * count)

    return awaited(
        decide, np.unique(values[~repeats]), np.sum(~repeats), np.unique(values[repeats])
    )
