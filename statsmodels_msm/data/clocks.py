"""Covariates that follow a subject's own moves, as a clock built by hand does.

The likelihood reads them row by row, and is right. A prediction or a simulation makes moves of
its own, which such a column does not follow.
"""

import numpy as np
from scipy import special

from statsmodels_msm.data.panel import Panel
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints, after_marked, first_of_run
from statsmodels_msm.specification.schemes import is_dated_move, is_prompted, is_visit

_FEWEST = 5  # moves: fewer could agree with a column by chance
_NEARLY_ALL = 0.95  # leaves room for mistakes in a table
_MOST_PAIRS = 200_000  # are plenty to show a rule
_ROUNDED = 0.1  # of the variance of the times of entry: no mere risk factor leaves so little
_BLURRED = 0.3  # the same, where moves are only known to lie between visits
_BY_CHANCE = 1e-6  # a p-value


def state_clocks(panel: Panel) -> tuple[str, ...]:
    """Name the hazards' covariates that are set, started or restarted when the state changes."""
    state = panel.state
    before = panel.starts[panel.opens[panel.starts + 1]][:_MOST_PAIRS]
    before = before[(state[before] >= 0) & (state[before + 1] >= 0)]
    rows = np.array([before, before + 1])  # known states, with covariates of their own
    moved = state[before] != state[before + 1]
    columns = {name: panel.columns[name][rows] for name in panel.types}
    found = {name for name, values in columns.items() if _changes_at_moves(values, rows, moved)}
    numeric = {name: columns[name] for name in columns if panel.types[name].levels is None}
    for one in np.unique(state[before + 1][moved]) if numeric else ():
        found |= _clocks_of(one, panel, numeric, rows, moved)
    return tuple(name for name in panel.types if name in found)


def event_clocks(panel: Panel) -> list[str]:
    """Name the covariates that change only at dated moves or prompted visits."""
    if not panel.codes.graph.counts_events:
        return []
    rows = panel.starts + 1
    event = is_dated_move(panel.scheme[rows]) | is_prompted(panel.scheme[rows])
    changed = {name: np.diff(panel.columns[name])[rows - 1] != 0 for name in panel.types}
    return [name for name in panel.types if _nearly_all(event[changed[name]])]


def _nearly_all(marks: Bools) -> bool:
    return bool(len(marks) >= _FEWEST and marks.mean() >= _NEARLY_ALL)


def _changes_at_moves(values: Floats, rows: Ints, moved: Bools) -> bool:
    """Say whether a column changes only at a move or a row after one, or falls only at one."""
    changed = values[0] != values[1]
    after_move = moved[:-1][changed[1:] & (rows[0, 1:] == rows[1, :-1])]
    when = moved[changed], after_move, moved[values[1] < values[0]]
    return any(map(_nearly_all, when))


def _clocks_of(
    state: int, panel: Panel, columns: dict[str, Floats], rows: Ints, moved: Bools
) -> set[str]:
    """Name the columns that time the stays in one state, or the first entry to it."""
    time = panel.time[rows]
    own = panel.state[rows[1]] == state
    been = after_marked(panel.state == state, first_of_run(panel.subject))[rows[1]]
    found = {
        name
        for name, values in columns.items()
        if _restarts(values[:, own], time[:, own], moved[own])
        or any(_runs_only(values[:, ~moved], during[~moved]) for during in (own, been))
    }
    varied = {name for name, (one, other) in columns.items() if (one != other)[own & ~moved].any()}
    steady = {name: values[1] for name, values in columns.items() if name not in varied}
    for entries in (own & moved, own & ~been):
        if steady and entries.sum() >= _FEWEST:
            found |= {name for name in steady if _dates(steady[name], time, entries, ~own & ~moved)}
            at_entry = {name: values[entries] for name, values in steady.items()}
            found |= _foretelling(at_entry, panel, rows[1, entries])
    return found


def _runs_only(values: Floats, during: Bools) -> bool:
    """Say whether a column grows in these intervals, and stands still in the others."""
    growth = values[1] - values[0]
    return _nearly_all(growth[during] > 0) and _nearly_all(growth[~during] == 0)


def _dates(values: Floats, time: Floats, entries: Bools, stays: Bools) -> bool:
    """Say whether a column is a time within the intervals of entry, and not within like ones."""
    within = (time[0] < values) & ((values <= time[1]) | np.isclose(values, time[1]))
    if not _nearly_all(within[entries]):
        return False
    # Any small number lies within an interval that starts at zero.
    alike = stays & (time[0] <= np.quantile(time[0, entries], _NEARLY_ALL))
    return _nearly_all(~within[alike])


def _foretelling(columns: dict[str, Floats], panel: Panel, rows: Ints) -> set[str]:
    """Name the fewest columns that give the times of these entries, in any unit and origin."""
    time = panel.time[rows]
    seen_later = is_visit(panel.scheme[rows]) | is_prompted(panel.scheme[rows])
    width = np.where(seen_later, time - panel.time[rows - 1], 0)
    schedule = [panel.time[panel.firsts][panel.subject[rows]], width]

    def unexplained(names: set[str]) -> float:
        x = np.column_stack([*schedule, *(columns[name] for name in sorted(names))])
        x = np.nan_to_num(x - x[0])
        x = (x - x.mean(axis=0)) / np.maximum(x.std(axis=0), np.finfo(float).tiny)
        y = time - time.mean()
        return float(np.mean((y - x @ np.linalg.lstsq(x, y, rcond=1e-9)[0]) ** 2))

    total = unexplained(set())
    # A time that is spread evenly over its interval has a variance of width^2 / 12.
    allowed = min(_ROUNDED * total + np.mean(width**2) / 12, _BLURRED * total)
    needed = set(columns)
    if total <= (1e-9 * np.abs(time).max()) ** 2 or unexplained(needed) > allowed:
        return set()
    for name in columns:
        if unexplained(needed - {name}) <= allowed:
            needed.remove(name)
    spare = len(rows) - len(columns) - len(schedule) - 1
    pvalue = special.betainc(spare / 2, len(columns) / 2, unexplained(needed) / total)
    return needed if spare > 0 and pvalue < _BY_CHANCE else set()


def _restarts(values: Floats, time: Floats, moved: Bools) -> bool:
    """Say whether a column grows during a stay, and is near zero when one begins."""
    length = time[1] - time[0]
    growth = (values[1] - values[0])[~moved]
    if not _nearly_all(growth > 0):
        return False
    pace = growth.sum() / length[~moved].sum()
    fresh = (values[1] >= 0) & (values[1] < pace * length * _NEARLY_ALL)
    return _nearly_all(fresh[moved]) and not _nearly_all(values[0][moved] < 0)
