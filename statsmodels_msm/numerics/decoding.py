"""The hidden states behind a block's records, worked out in logs so that nothing underflows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from statsmodels_msm.numerics.arrays import Floats, Ints, by_rank, first_of_run, rank_in_run
from statsmodels_msm.numerics.blocks import ChainBlock, Outputs
from statsmodels_msm.numerics.emissions import BlockEmissions, softmax
from statsmodels_msm.numerics.forward import step_matrices


class Trellis(NamedTuple):
    """A block's records, and the log weight of each way from one to the next."""

    logs: Floats  # of each record's own weights, as (states + 1, records)
    moves: Floats  # (from, to, records): from the record before, with this one's weights
    firsts: Ints  # each chain's first record
    lasts: Ints
    ranks: Sequence[tuple[Ints, Ints]]  # at each later position: the records before it, and at it


class Decoded(NamedTuple):
    """Log probabilities as (states + 1, records)."""

    loglike: Floats  # of each chain
    filtered: Floats
    smoothed: Floats
    so_far: Floats  # (records,): the log-likelihood of the chain up to each


def log_sum(logs: Floats) -> Floats:
    """Return the log of the sum along the first axis."""
    if len(logs) == 1:
        return np.asarray(logs[0])
    return np.where(logs.max(axis=0) > -np.inf, softmax(logs)[1], -np.inf)


def _between_records(block: ChainBlock, emissions: BlockEmissions, steps: Floats) -> Floats:
    """Multiply the steps' log matrices up to each record, as (from, to, records)."""
    size = len(steps)
    identity = np.log(np.eye(size))[:, :, None]
    found = np.empty((size, size, len(emissions.place)))
    so_far = identity.repeat(block.offsets[1], 2)
    for first, last in zip(block.offsets[:-1], block.offsets[1:], strict=True):
        before = so_far[:, :, : last - first].swapaxes(0, 1)
        so_far = log_sum(before[:, :, None] + steps[:, None, :, first:last])
        ending = np.flatnonzero(emissions.at_end[first:last] >= 0)
        found[:, :, emissions.at_end[first + ending]] = so_far[:, :, ending]
        so_far[:, :, ending] = identity
    return found


def build_trellis(
    block: ChainBlock, emissions: BlockEmissions, coefficients: Floats, out: Outputs, logs: Floats
) -> Trellis:
    """Link the records, under these log weights."""
    order = np.argsort(emissions.place, kind="stable")
    first = first_of_run(emissions.place[order])
    ranks = [(order[here - 1], order[here]) for here in by_rank(rank_in_run(first))[1:]]
    with np.errstate(all="ignore"):
        moves = _between_records(block, emissions, step_matrices(block, coefficients, out)) + logs
    return Trellis(logs, moves, order[first], order[np.roll(first, -1)], ranks)


def decode(trellis: Trellis) -> Decoded:
    """Run the forward and backward passes."""
    moves = trellis.moves
    past = trellis.logs.copy()
    future = np.zeros_like(past)
    with np.errstate(all="ignore"):
        for before, here in trellis.ranks:
            past[:, here] = log_sum(past[:, None, before] + moves[:, :, here])
        for before, here in reversed(trellis.ranks):
            future[:, before] = log_sum((moves[:, :, here] + future[:, here]).swapaxes(0, 1))
        smoothed = past + future - log_sum(past + future)
        so_far = log_sum(past)
        return Decoded(so_far[trellis.lasts], past - so_far, smoothed, so_far)
