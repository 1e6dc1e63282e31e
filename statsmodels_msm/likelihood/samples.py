"""Samples of the partitions' chains, for verdicts that do not need them all."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from statsmodels_msm.data.evaluation import design_at
from statsmodels_msm.likelihood.partition import Partition
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.numerics.parts import Parts, added
from statsmodels_msm.specification.schemes import BY_CODE

PARTS = 8  # of a sample, whose scatter shows its noise
_FIRST_SAMPLE = 1_500  # chains: fewer would save little beside the fixed cost of packing them
_GROWTH = 5  # from one sample to the next. All the chains are used once they are no more
_CHAINS_AT_ONCE = 20_000  # bounds the memory that a design takes
_GOLDEN = 0.618034  # its multiples spread evenly over (0, 1)


class Sample(NamedTuple):
    """Some of one partition's chains, and their weights."""

    chains: Ints
    weights: Floats
    parts: sparse.csr_array | None = None  # (chains, parts): by which each alone stands for all


def all_chains(partition: Partition) -> Sample:
    """Return the sample that leaves nothing out."""
    return Sample(np.arange(len(partition.weights)), partition.weights)


def drawn(sizes: list[int], count: int) -> Parts[Ints]:
    """Draw so many of the partitions' items, or all: the same, whatever the `sizes`."""
    edges = np.cumsum([0, *sizes])
    chosen = np.sort(np.random.default_rng(0).choice(edges[-1], min(count, edges[-1]), False))
    pieces = np.split(chosen, np.searchsorted(chosen, edges[1:-1]))
    return Parts([own - edge for own, edge in zip(pieces, edges[:-1], strict=True)])


def simple_sample(partitions: Parts[Partition], count: int) -> Parts[Sample]:
    """Draw so many chains, each as likely as any other, with the weights that they have."""
    chains = drawn(partitions.apply(lambda partition: len(partition.weights)), count)
    return partitions.derive(lambda partition, own: Sample(own, partition.weights[own]), chains)


def growing_samples(
    partitions: Parts[Partition], chains: int, by_design: bool = False
) -> Iterator[Parts[Sample]]:
    """Yield ever larger samples, weighted up, while they are much smaller than all the `chains`.

    Each kind of ending gets a like share, so that no rare move is missed. `by_design`, a chain's
    chance also grows with its part in the design's columns, so that no rare group is either.
    """
    count = _FIRST_SAMPLE
    if count * _GROWTH > chains:
        return
    totals = added(partitions.apply(_weights_by_kind))
    squares = added(partitions.apply(_summed_squares)) / totals.sum() if by_design else None
    shares = partitions.derive(_shares, totals, squares)
    places: Parts[int] = Parts(range(len(partitions)))
    while count * _GROWTH <= chains:
        yield partitions.derive(_systematic, shares, count, places)
        count *= _GROWTH


def _kinds(partition: Partition) -> Ints:
    """Tell chains apart by the codes at the ends of their last interval, and by its scheme."""
    panel, chains = partition.panel, partition.chains
    rows = chains.starts[chains.firsts + chains.length - 1]
    ends = panel.code[rows], panel.code[rows + 1], panel.scheme[rows + 1]
    return np.ravel_multi_index(ends, _kind_shape(partition))


def _kind_shape(partition: Partition) -> tuple[int, int, int]:
    size = len(partition.panel.codes.labels)
    return size, size, len(BY_CODE)


def _weights_by_kind(partition: Partition) -> Floats:
    size = int(np.prod(_kind_shape(partition)))
    return np.bincount(_kinds(partition), partition.weights, size).astype(float)


def _squares(partition: Partition) -> Iterator[tuple[Floats, Floats]]:
    """Yield some chains' weights at a time, with the squares of their first design rows."""
    panel, chains = partition.panel, partition.chains
    for at in range(0, len(chains.length), _CHAINS_AT_ONCE):
        some = slice(at, at + _CHAINS_AT_ONCE)
        rows = chains.starts[chains.firsts[some]]
        middles = (panel.time[rows] + panel.time[rows + 1]) / 2
        yield partition.weights[some], design_at(panel, partition.spec.design, rows, middles) ** 2


def _summed_squares(partition: Partition) -> Floats:
    return np.sum([np.einsum("un,n->u", own, w) for w, own in _squares(partition)], axis=0)


def _shares(partition: Partition, totals: Floats, squares: Floats | None) -> tuple[Ints, Floats]:
    """Put like chains together, and give each its share of a sample."""
    chains = partition.chains
    pattern = chains.pattern[chains.firsts + chains.length - 1]
    order = np.argsort(pattern.astype(np.int16), kind="stable")
    shares = partition.weights / totals[_kinds(partition)]
    if squares is not None:
        scale = 1 / np.where(squares > 0, squares, np.inf) / len(squares)
        leverage = [np.einsum("u,un->n", scale, own) for _, own in _squares(partition)]
        shares *= (1 + np.concatenate(leverage)) / 2
    return order, shares[order] / np.count_nonzero(totals)


def _systematic(partition: Partition, shares: tuple[Ints, Floats], count: int, at: int) -> Sample:
    """Take chains at even steps. Partitions start at different points, or they would err alike."""
    order, share = shares
    chance = np.minimum(count * share, 1)
    start = (0.5 + at * _GOLDEN) % 1
    taken = np.flatnonzero(np.diff(np.floor(np.cumsum(chance) + start), prepend=0))
    weights = partition.weights[order[taken]] / chance[taken]
    parts = PARTS * np.equal.outer(np.arange(PARTS), (at + np.arange(len(taken))) % PARTS)
    parts[:, chance[taken] == 1] = 1
    return Sample(order[taken], weights, sparse.csr_array((parts * weights).T))
