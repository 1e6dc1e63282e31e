"""Array types, and index arithmetic for ragged arrays held flat."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]

_IN_CACHE = 16_000  # numbers, which stay in the processor's cache from one operation to the next
_TRACE = 1e-4  # of a weight: what single precision, or a file of few digits, may add


def expand(counts: Ints) -> tuple[Ints, Ints]:
    """Give each member of groups of these sizes its group, and its rank in it."""
    group = np.repeat(np.arange(len(counts)), counts)
    return group, np.arange(len(group)) - (np.cumsum(counts) - counts)[group]


def first_of_run(labels: NDArray[Any]) -> Bools:
    """Mark each element that differs from the one before it."""
    first = np.ones(len(labels), dtype=bool)
    first[1:] = labels[1:] != labels[:-1]
    return first


def last_of_run(labels: NDArray[Any]) -> Bools:
    """Mark each element that differs from the one after it."""
    return np.roll(first_of_run(labels), -1)


def held_through_run(values: Ints, first: Bools) -> Ints:
    """Repeat the value at the start of each run."""
    firsts = np.flatnonzero(np.append(True, first[1:])[: len(first)])
    return np.repeat(values[firsts], np.diff(firsts, append=len(first)))


def rank_in_run(first: Bools) -> Ints:
    """Count from zero at each marked element."""
    index = np.arange(len(first))
    return index - held_through_run(index, first)


def after_marked(marked: Bools, first: Bools) -> Bools:
    """Mark the elements that come after a marked one of their run. `first` starts each run."""
    earlier: Ints = np.cumsum(marked) - marked
    return np.asarray(earlier > held_through_run(earlier, first))


def by_rank(rank: Ints) -> list[Ints]:
    """List the positions of the elements of rank 0, then of rank 1, and so on."""
    order = np.argsort(rank, kind="stable")
    return np.split(order, np.cumsum(np.bincount(rank))[:-1])


def hashed(columns: list[NDArray[Any]]) -> NDArray[np.uint64]:
    """Mix each row's numbers into 64 bits. Saved files hold sums of these, so it cannot change."""
    keys = np.zeros(len(columns[0]), dtype=np.uint64)
    for at in range(0, len(keys), _IN_CACHE):
        key = keys[at : at + _IN_CACHE]
        for column in columns:
            key ^= column[at : at + _IN_CACHE].astype(np.float64).view(np.uint64)
            key ^= key >> np.uint64(31)
            key *= np.uint64(0x9E3779B97F4A7C15)
            key ^= key >> np.uint64(29)
    return keys


def distinct_rows(columns: list[NDArray[Any]]) -> tuple[Ints, Ints]:
    """Return one member of each set of equal rows, and the set of every row."""
    key = hashed(columns)
    order = np.argsort(key)
    # Comparing the values too means that a hash collision cannot merge two rows.
    first = np.zeros(len(key), dtype=bool)
    for column in columns:
        first |= first_of_run(column[order])
    group = np.empty(len(key), dtype=np.intp)
    group[order] = np.cumsum(first) - 1
    return order[first], group


def snapped(weights: Floats) -> Floats:
    """Round the weights that are whole numbers but for a trace."""
    whole = np.round(weights)
    return np.where(np.abs(weights - whole) <= _TRACE * np.minimum(whole, 100), whole, weights)


def standardise_rows(rows: Floats, centre: Floats, scale: Floats) -> None:
    """Take its centre from each row, and divide it by its scale, in place."""
    np.subtract(rows.T, centre, out=rows.T)
    np.divide(rows.T, scale, out=rows.T)


def as_array(matrix: Any) -> Floats:
    """Return a matrix that may be sparse as a plain array."""
    return matrix.toarray() if sparse.issparse(matrix) else matrix  # type: ignore[no-any-return]


def as_counts(totals: Floats) -> Any:
    """Return sums of weights as integers if they all are."""
    whole = np.round(totals)
    exact = np.allclose(totals, whole, rtol=1e-12, atol=1e-9) and whole.max(initial=0) < 2**53
    return whole.astype(np.int64) if exact else totals


def weighted_quantiles(values: Floats, weights: Floats, levels: Any) -> Floats:
    """Return what `np.quantile` gives if each value is repeated as often as its weight."""
    order = np.argsort(values, kind="stable")
    weights = snapped(weights[order] / min(weights.mean(), 1))
    first = np.cumsum(weights) - weights
    places = np.column_stack([first, first + np.maximum(weights - 1, 0)]).ravel()
    return np.asarray(np.interp(np.multiply(levels, places[-1]), places, values[order].repeat(2)))
