"""Signs that a table of background rates is looked up wrongly, though every row has a rate."""

import copy
import re
from typing import Any, NamedTuple

import numpy as np

from statsmodels_msm._messages import shown
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.specification.background import Background
from statsmodels_msm.specification.column_types import take
from statsmodels_msm.specification.design import Design
from statsmodels_msm.specification.life_table import LifeTable, as_numbers, is_banded, log_rates
from statsmodels_msm.specification.options import DAYS_IN, Roles
from statsmodels_msm.specification.schemes import is_visit

_MOST_INTERVALS = 20_000  # of one part: plenty to show a rule
_AGE = re.compile(r"(?<![a-z])age|age$", re.IGNORECASE)
_NOT_AGE = re.compile(r"[a-z]{2}age(?![a-z])", re.IGNORECASE)  # stage, dosage
_OWN_AGE = re.compile(r"^age(0|$|[^a-z])", re.IGNORECASE)
_YEAR = re.compile(r"^(calendar.?)?(year|period|date)$", re.IGNORECASE)
_AT_ENTRY = re.compile(r"birth|entry|base|diag|onset|0$", re.IGNORECASE)
_OLDEST = 125  # years
_ADULT = np.arange(60.0, 91)  # ages at which all human tables are much alike
_USUAL = 0.06 * np.exp(0.09 * (_ADULT - 80))  # their yearly rates, within a factor of three
_TOO_LOW = 0.15  # of those: a monthly rate is a twelfth
_TOO_HIGH = 7.0
_FAR_FEWER = 5  # times fewer deaths than a table expects: no cohort is so healthy
_FAR_MORE = 150  # times more: a daily rate is 365 times too low
_OLD = 75  # years: an open band that starts earlier hides most of the rise in mortality
_YEARS_OLDER = 10  # than a table's last age, at which rates are over twice as high
_YEARS_LATER = 40  # than its last year
_MANY = 0.1  # of the intervals
_FEWEST = 5  # intervals, to show a rule
_PER_UNIT = "Rates must be per unit of the time column: R's rate tables are per day."


class _Readings(NamedTuple):
    """One banded key, in some intervals."""

    first: Floats
    last: Floats
    following: Floats  # at the start of the subject's next interval, or NaN
    length: Floats


def question_background(panel: Panel, roles: Roles, design: Design) -> Panel:
    """Return the panel, with notes of what looks like a mistake."""
    panel = copy.copy(panel)  # which keeps what it has worked out
    vars(panel)["table"] = panel.table.fork()
    background = design.background
    if background is None:
        return panel
    stride = len(panel.starts) // _MOST_INTERVALS + 1
    rows = panel.starts[::stride]
    start, end = panel.time[[rows, rows + 1]]

    def keys(own: Ints, time: Floats) -> list[Any]:
        return background.values(design.variables(take(panel.columns, own), time))

    first, last, following = keys(rows, start), keys(rows, end), keys(rows + 1, end)
    readings = {}
    for at, cells in enumerate(background.table["cells"]):
        if is_banded(cells):
            later = np.where(panel.opens[rows + 1], as_numbers(following[at]), np.nan)
            readings[at] = as_numbers(first[at]), as_numbers(last[at]), later, end - start
    rates = np.exp(log_rates(background.table, *keys(rows, (start + end) / 2)))
    ages = [name for name in map(str, panel.table.frame.columns) if _OWN_AGE.search(name)]
    if _is_age(str(roles.time)) or roles.time_origin is not None:
        ages = []  # the time may well be age

    def notice(every: dict[int, Any], deaths: tuple[float, ...]) -> str | None:
        found = {at: _Readings(*own) for at, own in every.items()}
        notes = [_of_key(background, at, own, roles) for at, own in found.items()]
        notes += [_of_rates(background.table, found, *deaths)]
        notes += [_of_calendar(background.table, found, roles)]
        notes += [_of_reach(background.table, at, own, ages) for at, own in found.items()]
        return next(filter(None, notes), None)

    panel.table.question(notice, readings, _deaths(panel, rows, rates))
    return panel


def _deaths(panel: Panel, rows: Ints, rates: Floats) -> tuple[float, ...]:
    """Return the deaths that the table expects, those seen, and the weight and number at risk."""
    graph = panel.codes.graph
    masks = panel.codes.masks
    states = np.arange(len(graph.states))
    own = list(graph.background)
    at_risk = ~(masks @ ~np.isin(states, graph.source[own]))[panel.code[rows]]
    died = (masks @ np.isin(states, graph.target[own]))[panel.code[rows + 1]]
    expected = np.nan_to_num(rates) * (panel.time[rows + 1] - panel.time[rows])
    expected = np.where(died & is_visit(panel.scheme[rows + 1]), expected.clip(max=1), expected)
    weights = panel.weights[panel.subject[rows]] * at_risk
    return tuple(np.array([weights * expected, weights * died, weights, weights > 0]).sum(axis=1))


def _is_age(key: str) -> bool:
    return bool(_AGE.search(key) and not _NOT_AGE.search(key))


def _in_a_year(ends: Floats) -> float:
    """Guess whether a table's ages are years, months or days."""
    return next((unit for unit in (1.0, 12.0) if ends[-1] <= _OLDEST * unit), DAYS_IN["years"])


def _pace(own: _Readings) -> float:
    """Return how fast a key moves with time."""
    length = own.length.sum()
    return float(np.nansum(own.last - own.first) / length) if length else 0.0


