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

from statsmodels_msm._messages import listing, require_short, shown
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Floats, Ints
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
    rows: Ints  # the expanded state that each row of that table starts in
    targets: list[Any]
    range: Range = PROBABILITY  # its bounds may differ by target
    accrues: bool = False  # whether those bounds are per unit of time since the start
    aside: str | None = None  # the name of one more column, which gets no interval
    conditional: bool = False  # whether each target is divided by a second column: its chance
    one_stay: bool = False  # whether it ends with the first move

    wording: str = "to"  # how a figure joins a source to a target

    @property
    def size(self) -> int:
        """The number of values at one time."""
        return len(self.rows) * len(self.targets)

    def range_after(self, elapsed: Floats) -> Range:
        """Return the range as (profiles, times, from, to)."""
        scale = elapsed[..., None, None] if self.accrues else 1.0
        with np.errstate(invalid="ignore"):
            return Range(*(np.where(np.equal(end, 0), 0, end * scale) for end in self.range))


def _entries(graph: Graph) -> Floats:
    """Place each rate at its (from, to) in the expanded graph, with an empty slot for the clock."""
    expanded = graph.expanded
    size, count = len(expanded.states), len(expanded.source)
    pattern = np.zeros((size, size, count + 1))
    pattern[expanded.source, expanded.target, np.arange(count)] = 1
    return pattern


def _membership(graph: Graph) -> Floats:
    """Return whether each expanded state stands for each state."""
    return np.eye(len(graph.states))[graph.reported]


def _arrivals(graph: Graph) -> Floats:
    """Place each rate at its phase and the state that it leads to. A change of phase is none."""
    seen = np.append(graph.origin >= 0, False)
    return np.einsum("prk,rs->psk", _entries(graph) * seen, _membership(graph))


def _exits(graph: Graph) -> Floats:
    return np.eye(len(graph.reported))[:, :, None] * _entries(graph).sum(axis=1)[:, None]


def _clock(graph: Graph) -> Floats:
    pattern = np.zeros_like(_entries(graph))
    pattern[:, :, -1] = np.eye(len(pattern))
    return pattern


def generator(graph: Graph) -> Floats:
    """Return the pattern of the expanded graph's Q."""
    return _entries(graph) - _exits(graph)


def reported_generator(graph: Graph) -> Floats:
    """Return the pattern of the hazards from each phase to each state. Rows sum to zero."""
    arrivals = _arrivals(graph)
    return arrivals - _membership(graph)[:, :, None] * arrivals.sum(axis=1)[:, None]


def _staying(graph: Graph) -> Floats:
    """Return the pattern of Q up to the end of a stay."""
    return _entries(graph) * np.append(graph.origin < 0, False) - _exits(graph)


def _flow(graph: Graph, moves: Floats, rewards: Floats, ends: bool) -> Flow:
    inside = graph.expanded.living
    return Flow(np.concatenate([moves[inside][:, inside], rewards[inside]], axis=1), ends)


def _living(graph: Graph) -> Ints:
    return np.flatnonzero(graph.expanded.living)


def _all_die(graph: Graph) -> bool:
    return bool(graph.reachable[:, ~graph.living].any(axis=1).all())


def probabilities(graph: Graph) -> Quantity:
    """Describe P(s, t)."""
    living = graph.expanded.living
    size = len(living)
    targets = graph.reported[np.argsort(~living, kind="stable")]  # of the flow's columns

    def read(results: list[Floats]) -> Floats:
        table = np.zeros((size, len(graph.states), *results[0].shape[2:]))
        for column, target in enumerate(targets):
            table[living, target] += results[0][:, column]
        table[~living, ~graph.living] = 1
        return np.clip(table, 0, 1)

    flow = _flow(graph, generator(graph), _entries(graph)[:, ~living], _all_die(graph))
    return Quantity("Transition probability", [flow], read, np.arange(size), list(graph.states))


def _remaining(results: list[Floats]) -> Floats:
    return np.clip(results[0].sum(axis=1, keepdims=True), 0, 1)


def survival(graph: Graph) -> Quantity:
    """Describe the probability of being in no absorbing state."""
    flow = _flow(graph, generator(graph), _entries(graph)[:, :0], _all_die(graph))
    return Quantity(
        "Survival probability", [flow], _remaining, _living(graph), ["alive"], wording=""
    )


def stay_survival(graph: Graph) -> Quantity:
    """Describe the probability that a stay has not ended."""
    flow = _flow(graph, _staying(graph), _entries(graph)[:, :0], True)
    return Quantity(
        "Probability that the stay lasts",
        [flow],
        _remaining,
        _living(graph),
        ["stay"],
        one_stay=True,
        wording="",
    )


