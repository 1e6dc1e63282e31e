"""The states, and the transitions allowed between them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy.sparse import csgraph

from statsmodels_msm._messages import require_count, require_short, shown, unknown
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints
from statsmodels_msm.specification.labels import as_number, plain, positions
from statsmodels_msm.specification.limits import require_within

# Formulas by pair of states; or only the pairs, in a list or a matrix.
StatePairs: TypeAlias = Mapping[Any, str] | Iterable[Any] | pd.DataFrame

_FORMS = (
    'Give a dict such as {"1->2": "age", "2->3": "1"}, a list such as '
    '["1<->2", "2->3"], or a square matrix.'
)
_CONSTANT = 'Write "1" for a constant. To fix a value, use `constraints`.'
_TOO_MANY_STATES = "Check `transitions`, or merge states."


@dataclass(frozen=True)
class Graph:
    """State labels, and the source and target of each transition as positions.

    A state with phases is several states of the `expanded` graph, which is what moves in time.
    There, a transition with a background is two moves side by side: its excess, and a `known` one.
    """

    states: tuple[Any, ...]
    source: Ints
    target: Ints
    phases: tuple[int, ...] = ()  # of each state, if any has several
    background: tuple[int, ...] = ()  # the transitions that have a known hazard too

    @cached_property
    def names(self) -> list[str]:
        """The transitions, as 'from->to'."""
        pairs = zip(self.source, self.target, strict=True)
        return [f"{self.states[r]}->{self.states[s]}" for r, s in pairs]

    @property
    def excess_names(self) -> list[str]:
        """Those that have a background."""
        return [self.names[at] for at in self.background]

    @cached_property
    def adjacent(self) -> Bools:
        """Whether one move leads from each state to each other."""
        adjacent = np.zeros((len(self.states),) * 2, dtype=bool)
        adjacent[self.source, self.target] = True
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

        Ours come first, and the background's last.
        """
        entry = self.entry
        ours = np.arange(len(self.source))
        moves: list[Any] = np.transpose([entry[self.source], entry[self.target], ours]).tolist()
        for phase in np.setdiff1d(np.arange(len(self.reported)), entry):
            exits = np.flatnonzero(self.source == self.reported[phase])
            moves += [(phase - 1, phase, -1), *((phase, entry[self.target[e]], e) for e in exits)]
        return np.array(moves + [move for move in moves if move[2] in self.background]).T

    @property
    def origin(self) -> Ints:
        """The transition that each expanded one makes, or -1 for a move between phases."""
        return self._moves[2]

    @cached_property
    def known(self) -> Bools:
        """Whether each expanded transition is the background's."""
        count = len(self.origin)
        return np.arange(count) >= count - np.isin(self.origin, self.background).sum() // 2

    @cached_property
    def expanded(self) -> "Graph":
        """The graph of the phases, and of the background's moves."""
        if not self.phases and not self.background:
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
        """The expanded transitions. A move to a state leads to its first phase, unnamed."""
        expanded = self.expanded
        names = [
            name if own < 0 else f"{expanded.states[source]}->{self.states[self.target[own]]}"
            for name, source, own in zip(expanded.names, expanded.source, self.origin, strict=True)
        ]
        marked = zip(names, self.known, strict=True)
        return [f"{name} (background)" if known else name for name, known in marked]

    @cached_property
    def from_phases(self) -> Ints:
        """The expanded transitions that leave a phase, in its order. Each has its own intercept."""
        own = np.flatnonzero(self.phased[self.reported[self.expanded.source]] & ~self.known)
        return own[np.lexsort((self.origin[own], self.expanded.source[own]))]

    @cached_property
    def acts(self) -> Bools:
        """Whether each transition, and then each such intercept, acts on each expanded one."""
        ours = np.equal.outer(np.arange(len(self.source)), self.origin) & ~self.known
        return np.vstack([ours, np.equal.outer(self.from_phases, np.arange(len(self.origin)))])

    def labels(self, chosen: Bools | Ints) -> list[Any]:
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


