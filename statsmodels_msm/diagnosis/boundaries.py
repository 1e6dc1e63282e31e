"""How far from a boundary the data allow the parameters to be.

A group with no events has a rate of zero and no standard error. Yet the data rule out only so
much: three events' worth, by the rule of three. Predictions widen their intervals by that.
"""

import numpy as np
from scipy import linalg
from scipy.sparse.csgraph import connected_components

from statsmodels_msm.data.evaluation import design_at
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.fitting.output import FitOutput
from statsmodels_msm.likelihood.problem import PanelProblem, observed_root
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints
from statsmodels_msm.specification.design import Design

LIMIT_DROP = float(-np.log(0.05))  # in log-likelihood: no events is then as likely as 1 in 20
_DEEPEST = -50.0  # a log hazard: one long step may leave a fit far below it
_FURTHEST = 64.0  # in log hazard: a limit lies within this of the fit, or of that depth
_HALVINGS = 11  # leave an error of 3% in a rate
_MOST_GAIN = 4 * LIMIT_DROP  # beyond this, the forecast of one Newton step is not believed
_SHARES = 4.0 ** -np.arange(4)  # of a Newton step, which are tried if it fails its forecast
_MOST_INTERVALS = 100_000  # among which the open groups are sought
_ALONG = np.array([0.01, 0.5, 0.99])  # where in each interval the hazards are looked at
_BY_NAME = 1e-3  # the weight of a parameter beside a hazard, so that it is chosen last
_MOVED = 1e-3  # a change in a log hazard, for a change of one in a group's


def events_allowed(alpha: float) -> float:
    """Return the rate that no events allow at this level, as a multiple of that at the limits."""
    return float(-np.log(alpha) / LIMIT_DROP)


def boundary_limits(problem: PanelProblem, fit: FitOutput, doubted: bool = False) -> Floats:
    """Return a row of parameters for each direction that the data bound on one side alone.

    If the fit is `doubted`, its hazards may fit noise. Then every direction has an upper limit, and
    a level hazard has one even if it fits worse.
    """
    if not fit.flat.size:
        return np.empty((0, len(fit.params)))
    coordinates = problem.parametrisation.coordinates
    k_flat = fit.flat.shape[1]
    objective, position = problem.objective_at_fit(fit)
    penalty = objective.penalty(fit.smoothing.lambdas)
    stepped = (problem.parametrisation.position(fit.params + one) for one in fit.flat.T)
    flat = np.column_stack([one - position for one in stepped])
    root = observed_root(objective, position, fit)
    changes = np.column_stack([coordinates.jacobian @ np.hstack([flat, root]), fit.params])
    groups, linked = problem.panels.roughly(_open_groups, problem.spec.design, changes, k_flat)
    groups, levels = groups[:, :-1], groups[:, -1]
    directions = flat @ np.linalg.pinv(groups[:, :k_flat])  # each moves one group, by one
    root = root - directions @ groups[:, k_flat:]  # and these move none

    def forecast(step: Floats) -> tuple[float, float, Floats]:
        """Take a step. Return its height, and the gain and change of a Newton step by the rest."""
        moved = position + step
        point = objective.at(moved, with_outer=False)
        with np.errstate(all="ignore"):
            pull = (point.score - penalty.gradient(moved)) @ root
            gain = min(float(pull @ pull) / 2, _MOST_GAIN)
            return point.loglike - penalty.value(moved), gain, root @ pull

    def adapted(step: Floats, height: float, gain: float, change: Floats) -> tuple[float, Floats]:
        """Try that Newton step. It can be vast, along the slope of a hazard that is near zero."""
        for share in _SHARES:
            reached = forecast(step + share * change)[0]
            if share == 1 and reached >= height + gain / 2:
                return height + gain, step + change
            if reached > height:
                return reached, step + share * change
        return height, step

    def allows(step: Floats, least: float) -> bool:
        """Say whether the profile is above `least` there."""
        height, gain, change = forecast(step)
        if height <= least < height + gain:
            height = adapted(step, height, gain, change)[0]
        return height > least

    def limit(origin: Floats, direction: Floats, least: float) -> Floats:
        """Find by halving where the profile falls to `least` along a direction."""
        reach = 0.0
        for step in _FURTHEST / 2 ** np.arange(1, _HALVINGS + 1):
            if allows(origin + (reach + step) * direction, least):
                reach += step
        return origin + reach * direction

    least = sum(forecast(0 * position)[:2]) - LIMIT_DROP
    lines = [(0 * position, *own, least) for own in zip(directions.T, levels, strict=True)]
    # Where a group's hazard has a slope, each direction raises one end of it and nothing between.
    # So the ends are also put level, and raised together.
    component = connected_components(linked)[1]
    for ends in (component == at for at in np.flatnonzero(np.bincount(component) > 1)):
        level = directions[:, ends] @ (levels[ends].min() - levels[ends])
        origin, floor = level, least
        if not allows(level, least):
            if doubted:
                floor = sum(forecast(level)[:2]) - LIMIT_DROP
            else:
                origin = 0 * level
        lines.append((origin, directions[:, ends].sum(axis=1), levels[ends].min(), floor))
    limits = []
    for start, direction, lowest, floor in lines:
        raised = start + max(_DEEPEST - lowest, 0) * direction
        origin = raised if lowest < _DEEPEST and allows(raised, floor) else start
        ways = (direction, -direction)
        bounded = [way for way in ways if not allows(origin + _FURTHEST * way, floor)]
        if len(bounded) == 1 or (bounded and doubted):
            step = limit(origin, bounded[0], floor)
            if fit.by_design:
                effect = _design_effect(problem, fit, coordinates.named(position + step))
                step = limit(origin, bounded[0], floor - (effect - 1) * LIMIT_DROP)
            limits.append(coordinates.named(position + adapted(step, *forecast(step))[1]))
    return np.reshape(limits, (-1, len(fit.params)))