def _of_key(background: Background, at: int, own: _Readings, roles: Roles) -> str | None:
    """Say if a key stands still, advances twice or at the wrong pace, or has other codes."""
    table = background.table
    key, ends = table["keys"][at], table["cells"][at]
    about = f"In `background`, {shown(key)} is {table['by'][at]}"
    is_age = _is_age(key)
    if at not in background.moving(roles.time):
        if (is_age or _YEAR.search(key)) and len(ends) > 1 and not _AT_ENTRY.search(key):
            return (
                f"{about}, which does not advance with time, between rows or in predictions. Write "
                f'"I({key}0 + {roles.time})", where the column {key}0 holds its value at time 0.'
            )
        return background.other_codes(at, own.first)
    advance = own.last - own.first
    again = ((own.following - own.last) / np.where(advance > 0, advance, np.nan))[advance > 0]
    again = again[np.isfinite(again)]
    if len(again) >= _FEWEST and np.mean(again > 0.5) > 0.5:
        return (
            f"{about}, which advances twice: a column in it already grows from row to row. Use "
            "that column's value at time 0."
        )
    if not is_age:
        return None
    year = _in_a_year(ends)
    unit = roles.time_unit
    if unit and not 0.8 < _pace(own) * DAYS_IN["years"] / (DAYS_IN[unit] * year) < 1.25:
        return (
            f"{about}, which advances by {_pace(own):.3g} for each unit of time, and those are "
            f"{unit}. Scale the time in it to the unit of the table's ages."
        )
    if len(ends) > 1 and np.mean(own.last > _OLDEST * year) > 0.02:
        return (
            f"{about}, which reaches {np.nanmax(own.last):.4g}. If the time is itself age, write "
            f'"{roles.time}" alone. Otherwise scale the time to the unit of the table\'s ages.'
        )
    if year > 1 and np.nanmax(own.last, initial=0) < min(ends[1], _OLDEST) and own.first.max() > 20:
        return (
            f"{about}, which looks like years, and the table's ages run to {ends[-1]:g}. Scale it."
        )
    return None


def _of_calendar(table: LifeTable, readings: dict[int, _Readings], roles: Roles) -> str | None:
    """Say if a calendar year does not keep pace with the time's unit, or else with age."""
    keys, cells = table["keys"], table["cells"]
    paces = (
        _pace(own) / _in_a_year(cells[at]) for at, own in readings.items() if _is_age(keys[at])
    )
    years = DAYS_IN[roles.time_unit] / DAYS_IN["years"] if roles.time_unit else next(paces, 0)
    for at, own in readings.items():
        if _is_calendar(table, at) and years and _pace(own) and not 0.8 < _pace(own) / years < 1.25:
            return (
                f"In `background`, {shown(keys[at])} is {table['by'][at]}, which advances by "
                f"{_pace(own) / years:.3g} in a year. Scale the time in it to years."
            )
    return None


def _is_calendar(table: LifeTable, at: int) -> bool:
    ends = table["cells"][at]
    return bool(_YEAR.search(table["keys"][at]) and len(ends) > 1 and 1500 < ends[-1] < 2500)


def _of_reach(table: LifeTable, at: int, own: _Readings, ages: list[str]) -> str | None:
    """Say if a key runs far past the table, or starts at birth beside a column of `ages`."""
    key, by, ends = table["keys"][at], table["by"][at], table["cells"][at]
    about = f"In `background`, {shown(key)} is {by}"
    year = _in_a_year(ends)
    if _is_age(key) and ages and own.first.min() == 0 and not any(name in by for name in ages):
        return (
            f"{about}, which starts at 0, so subjects get the rates of the newborn. If "
            f"{shown(ages[0])} is the age at time 0, add it. If the time is age, call it that."
        )
    if _is_calendar(table, at):
        far = ends[-1] + _YEARS_LATER
    elif _is_age(key) and len(ends) > 1 and ends[-1] < _OLD * year:
        far = ends[-1] + _YEARS_OLDER * year
    else:
        return None
    if np.mean(own.last > far) <= _MANY:
        return None
    return (
        f"{about}, which reaches {np.nanmax(own.last):.4g}, and all beyond {ends[-1]:g} get the "
        "rates of that last band. Check its origin, or add rows to the table."
    )


def _of_rates(
    table: LifeTable,
    readings: dict[int, _Readings],
    expected: float,
    seen: float,
    weight: float,
    count: float,
) -> str | None:
    """Say if the rates look like those of another unit of time."""
    about = "The rates of `background` look like those of another unit of time:"
    spare = 2 * weight / max(count, 1)  # two deaths, for chance
    counts = (
        f"they expect about {expected / max(seen, spare / 2):.2g} times the deaths that are seen."
    )
    if expected > _FAR_FEWER * (seen + spare):
        return f"{about} {counts} {_PER_UNIT}"
    for at, own in readings.items():
        ends = table["cells"][at]
        year = _in_a_year(ends)
        if _is_age(table["keys"][at]) and _pace(own) > 0 and ends[0] <= 75 * year < 1.2 * ends[-1]:
            bands = np.searchsorted(ends, _ADULT * year, side="right") - 1
            by_age = np.moveaxis(table["rates"], at, 0).reshape(len(ends), -1).mean(axis=1)
            ratio = np.median((by_age[bands] / _USUAL)[bands >= 0]) * year / _pace(own)
            if not ratio or _TOO_LOW < ratio < _TOO_HIGH:
                return None
            return (
                f"{about} at the pace of {table['by'][at]}, those at ages 60 "
                f"to 90 are {ratio:.2g} times a usual human table's. {_PER_UNIT}"
            )
    return f"{about} {counts} {_PER_UNIT}" if 0 < _FAR_MORE * expected < seen - spare else None
