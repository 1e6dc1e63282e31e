"""The deaths that a fit expects of those at risk, given all that was last seen of them."""

from typing import NamedTuple

import numpy as np

from statsmodels_msm.data.panel import Panel
from statsmodels_msm.likelihood.decoding import filtered_states
from statsmodels_msm.numerics.arrays import (
    Bools,
    Floats,
    Ints,
    after_marked,
    by_rank,
    expand,
    first_of_run,
    last_of_run,
    rank_in_run,
)
from statsmodels_msm.prediction.engine import Integrator, point_values
from statsmodels_msm.prediction.quantities import Quantity, next_state, probabilities, survival
from statsmodels_msm.specification.column_types import take
from statsmodels_msm.specification.options import EXACT, PANEL
from statsmodels_msm.specification.specification import Specification

_TINY = 1e-300


class Exposure(NamedTuple):
    """Pieces of follow-up, in time since baseline."""

    subject: Ints
    start: Floats
    end: Floats
    weight: Floats  # at risk throughout
    died: Bools  # at the end
    hazard: Floats  # of death under the model, integrated over the piece

    def where(self, chosen: Bools) -> "Exposure":
        """Return some of the pieces."""
        return Exposure._make(part[chosen] for part in self)


def follow_up(panel: Panel) -> tuple[Ints, Ints]:
    """Return the first and last row of each interval over which survival is known.

    A code that may stand for death says nothing, unless the subject is later known to have lived.
    """
    codes = panel.codes
    maybe_dead = (codes.masks @ ~codes.graph.living)[panel.code]
    died = codes.absorbing[panel.code]
    lived = ~maybe_dead | (died & (panel.scheme != PANEL))
    traced = after_marked(lived[::-1], ~panel.opens[::-1])[::-1]
    rows = np.flatnonzero((lived | died | traced) & ~panel.blank)
    run = np.cumsum(~np.roll(panel.opens, 1))[rows]
    opening = np.flatnonzero(~last_of_run(run))
    return rows[opening], rows[opening + 1]


def exposure(spec: Specification, panel: Panel, params: Floats, grid: Floats) -> Exposure:
    """Cut follow-up at the grid's times since baseline, and find the hazard of each piece."""
    first, last = follow_up(panel)
    baseline = panel.time[panel.firsts][panel.subject[first]]
    low, high = panel.time[first] - baseline, panel.time[last] - baseline
    after = np.searchsorted(grid, low, side="right")
    owner, rank = expand(np.maximum(np.searchsorted(grid, high) - after, 0) + 1)
    closes = last_of_run(owner)
    end = np.where(closes, high[owner], np.append(grid, np.inf)[after[owner] + rank])
    start = np.where(rank == 0, low[owner], np.roll(end, 1))
    shares, rows = _living_shares(spec, panel, params, first, last)[owner], first[owner]

    hazard, exact = np.zeros(len(owner)), panel.scheme[last][owner] == EXACT
    if exact.any():  # the state is known throughout
        times = (np.column_stack([start, end]) + baseline[owner, None])[exact]
        exits = _from(
            shares[exact], spec, panel, params, next_state(spec.graph), rows[exact], times
        )
        left = exits.sum(axis=1)
        dying = exits[:, ~spec.graph.living].sum(axis=1) / (left + _TINY)
        hazard[exact] = -np.log(np.maximum(1 - left, 1e-15)) * dying
    if not exact.all():
        own = ~exact
        times = np.column_stack(
            [panel.time[rows], np.maximum(end + baseline[owner], panel.time[rows])]
        )
        alive = _from(shares[own], spec, panel, params, survival(spec.graph), rows[own], times[own])
        total = -np.log(alive[:, 0] + _TINY)
        hazard[own] = np.maximum(total - np.where(rank[own] == 0, 0, np.roll(total, 1)), 0)

    died = spec.codes.absorbing[panel.code[last]][owner]
    subject = panel.subject[rows]
    pieces = Exposure(subject, start, end, panel.weights[subject], died & closes, hazard)
    return _spread_deaths(pieces, owner, died & (panel.scheme[last][owner] == PANEL))


def _from(
    shares: Floats,
    spec: Specification,
    panel: Panel,
    params: Floats,
    quantity: Quantity,
    rows: Ints,
    times: Floats,
) -> Floats:
    """Return a quantity as (rows, to), for subjects with these shares in the living states."""
    values = point_values(Integrator(spec, quantity, take(panel.columns, rows), times), params)
    return np.einsum("nr,rsn->ns", shares, values[..., 0])


def _living_shares(
    spec: Specification, panel: Panel, params: Floats, first: Ints, last: Ints
) -> Floats:
    """Return the chance of each living state at each interval's start, given the past."""
    graph, masks = spec.graph, spec.codes.masks
    if spec.hidden:
        living = filtered_states(spec, panel, params)[first][:, graph.expanded.living]
        return living / living.sum(axis=1, keepdims=True)
    shares = (masks[panel.code[first]] & graph.living).astype(float)
    for here in by_rank(rank_in_run(panel.state[first] >= 0))[1:]:
        rows, before = first[here - 1], shares[here - 1]
        times = np.column_stack([panel.time[rows], panel.time[last[here - 1]]])
        reached = _from(before, spec, panel, params, probabilities(graph), rows, times)
        stayed = (panel.scheme[first[here]] == EXACT)[:, None]
        shares[here] *= np.where(stayed, before + 1e-9 * reached, reached) + _TINY
        shares[here] /= shares[here].sum(axis=1, keepdims=True)
    return shares[:, graph.living]


def _spread_deaths(pieces: Exposure, owner: Ints, undated: Bools) -> Exposure:
    """Share each undated death among the pieces of its interval, as the model would."""
    if not undated.any():
        return pieces
    subject, start, end, weight, _, hazard = pieces.where(undated)
    interval = np.cumsum(first_of_run(owner[undated])) - 1

    def before(values: Floats) -> Floats:
        total = np.cumsum(values) - values
        return total - total[first_of_run(interval)][interval]

    chance = (
        np.exp(-before(np.minimum(hazard, 50))) * -np.expm1(-hazard) + 1e-12 * (end - start) / end
    )
    chance /= np.bincount(interval, chance)[interval]
    later = np.maximum(1 - before(chance) - chance, 0) * ~last_of_run(interval)
    dying = Exposure(subject, start, (start + end) / 2, weight * chance, chance > 0, hazard / 2)
    living = Exposure(subject, start, end, weight * later, chance < 0, hazard)
    return Exposure._make(
        map(np.concatenate, zip(pieces.where(~undated), dying, living, strict=True))
    )
