"""The probability of each state by Aalen and Johansen's estimator, against the model's.

As with survival, the estimate follows the hazards of those at risk, and so does the model's curve.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from statsmodels_msm._messages import require_level
from statsmodels_msm.checks.check import Check, known_starts
from statsmodels_msm.checks.design import DESIGN_BAND, effects_by_step, require_one_weight_each
from statsmodels_msm.checks.expectations import LEAST_CHANCE, ROUNDING, TINY, Expectations
from statsmodels_msm.checks.stays import expectations
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.exceptions import DataError, SpecificationError
from statsmodels_msm.likelihood.problem import PanelProblem
from statsmodels_msm.numerics.arrays import Floats, Ints, as_counts, weighted_quantiles
from statsmodels_msm.numerics.student import t_quantile
from statsmodels_msm.plots.checks import draw_occupancy_check
from statsmodels_msm.prediction.options import Numbers
from statsmodels_msm.prediction.periods import read_times
from statsmodels_msm.prediction.ranges import PROBABILITY
from statsmodels_msm.specification.schemes import is_dated_move, is_watched
from statsmodels_msm.specification.specification import Specification

_STEPS = 40  # of the default times
_ENOUGH = 30  # under observation, for a start
_MOST_STAYS = 3_000  # of each state, whose hazards are averaged
_ALIKE = 0.05  # in log hazard: stays so close are ranked by their ends
_MOST_DRAWN = 2_000  # steps of the estimate: a figure shows no more


def check_occupancy(
    problem: PanelProblem, params: Floats, start: float | None, times: Numbers | None, alpha: float
) -> Check:
    """Follow those under observation at `start`, with later entrants adding to those at risk."""
    require_level(alpha)
    spec = problem.spec
    panel = problem.panels.whole("check_occupancy()")
    require_one_weight_each(panel, "check_occupancy()")
    rows = _watched(spec, panel)
    first = _start(panel, rows, start)
    last = panel.time[rows + 1].max()
    even = np.linspace(first, last, _STEPS + 1)
    times = even if times is None else np.unique(read_times(times, "times"))
    if times[0] < first or times[-1] > last:
        raise SpecificationError(f"`times` must lie between {first:g} and {last:g}.")
    present = _at_risk(panel, rows, np.array([first]), "right")[0]
    if not present.any():
        raise SpecificationError(f"Nobody is under observation at `start` = {first:g}.")
    rows = rows[panel.time[rows + 1] > first]
    jumps, shares, error, steps = _aalen_johansen(panel, rows, first, present)
    if spec.roles.survey:
        exact = np.unique(np.searchsorted(jumps, [*even, *times], side="right") - 1)
        influence = _influence(panel, rows, jumps, shares, steps, exact)
        error *= np.sqrt(effects_by_step(problem, influence, exact, error**2))
    else:
        error *= np.sqrt(problem.sampling.design_effect)
    reach = t_quantile(1 - alpha / 2, problem.sampling.summary.t_df) * error[..., None] * (-1, 1)
    lower, upper = np.moveaxis(PROBABILITY.stepped(shares, reach), -1, 0)
    columns = {"aalen_johansen": shares, "se": error, "lower": lower, "upper": upper}

    def tabled(when: Floats) -> pd.DataFrame:
        at = np.searchsorted(jumps, when, side="right") - 1
        index = pd.MultiIndex.from_product([when, spec.graph.states], names=["time", "state"])
        rows = {name: own[at].ravel() for name, own in columns.items()}
        return pd.DataFrame(rows, index).reset_index()

    weights = panel.weights[panel.subject[rows]]
    busy = weighted_quantiles(panel.time[rows + 1], weights, np.arange(2 * _STEPS) / (2 * _STEPS))
    grid = np.unique([*even, *busy, *times])
    model = _model_curve(expectations(spec, panel, params), rows, grid, shares[0])
    table = tabled(times).assign(model=model[np.searchsorted(grid, times)].ravel())
    at_risk = np.where(times[:, None] == first, present, _at_risk(panel, rows, times, "left"))
    table.insert(2, "at_risk", as_counts(at_risk.ravel()))
    gap = np.maximum(table["lower"] - table["model"], table["model"] - table["upper"])
    # With no error to go by, allow the chance of an event that nobody has had: the rule of three.
    table["outside"] = gap > np.where(table["se"] > 0, ROUNDING, 3 / present.sum())
    drawn = tabled(np.append(jumps[:: len(jumps) // _MOST_DRAWN + 1], last))
    curve = tabled(grid).assign(model=model.ravel())
    notes = [
        f"Both curves start from the states of those under observation at {spec.design.time} = "
        f"{first:g}. The model's follows the hazards of those at risk. The band is pointwise."
    ]
    if spec.roles.survey:
        notes.append(DESIGN_BAND)
    draw = partial(draw_occupancy_check, drawn, curve, spec.design.time)
    return Check("Probability of each state", table, draw, notes)


def _watched(spec: Specification, panel: Panel) -> Ints:
    """Return the intervals from a known state. No move in any may have gone unseen."""
    graph = spec.graph
    rows = known_starts(panel)
    state = panel.state[rows]
    after = panel.state[rows + 1]
    scheme = panel.scheme[rows + 1]
    final = ~(graph.undated.adjacent @ graph.living)[
        state
    ]  # only a dated move or a death can follow
    alive = ~spec.codes.masks[panel.code[rows + 1]][:, ~graph.living].any(axis=1)
    watched = is_watched(scheme) | (final & (is_dated_move(scheme) | (after == state) | alive))
    refusal = DataError(
        "Aalen-Johansen needs every move exactly timed and rightly recorded, and these are not. "
        "Use check_prevalence()."
    )
    spec.require_known_states(refusal)
    if not rows.size or not watched.all():
        raise refusal
    return rows


def _at_risk(panel: Panel, rows: Ints, times: Floats, side: Any) -> Floats:
    """Return the weight in each state just before or after each time, as (times, states)."""
    changes = np.zeros((len(times) + 1, len(panel.codes.graph.states)))
    weights = panel.weights[panel.subject[rows]]
    other: Any = "left" if side == "right" else "right"
    for edge, sign in ((rows, 1), (rows + 1, -1)):
        at = np.searchsorted(times, panel.time[edge], other)
        np.add.at(changes, (at, panel.state[rows]), sign * weights)
    found = changes.cumsum(axis=0)[:-1]
    return np.where(found > ROUNDING * weights.min(), found, 0)


def _start(panel: Panel, rows: Ints, given: float | None) -> float:
    if given is not None:
        if np.size(given) != 1:
            raise SpecificationError("`start` must be one time.")
        return float(read_times(given, "start")[0])
    entries = np.unique(panel.time[rows])
    present = _at_risk(panel, rows, entries, "right").sum(axis=1)
    return float(entries[np.argmax(present >= min(_ENOUGH - 0.01, present.max() / 2))])


def _aalen_johansen(
    panel: Panel, rows: Ints, first: float, present: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return the times from which each step holds, its probabilities, and Greenwood's errors.

    Lastly, the transition matrix of each step but the first.
    """
    size = len(present)
    after = panel.state[rows + 1]
    moved = rows[(after >= 0) & (after != panel.state[rows])]
    times, which = np.unique(panel.time[moved + 1], return_inverse=True)
    at_risk = np.maximum(_at_risk(panel, rows, times, "left"), TINY)
    steps = np.zeros((len(times), size, size))
    weights = panel.weights[panel.subject[moved]]
    np.add.at(steps, (which, panel.state[moved], panel.state[moved + 1]), weights)
    steps /= at_risk[:, :, None]
    steps[:, range(size), range(size)] = np.maximum(1 - steps.sum(axis=2), 0)
    share = present / present.sum()
    variance = (np.diag(share) - np.outer(share, share)) / present.sum()
    shares = [share]
    variances = [variance.diagonal()]
    for step, count in zip(steps, at_risk, strict=True):
        each = np.where(step.diagonal() < 1, share**2 / count, 0)
        variance = step.T @ (variance - np.diag(each)) @ step + np.diag(each @ step)
        share = share @ step
        shares.append(share)
        variances.append(variance.diagonal())
    spread = np.where(np.greater(variances, LEAST_CHANCE), variances, 0)
    return np.append(first, times), np.clip(shares, 0, 1), np.sqrt(spread), steps


