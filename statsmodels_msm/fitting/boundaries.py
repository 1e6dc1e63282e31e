"""How far from a boundary the data allow the parameters to be.

A group with no events has a rate of zero and no standard error. Yet the data rule out only so
much: three events' worth, by the rule of three. Predictions widen their intervals by that.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from statsmodels_msm.data.evaluation import design_at
from statsmodels_msm.fitting.fit import observed_at, revisit
from statsmodels_msm.fitting.prepared import PreparedData
from statsmodels_msm.fitting.record import FitRecord
from statsmodels_msm.numerics.arrays import Floats, Ints

LIMIT_DROP = float(-np.log(0.05))  # in log-likelihood: no events is then as likely as 1 in 20
_FURTHEST = 64.0  # in log hazard: fits stop well within this of a limit
_HALVINGS = 11  # leave an error of 3% in a rate
_MOST_GAIN = 4 * LIMIT_DROP  # beyond this, the forecast of one Newton step is not believed
_MOST_INTERVALS = 200_000
_BY_NAME = 1e-3  # the weight of a parameter beside a hazard, so that it is chosen last


def boundary_limits(prepared: PreparedData, fit: FitRecord) -> Floats:
    """Return a row of parameters for each direction that the data bound on one side alone."""
    if not fit.flat.size:
        return np.empty((0, len(fit.params)))
    coordinates, k_flat = prepared.coordinates, fit.flat.shape[1]
    objective, position = revisit(prepared, fit)
    penalty = objective.penalty(fit.smoothing.lambdas)
    ends = (coordinates.closest_to(prepared.to_cells @ (fit.params + one)) for one in fit.flat.T)
    flat = np.column_stack([end - position for end in ends])
    root = observed_at(objective, position, fit).root
    groups = _open_groups(prepared, coordinates.jacobian @ np.hstack([flat, root]), k_flat)
    directions = flat @ np.linalg.pinv(groups[:, :k_flat])  # each moves one group, by one
    root = root - directions @ groups[:, k_flat:]  # and these move none

    def profile(step: Floats) -> tuple[float, Floats]:
        """Take a step, and let the other parameters adapt by one of Newton's."""
        moved = position + step
        point = objective.at(moved, with_outer=False)
        with np.errstate(all="ignore"):
            pull = (point.score - penalty.gradient(moved)) @ root
            gain = min(float(pull @ pull) / 2, _MOST_GAIN)
            return point.loglike - penalty.value(moved) + gain, moved + root @ pull

    least = profile(0 * position)[0] - LIMIT_DROP
    limits = []
    for direction in directions.T:
        ways = (direction, -direction)
        bounded = [way for way in ways if not profile(_FURTHEST * way)[0] > least]
        if len(bounded) == 1:
            limits.append(coordinates.named(_limit(profile, bounded[0], least)))
    return np.reshape(limits, (-1, len(fit.params)))


def _open_groups(prepared: PreparedData, changes: Floats, k_flat: int) -> Floats:
    """Return how these columns of changes move the log hazards that the first few leave open.

    Where those move no hazard, as with a wrong record that never happens, a parameter stands in.
    """
    panel, design = prepared.panel, prepared.spec.design
    rows = panel.starts[:: len(panel.starts) // _MOST_INTERVALS + 1]
    matrix = design_at(panel, design, rows, (panel.time[rows] + panel.time[rows + 1]) / 2)
    tables = design.table(changes.T).swapaxes(0, 1)
    hazards = np.hstack([one @ matrix[:, _most_distinct(one[:k_flat] @ matrix)] for one in tables])
    chosen = _most_distinct(np.hstack([hazards, _BY_NAME * changes.T])[:k_flat])
    return np.hstack([hazards, changes.T]).T[chosen]


def _most_distinct(columns: Floats) -> Ints:
    """Pick as many columns as there are rows, each the furthest from those before."""
    return linalg.qr(columns, mode="r", pivoting=True)[1][: len(columns)]


def _limit(
    profile: Callable[[Floats], tuple[float, Floats]], direction: Floats, least: float
) -> Floats:
    """Find where the profile falls to `least` along a direction."""
    low, high = 0.0, _FURTHEST
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (middle, high) if profile(middle * direction)[0] > least else (low, middle)
    return profile(low * direction)[1]