def _design_effect(problem: PanelProblem, fit: FitOutput, moved: Floats) -> float:
    """Return what one event would weigh in a survey, among those whom a move makes less likely.

    With no events there is no sign of their clustering, so the whole fit's stands in.
    """
    assert fit.by_design is not None

    def sums(panel: Panel, before: Floats, after: Floats) -> Floats:
        losses = panel.weights * np.abs(before - after)
        return np.array([losses @ panel.weights, losses.sum()])

    loglikes = map(problem.subject_loglikes, (fit.params, moved))
    weighted, total = problem.panels.total(sums, *loglikes)
    clustering = max(fit.by_design.effect / problem.sampling.design_effect, 1)
    return float(clustering * weighted / total) if total > 0 else 1.0


def _open_groups(
    panel: Panel, design: Design, changes: Floats, k_flat: int
) -> tuple[Floats, Bools]:
    """Return how these columns of changes move the log hazards that the first few leave open.

    Where those move no hazard, as with a wrong record that never happens, a parameter stands in.
    Also mark the pairs of them that have other hazards between.
    """
    rows = panel.starts[:: len(panel.starts) // _MOST_INTERVALS + 1]
    times = panel.time[rows, None] + _ALONG * (panel.time[rows + 1] - panel.time[rows])[:, None]
    matrix = design_at(panel, design, rows.repeat(len(_ALONG)), times.ravel())
    tables = design.table(changes.T).swapaxes(0, 1)
    hazards = np.hstack([one @ matrix[:, _most_distinct(one[:k_flat] @ matrix)] for one in tables])
    chosen = _most_distinct(np.hstack([hazards, _BY_NAME * changes.T])[:k_flat])
    groups = np.hstack([hazards, changes.T]).T[chosen]
    onto = np.linalg.pinv(groups[:, :k_flat]).T
    moved = (np.abs(onto @ one[:k_flat] @ matrix) > _MOVED for one in tables)
    return groups, np.any([rows @ rows.T for rows in moved], axis=0)


def _most_distinct(columns: Floats) -> Ints:
    """Pick as many columns as there are rows, each the furthest from those before."""
    return linalg.qr(columns, mode="r", pivoting=True)[1][: len(columns)]
