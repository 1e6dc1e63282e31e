"""The argument `transitions`, in each of its forms, read as a graph and its formulas."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.specification.graph import Graph, require_formula, split_key
from statsmodels_msm.specification.labels import as_number, positions
from statsmodels_msm.specification.limits import require_within

_FORMS = (
    'Give a dict such as {"1->2": "age", "2->3": "1"}, a list such as '
    '["1<->2", "2->3"], or a square matrix.'
)
_TOO_MANY_STATES = "Check `transitions`, or merge states."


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
