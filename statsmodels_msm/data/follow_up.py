"""Warnings of histories that were cut short, cut in pieces, or padded with copies.

They look at the rows alone, so it does not matter how the table was made or where it was kept.
"""

import numpy as np

from statsmodels_msm._messages import counted, listing, shown
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.numerics.arrays import Bools, Floats, first_of_run, last_of_run
from statsmodels_msm.specification.options import Roles
from statsmodels_msm.specification.schemes import is_dated_move, is_watched

_FEWEST = 5  # subjects or rows: fewer could agree by chance
_NEARLY_ALL = 0.95  # leaves room for mistakes in a table
_LATE_SHARE = 0.2  # of deaths, beyond the time for which anybody is seen to survive
_CHANCE = 1e-6  # below which a run of repeated values is no accident


def _seen_once(panel: Panel) -> int:
    return panel.report.get("subjects seen once, and so unused", 0)


def warn_of_cut_histories(panel: Panel) -> None:
    """Warn if a stay is in the table only when it ends in a move."""
    state = panel.state
    watched = panel.starts[is_watched(panel.scheme[panel.starts + 1])]
    moved = state[watched] != state[watched + 1]
    final = last_of_run(panel.subject)[watched + 1]
    remedy = (
        "Time without an event is then lost, which overstates the hazards. Give each subject a "
        "last row for the end of follow-up, as `end` does in reshape.from_events()."
    )
    cut = []
    for one in np.unique(state[watched][moved & (state[watched] >= 0)]):
        ending = final & (state[watched + 1] == one)
        if np.sum(moved[ending]) >= max(_FEWEST, _NEARLY_ALL * ending.sum()):
            cut.append(panel.codes.labels[one])
    if cut:
        panel.table.caution(
            f"Follow-up seems to end at the last event: histories that end in {listing(cut)} stop "
            f"at the moment of entry. {remedy}"
        )
    elif len(watched) == len(panel.starts) and moved[final].all() and _seen_once(panel) >= _FEWEST:
        panel.table.caution(
            f"Follow-up seems to end at the last event: {_seen_once(panel):,} subjects have one "
            f"row, and all the others end in a move. {remedy}"
        )


def warn_of_late_deaths(panel: Panel) -> None:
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


def warn_of_restarts(panel: Panel, roles: Roles) -> None:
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


def warn_of_copies(panel: Panel, name: str) -> None:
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
