"""The deaths that a fit expects of those at risk, given all that was last seen of them."""

from typing import NamedTuple

import numpy as np

from statsmodels_msm.checks.expectations import TINY, Expectations, expected_events
from statsmodels_msm.data.panel import Panel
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
from statsmodels_msm.prediction.quantities import next_state, probabilities, survival
from statsmodels_msm.specification.schemes import is_visit, is_watched

_SURE_DEATH = 50  # a hazard that nobody survives. More would swamp the sums of later ones
_TRACE = 1e-9  # of chance, for a state that the past rules out and the row does not
_EVENLY = 1e-12  # likewise, for a death in an interval where the model expects none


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
    lived = ~maybe_dead | (died & ~is_visit(panel.scheme))
    traced = after_marked(lived[::-1], ~panel.opens[::-1])[::-1]
    rows = np.flatnonzero((lived | died | traced) & ~panel.blank)
    run = np.cumsum(~np.roll(panel.opens, 1))[rows]
    opening = np.flatnonzero(~last_of_run(run))
    return rows[opening], rows[opening + 1]


def exposure(expected: Expectations, grid: Floats) -> Exposure:
    """Cut follow-up at the grid's times since baseline, and find the hazard of each piece."""
    panel = expected.panel
    graph = expected.spec.graph
    first, last = follow_up(panel)
    baseline = panel.time[panel.firsts][panel.subject[first]]
    low = panel.time[first] - baseline
    high = panel.time[last] - baseline
    after = np.searchsorted(grid, low, side="right")
    owner, rank = expand(np.maximum(np.searchsorted(grid, high) - after, 0) + 1)
    closes = last_of_run(owner)
    end = np.where(closes, high[owner], np.append(grid, np.inf)[after[owner] + rank])
    start = np.where(rank == 0, low[owner], np.roll(end, 1))
    shares = _living_shares(expected, first, last)[owner]
    rows = first[owner]
    scheme = panel.scheme[last][owner]

    hazard = np.zeros(len(owner))
    if (own := is_watched(scheme)).any():  # the state is known throughout
        times = np.column_stack([start, end]) + baseline[owner, None]
        exits = expected.of(next_state(graph), rows[own], times[own], shares[own])
        hazard[own] = expected_events(exits)[:, ~graph.living, 0].sum(axis=1)
    if (own := ~is_watched(scheme)).any():
        since = panel.time[rows]
        times = np.column_stack([since, np.maximum(end + baseline[owner], since)])
        alive = expected.of(survival(graph), rows[own], times[own], shares[own])
        total = -np.log(alive[:, 0, 0] + TINY)
        hazard[own] = np.maximum(total - np.where(rank[own] == 0, 0, np.roll(total, 1)), 0)

    died = panel.codes.absorbing[panel.code[last]][owner]
    subject = panel.subject[rows]
    pieces = Exposure(subject, start, end, panel.weights[subject], died & closes, hazard)
    return _spread_deaths(pieces, owner, died & is_visit(scheme))


def _living_shares(expected: Expectations, first: Ints, last: Ints) -> Floats:
    """Return the chance of each state at each interval's start, given the past and survival."""
    panel = expected.panel
    graph = expected.spec.graph
    shares = expected.filtered[first] * graph.expanded.living
    # Where the filter does not tell, go on from the interval before.
    for here in by_rank(rank_in_run(~np.isnan(shares[:, 0])))[1:]:
        rows = first[here - 1]
        before = shares[here - 1]
        times = np.column_stack([panel.time[rows], panel.time[last[here - 1]]])
        reached = expected.of(probabilities(graph), rows, times, before)[..., 0]
        stayed = is_watched(panel.scheme[first[here]])[:, None]
        allowed = panel.codes.masks[panel.code[first[here]]] & graph.living
        shares[here] = allowed * (np.where(stayed, before + _TRACE * reached, reached) + TINY)
        shares[here] /= shares[here].sum(axis=1, keepdims=True)
    return np.asarray(shares / shares.sum(axis=1, keepdims=True))


def _spread_deaths(pieces: Exposure, owner: Ints, undated: Bools) -> Exposure:
    """Share each undated death among the pieces of its interval, as the model would."""
    if not undated.any():
        return pieces
    subject, start, end, weight, _, hazard = pieces.where(undated)
    interval = np.cumsum(first_of_run(owner[undated])) - 1

    def before(values: Floats) -> Floats:
        total = np.cumsum(values) - values
        return total - total[first_of_run(interval)][interval]

    chance = np.exp(-before(np.minimum(hazard, _SURE_DEATH))) * -np.expm1(-hazard)
    chance += _EVENLY * (end - start) / end
    chance /= np.bincount(interval, chance)[interval]
    later = np.maximum(1 - before(chance) - chance, 0) * ~last_of_run(interval)
    dying = Exposure(subject, start, (start + end) / 2, weight * chance, chance > 0, hazard / 2)
    living = Exposure(subject, start, end, weight * later, chance < 0, hazard)
    return Exposure._make(
        map(np.concatenate, zip(pieces.where(~undated), dying, living, strict=True))
    )
