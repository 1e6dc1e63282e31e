"""How an interval was observed. A new scheme is a class here, and an entry in `BY_CODE`.

Each row holds the code of the scheme of the interval that it ends. Code elsewhere asks what is
true of a row's scheme, and not which one it is.
"""

from typing import ClassVar, NamedTuple

import numpy as np

from statsmodels_msm.numerics.arrays import Bools, Ints
from statsmodels_msm.specification.graph import Graph

# What may happen at the very end of an interval.
ANY_MOVE, DATED_MOVE, UNDATED_MOVE, PROMPTED_VISIT = range(4)


def ways_of_ending(graph: Graph) -> Bools:
    """Mark the expanded transitions of each of those."""
    moves = graph.origin >= 0
    dated = graph.counted & moves
    target = graph.expanded.target
    # A death that `dated` does not mention has its date all the same.
    fatal = moves & ~graph.expanded.living[target] & ~np.isin(target, target[dated])
    return np.array([moves, dated | fatal, moves & ~dated, graph.visit])


def steps_of(graph: Graph, chosen: Bools) -> Bools:
    """Say whether one of the chosen expanded transitions leads from each state to each."""
    steps = np.zeros_like(graph.same_state)
    steps[graph.expanded.source[chosen], graph.expanded.target[chosen]] = True
    return steps


class Patterns(NamedTuple):
    """Masks over the expanded states, and how it ends. Patterns lie along the last axis."""

    after: Bools  # possible once the interval's last row has been seen
    support: Bools  # possible during the interval
    kept: Bools  # need not move at its end
    movers: Bools  # may be left at its end, by an exactly timed move
    stays: Bools  # no move can happen before its end, but between phases
    ending: Ints = np.array(ANY_MOVE)  # the row of `ways_of_ending` that its movers take

    @property
    def jumps(self) -> Bools:
        """Whether it may end in an exactly timed move."""
        return np.asarray(self.movers.any(axis=0))


class Scheme:
    """One way in which an interval is observed."""

    name: ClassVar[str]  # as `observation` gives it
    how: ClassVar[str] = ""  # a move was made, in an error
    is_visit: ClassVar[bool] = False  # whether its last row is a look at the state, and no move
    is_watched: ClassVar[bool] = False  # whether every move in it is seen
    is_dated_move: ClassVar[bool] = False  # whether it ends in a move, after any unseen ones
    is_prompted: ClassVar[bool] = False  # whether it ends in a visit that the state brought about

    def pattern(self, graph: Graph, possible: Bools, seen: Bools, censored: Bools) -> Patterns:
        """Describe an interval, from the states `possible` at its start and `seen` at its end.

        For several intervals at once those are (rows, states), and `censored` is (rows, 1).
        """
        raise NotImplementedError


class Visit(Scheme):
    """The state is seen at the end, and anything may have happened before."""

    name = "panel"
    is_visit = True

    def pattern(self, graph: Graph, possible: Bools, seen: Bools, censored: Bools) -> Patterns:
        reachable = graph.undated.expanded.reachable
        reached = possible @ reachable
        support = reached & (seen @ reachable.T)
        return Patterns(seen & reached, support, seen, np.zeros_like(seen), np.array(False))


class Watched(Scheme):
    """The state lasts until the end, and may change there. It goes on through a censored row."""

    name = "exact"
    how = " in one move"
    is_watched = True

    def pattern(self, graph: Graph, possible: Bools, seen: Bools, censored: Bools) -> Patterns:
        stay = possible @ np.triu(graph.same_state)
        movers = stay & (seen @ graph.changes_state.T) & ~(seen & censored)
        after = seen & (stay | movers @ graph.changes_state)
        support = stay & (seen | movers @ graph.same_state)
        return Patterns(after, support, seen, movers, np.array(True))


class Entry(Scheme):
    """The state is entered at the end, from any other; by a dated move, if one leads there."""

    name = "entry"
    how = " by an entry"
    is_dated_move = True

    def pattern(self, graph: Graph, possible: Bools, seen: Bools, censored: Bools) -> Patterns:
        reachable = graph.undated.expanded.reachable
        reached = possible @ reachable
        sources = seen @ graph.changes_state.T
        arrivals = reached @ graph.changes_state
        ending = np.full(seen.shape[:-1], ANY_MOVE)
        if graph.dated:
            steps = steps_of(graph, ways_of_ending(graph)[DATED_MOVE])
            targets = graph.entry[graph.target[list(graph.dated)]]
            is_dated = np.asarray(seen[..., targets].any(axis=-1))
            sources = np.where(is_dated[..., None], seen @ steps.T, sources)
            arrivals = np.where(is_dated[..., None], reached @ steps, arrivals)
            ending = np.where(is_dated, DATED_MOVE, ending)
        support = reached & (sources @ reachable.T)
        none = np.zeros_like(seen)
        return Patterns(seen & arrivals, support, none, support, np.array(False), ending)


class Prompted(Scheme):
    """The subject comes in at the end, at the rate of the state that they are then in."""

    name = "prompted"
    how = " at a prompted visit"
    is_prompted = True

    def pattern(self, graph: Graph, possible: Bools, seen: Bools, censored: Bools) -> Patterns:
        prompts = np.isin(graph.reported, graph.prompting)
        after, support, *_ = Visit().pattern(graph, possible, seen & prompts, censored)
        ending = np.array(False), np.array(PROMPTED_VISIT)
        return Patterns(after, support, np.zeros_like(seen), after, *ending)


BY_CODE = (Visit(), Watched(), Entry(), Prompted())
PANEL, EXACT, ENTRY, PROMPTED = range(4)
SCHEMES = tuple(scheme.name for scheme in BY_CODE)
WHOLE_TABLE = SCHEMES[:PROMPTED]  # those that every row can have


def _marked(codes: Ints, by_code: list[bool]) -> Bools:
    marked = np.zeros(np.shape(codes), dtype=bool)  # a missing scheme has the code -1
    for code in np.flatnonzero(by_code).tolist():
        marked |= codes == code
    return marked


def is_visit(codes: Ints) -> Bools:
    """Mark the rows that are looks at the state, and whose times say nothing of moves."""
    return _marked(codes, [scheme.is_visit for scheme in BY_CODE])


def is_watched(codes: Ints) -> Bools:
    """Mark the rows that end an interval in which every move is seen."""
    return _marked(codes, [scheme.is_watched for scheme in BY_CODE])


def is_dated_move(codes: Ints) -> Bools:
    """Mark the rows that are moves at their own times, which unseen ones may precede."""
    return _marked(codes, [scheme.is_dated_move for scheme in BY_CODE])


def is_timed(codes: Ints) -> Bools:
    """Mark the rows that give the time of any move that they show."""
    return is_watched(codes) | is_dated_move(codes)


def is_prompted(codes: Ints) -> Bools:
    """Mark the rows that are visits whose times depend on the state."""
    return _marked(codes, [scheme.is_prompted for scheme in BY_CODE])