def _influence(
    panel: Panel, rows: Ints, jumps: Floats, shares: Floats, steps: Floats, wanted: Ints
) -> Floats:
    """Return each subject's influence at some steps, as (subjects, those steps, states)."""
    size = shares.shape[1]
    state = panel.state[rows]
    after = np.where(panel.state[rows + 1] < 0, state, panel.state[rows + 1])
    first, last = np.searchsorted(jumps, panel.time[[rows, rows + 1]], side="right") - 1
    weights = panel.weights[panel.subject[rows], None]
    at_start = np.where(panel.time[rows, None] <= jumps[0], weights, 0)
    at_risk = _at_risk(panel, rows, jumps[1:], "left")
    each = np.pad(shares[:-1] / np.where(at_risk > 0, at_risk, np.inf), ((1, 0), (0, 0)))
    found = np.zeros((len(panel.ids), len(wanted), size))
    for at, end in enumerate(wanted):
        onward = np.tile(np.eye(size), (end + 1, 1, 1))  # from just after each step to the end
        for step in reversed(range(end)):
            onward[step] = steps[step] @ onward[step + 1]
        drift = np.diff(onward, axis=0, prepend=onward[:1]) * each[: end + 1, :, None]
        drift = drift.cumsum(axis=0)
        begun, ended = first.clip(0, end), last.clip(0, end)
        moved = (onward[ended, after] - onward[ended, state]) * each[ended, state, None]
        own = drift[ended, state] - drift[begun, state] + np.where(last[:, None] > end, 0, moved)
        start = at_start / at_start.sum() * (onward[0, state] - shares[end])
        np.add.at(found[:, at], panel.subject[rows], weights * own + start)
    return found