def read_transitions(
    transitions: Any, seen: list[Any], censored: Sequence[Any] = ()
) -> tuple[Graph, list[str]]:
    """Return the graph and each transition's formula.

    `seen` holds the data's states, which give the labels their type. A table of counts may also
    have rows and columns for the `censored` codes, which are no states.
    """
    if isinstance(transitions, pd.DataFrame):
        rows, columns = (np.array(positions(axis, censored)) < 0 for axis in transitions.axes)
        transitions = transitions.loc[rows, columns]
    keyed = keyed_formulas(transitions, seen)
    moves = [(pair, formula) for key, formula in keyed for pair in split_key(key)]
    if not moves:
        raise SpecificationError(f"`transitions` allows no move. {_FORMS}")
    labels = [label for pair, _ in moves for label in pair]
    has_text = any(isinstance(one, str) for one in seen)
    are_text = has_text and all(isinstance(one, str) for one in labels)
    numbers = [as_number(label) for label in labels]
    if not are_text and None not in numbers:
        labels = numbers
    states = _ordered(labels)
    codes = np.array(positions(labels, states))
    graph = Graph(tuple(states), codes[0::2], codes[1::2])
    formulas = [formula for _, formula in moves]
    _check_moves(graph, formulas)
    return graph, formulas


def _ordered(labels: list[Any]) -> list[Any]:
    """Sort numbered states; keep named ones as they come, the absorbing last."""
    states = list({str(label): label for label in labels}.values())
    require_within("states", len(states), _TOO_MANY_STATES)
    if all(as_number(state) is not None for state in states):
        return sorted(states, key=float)
    sources = {str(label) for label in labels[0::2]}
    return sorted(states, key=lambda state: str(state) not in sources)


def _check_moves(graph: Graph, formulas: list[Any]) -> None:
    named = set()
    for at, name in enumerate(graph.names):
        if graph.source[at] == graph.target[at]:
            rule = f"Transition {name} goes nowhere. Staying is always allowed: remove it."
            raise SpecificationError(rule)
        if name in named:
            raise SpecificationError(f"Transition {name} is given twice. Keep one.")
        require_formula(formulas[at], name, 'Write "1" for a constant hazard.')
        named.add(name)


def require_formula(given: Any, name: str, remedy: str = _CONSTANT) -> str:
    """Return a formula, which must be some text."""
    if not isinstance(given, str) or not given.strip():
        rule = f"The formula of {name} must be text; got {shown(given)}."
        raise SpecificationError(f"{rule} {remedy}")
    return given


def keyed_formulas(transitions: Any, seen: list[Any]) -> Iterable[tuple[Any, Any]]:
    """Return each key of a dict, a list or a matrix of pairs of states, with its formula."""
    if isinstance(transitions, Mapping):
        return transitions.items()
    if isinstance(transitions, str) or not isinstance(transitions, Iterable):
        raise SpecificationError(f"Cannot read `transitions`. {_FORMS}")
    if not isinstance(transitions, pd.DataFrame):
        rows = list(transitions)
        listed = all(isinstance(row, list | np.ndarray) and len(row) == len(rows) for row in rows)
        if not rows or not listed or any(isinstance(row[0], str) for row in rows):
            return [(key, "1") for key in rows]
        labels = _matrix_labels(len(rows), seen)
        transitions = pd.DataFrame(rows, index=labels, columns=labels)
    return [(pair, "1") for pair in _matrix_pairs(transitions)]


def _matrix_labels(size: int, seen: list[Any]) -> list[Any]:
    """Give a bare matrix the data's numbered states, in rising order."""
    require_within("states", size, _TOO_MANY_STATES)
    numbers = {as_number(label) for label in seen}
    for first in (1, 0):
        if numbers <= set(range(first, first + size)):
            return list(range(first, first + size))
    if len(numbers) == size and None not in numbers:
        return sorted(seen, key=float)
    rule = f"Cannot tell which states the {size} rows of the `transitions` matrix stand for."
    raise SpecificationError(f"{rule} Pass a DataFrame whose index and columns are the states.")


def _matrix_pairs(matrix: pd.DataFrame) -> list[tuple[Any, Any]]:
    require_within("states", len(matrix), _TOO_MANY_STATES)
    # Absorbing states may lack their rows, as in a state table.
    labels = [*matrix.index, *matrix.columns[np.array(positions(matrix.columns, matrix.index)) < 0]]
    columns = positions(matrix.columns, labels)
    cells = pd.Series(matrix.to_numpy(dtype=object).ravel())
    numbers = pd.to_numeric(cells.where(cells.notna(), 0), errors="coerce")  # NaN: not allowed
    values = numbers.to_numpy(dtype=float).reshape(matrix.shape)
    distinct = len(set(columns)) == len(columns) and matrix.index.is_unique
    if not distinct or min(columns, default=len(matrix)) >= len(matrix) or np.isnan(values).any():
        raise SpecificationError(
            "A `transitions` matrix must hold numbers, with the same states as its "
            "index and as its columns."
        )
    pairs = ((row, columns[place]) for row, place in np.argwhere(values))
    return [(matrix.index[row], labels[column]) for row, column in pairs if row != column]
