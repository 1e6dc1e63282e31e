"""The histories that may lie behind a chain whose entry to a clocked state was not seen.

One never makes such an entry. Each of the others makes it to one state, in one interval, at a time
that is left open here: the *node*. A history is a run of legs, each of which is one or more of the
panel's intervals. It falls into independent factors wherever its state is known.
"""

from typing import Any, NamedTuple

import numpy as np

from statsmodels_msm._messages import listing
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.data.stays import entered_earlier
from statsmodels_msm.discretisation.chains import Chains
from statsmodels_msm.numerics.arrays import (
    Bools,
    Floats,
    Ints,
    by_rank,
    expand,
    first_of_run,
    last_of_run,
)
from statsmodels_msm.specification.graph import Graph
from statsmodels_msm.specification.schemes import (
    BY_CODE,
    PROMPTED_VISIT,
    UNDATED_MOVE,
    is_watched,
    steps_of,
    ways_of_ending,
)
from statsmodels_msm.specification.specification import Specification
from statsmodels_msm.specification.stay import ENTERED


class Legs(NamedTuple):
    """Legs in order within each history. Masks are (legs, states), and mean what a pattern's do."""

    history: Ints
    row: Ints  # at which it starts, and whose covariates it has
    end_row: Ints
    entered: Floats  # the time of entry to any clocked state that it is in; NaN for the node
    to_node: Bools  # whether it ends at the node, before its `end_row`
    from_node: Bools  # whether it starts there, after its `row`
    before: Bools  # possible at its start
    after: Bools
    support: Bools
    kept: Bools
    movers: Bools
    ending: Ints

    def take(self, chosen: Any) -> "Legs":
        """Return some of the legs."""
        return Legs._make(part[chosen] for part in self)

    def of_possible_histories(self) -> "Legs":
        """Leave out the histories that the rows rule out."""
        return self.take(~np.isin(self.history, self.history[~self.after.any(axis=1)]))


def trace_histories(spec: Specification, panel: Panel, chains: Chains) -> tuple[Legs, Ints]:
    """Return the legs of every possible history, and each history's chain."""
    marked = spec.design.stay_states
    graph = spec.graph.undated
    free = ~marked[graph.target]
    reachable = Graph(graph.states, graph.source[free], graph.target[free]).reachable
    firsts = chains.starts[chains.firsts]
    opening = chains.begins_in(panel, firsts).T
    _require_known_start(spec, panel, firsts)
    entered = panel.columns[ENTERED][firsts]
    never = _follow(spec, panel, firsts, chains.length, opening, entered, reachable)

    reached = never.before @ reachable & panel.during[never.row]
    enters = reached @ graph.adjacent & panel.during[never.row] & marked
    leg, state = np.nonzero(enters & ~is_watched(panel.scheme[never.end_row])[:, None])
    target = np.eye(len(marked), dtype=bool)[state]
    support = reached[leg] & (target @ graph.adjacent.T & reached[leg]) @ reachable.T
    entering = never.take(leg)._replace(
        history=np.arange(len(leg)),
        to_node=np.ones(len(leg), dtype=bool),
        after=target,
        support=support,
        kept=np.zeros_like(target),
        movers=support,
        ending=np.full(len(leg), UNDATED_MOVE),
    )
    chain = never.history[leg]
    done = leg - chains.firsts[chain]
    history, rank = expand(done)
    earlier = never.take(chains.firsts[chain][history] + rank)._replace(history=history)
    left = chains.length[chain] - done
    unknown = np.full(len(leg), np.nan)
    later = _follow(spec, panel, entering.row, left, target, unknown, graph.reachable)
    later.from_node[first_of_run(later.history)] = True

    never = never._replace(history=never.history + len(leg))
    legs = Legs._make(map(np.concatenate, zip(earlier, entering, later, never, strict=True)))
    legs = legs.take(np.argsort(legs.history, kind="stable")).of_possible_histories()
    _require_one_entry(spec, panel, legs)
    chain = np.append(chain, np.arange(len(firsts)))[legs.history[first_of_run(legs.history)]]
    legs = legs._replace(history=np.cumsum(first_of_run(legs.history)) - 1)
    return _joined(spec, panel, legs), chain


