"""The states, and the transitions allowed between them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy.sparse import csgraph

from statsmodels_msm._messages import require_count, require_short, shown, unknown
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints
from statsmodels_msm.specification.labels import plain, positions
from statsmodels_msm.specification.limits import require_within

# Formulas by pair of states; or only the pairs, in a list or a matrix.
StatePairs: TypeAlias = Mapping[Any, str] | Iterable[Any] | pd.DataFrame

VISIT = "visit"  # begins the name of a rate of prompted visits
_CONSTANT = 'Write "1" for a constant. To fix a value, use `constraints`.'


@dataclass(frozen=True)
class Graph:
    """State labels, and the source and target of each transition as positions.

    A state with phases is several states of the `expanded` graph, which is what moves in time.
    There, a transition with a background is two moves side by side: its excess, and a `known` one.
    A prompted visit is a move there too, from a state to itself.
    """

    states: tuple[Any, ...]
    source: Ints
    target: Ints
    phases: tuple[int, ...] = ()  # of each state, if any has several
    background: tuple[int, ...] = ()  # the transitions that have a known hazard too
    dated: tuple[int, ...] = ()  # those whose every move is in the table
    prompting: tuple[int, ...] = ()  # the states that have a rate of visits
    with_visits: bool = True  # whether the expanded graph has those. Predictions leave them out

    @cached_property
    def names(self) -> list[str]:
        """The transitions, as 'from->to'."""
        pairs = zip(self.source, self.target, strict=True)
        return [f"{self.states[r]}->{self.states[s]}" for r, s in pairs]

    @property
    def excess_names(self) -> list[str]:
        """Those that have a background."""
        return [self.names[at] for at in self.background]

    @property
    def dated_names(self) -> list[str]:
        """Those that are dated."""
        return [self.names[at] for at in self.dated]

    @property
    def visit_names(self) -> list[str]:
        """The rates of visits, as 'visit|state'."""
        return [f"{VISIT}|{self.states[state]}" for state in self.prompting]

    @property
    def rate_states(self) -> Ints:
        """The state that each formula acts in: the transitions', and then the visits'."""
        return np.append(self.source, self.prompting).astype(int)

    @property
    def counts_events(self) -> bool:
        """Whether it has dated moves or prompted visits."""
        return bool(self.dated or self.prompting)

    @cached_property
    def unobserved(self) -> "Graph":
        """The same process with nobody looking: no move is dated, and no visit made."""
        return replace(self, dated=(), with_visits=False) if self.counts_events else self

    @cached_property
    def undated(self) -> "Graph":
        """The graph of the moves that can happen between rows."""
        if not self.dated:
            return self
        source, target = (np.delete(own, self.dated) for own in (self.source, self.target))
        return Graph(self.states, source, target, self.phases)

    @cached_property
    def adjacent(self) -> Bools:
        """Whether one move leads from each state to each other."""
        adjacent = np.zeros((len(self.states),) * 2, dtype=bool)
        adjacent[self.source, self.target] = self.source != self.target
        return adjacent

    @cached_property
    def distance(self) -> Floats:
        """The fewest moves from each state to each other."""
        return np.asarray(csgraph.shortest_path(self.adjacent, unweighted=True))

    @cached_property
    def reachable(self) -> Bools:
        """Whether no or more moves lead from each state to each other."""
        return np.isfinite(self.distance)

    @cached_property
    def living(self) -> Bools:
        """Whether each state has a way out."""
        return np.asarray(self.adjacent.any(axis=1))

    @cached_property
    def reported(self) -> Ints:
        """The state that each expanded state stands for."""
        return np.repeat(np.arange(len(self.states)), self.phases or 1)

    @cached_property
    def entry(self) -> Ints:
        """Each state's first phase, among the expanded states."""
        return np.searchsorted(self.reported, np.arange(len(self.states)))

    @cached_property
    def phased(self) -> Bools:
        """Whether each state has several phases."""
        return np.bincount(self.reported) > 1

    @cached_property
    def _moves(self) -> Ints:
        """The expanded transitions, as rows of sources, targets and origins.

        Ours come first, then the later phases' and the visits, and the background's last.
        """
        entry = self.entry
        ours = np.arange(len(self.source))
        moves: list[Any] = np.transpose([entry[self.source], entry[self.target], ours]).tolist()
        for phase in np.setdiff1d(np.arange(len(self.reported)), entry):
            exits = np.flatnonzero(self.source == self.reported[phase])
            moves += [(phase - 1, phase, -1), *((phase, entry[self.target[e]], e) for e in exits)]
        visiting = np.flatnonzero(np.isin(self.reported, self.prompting) & self.with_visits)
        moves += [(phase, phase, -1) for phase in visiting]
        moves += [move for move in moves if move[2] in self.background]
        return np.array(moves, dtype=int).reshape(-1, 3).T

    @property
    def origin(self) -> Ints:
        """The transition that each expanded one makes, or -1 if the state stays the same."""
        return self._moves[2]

    @property
    def visit(self) -> Bools:
        """Whether each expanded transition is a prompted visit."""
        return np.asarray(self._moves[0] == self._moves[1])

    @cached_property
    def counted(self) -> Bools:
        """Whether each is dated or a visit, and so cannot happen between rows."""
        return self.visit | np.isin(self.origin, self.dated)

    @cached_property
    def known(self) -> Bools:
        """Whether each expanded transition is the background's."""
        count = len(self.origin)
        return np.arange(count) >= count - np.isin(self.origin, self.background).sum() // 2

    @cached_property
    def expanded(self) -> "Graph":
        """The graph of the phases, the visits and the background's moves."""
        if len(self.origin) == len(self.source) and not self.phases:
            return self
        labels = [self.states[own] for own in self.reported]
        for at in np.flatnonzero(self.phased[self.reported]):
            labels[at] = f"{labels[at]}[{at - self.entry[self.reported[at]] + 1}]"
        return Graph(tuple(labels), *self._moves[:2])

    @cached_property
    def same_state(self) -> Bools:
        """Whether each two expanded states stand for one state."""
        return np.equal.outer(self.reported, self.reported)

    @cached_property
    def changes_state(self) -> Bools:
        """Whether one move leads from each to each other, and is no mere change of phase."""
        return self.expanded.adjacent & ~self.same_state

    @cached_property
    def rate_names(self) -> list[str]:
        """The expanded transitions. A move to a state leads to its first phase, unnamed.

        A state's phases have one rate of visits, whose name is repeated.
        """
        expanded = self.expanded
        names = [
            name if own < 0 else f"{expanded.states[source]}->{self.states[self.target[own]]}"
            for name, source, own in zip(expanded.names, expanded.source, self.origin, strict=True)
        ]
        for at in np.flatnonzero(self.visit):
            names[at] = f"{VISIT}|{self.states[self.reported[expanded.source[at]]]}"
        marked = zip(names, self.known, strict=True)
        return [f"{name} (background)" if known else name for name, known in marked]

    @cached_property
    def from_phases(self) -> Ints:
        """The expanded transitions that leave a phase, in its order. Each has its own intercept."""
        in_phase = self.phased[self.reported[self.expanded.source]]
        own = np.flatnonzero(in_phase & ~self.known & ~self.visit)
        return own[np.lexsort((self.origin[own], self.expanded.source[own]))]

    @cached_property
    def acts(self) -> Bools:
        """Whether each transition, rate of visits and such intercept acts on each expanded one."""
        ours = np.equal.outer(np.arange(len(self.source)), self.origin) & ~self.known
        visits = np.equal.outer(self.prompting, self.reported[self.expanded.source]) & self.visit
        phases = np.equal.outer(self.from_phases, np.arange(len(self.origin)))
        return np.vstack([ours, visits, phases])

    def labels(self, chosen: Bools | Ints | list[int]) -> list[Any]:
        """Return the labels of the chosen states."""
        return [self.states[at] for at in np.arange(len(self.states))[chosen]]

    def find_states(self, labels: Any, where: str) -> list[int]:
        """Return the positions of one state label, or of several."""
        labels = as_list(labels)
        found = positions(labels, self.states)
        if -1 in found:
            raise unknown("state", labels[found.index(-1)], self.states, where)
        return found

    def find_transitions(self, key: Any, where: str) -> list[int]:
        """Return the positions of the one or two transitions that a key names."""
        found = []
        for pair in split_key(key):
            source, target = positions(pair, self.states)
            match = np.flatnonzero((self.source == source) & (self.target == target))
            if not match.size:
                raise unknown("transition", f"{pair[0]}->{pair[1]}", self.names, where)
            found.append(int(match[0]))
        return found


