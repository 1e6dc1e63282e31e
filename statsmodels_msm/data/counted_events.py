"""Rules for the rows of dated moves and prompted visits, between which no such event happened."""

import numpy as np

from statsmodels_msm._messages import listing
from statsmodels_msm.data.rows import Rows, delay
from statsmodels_msm.numerics.arrays import (
    Bools,
    Floats,
    Ints,
    first_of_run,
    held_through_run,
    last_of_run,
)
from statsmodels_msm.specification import schemes
from statsmodels_msm.specification.options import Codes

_ENOUGH = 10  # rows: fewer may fall at one time, or one gap apart, by chance
_BEYOND_CHANCE = 3  # times the ties that rounding gives, as some subjects have higher rates
_UNEVEN = 1.15  # the most by which steps of time differ, as months do
_CROWDED = 0.1  # visits in a step of time. About half as large a share is lost by merging


def _are_dated(rows: Rows, codes: Codes) -> Bools:
    """Mark the rows of dated moves. One whose state is missing may be such a move."""
    graph = codes.graph
    targets = codes.masks[:, graph.target[list(graph.dated)]].any(axis=1) & ~codes.vague
    return schemes.is_dated_move(rows.scheme) & np.append(targets, bool(graph.dated))[rows.code]


def are_counted(rows: Rows, codes: Codes) -> Bools:
    """Mark the rows of dated moves and of prompted visits."""
    return _are_dated(rows, codes) | schemes.is_prompted(rows.scheme)


def drop_holed_histories(rows: Rows, codes: Codes) -> None:
    """Drop the subjects who would lose a counted event: its absence would pass for silence."""
    if not codes.graph.counts_events or rows.roles.missing != "drop":
        return
    unplaced = (rows.code < 0) | ~np.isfinite(rows.time)
    lost = unplaced & (are_counted(rows, codes) | (rows.scheme < 0)) & (rows.subject >= 0)
    if who := rows.table.subjects(rows.row[lost]):
        rows.table.caution(
            f"A dated move or a prompted visit lacks its time or state, so the fit drops all the "
            f"rows of its subject ({who}). That understates their rates, as subjects with more "
            "such rows are more often dropped. Fill in the times, and write a censoring code for "
            "the unknown state at a visit."
        )
    holed = np.isin(rows.subject, rows.subject[lost])
    rows.drop(holed, "rows dropped of histories with an incomplete dated move or prompted visit")


def separate_ties(rows: Rows, codes: Codes) -> None:
    """At one time, a timed move comes first, then a prompted visit, and then any other row."""
    if not codes.graph.counts_events:
        return
    dead = codes.absorbing[rows.code]
    entry = schemes.is_dated_move(rows.scheme) & ~codes.vague[rows.code]
    move = entry | schemes.is_watched(rows.scheme)
    turn = np.select([dead, move, schemes.is_prompted(rows.scheme)], [3, 0, 1], 2)
    first = first_of_run(rows.subject) | first_of_run(rows.time)
    if not first.all():
        order = np.lexsort((turn, np.cumsum(first)))
        rows.select(order)
        turn = turn[order]
    follows = first_of_run(turn) & ~first & (turn < 3)
    _require_one_state(rows, codes, np.flatnonzero(follows))
    passed: Ints = np.cumsum(follows)
    moments = passed - held_through_run(passed, first)
    late = np.flatnonzero(moments)
    rows.report["rows put just after a dated move or prompted visit at the same time"] = len(late)
    delay(rows, late, moments[late])


def _require_one_state(rows: Rows, codes: Codes, visits: Ints) -> None:
    """Refuse a visit that denies the row a moment before it: that would pass for a quick move."""
    states = codes.compatible_states
    agree = (states[rows.code[visits]] & states[rows.code[visits - 1]]).any(axis=1)
    rows.refuse_after(
        visits[~agree],
        "A subject cannot be in two states at one time, and a move comes before a visit then.",
        "If the move followed the visit, make it a little later. Otherwise mend the state, or "
        "keep one of the two rows.",
    )


