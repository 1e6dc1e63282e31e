"""Samples of a partition's chains, for verdicts that do not need them all."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from statsmodels_msm.likelihood.partition import Partition
from statsmodels_msm.numerics.arrays import Floats, Ints

PARTS = 8  # of a sample, whose scatter shows its noise
_FIRST_SAMPLE = 1_500  # chains: fewer would save little beside the fixed cost of packing them
_GROWTH = 5  # from one sample to the next. All the chains are used once they are no more


class Sample(NamedTuple):
    """Some chains, weighted up to stand for all."""

    chains: Ints
    weights: Floats
    parts: sparse.csr_array  # (chains, parts): weights by which each part alone stands for all


def growing_samples(partition: Partition) -> Iterator[Sample]:
    """Yield ever larger samples, while they are much smaller than the whole.

    Each kind of ending gets a like share, so that no rare move is missed.
    """
    chains, count = partition.chains, _FIRST_SAMPLE
    if count * _GROWTH > len(partition.weights):
        return
    kind = chains.pattern[chains.firsts + chains.length - 1]
    order = np.argsort(kind.astype(np.int16), kind="stable")
    totals = np.bincount(kind, partition.weights)
    shares = (partition.weights / totals[kind])[order] / np.count_nonzero(totals)
    while count * _GROWTH <= len(order):
        chance = np.minimum(count * shares, 1)
        taken = np.flatnonzero(np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0))
        weights = partition.weights[order[taken]] / chance[taken]
        parts = PARTS * np.equal.outer(np.arange(PARTS), np.arange(len(taken)) % PARTS)
        parts[:, chance[taken] == 1] = 1
        yield Sample(order[taken], weights, sparse.csr_array((parts * weights).T))
        count *= _GROWTH
