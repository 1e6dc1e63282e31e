"""The hidden states behind a block's records, worked out in logs so that nothing underflows."""

from typing import NamedTuple

import numpy as np

from statsmodels_msm.numerics.arrays import Floats, Ints, by_rank, first_of_run, rank_in_run
from statsmodels_msm.numerics.blocks import ChainBlock, Outputs
from statsmodels_msm.numerics.forward import step_matrices
from statsmodels_msm.numerics.records import Records, softmax


class Decoded(NamedTuple):
    """Log probabilities as (states + 1, records), and likeliest paths by record."""

    loglike: Floats  # of each chain
    filtered: Floats
    smoothed: Floats
    path: Ints
    path_so_far: Ints  # where the likeliest path up to each record ends


def _log_sum(logs: Floats) -> Floats:
    return np.where(logs.max(axis=0) > -np.inf, softmax(logs)[1], -np.inf)


def _between_records(block: ChainBlock, records: Records, steps: Floats) -> Floats:
    """Multiply the steps' log matrices up to each record, as (from, to, records)."""
    size = len(steps)
    identity = np.log(np.eye(size))[:, :, None]
    found, so_far = np.empty((size, size, len(records.place))), identity.repeat(block.offsets[1], 2)
    for first, last in zip(block.offsets[:-1], block.offsets[1:], strict=True):
        before = so_far[:, :, : last - first].swapaxes(0, 1)
        so_far = _log_sum(before[:, :, None] + steps[:, None, :, first:last])
        ending = np.flatnonzero(records.record[first:last] >= 0)
        found[:, :, records.record[first + ending]] = so_far[:, :, ending]
        so_far[:, :, ending] = identity
    return found


def decode(
    block: ChainBlock, records: Records, coefficients: Floats, out: Outputs, logs: Floats
) -> Decoded:
    """Run forward, backward and Viterbi's passes, under these log weights."""
    order = np.argsort(records.place, kind="stable")
    first = first_of_run(records.place[order])
    ranks = [(order[here - 1], order[here]) for here in by_rank(rank_in_run(first))[1:]]
    with np.errstate(all="ignore"):
        moves = _between_records(block, records, step_matrices(block, coefficients, out)) + logs
        past, best, future = logs.copy(), logs.copy(), np.zeros_like(logs)
        for before, here in ranks:
            past[:, here] = _log_sum(past[:, None, before] + moves[:, :, here])
            best[:, here] = np.max(best[:, None, before] + moves[:, :, here], axis=0)
        path = best.argmax(axis=0)
        for before, here in reversed(ranks):
            future[:, before] = _log_sum((moves[:, :, here] + future[:, here]).swapaxes(0, 1))
            path[before] = np.argmax(best[:, before] + moves[:, path[here], here], axis=0)
        loglike = _log_sum(past[:, order[np.roll(first, -1)]])
        smoothed = past + future - _log_sum(past + future)
        return Decoded(loglike, past - _log_sum(past), smoothed, path, best.argmax(axis=0))
