"""Each predicted quantity, as a flow for the one engine to integrate.

A flow's generator is linear in the transition rates and a clock. Its first columns
move probability among some states; the rest accumulate rewards. So time advances in
every quantity, as it does in P(s, t).
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm._messages import listing, require_short, shown
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Floats, Ints, first_of_run
from statsmodels_msm.prediction.ranges import POSITIVE, PROBABILITY, Range
from statsmodels_msm.specification.graph import Graph

WEIGHTED_TIME = "Expected utility-weighted time"


@dataclass(frozen=True)
class Quantity:
    """Flows, and how to read a (from, to, ...) table off their exponentials."""

    title: str
    flows: list[Floats]  # each a generator's top rows, as (rows, columns, transitions and clock)
    read: Callable[[list[Floats]], Floats]
    rows: Ints  # the expanded state that each row of that table starts in
    targets: list[Any]
    settles: bool = True  # as time runs on for ever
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
    expanded = graph.unobserved.expanded
    size = len(expanded.states)
    count = len(expanded.source)
    pattern = np.zeros((size, size, count + 1))
    pattern[expanded.source, expanded.target, np.arange(count)] = 1
    return pattern


def _membership(graph: Graph) -> Floats:
    """Return whether each expanded state stands for each state."""
    return np.eye(len(graph.states))[graph.reported]


def _arrivals(graph: Graph) -> Floats:
    """Place each rate at its phase and the state that it leads to. A change of phase is none."""
    seen = np.append(graph.unobserved.origin >= 0, False)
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


def _flow(graph: Graph, moves: Floats, rewards: Floats | None = None) -> Floats:
    """Join the moves among the living to the rewards that they earn."""
    inside = graph.expanded.living
    rewards = moves[:, :0] if rewards is None else rewards
    return np.concatenate([moves[inside][:, inside], rewards[inside]], axis=1)


def _living(graph: Graph) -> Ints:
    return np.flatnonzero(graph.expanded.living)


def _remaining(results: list[Floats]) -> Floats:
    return np.clip(results[0].sum(axis=1, keepdims=True), 0, 1)


def _rewards(results: list[Floats]) -> Floats:
    return np.maximum(results[0][:, len(results[0]) :], 0)


def _all_die(graph: Graph) -> bool:
    return bool(graph.reachable[:, ~graph.living].any(axis=1).all())


def probabilities(graph: Graph) -> Quantity:
    """Describe P(s, t)."""
    living = graph.expanded.living
    size = len(living)
    targets = graph.reported[np.argsort(~living, kind="stable")]  # of the flow's columns
    firsts = first_of_run(targets)  # the phase of each on entry

    def read(results: list[Floats]) -> Floats:
        table = np.zeros((size, len(graph.states), *results[0].shape[2:]))
        table[np.ix_(living, targets[firsts])] = results[0][:, firsts]
        for later in np.flatnonzero(~firsts):
            table[living, targets[later]] += results[0][:, later]
        table[~living, ~graph.living] = 1
        return np.clip(table, 0, 1)

    flows = [_flow(graph, generator(graph), _entries(graph)[:, ~living])]
    states = list(graph.states)
    return Quantity("Transition probability", flows, read, np.arange(size), states, _all_die(graph))


def survival(graph: Graph) -> Quantity:
    """Describe the probability of being in no absorbing state."""
    flows = [_flow(graph, generator(graph))]
    found = Quantity("Survival probability", flows, _remaining, _living(graph), ["alive"])
    return replace(found, settles=_all_die(graph), wording="")


def living_probabilities(graph: Graph) -> Quantity:
    """Describe P(s, t) among the living expanded states, whose errors are then relative."""
    return replace(survival(graph), read=lambda results: results[0].clip(0, 1))


def _of_stay(graph: Graph, title: str, targets: list[Any], rewards: Floats | None) -> Quantity:
    """Describe what one stay earns or, with no rewards, whether it lasts."""
    staying = _entries(graph) * np.append(graph.unobserved.origin < 0, False) - _exits(graph)
    flows = [_flow(graph, staying, rewards)]
    read = _remaining if rewards is None else _rewards
    return Quantity(title, flows, read, _living(graph), targets, one_stay=True)


def stay_survival(graph: Graph) -> Quantity:
    """Describe the probability that a stay has not ended."""
    return replace(_of_stay(graph, "Probability that the stay lasts", ["stay"], None), wording="")


def sojourn_time(graph: Graph) -> Quantity:
    """Describe the length of one stay."""
    time = _clock(graph).sum(axis=1, keepdims=True)
    found = _of_stay(graph, "Expected length of stay", ["exit"], time)
    return replace(found, accrues=True, wording="")


def next_state(graph: Graph) -> Quantity:
    """Describe where one stay ends."""
    return _of_stay(graph, "Probability of next state", list(graph.states), _arrivals(graph))


def expected_visits(graph: Graph) -> Quantity:
    """Describe the number of entries to each state."""
    flows = [_flow(graph, generator(graph), _arrivals(graph))]
    states = list(graph.states)
    found = Quantity("Expected number of entries", flows, _rewards, _living(graph), states)
    return replace(found, settles=_all_die(graph), range=POSITIVE)


def life_expectancy(graph: Graph, discount: float, utilities: Any) -> Quantity:
    """Describe the time in each living state, its total, and lastly survival."""
    if not 0 <= discount < np.inf:
        raise SpecificationError(
            f"`discount` must be a rate per unit of time, such as 0.03; got {discount}."
        )
    rows = _living(graph)
    immortal = graph.living.all()
    states = graph.labels(graph.living)
    worth = np.ones(len(states))
    if utilities is not None:
        worth = by_state(graph, utilities, "utilities", np.nan)

    def read(results: list[Floats]) -> Floats:
        spent = np.einsum("rs...,s->rs...", _rewards(results), worth)
        alive = results[-1][:, : len(rows)].sum(axis=1).clip(0, 1)
        alive = np.ones_like(alive) if immortal else alive
        return np.concatenate([spent, spent.sum(1, keepdims=True), alive[:, None]], 1)

    time_in = np.einsum("prk,rs->psk", _clock(graph), _membership(graph))[:, graph.living]
    flows = [_flow(graph, generator(graph) - discount * _clock(graph), time_in)]
    if discount and not immortal:  # the first flow's survival is discounted too
        flows += survival(graph).flows
    settles = discount > 0 if immortal else _all_die(graph)
    title = "Expected time" if utilities is None else WEIGHTED_TIME
    least, most = np.minimum(worth, 0), np.maximum(worth, 0)
    bounds = Range(np.append(least, least.min()), np.append(most, most.max()))
    found = Quantity(title, flows, read, rows, [*states, "total"], settles, bounds)
    return replace(found, accrues=True, aside="alive_at_end", wording="in")


def by_state(graph: Graph, given: Any, argument: str, default: float) -> Floats:
    """Read a value for each living state, from a mapping or in the states' order."""
    require_short(given, argument)
    states = graph.labels(graph.living)
    if isinstance(given, Mapping | pd.Series):
        values = np.full(len(graph.states), default)
        values[~graph.living] = 0
        given = dict(given)
        values[graph.find_states(list(given), f"`{argument}`")] = list(given.values())
    else:
        values = np.asarray(given, dtype=float)
    if values.shape == graph.living.shape and not values[~graph.living].any():
        values = values[graph.living]
    if values.shape != (len(states),) or not np.isfinite(values).all():
        raise SpecificationError(
            f"`{argument}` needs a finite number for each living state ({listing(states, 20)}), "
            "and none for an absorbing one."
        )
    return values


