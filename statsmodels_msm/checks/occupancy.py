"""The probability of each state by Aalen and Johansen's estimator, against the model's.

As with survival, the estimate follows the hazards of those at risk, and so does the model's curve.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special

from statsmodels_msm._messages import require_level
from statsmodels_msm.checks.check import Check
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.exceptions import DataError, SpecificationError
from statsmodels_msm.likelihood.decoding import filtered_states
from statsmodels_msm.likelihood.problem import PanelProblem
from statsmodels_msm.numerics.arrays import Floats, Ints, as_counts, weighted_quantiles
from statsmodels_msm.plots.checks import draw_occupancy_check
from statsmodels_msm.prediction.engine import Integrator, point_values
from statsmodels_msm.prediction.periods import read_times
from statsmodels_msm.prediction.quantities import next_state
from statsmodels_msm.prediction.ranges import PROBABILITY
from statsmodels_msm.specification.column_types import take
from statsmodels_msm.specification.options import ENTRY, EXACT
from statsmodels_msm.specification.specification import Specification

_STEPS = 40
_ENOUGH = 30  # under observation, for a start
_MOST_STAYS = 3_000  # of each state, whose hazards are averaged


def check_occupancy(
    problem: PanelProblem, params: Floats, start: Any, times: Any, alpha: float
) -> Check:
    """Follow those under observation at `start`, with later entrants adding to those at risk."""
    require_level(alpha)
    spec = problem.spec
    panel = problem.panel
    rows, states = _watched(spec, panel), spec.graph.states
    first, last = _start(panel, rows, start), panel.time[rows + 1].max()
    times = (
        np.linspace(first, last, _STEPS + 1)
        if times is None
        else np.unique(read_times(times, "times"))
    )
    if times[0] < first or times[-1] > last:
        raise SpecificationError(f"`times` must lie between {first:g} and {last:g}.")
    present = _at_risk(panel, rows, np.array([first]), "right")[0]
    if not present.any():
        raise SpecificationError(f"Nobody is under observation at `start` = {first:g}.")
    rows = rows[panel.time[rows + 1] > first]
    jumps, shares, error = _aalen_johansen(panel, rows, first, present)
    error *= np.sqrt(problem.sampling.design_effect)
    reach = special.ndtri(1 - alpha / 2) * error[..., None] * (-1, 1)
    lower, upper = np.moveaxis(PROBABILITY.stepped(shares, reach), -1, 0)
    columns = {"aalen_johansen": shares, "se": error, "lower": lower, "upper": upper}

    def tabled(when: Floats) -> pd.DataFrame:
        at = np.searchsorted(jumps, when, side="right") - 1
        index = pd.MultiIndex.from_product([when, states], names=["time", "state"])
        return pd.DataFrame(
            {name: own[at].ravel() for name, own in columns.items()}, index
        ).reset_index()

    busy = weighted_quantiles(
        panel.time[rows + 1],
        panel.weights[panel.subject[rows]],
        np.arange(2 * _STEPS) / (2 * _STEPS),
    )
    grid = np.unique([*np.linspace(first, last, _STEPS + 1), *busy, *times])
    model = _expected(spec, panel, params, rows, grid, shares[0])
    table = tabled(times).assign(model=model[np.searchsorted(grid, times)].ravel())
    at_risk = np.where(times[:, None] == first, present, _at_risk(panel, rows, times, "left"))
    table.insert(2, "at_risk", as_counts(at_risk.ravel()))
    gap = np.maximum(table["lower"] - table["model"], table["model"] - table["upper"])
    table["outside"] = gap > np.where(table["se"] > 0, 1e-9, 3 / present.sum())
    drawn = tabled(np.append(jumps[:: len(jumps) // 2000 + 1], last))
    curve = tabled(grid).assign(model=model.ravel())
    notes = [
        f"Both curves start from the states of those under observation at {spec.design.time} = "
        f"{first:g}. The model's follows the hazards of those at risk. The band is pointwise."
    ]
    return Check(
        "Probability of each state",
        table,
        partial(draw_occupancy_check, drawn, curve, spec.design.time),
        notes,
    )


def _watched(spec: Specification, panel: Panel) -> Ints:
    """Return the intervals from a known state. No move in any may have gone unseen."""
    rows, graph = panel.starts[panel.state[panel.starts] >= 0], spec.graph
    state, after, scheme = panel.state[rows], panel.state[rows + 1], panel.scheme[rows + 1]
    final = ~(graph.adjacent @ graph.living)[state]  # only a death can follow
    alive = ~spec.codes.masks[panel.code[rows + 1]][:, ~graph.living].any(axis=1)
    watched = (scheme == EXACT) | (final & ((scheme == ENTRY) | (after == state) | alive))
    if spec.observation or not rows.size or not watched.all():
        raise DataError(
            "Aalen-Johansen needs every move exactly timed and rightly recorded, and these are "
            "not. "
            "Use check_prevalence()."
        )
    return rows


def _at_risk(panel: Panel, rows: Ints, times: Floats, side: Any) -> Floats:
    """Return the weight in each state just before or after each time, as (times, states)."""
    changes = np.zeros((len(times) + 1, len(panel.codes.graph.states)))
    weights = panel.weights[panel.subject[rows]]
    other: Any = "left" if side == "right" else "right"
    for edge, sign in ((rows, 1), (rows + 1, -1)):
        np.add.at(
            changes,
            (np.searchsorted(times, panel.time[edge], other), panel.state[rows]),
            sign * weights,
        )
    found = changes.cumsum(axis=0)[:-1]
    return np.where(found > 1e-9 * weights.min(), found, 0)


def _start(panel: Panel, rows: Ints, given: Any) -> float:
    if given is not None:
        if np.size(given) != 1:
            raise SpecificationError("`start` must be one time.")
        return float(read_times(given, "start")[0])
    entries = np.unique(panel.time[rows])
    present = _at_risk(panel, rows, entries, "right").sum(axis=1)
    return float(entries[np.argmax(present >= min(_ENOUGH - 0.01, present.max() / 2))])


def _aalen_johansen(
    panel: Panel, rows: Ints, first: float, present: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return the times from which each step holds, its probabilities, and Greenwood's errors."""
    size, after = len(present), panel.state[rows + 1]
    moved = rows[(after >= 0) & (after != panel.state[rows])]
    times, which = np.unique(panel.time[moved + 1], return_inverse=True)
    at_risk, steps = (
        np.maximum(_at_risk(panel, rows, times, "left"), 1e-300),
        np.zeros((len(times), size, size)),
    )
    np.add.at(
        steps,
        (which, panel.state[moved], panel.state[moved + 1]),
        panel.weights[panel.subject[moved]],
    )
    steps /= at_risk[:, :, None]
    steps[:, range(size), range(size)] = np.maximum(1 - steps.sum(axis=2), 0)
    share = present / present.sum()
    variance = (np.diag(share) - np.outer(share, share)) / present.sum()
    shares, variances = [share], [variance.diagonal()]
    for step, count in zip(steps, at_risk, strict=True):
        each = share**2 / count * (step.diagonal() < 1)
        variance = step.T @ (variance - np.diag(each)) @ step + np.diag(each @ step)
        share = share @ step
        shares.append(share)
        variances.append(variance.diagonal())
    spread = np.where(np.greater(variances, 1e-15), variances, 0)
    return np.append(first, times), np.clip(shares, 0, 1), np.sqrt(spread)