def with_phases(graph: Graph, given: Any) -> Graph:
    """Read `phases`."""
    if given is None or (isinstance(given, Mapping) and not given):
        return graph
    if not isinstance(given, Mapping):
        raise SpecificationError('`phases` must be a dict from state to count, such as {"ill": 2}.')
    counts = [1] * len(graph.states)
    for state, count in zip(graph.find_states(given, "`phases`"), given.values(), strict=True):
        label = shown(graph.states[state])
        if not graph.living[state]:
            rule = f"State {label} is absorbing, so a stay there has no end and no `phases`."
            raise SpecificationError(rule)
        require_count(count, 1, f"phases[{label}]")
        require_within("phases in one state", count, "Data seldom identify more than three.")
        counts[state] = int(count)
    return replace(graph, phases=tuple(counts) if max(counts) > 1 else ())


def as_list(value: Any) -> list[Any]:
    """Wrap a single label in a list, and list a collection of them."""
    require_short(value, "a list of labels")
    single = isinstance(value, str) or not isinstance(value, Iterable)
    return [value] if single else list(value)


def split_key(key: Any) -> list[tuple[Any, Any]]:
    """Read 'a->b', 'a<->b' or (a, b) as pairs of labels."""
    if isinstance(key, str) and key.count("->") == 1:
        arrow = "<->" if "<->" in key else "->"
        source, target = (side.strip() for side in key.split(arrow))
        if source and target:
            return [(source, target), (target, source)] if arrow == "<->" else [(source, target)]
    elif isinstance(key, tuple | list) and len(key) == 2:
        return [(plain(key[0]), plain(key[1]))]
    rule = f'Cannot read {shown(key)} as a transition. Write "from->to", "from<->to" or (from, to).'
    raise SpecificationError(rule)


def require_formula(given: Any, name: str, remedy: str = _CONSTANT) -> str:
    """Return a formula, which must be some text."""
    if not isinstance(given, str) or not given.strip():
        rule = f"The formula of {name} must be text; got {shown(given)}."
        raise SpecificationError(f"{rule} {remedy}")
    return given