def life_expectancy(graph: Graph, discount: float, utilities: Any) -> Quantity:
    """Describe the time in each living state, its total, and lastly survival."""
    if not 0 <= discount < np.inf:
        raise SpecificationError(
            f"`discount` must be a rate per unit of time, such as 0.03; got {discount}."
        )
    living, states, size = graph.living, graph.labels(graph.living), len(_living(graph))
    worth = (
        np.ones(len(states))
        if utilities is None
        else by_state(graph, utilities, "`utilities`", None)
    )

    def read(results: list[Floats]) -> Floats:
        spent = np.einsum("rs...,s->rs...", _rewards(results), worth)
        alive = results[-1][:, :size].sum(axis=1).clip(0, 1)
        alive = np.ones_like(alive) if living.all() else alive
        return np.concatenate([spent, spent.sum(1, keepdims=True), alive[:, None]], 1)

    moves = generator(graph) - discount * _clock(graph)
    time_in = np.einsum("prk,rs->psk", _clock(graph), _membership(graph))[:, living]
    flows = [_flow(graph, moves, time_in, discount > 0 or _all_die(graph))]
    if discount and not living.all():  # the first flow's survival is discounted too
        flows += survival(graph).flows
    title = "Expected time" if utilities is None else "Expected utility-weighted time"
    least, most = np.minimum(worth, 0), np.maximum(worth, 0)
    bounds = Range(np.append(least, least.min()), np.append(most, most.max()))
    return Quantity(
        title,
        flows,
        read,
        _living(graph),
        [*states, "total"],
        bounds,
        True,
        "alive_at_end",
        wording="in",
    )


def by_state(graph: Graph, given: Any, where: str, default: float | None) -> Floats:
    """Read a value for each living state, from a mapping or in the states' order."""
    require_short(given, where.strip("`"))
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
    flow = _flow(graph, _staying(graph), _clock(graph).sum(axis=1, keepdims=True), True)
    return Quantity(
        "Expected length of stay",
        [flow],
        _rewards,
        _living(graph),
        ["exit"],
        accrues=True,
        one_stay=True,
        wording="",
    )


def next_state(graph: Graph) -> Quantity:
    """Describe where one stay ends."""
    flow = _flow(graph, _staying(graph), _arrivals(graph), True)
    return Quantity(
        "Probability of next state",
        [flow],
        _rewards,
        _living(graph),
        list(graph.states),
        one_stay=True,
    )


def expected_visits(graph: Graph) -> Quantity:
    """Describe the number of entries to each state."""
    flow, targets = (
        _flow(graph, generator(graph), _arrivals(graph), _all_die(graph)),
        list(graph.states),
    )
    return Quantity(
        "Expected number of entries", [flow], _rewards, _living(graph), targets, POSITIVE
    )


def first_passage(graph: Graph, to: Any, timed: bool) -> Quantity:
    """Describe the probability of reaching each target, or the time that it takes."""
    size, state = len(graph.states), graph.reported
    targets = list(range(size)) if to is None else graph.find_states(to, "`to`")
    before = {t: graph.reachable[state, t] & (state != t) for t in targets}
    reached = [target for target in targets if before[target].any()]
    if not reached:
        raise SpecificationError(f"No transition leads to {shown(to)}. Choose another `to`.")

    def flow(target: int) -> Flow:
        inside = before[target]
        moves, arrivals = generator(graph)[inside][:, inside], _arrivals(graph)[inside][:, [target]]
        if not timed:
            return Flow(np.concatenate([moves, arrivals], axis=1), True)
        # A second copy of the states holds probability times the time elapsed.
        clock, none = _clock(graph)[inside][:, inside], 0 * arrivals
        top = np.concatenate([moves, clock, arrivals, none], axis=1)
        bottom = np.concatenate([0 * moves, moves, none, arrivals], axis=1)
        return Flow(np.concatenate([top, bottom]), True)

    def read(results: list[Floats]) -> Floats:
        chance, time = np.zeros((2, len(state), len(targets), *results[0].shape[2:]))
        chance[np.equal.outer(state, targets)] = 1
        for target, result in zip(reached, results, strict=True):
            own, where = (
                result[: before[target].sum()],
                np.ix_(before[target], np.equal(targets, target)),
            )
            chance[where], time[where] = own[:, -1 - timed, None], own[:, -1, None]
        return np.concatenate([time, chance], axis=1) if timed else chance.clip(0, 1)

    title = "Mean time to first passage" if timed else "Probability of first passage"
    labels, flows = graph.labels(np.array(targets)), [flow(target) for target in reached]
    return Quantity(
        title, flows, read, np.arange(len(state)), labels, accrues=timed, conditional=timed
    )