def _expected(
    spec: Specification, panel: Panel, params: Floats, rows: Ints, grid: Floats, share: Floats
) -> Floats:
    """Return (times, states), under the mean hazards of those at risk in each step of the grid."""
    size, quantity, filtered = (
        len(share),
        next_state(spec.graph),
        filtered_states(spec, panel, params),
    )
    rates = np.zeros((len(grid) - 1, size, size))
    for state in np.unique(panel.state[rows]):
        own = rows[panel.state[rows] == state]
        own = own[:: len(own) // _MOST_STAYS + 1]
        times = np.column_stack(
            [panel.time[own], np.clip(grid, panel.time[own, None], panel.time[own + 1, None])]
        )
        exits = point_values(Integrator(spec, quantity, take(panel.columns, own), times), params)
        exits = np.einsum("nr,rsnt->nts", filtered[own][:, quantity.rows], exits)
        hazard = np.maximum(np.diff(-np.log(np.maximum(1 - exits.sum(axis=2), 1e-15))), 0)
        moves, weights = np.maximum(np.diff(exits, axis=1), 0), panel.weights[panel.subject[own]]
        expected = np.einsum("n,nt,nts->ts", weights, hazard / (moves.sum(axis=2) + 1e-300), moves)
        exposure = weights @ np.diff(times[:, 1:])
        rates[:, state] = expected / np.where(exposure > 0, exposure, 1)[:, None]
    rates[:, range(size), range(size)] = -rates.sum(axis=2)
    shares = [share]
    for rate, width in zip(rates, np.diff(grid), strict=True):
        shares.append(shares[-1] @ linalg.expm(rate * width + 1e-300))
    return np.clip(shares, 0, 1)
