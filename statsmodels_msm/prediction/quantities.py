"""Each predicted quantity, as a flow for the one engine to integrate.

A flow's generator is linear in the transition rates and a clock. Its first columns
move probability among some states; the rest accumulate rewards. So time advances in
every quantity, as it does in P(s, t).
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm._messages import listing, shown
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Bools, Floats
from statsmodels_msm.prediction.ranges import POSITIVE, PROBABILITY, Range
from statsmodels_msm.specification.graph import Graph


@dataclass(frozen=True)
class Flow:
    """A generator's top rows as (rows, columns, transitions + 1), the clock last."""

    pattern: Floats
    ends: bool  # whether it settles as time runs on for ever


@dataclass(frozen=True)
class Quantity:
    """Flows, and how to read a (from, to, ...) table off their exponentials."""

    title: str
    flows: list[Flow]
    read: Callable[[list[Floats]], Floats]
    sources: list[Any]
    targets: list[Any]
    range: Range = PROBABILITY  # its bounds may differ by target
    accrues: bool = False  # whether those bounds are per unit of time since the start
    aside: str | None = None  # the name of one more column, which gets no interval

    def range_after(self, elapsed: Floats) -> Range:
        """Return the range as (times, from, to)."""
        scale = elapsed[:, None, None] if self.accrues else 1.0
        with np.errstate(invalid="ignore"):
            return Range(*(np.where(np.equal(end, 0), 0, end * scale) for end in self.range))


def _entries(graph: Graph) -> Floats:
    """Place each rate at its (from, to), with an empty slot for the clock."""
    size, count = len(graph.states), len(graph.names)
    pattern = np.zeros((size, size, count + 1))
    pattern[graph.source, graph.target, np.arange(count)] = 1
    return pattern


def _exits(graph: Graph) -> Floats:
    return np.eye(len(graph.states))[:, :, None] * _entries(graph).sum(axis=1)[:, None]


def _clock(graph: Graph) -> Floats:
    pattern = np.zeros_like(_entries(graph))
    pattern[:, :, -1] = np.eye(len(graph.states))
    return pattern


def generator(graph: Graph) -> Floats:
    """Return the pattern of Q."""
    return _entries(graph) - _exits(graph)


def _flow(moves: Floats, rewards: Floats, inside: Bools, ends: bool) -> Flow:
    return Flow(np.concatenate([moves[inside][:, inside], rewards[inside]], axis=1), ends)


def _all_die(graph: Graph) -> bool:
    return bool(graph.reachable[:, ~graph.living].any(axis=1).all())


def probabilities(graph: Graph) -> Quantity:
    """Describe P(s, t)."""
    living, size = graph.living, len(graph.states)
    order = np.argsort(~living, kind="stable")

    def read(results: list[Floats]) -> Floats:
        table = np.zeros((size, size, *results[0].shape[2:]))
        table[np.ix_(living, order)] = results[0]
        table[~living, ~living] = 1
        return np.clip(table, 0, 1)

    flow = _flow(generator(graph), _entries(graph)[:, ~living], living, _all_die(graph))
    states = list(graph.states)
    return Quantity("Transition probability", [flow], read, states, states)


def survival(graph: Graph) -> Quantity:
    """Describe the probability of being in no absorbing state."""

    def read(results: list[Floats]) -> Floats:
        return np.clip(results[0].sum(axis=1, keepdims=True), 0, 1)

    flow = _flow(generator(graph), _entries(graph)[:, :0], graph.living, _all_die(graph))
    return Quantity("Survival probability", [flow], read, graph.labels(graph.living), ["alive"])


def life_expectancy(graph: Graph, initial: Any, discount: float, utilities: Any) -> Quantity:
    """Describe the time in each living state, its total, and lastly survival."""
    if not 0 <= discount < np.inf:
        raise SpecificationError(
            f"`discount` must be a rate per unit of time, such as 0.03; got {discount}."
        )
    living, states = graph.living, graph.labels(graph.living)
    size = len(states)
    worth = np.ones(size) if utilities is None else by_state(graph, utilities, "`utilities`", None)
    mix = np.eye(size) if initial is None else distribution(graph, initial)[None]

    def read(results: list[Floats]) -> Floats:
        mixed = np.tensordot(mix, results[0], axes=1)
        spent = np.einsum("rs...,s->rs...", np.maximum(mixed[:, size:], 0), worth)
        alive = np.tensordot(mix, results[-1][:, :size].sum(axis=1), axes=1)
        alive = np.ones_like(alive) if living.all() else alive
        return np.concatenate([spent, spent.sum(1, keepdims=True), alive.clip(0, 1)[:, None]], 1)

    moves = generator(graph) - discount * _clock(graph)
    flows = [_flow(moves, _clock(graph)[:, living], living, discount > 0 or _all_die(graph))]
    if discount and not living.all():  # the first flow's survival is discounted too
        flows += survival(graph).flows
    sources = states if initial is None else ["initial"]
    title = "Expected time" if utilities is None else "Expected utility-weighted time"
    least, most = np.minimum(worth, 0), np.maximum(worth, 0)
    bounds = Range(np.append(least, least.min()), np.append(most, most.max()))
    return Quantity(title, flows, read, sources, [*states, "total"], bounds, True, "alive_at_end")