def distribution(graph: Graph, given: Any) -> Floats:
    """Read probabilities of the living states."""
    values = by_state(graph, given, "initial", 0.0)
    if (values < 0).any() or abs(values.sum() - 1) > 1e-6:
        raise SpecificationError(
            f"`initial` must hold probabilities that sum to 1; these sum to {values.sum():g}."
            " Divide counts by their total."
        )
    return values / values.sum()


def first_passage(graph: Graph, to: Any, timed: bool) -> Quantity:
    """Describe the probability of reaching each target, or the time that it takes."""
    state = graph.reported
    targets = list(range(len(graph.states))) if to is None else graph.find_states(to, "`to`")
    before = {t: graph.reachable[state, t] & (state != t) for t in targets}
    reached = [target for target in targets if before[target].any()]
    if not reached:
        raise SpecificationError(f"No transition leads to {shown(to)}. Choose another `to`.")

    def flow(target: int) -> Floats:
        inside = before[target]
        moves = generator(graph)[inside][:, inside]
        arrivals = _arrivals(graph)[inside][:, [target]]
        if not timed:
            return np.hstack([moves, arrivals])
        # A second copy of the states holds probability times the time elapsed.
        top = np.hstack([moves, _clock(graph)[inside][:, inside], arrivals, 0 * arrivals])
        return np.vstack([top, np.hstack([0 * moves, moves, 0 * arrivals, arrivals])])

    def read(results: list[Floats]) -> Floats:
        chance, time = np.zeros((2, len(state), len(targets), *results[0].shape[2:]))
        chance[np.equal.outer(state, targets)] = 1
        for target, result in zip(reached, results, strict=True):
            own = result[: before[target].sum()]
            where = np.ix_(before[target], np.equal(targets, target))
            chance[where] = own[:, len(result), None]
            time[where] = own[:, -1, None]
        return np.concatenate([time, chance], axis=1) if timed else chance.clip(0, 1)

    title = "Mean time to first passage" if timed else "Probability of first passage"
    flows = [flow(target) for target in reached]
    found = Quantity(title, flows, read, np.arange(len(state)), graph.labels(np.array(targets)))
    return replace(found, accrues=timed, conditional=timed)
