"""Warnings of a table that can be fitted, but is unlikely to mean what it seems to.

They look at the rows alone, so it does not matter how the table was made or where it was kept.
"""

import re
from typing import Any

import numpy as np

from statsmodels_msm._messages import counted, listing, short, shown
from statsmodels_msm.data.copies import is_copy
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.data.times import as_temporal, read_dates
from statsmodels_msm.numerics.arrays import Bools, Floats, first_of_run, last_of_run
from statsmodels_msm.specification.observation import ObservationSpec
from statsmodels_msm.specification.options import DAYS_IN, Roles
from statsmodels_msm.specification.schemes import is_dated_move, is_visit, is_watched

_NINES = [10**k - less for k in range(2, 10) for less in (1, 2, 3)]
_CODES = [*_NINES, *(10**k // 9 * digit for k in range(3, 8) for digit in (7, 8)), 999.9, 9999.99]
_NEGATIVE_CODES = [-code for code in (*range(1, 10), 77, 88, *_CODES)]
_ZERO_YEARS = ["1753", "1800", "1900", "1960", "1970"]  # on whose first day some program counts 0
_ZERO_DATES = [*_ZERO_YEARS, "1899-12-30", "1899-12-31"]
_LATE_DATE = "2099-01-01"  # from which on dates stand for "still open"
_FAR = 10  # times the range of the others; for a number that is often a code, once is enough
_ENOUGH = 20  # intervals or subjects: among fewer, a pattern may be chance
_FEWEST = 5  # subjects or rows: fewer could agree by chance
_NEARLY_ALL = 0.95  # leaves room for mistakes in a table
_LATE_SHARE = 0.2  # of deaths, beyond the time for which anybody is seen to survive
_CHANCE = 1e-6  # below which a run of repeated values is no accident
_YEARS_EARLY = 2  # by which a history may precede its origin, as a pregnancy does a birth
_DEATH = re.compile(r"(?i)dead|death|died|deceased")
_DAYS = [100 * month + day for month in range(1, 13) for day in range(1, 32)]
_PACKED = [  # a factor that makes the times whole, a year's worth of them, its parts, and a remedy
    (1, 10_000, _DAYS, 'pd.to_datetime(column.astype("Int64").astype("string"), format="%Y%m%d")'),
    (1, 100, range(1, 13), "column // 100 + (column % 100 - 1) / 12, if those are months"),
    (1, 100, range(1, 54), "column // 100 + (column % 100 - 1) / 52.18, if those are weeks"),
    (1, 10, range(1, 5), "column // 10 + (column % 10 - 1) / 4, if those are quarters"),
    (100, 100, range(1, 13), "column // 1 + (column % 1 * 100 - 1) / 12, if those are months"),
    (10, 10, range(1, 5), "column // 1 + (column % 1 * 10 - 1) / 4, if those are quarters"),
]
_PACKED_BY_CHANCE = 0.005  # two years of quarters pass it; few times even lie in these ranges


def warn_if_implausible(panel: Panel, roles: Roles, observation: ObservationSpec) -> None:
    """Warn of whatever looks like a mistake."""
    for name in (roles.time, roles.time_origin):
        if panel.table.has(name):
            _coded_times(panel, name)
    _packed_dates(panel, roles)
    _late_origins(panel, roles)
    if not _episodes(panel, roles):
        _exactly_timed(panel)
        _cut_histories(panel)
        _late_deaths(panel)
        _restarts(panel, roles)
    for source in observation.outcomes:
        _copies(panel, source.name)


def _days(dates: Any) -> Floats:
    stamps = np.asarray(dates, "datetime64[s]")
    return np.where(np.isnat(stamps), np.nan, stamps.astype(float) / 86_400)


def _as_numbers(panel: Panel, name: Any, rows: Any) -> Floats | None:
    """Return some cells of a column of numbers or dates as numbers, and None for any other."""
    column = panel.table.frame[name]
    if column.ndim > 1 or column.dtype.kind not in "iufM":
        return None
    cells = column.iloc[panel.row[rows]]
    if column.dtype.kind != "M":
        return np.asarray(cells.to_numpy(float, na_value=np.nan))
    dates = as_temporal(cells)
    return np.full(len(cells), np.nan) if dates is None else _days(dates.array)


def _coded_times(panel: Panel, name: Any) -> None:
    dates = read_dates(panel.table, name, "the table")
    dated = dates is not None and dates.dtype.kind == "M"
    values = _days(dates.dt.tz_localize(None))[panel.row] if dated else panel.time  # type: ignore[union-attr]
    sample = np.unique(values[:: len(values) // 2000 + 1])
    if np.isnan(sample).all():
        return
    low, high = np.nanquantile(sample, [0.02, 0.98])
    distinct = np.union1d(sample[~np.isnan(sample)], values[(values < low) | (values > high)])
    if dated:
        usual = np.isin(distinct, _days(_ZERO_DATES)) | (distinct >= _days(_LATE_DATE))
    else:
        usual = np.isin(distinct, [*_CODES, *_NEGATIVE_CODES])
    odd = _beyond_gap(distinct, usual)
    rest = distinct[~odd]
    odd[~odd] = _beyond_gap(-rest[::-1], usual[~odd][::-1])[::-1]
    counting_up = (np.diff(distinct[distinct <= 0]) == 1).all() and -1 in distinct and 1 in distinct
    if not dated and usual[distinct < 0].all() and not (counting_up and (distinct % 1 == 0).all()):
        odd |= distinct < 0
    rows = np.flatnonzero(np.isin(values, distinct[odd])) if odd.any() else np.empty(0, int)
    common = 2 * len(np.unique(panel.subject[rows])) > len(panel.ids)
    if not rows.size or (common and not (usual & odd & (np.abs(distinct) > 900)).any()):
        return
    times = distinct.astype("datetime64[D]") if dated else distinct
    first, last = times[~odd][[0, -1]]
    panel.table.caution(
        f"Column {shown(name)} holds {listing(map(short, times[odd]), 4, quote=False)} "
        f"({panel.table.subjects(panel.row[rows])}), and otherwise runs from {short(first)} to "
        f"{short(last)}. If that is a code for an unknown time, make it missing: the fit takes it "
        "as real."
    )


def _beyond_gap(rising: Floats, usual: Bools) -> Bools:
    """Mark the values from the first vast gap on."""
    span = rising[:-1] - rising[0]
    settled = np.arange(len(span)) >= np.maximum(np.where(usual[1:], 1, 2), len(span) // 2)
    gap = settled & (np.diff(rising) > np.where(usual[1:], 1, _FAR) * span)
    return np.append(False, np.cumsum(gap) > 0)


def _packed_dates(panel: Panel, roles: Roles) -> None:
    """Warn of times that are a year and a part of it, written side by side."""
    times = np.unique(panel.time[:2000])
    for scale, base, parts, remedy in _PACKED if roles.time_unit is None else ():
        year, part = np.divmod(np.round(times * scale, 6), base)
        if not (np.isin(part, parts) & (year > 1800) & (year < 2200)).all():
            continue
        uneven = np.ptp(part) > 0 and np.ptp(year) > 0
        chance = (len(parts) / base) ** len(times)
        if base == 10_000 or (uneven and chance < _PACKED_BY_CHANCE):
            panel.table.caution(
                f"Column {shown(roles.time)} seems to hold dates such as {times[0]:.10g}, whose "
                f"differences are not lengths of time. Convert it with {remedy}."
            )
            return


def question_bare_codes(panel: Panel, roles: Roles) -> None:
    """Warn where a code with no list of states seems not to mean "in a state with a way out"."""
    codes = panel.codes
    graph = codes.graph
    for code in range(len(graph.states), len(codes.labels)):
        rows = np.flatnonzero(panel.code == code)
        excluded = ~codes.masks[code]
        if roles.state is None or not rows.size or not excluded.any():
            continue
        label = shown(codes.labels[code])
        taken = f"censored={{{label}: {graph.labels(~excluded)}}}"
        if not panel.opens[rows].any() and _seem_deaths(panel, roles, code):
            panel.table.caution(
                f"Rows with the code {label} seem to be deaths, but a bare code means alive: the "
                f"fit takes {taken}. Pass that, or for deaths of unknown cause "
                f"censored={{{label}: {graph.labels(excluded)}}}."
            )
        ends = rows[panel.opens[rows]] + 1
        ends = ends[codes.absorbing[panel.code[ends]] & is_visit(panel.scheme[ends])]
        if ends.size and is_copy(panel, roles, roles.state)[ends - 1].any():
            undated = np.flatnonzero(codes.masks[panel.code[ends]].any(axis=0))
            panel.table.caution(
                f"The rows that add_covariates() added say that {listing(graph.labels(undated))} "
                f"had not been reached, as the fit takes {taken}. Pass that if a measurement "
                f"shows it, and otherwise censored={{{label}: {list(graph.states)}}}."
            )


def _seem_deaths(panel: Panel, roles: Roles, code: int) -> bool:
    """Say whether a code is named as a death, or has its time in a column that only deaths do."""
    if _DEATH.match(str(panel.codes.labels[code])):
        return True
    lasts = panel.lasts[:2000]
    dead = panel.codes.absorbing[panel.code[lasts]]
    coded = panel.code[lasts] == code
    time = _as_numbers(panel, roles.time, lasts)
    if time is None or not dead.any() or not coded.any() or np.sum(~dead & ~coded) < _ENOUGH:
        return False
    columns = (_as_numbers(panel, name, lasts) for name in panel.table.frame.columns[:200])
    return any(np.array_equal(values == time, dead | coded) for values in columns)


def _late_origins(panel: Panel, roles: Roles) -> None:
    """Warn of subjects who are seen only long before their own origin."""
    if roles.time_unit is None or not panel.table.has(roles.time_origin):
        return
    years = panel.time[panel.lasts] * DAYS_IN[roles.time_unit] / DAYS_IN["years"]
    if (rows := panel.row[panel.lasts[years < -_YEARS_EARLY]]).size:
        panel.table.caution(
            f"Some histories ({panel.table.subjects(rows)}) end up to {-years.min():.0f} years "
            f"before their `time_origin`, {shown(roles.time_origin)}, and have negative times. If "
            "years had two digits, 50 was read as 2050: take pd.DateOffset(years=100) off those."
        )


def _episodes(panel: Panel, roles: Roles) -> bool:
    """Warn if another column holds the other end of what each row covers."""
    starts = panel.starts[:200]
    own = [_as_numbers(panel, roles.time, rows) for rows in (starts, starts + 1)]
    if len(starts) < _FEWEST or own[0] is None:
        return False
    ends = {
        "last": (starts, own[1], panel.lasts[:200], 1),
        "first": (starts + 1, own[0], panel.firsts[:200], -1),
    }
    for name in panel.table.frame.columns[:200]:
        for which, (rows, neighbours, edge, way) in ends.items():
            values = _as_numbers(panel, name, rows)
            if values is None or np.mean(values == neighbours) < 0.9:
                continue
            outer: list[Any] = [_as_numbers(panel, one, edge) for one in (name, roles.time)]
            if np.mean(way * (outer[0] - outer[1]) > 0) > 0.5:
                panel.table.caution(
                    f"Columns {shown(roles.time)} and {shown(name)} seem to be the two ends of "
                    f"episodes, and the fit leaves out each subject's {which} one. Use "
                    "reshape.from_episodes() first."
                )
                return True
    return False


def _exactly_timed(panel: Panel) -> None:
    """Warn if a row is written only when the state changes, bar the end of follow-up."""
    inner = panel.starts[:100_000]
    inner = inner[panel.opens[inner + 1] & is_visit(panel.scheme[inner + 1])]
    inner = inner[panel.codes.known[panel.code[inner]] & panel.codes.known[panel.code[inner + 1]]]
    if len(inner) >= _ENOUGH and np.mean(panel.code[inner] != panel.code[inner + 1]) > 0.98:
        panel.table.caution(
            "Nearly every row shows a new state, as if rows were written when moves happen. If so, "
            'pass observation="exact": taken as visits, they give rates that are far too high.'
        )


def _seen_once(panel: Panel) -> int:
    return panel.report.get("subjects seen once, and so unused", 0)


def _cut_histories(panel: Panel) -> None:
    """Warn if a stay is in the table only when it ends in a move."""
    state = panel.state
    watched = panel.starts[is_watched(panel.scheme[panel.starts + 1])]
    moved = state[watched] != state[watched + 1]
    final = last_of_run(panel.subject)[watched + 1]
    cut = []
    for one in np.unique(state[watched][moved & (state[watched] >= 0)]):
        ending = final & (state[watched + 1] == one)
        if np.sum(moved[ending]) >= max(_FEWEST, _NEARLY_ALL * ending.sum()):
            cut.append(panel.codes.labels[one])
    if cut:
        sign = f"histories that end in {listing(cut)} stop at the moment of entry"
    elif len(watched) == len(panel.starts) and moved[final].all() and _seen_once(panel) >= _FEWEST:
        sign = f"{_seen_once(panel):,} subjects have one row, and all the others end in a move"
    else:
        return
    panel.table.caution(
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
    if not dated.any() or closing.sum() + _seen_once(panel) < _FEWEST:
        return
    reach = max(np.quantile(np.append(length[~dead], 0), 0.99), length[closing].max(initial=0))
    late = ends[dated & (length > reach)]
    if len(late) >= max(_FEWEST, _LATE_SHARE * dated.sum()):
        panel.table.caution(
            f"{counted(len(late), 'death')} ({panel.table.subjects(panel.row[late])}) come longer "
            "after the last visit than any survivor is followed, which overstates mortality. Give "
            "survivors a censored row for when the record of deaths closes, as `end` and `alive` "
            "do in reshape.add_deaths()."
        )


def _restarts(panel: Panel, roles: Roles) -> None:
    """Warn of whatever starts afresh after a gap in a history."""
    first = first_of_run(panel.subject)
    split = first & panel.table.after_gap(panel.ids)[panel.subject]
    original = shown(f"original_{roles.subject}")
    named = f"After a gap, a subject has a new id ({panel.table.subjects(panel.row[split])})"
    if split.any() and roles.time_origin == "first" and not panel.table.has("first"):
        panel.table.caution(
            f'{named}, so time_origin="first" restarts the clock. As `time_origin`, name a column '
            f'of entry dates: data.groupby({original})[{shown(roles.time)}].transform("min").'
        )
    if split.any() and roles.subject in panel.columns:
        panel.table.caution(f"{named}, and so a new effect. In formulas, write {original}.")
    resumed = split | (panel.opens & ~first & ~np.roll(panel.opens, 1))
    phased = np.append(panel.codes.graph.phased, False)
    if (rows := panel.row[resumed & phased[panel.state]]).size:
        panel.table.caution(
            f"Some histories resume after a gap in a state with `phases` "
            f"({panel.table.subjects(rows)}). The phases restart there, as if the state had just "
            "been entered. Keep each history whole, with a `censored` code where the state is "
            "unknown, or end it at its first gap."
        )


def _copies(panel: Panel, name: str) -> None:
    """Warn if an outcome repeats the row before it far more often than measurements would."""
    ends = panel.starts + 1
    values = panel.emission_columns[name]
    ends = ends[~np.isnan(values[ends] + values[ends - 1])]
    repeats = values[ends] == values[ends - 1]
    if repeats.sum() < _FEWEST or np.nanmin(values) == np.nanmax(values):  # refused elsewhere
        return
    vague = ~panel.codes.known[panel.code[ends]]
    kinds = [~panel.opens[ends], vague, vague & ~panel.opens[ends]]
    in_all_rows = repeats.all() and 0.5 ** len(repeats) < _CHANCE
    in_one_kind = any(_always_repeats(repeats, kind) for kind in kinds)
    if in_all_rows or in_one_kind or _never_ties_otherwise(values[ends], repeats):
        panel.table.caution(
            f"Outcome {shown(name)} repeats the row before it in {counted(repeats.sum(), 'row')} "
            f"({panel.table.subjects(panel.row[ends[repeats]])}), as if carried forward, and each "
            "copy counts as a measurement. Leave it missing where it was not measured, as "
            "`measured` does in reshape.add_deaths() and reshape.add_covariates()."
        )


def _always_repeats(repeats: Bools, kind: Bools) -> bool:
    """Say whether one kind of row always repeats, which the others make unlikely."""
    usual = (repeats[~kind].sum() + 1) / (np.sum(~kind) + 1)
    return bool(repeats[kind].all() and usual ** kind.sum() < _CHANCE)


def _never_ties_otherwise(values: Floats, repeats: Bools) -> bool:
    """Say whether values repeat often, though they are too fine to tie by chance."""
    fine = len(np.unique(values[~repeats])) > _NEARLY_ALL * np.sum(~repeats)
    varied = len(np.unique(values[repeats])) > 2 * _FEWEST  # unlike a limit of detection
    return bool(fine and varied and repeats.mean() > 1 - _NEARLY_ALL)