def require_visit_rates(rows: Rows, codes: Codes) -> None:
    """Refuse a prompted visit in a state that prompts none."""
    graph = codes.graph
    prompted = np.flatnonzero(schemes.is_prompted(rows.scheme))
    prompted = prompted[(prompted > 0) & (rows.subject[prompted] == rows.subject[prompted - 1])]
    possible = codes.compatible_states @ np.isin(range(len(graph.states)), graph.prompting)
    states = f" It has only {listing(graph.labels(list(graph.prompting)))}."
    rows.table.refuse(
        rows.row[prompted[~possible[rows.code[prompted]]]],
        'A row marked "prompted" needs a rate of visits for its state, in `visit_rates`.'
        + states * bool(graph.prompting),
        'Give that a list of the states that prompt visits, or mark the row "panel" if its time '
        "says nothing of the state.",
        [rows.roles.state] if rows.roles.state is not None else [rows.roles.time],
    )


def question_ends(rows: Rows, codes: Codes) -> None:
    """Warn of histories that stop at a counted event, and so lose their last silence."""
    if not codes.graph.counts_events:
        return
    last = last_of_run(rows.subject) & ~first_of_run(rows.subject)
    unclosed = last & are_counted(rows, codes) & ~codes.absorbing[rows.code]
    if who := rows.table.subjects(rows.row[unclosed]):
        rows.table.caution(
            "Some histories stop at a dated move or a prompted visit, with no closing row "
            f"({who}). The time after it, in which nothing happened, is then lost, and the rates "
            "of dated moves, visits and deaths come out too high. Give every survivor a last row "
            'for when follow-up ends, marked "panel" and with a censoring code, as `end` and '
            "`alive` do in reshape.add_events()."
        )


def question_times(rows: Rows, codes: Codes, given: Floats) -> None:
    """Warn of times that distort the count of events. `given` has them before ties were parted."""
    if not codes.graph.counts_events:
        return
    ends = np.flatnonzero(~first_of_run(rows.subject))
    gaps = given[ends] - given[ends - 1]
    events = are_counted(rows, codes) & ~codes.absorbing[rows.code]
    closing = last_of_run(rows.subject)[ends] & ~codes.absorbing[rows.code[ends]]
    tied = closing & events[ends - 1] & (gaps == 0)
    shortest = np.sort(gaps[gaps > 0])[:_ENOUGH]
    counts = tied.sum(), closing.sum(), events[ends].sum(), gaps.sum()
    rows.table.question(_ended_by_events, shortest, *counts)

    size = len(codes.labels)
    before = rows.code[ends - 1]
    visits = np.bincount(before, schemes.is_prompted(rows.scheme[ends]), size)
    by_code = dict(enumerate(zip(visits, np.bincount(before, gaps, size), strict=True)))
    rows.table.question(_merged_visits, shortest, by_code)


def _ended_by_events(
    shortest: Floats, tied: int, survivors: int, events: int, time: float
) -> str | None:
    """Notice more closing rows at an event than chance gives, by a standard error of the count."""
    if tied < _ENOUGH or not time:
        return None
    by_chance = survivors * shortest.min() * events / time
    if tied < _BEYOND_CHANCE * by_chance + np.sqrt(events):
        return None
    return (
        f"Follow-up ends at the very time of a dated move or a prompted visit for {tied:,} of "
        f"{survivors:,} survivors, as if at the last contact. The time after it, in which nothing "
        "happened, is then lost, and the rates of dated moves, visits and deaths come out too "
        "high. Close each history when the records close, or at another time fixed beforehand."
    )


def _merged_visits(shortest: Floats, by_code: dict[int, tuple[float, float]]) -> str | None:
    """Notice times rounded so far that one of them often holds several visits."""
    step = shortest.min(initial=np.inf)
    rates = [visits / time for visits, time in by_code.values() if visits >= _ENOUGH and time]
    if np.sum(shortest < _UNEVEN * step) < _ENOUGH or max(rates, default=0) * step < _CROWDED:
        return None
    return (
        f"Times seem rounded to steps of {step:.3g}, and prompted visits come about once in "
        f"{1 / (max(rates) * step):.2g} steps. Those in one step count as one, which understates "
        "their rates and biases the others. Give finer times, or keep every visit and spread "
        "those of one step over it."
    )