def _follow(
    spec: Specification,
    panel: Panel,
    firsts: Ints,
    length: Ints,
    possible: Bools,
    entered: Floats,
    reachable: Bools,
) -> Legs:
    """Follow histories over so many intervals from some rows. Unseen moves must be `reachable`."""
    graph = spec.graph
    history, rank = expand(length)
    row = firsts[history] + rank
    flags = np.zeros((2, len(row)), dtype=bool)
    masks = np.zeros((5, len(row), len(graph.states)), dtype=bool)
    ending = np.zeros_like(row)
    legs = Legs._make([history, row, row + 1, np.empty(len(row)), *flags, *masks, ending])
    seen = spec.codes.compatible_states[panel.state_set[row + 1]]
    censored = panel.code[row + 1, None] >= len(graph.states)
    onward = panel.during[row + 1] | last_of_run(history)[:, None]
    possible = possible.copy()
    entered = entered.copy()
    for here in by_rank(rank):
        for code in np.unique(panel.scheme[row[here] + 1]):
            at = here[panel.scheme[row[here] + 1] == code]
            own = history[at]
            found = BY_CODE[code].pattern(graph, possible[own], seen[at], censored[at])
            support = found.support & panel.during[row[at]] & possible[own] @ reachable
            movers = found.movers & support
            legs.ending[at] = found.ending
            arrivals = _arrivals(graph, movers, legs.ending[at]) & found.after & onward[at]
            legs.before[at] = possible[own]
            legs.entered[at] = entered[own]
            legs.support[at] = support
            legs.kept[at] = found.kept & support & onward[at]
            legs.movers[at] = movers
            legs.after[at] = possible[own] = legs.kept[at] | arrivals
            dated = arrivals @ spec.design.stay_states & (legs.ending[at] != PROMPTED_VISIT)
            entered[own[dated]] = panel.time[row[at[dated]] + 1]
    return legs


def _arrivals(graph: Graph, movers: Bools, ending: Ints) -> Bools:
    """Return the states that the movers of each leg can be in, after its kind of ending."""
    by_kind = [movers @ steps_of(graph, ways) for ways in ways_of_ending(graph)]
    return np.asarray(np.choose(ending[:, None], by_kind), dtype=bool)


def _require_known_start(spec: Specification, panel: Panel, rows: Ints) -> None:
    unknown = entered_earlier(panel, spec.design.stay_states)[rows]
    panel.table.refuse(
        panel.row[rows[unknown]],
        f"With `stay`, no interval may be dropped between an unseen entry to {_clocked(spec)} and "
        "the rest of that stay.",
        "Fill in the missing values before those rows, or drop the rows too. Or use `phases`.",
    )


def _require_one_entry(spec: Specification, panel: Panel, legs: Legs) -> None:
    """Refuse legs that could hide another entry, or after which two entries could be the last."""
    marked = spec.design.stay_states
    adjacent = spec.graph.undated.adjacent
    unseen = ~is_watched(panel.scheme[legs.end_row]) & (
        (legs.support @ adjacent & legs.support) @ marked
    )
    dated = (_arrivals(spec.graph, legs.movers, legs.ending) & legs.after) @ marked
    either = dated & legs.kept @ marked & ~last_of_run(legs.history)
    panel.table.refuse(
        np.unique(panel.row[legs.end_row[unseen | either]]),
        "With `stay`, a history may have only one unknown time of entry to a state whose hazards "
        f"use that clock ({_clocked(spec)}), and these rows allow more.",
        'If the times are those of the moves, pass observation="exact". If not, use `phases` in '
        "place of `stay`: they suit any graph.",
    )


def _clocked(spec: Specification) -> str:
    return listing(spec.graph.labels(spec.design.stay_states))


def _joined(spec: Specification, panel: Panel, legs: Legs) -> Legs:
    """Join the legs of one stay, unless a covariate changes or the grid makes a row matter."""
    if spec.grid_matters and not spec.continuous:
        return legs
    previous = legs.take(np.arange(len(legs.row)) - 1)
    same = ~first_of_run(legs.history) & (legs.support.sum(axis=1) == 1) & ~legs.to_node
    same &= (legs.support == previous.support).all(axis=1) & ~previous.movers.any(axis=1)
    for name in spec.design.types:
        same &= panel.columns[name][legs.row] == panel.columns[name][previous.row]
    first = legs.take(~same)
    last = legs.take(last_of_run(np.cumsum(~same)))
    return last._replace(row=first.row, from_node=first.from_node)