def by_state(graph: Graph, given: Any, where: str, default: float | None) -> Floats:
    """Read a value for each living state, from a mapping or in the states' order."""
    states = graph.labels(graph.living)
    if isinstance(given, Mapping | pd.Series):
        values = np.full(len(graph.states), np.nan if default is None else default)
        values[~graph.living] = 0
        given = dict(given)
        values[graph.find_states(list(given), where)] = list(given.values())
    else:
        values = np.asarray(given, dtype=float)
    if values.shape == graph.living.shape and not values[~graph.living].any():
        values = values[graph.living]
    if values.shape != (len(states),) or not np.isfinite(values).all():
        raise SpecificationError(
            f"{where} needs a finite number for each living state ({listing(states, 20)}), "
            "and none for an absorbing one."
        )
    return values


def distribution(graph: Graph, given: Any) -> Floats:
    """Read probabilities of the living states."""
    values = by_state(graph, given, "`initial`", 0.0)
    if (values < 0).any() or abs(values.sum() - 1) > 1e-6:
        raise SpecificationError(
            f"`initial` must hold probabilities that sum to 1; these sum to {values.sum():g}."
            " Divide counts by their total."
        )
    return values / values.sum()


def _rewards(results: list[Floats]) -> Floats:
    return np.maximum(results[0][:, len(results[0]) :], 0)


def sojourn_time(graph: Graph) -> Quantity:
    """Describe the length of one stay."""
    flow = _flow(-_exits(graph), _clock(graph).sum(axis=1, keepdims=True), graph.living, True)
    sources = graph.labels(graph.living)
    return Quantity("Expected length of stay", [flow], _rewards, sources, ["exit"], accrues=True)


def next_state(graph: Graph) -> Quantity:
    """Describe where one stay ends."""
    flow = _flow(-_exits(graph), _entries(graph), graph.living, True)
    sources, targets = graph.labels(graph.living), list(graph.states)
    return Quantity("Probability of next state", [flow], _rewards, sources, targets)


def expected_visits(graph: Graph) -> Quantity:
    """Describe the number of entries to each state."""
    flow = _flow(generator(graph), _entries(graph), graph.living, _all_die(graph))
    sources, targets = graph.labels(graph.living), list(graph.states)
    return Quantity("Expected number of entries", [flow], _rewards, sources, targets, POSITIVE)


def first_passage(graph: Graph, to: Any, timed: bool) -> Quantity:
    """Describe the probability of reaching each target, or the time that it takes."""
    size = len(graph.states)
    targets = list(range(size)) if to is None else graph.find_states(to, "`to`")
    before = {t: graph.reachable[:, t] & (np.arange(size) != t) for t in targets}
    reached = [target for target in targets if before[target].any()]
    if not reached:
        raise SpecificationError(f"No transition leads to {shown(to)}. Choose another `to`.")

    def flow(target: int) -> Flow:
        inside = before[target]
        moves, arrivals = (
            generator(graph)[inside][:, inside],
            _entries(graph)[inside][:, [target]],
        )
        if not timed:
            return Flow(np.concatenate([moves, arrivals], axis=1), True)
        # A second copy of the states holds probability times the time elapsed.
        clock, none = _clock(graph)[inside][:, inside], 0 * arrivals
        top = np.concatenate([moves, clock, arrivals, none], axis=1)
        bottom = np.concatenate([0 * moves, moves, none, arrivals], axis=1)
        return Flow(np.concatenate([top, bottom]), True)

    def read(results: list[Floats]) -> Floats:
        table = np.full((size, len(targets), *results[0].shape[2:]), np.nan if timed else 0.0)
        table[targets, range(len(targets))] = 0 if timed else 1
        for target, result in zip(reached, results, strict=True):
            own = result[: before[target].sum()]
            with np.errstate(all="ignore"):
                value = own[:, -1] / own[:, -2] if timed else own[:, -1].clip(0, 1)
            table[np.ix_(before[target], np.equal(targets, target))] = value[:, None]
        return table

    title = "Mean time to first passage" if timed else "Probability of first passage"
    labels = [graph.states[target] for target in targets]
    flows = [flow(target) for target in reached]
    return Quantity(title, flows, read, list(graph.states), labels, accrues=timed)