def _typical_stays(expected: Expectations, rows: Ints) -> Ints:
    """Thin many stays evenly by hazard and end. The table's order may alternate between arms."""
    stride = len(rows) // _MOST_STAYS + 1
    if stride == 1:
        return rows
    start, end = expected.panel.time[[rows, rows + 1]]
    parts = np.array_split(np.arange(len(rows)), stride)
    exits = [expected.exits(rows[at], np.column_stack([start[at], end[at]])) for at in parts]
    rates = np.concatenate(exits).sum(axis=(1, 2)) / np.maximum(end - start, TINY)
    ranks = np.lexsort((end, np.round(np.log(rates + TINY) / _ALIKE)))
    return np.sort(rows[ranks[stride // 2 :: stride]])


def _model_curve(expected: Expectations, rows: Ints, grid: Floats, share: Floats) -> Floats:
    """Return (times, states), under the mean hazards of those at risk in each step of the grid."""
    panel = expected.panel
    size = len(share)
    rates = np.zeros((len(grid) - 1, size, size))
    for state in np.unique(panel.state[rows]):
        own = _typical_stays(expected, rows[panel.state[rows] == state])
        times = np.clip(grid, panel.time[own, None], panel.time[own + 1, None])
        exits = expected.exits(own, np.column_stack([panel.time[own], times]))
        weights = panel.weights[panel.subject[own]]
        moves = np.einsum("n,nst->ts", weights, exits[..., 1:])
        exposure = weights @ np.diff(times)
        rates[:, state] = moves / np.where(exposure > 0, exposure, 1)[:, None]
    rates[:, range(size), range(size)] = -rates.sum(axis=2)
    shares = [share]
    for rate, width in zip(rates, np.diff(grid), strict=True):
        shares.append(shares[-1] @ linalg.expm(rate * width + TINY))
    return np.clip(shares, 0, 1)
