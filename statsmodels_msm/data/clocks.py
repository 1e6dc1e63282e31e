"""Covariates that follow a subject's own moves, as a clock built by hand does.

The likelihood reads them row by row, and is right. A prediction or a simulation makes moves of
its own, which such a column does not follow.
"""

import numpy as np

from statsmodels_msm.data.panel import Panel
from statsmodels_msm.numerics.arrays import Bools, Floats

_FEWEST = 5  # moves: fewer could agree with a column by chance
_NEARLY_ALL = 0.95  # leaves room for mistakes in a table
_MOST_PAIRS = 200_000  # are plenty to show a rule


def state_clocks(panel: Panel) -> tuple[str, ...]:
    """Name the hazards' covariates that are set or restarted when the state changes."""
    state = panel.state
    before = panel.starts[panel.opens[panel.starts + 1]][:_MOST_PAIRS]
    before = before[(state[before] >= 0) & (state[before + 1] >= 0)]
    pairs = np.array([before, before + 1])
    moved = state[before] != state[before + 1]
    arrivals = [state[before + 1] == one for one in np.unique(state[before + 1][moved])]
    time = panel.time[pairs]

    def follows(values: Floats) -> bool:
        changed = values[0] != values[1]
        after_move = moved[:-1][changed[1:] & (before[1:] == before[:-1] + 1)]
        # It changes only at a move, or a row after one, or falls back only at one.
        when = moved[changed], after_move, moved[values[1] < values[0]]
        return any(map(_nearly_all, when)) or any(
            _dates_entry(values[:, own], time[:, own], moved[own])
            or _restarts(values[:, own], time[:, own], moved[own])
            for own in arrivals
        )

    return tuple(name for name in panel.types if follows(panel.columns[name][pairs]))


def _nearly_all(marks: Bools) -> bool:
    return bool(len(marks) >= _FEWEST and marks.mean() >= _NEARLY_ALL)


def _dates_entry(values: Floats, time: Floats, moved: Bools) -> bool:
    """Say whether a column holds the time of entry to a state, for as long as the stay lasts."""
    within = (time[0] < values[1]) & ((values[1] <= time[1]) | np.isclose(values[1], time[1]))
    return _nearly_all(within[moved]) and bool((values[0] == values[1])[~moved].all())


def _restarts(values: Floats, time: Floats, moved: Bools) -> bool:
    """Say whether a column grows during a stay, and is near zero when one begins."""
    length = time[1] - time[0]
    growth = (values[1] - values[0])[~moved]
    if not _nearly_all(growth > 0):
        return False
    pace = growth.sum() / length[~moved].sum()
    fresh = (values[1] >= 0) & (values[1] < pace * length * _NEARLY_ALL)
    return _nearly_all(fresh[moved]) and not _nearly_all(values[0][moved] < 0)
