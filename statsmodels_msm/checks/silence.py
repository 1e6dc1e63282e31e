"""What a fit expects of its rows, given that no dated move or prompted visit came between them.

Such an event ends its own interval. So, like an exactly timed death, it is expected by its hazard
over the time at risk, and everything else is expected given that none has happened.
"""

from typing import NamedTuple

import numpy as np

from statsmodels_msm.checks.expectations import (
    TINY,
    Expectations,
    expected_events,
    normalised,
    share_at_risk,
)
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints
from statsmodels_msm.prediction.quantities import Quantity
from statsmodels_msm.specification.graph import Graph
from statsmodels_msm.specification.schemes import is_prompted, is_visit
from statsmodels_msm.specification.specification import Specification

_NEARLY = 0.999  # of an interval: the rest of it gives the hazards at its end


class Silence(NamedTuple):
    """Arrays of (rows, states, steps of time)."""

    states: Floats  # the chance of each at the step's end, with no event so far
    moves: Floats  # the hazard of an event that enters it, integrated over the step
    visits: Floats  # and that of a visit in it


def require_no_clock(spec: Specification, what: str) -> None:
    """Refuse a stay clock beside counted events."""
    if spec.design.stay and spec.graph.counts_events:
        raise SpecificationError(
            f"{what} cannot follow a stay clock between dated moves or prompted visits. "
            "Use check_prevalence(), which simulates them."
        )


def _first_event(graph: Graph, timed: Bools) -> Quantity:
    """Describe the three parts of a `Silence`, with the events as cumulative incidences."""
    expanded = graph.expanded
    size = len(expanded.states)
    k_states = len(graph.states)
    each = np.arange(len(expanded.source))
    target = graph.reported[expanded.target]
    sink = size + np.where(graph.visit, k_states + target, target)
    flow = np.zeros((size, size + 2 * k_states, len(each) + 1))
    flow[expanded.source, np.where(graph.counted | timed[target], sink, expanded.target), each] = 1
    flow[expanded.source, expanded.source, each] = -1
    firsts = np.append(graph.entry, size + np.arange(2 * k_states))

    def read(results: list[Floats]) -> Floats:
        return np.add.reduceat(results[0], firsts, axis=1).clip(0, 1)

    return Quantity("First event", [flow], read, np.arange(size), list(graph.states) * 3)


def until_event(
    model: Expectations, timed: Bools, rows: Ints, times: Floats, shares: Floats | None = None
) -> Silence:
    """Follow subjects from some rows to their first counted event, or entry to a `timed` state."""
    reached = model.under(model.spec, _first_event(model.spec.graph, timed), rows, times, shares)
    states, events = np.split(reached, [len(timed)], axis=1)
    return Silence(states, *np.split(expected_events(events), 2, axis=1))


def next_rows(model: Expectations, rows: Ints, times: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the states that the next rows show, and those expected at visits and of events.

    The last are by step of `times`, which run from each row to the next.
    """
    panel = model.panel
    codes = panel.codes
    graph = codes.graph
    code = panel.code[rows + 1]
    scheme = panel.scheme[rows + 1]
    seen = codes.masks[code]
    timed = np.isin(np.arange(len(graph.states)), codes.deaths)
    found = until_event(model, timed, rows, times)
    events = found.moves + found.visits
    undated = is_visit(scheme) & codes.timed[code]
    events[undated] *= share_at_risk(events[undated])
    # Where a death would have gone unrecorded, it is one more way to be silent.
    untraced = (seen @ timed) & ~panel.opens[rows + 1] & ~codes.absorbing[code] & is_visit(scheme)
    if untraced.any():
        blind = until_event(model, np.zeros_like(timed), rows[untraced], times[untraced])
        events[untraced] = blind.moves + blind.visits

    visit = is_visit(scheme) & ~undated & ~untraced
    at_visit = normalised(np.where(visit[:, None] & ~timed, found.states[..., -1] + TINY * seen, 0))
    entered = timed | np.isin(np.arange(len(timed)), graph.target[list(graph.dated)])
    possible = np.where(is_prompted(scheme)[:, None], seen, seen & entered)
    possible &= (~is_visit(scheme) | undated)[:, None]
    chances = possible.astype(float)
    if (vague := np.flatnonzero(possible.sum(axis=1) > 1)).size:
        start, end = times[vague, :1], times[vague, -1:]
        last = until_event(model, timed, rows[vague], start + (end - start) * [0, _NEARLY, 1])
        hazards = np.where(is_prompted(scheme[vague])[:, None, None], last.visits, last.moves)
        chances[vague] *= hazards[..., -1] + TINY
    return normalised(seen * at_visit + chances), at_visit, events
