"""Products of matrix exponentials, for predictions.

A *flow* is a generator [[A, R], [0, 0]]: A moves probability among some states, and
R accumulates rewards (probability absorbed, time spent, entries made). Only its top
rows are stored, as (rows, columns, ...), and an exponential is stored less the
identity, which keeps the digits of short steps.
"""

import numpy as np

from statsmodels_msm.numerics.arrays import Floats, Ints, first_of_run, rank_in_run

_SCALED_NORM = 0.4  # nine terms then leave a relative error under 1e-10


def _times(left: Floats, right: Floats) -> Floats:
    return np.einsum("ir...,rs...->is...", left[:, : len(left)], right)


def compose(earlier: Floats, later: Floats) -> Floats:
    """Return (I + earlier)(I + later) - I."""
    product = _times(earlier, later)
    product += earlier
    product += later
    return product


def exponential(generator: Floats) -> Floats:
    """Return exp(G) - I for (rows, columns, n) generators, by scaling and squaring."""
    diagonal = np.arange(len(generator))
    norm = np.maximum(np.abs(generator[diagonal, diagonal]).max(axis=0), _SCALED_NORM)
    halvings = np.ceil(np.log2(norm / _SCALED_NORM))
    result = _taylor(generator * np.exp2(-halvings) if halvings.any() else generator)
    for done in range(int(halvings.max(initial=0))):
        active = np.flatnonzero(halvings > done)
        if len(active) == len(halvings):
            result = compose(result, result)
        else:
            part = result.take(active, axis=-1)
            result[..., active] = compose(part, part)
    return result


def _taylor(small: Floats) -> Floats:
    """Sum nine terms of the series with four products (Paterson and Stockmeyer)."""
    powers = np.empty((3, *small.shape))
    powers[0] = small
    powers[1] = _times(small, small)
    powers[2] = _times(powers[1], small)
    weights = 1 / np.cumprod(np.arange(1.0, 10)).reshape(3, 3)
    groups = np.einsum("gk,k...->g...", weights, powers)
    groups[1] += _times(powers[2], groups[2])
    groups[0] += _times(powers[2], groups[1])
    return np.asarray(groups[0])


def products(steps: Floats, owner: Ints) -> Floats:
    """Compose the successive steps of each owner, pairing neighbours until one is left.

    `steps` is (rows, columns, steps, draws), sorted by owner.
    """
    while True:
        leads = np.flatnonzero(rank_in_run(first_of_run(owner)) % 2 == 0)
        if len(leads) == len(owner):
            return steps
        if 2 * len(leads) == len(owner):
            steps = compose(steps[:, :, 0::2], steps[:, :, 1::2])
        else:
            paired = np.diff(leads, append=len(owner)) == 2
            later = steps.take(leads + paired, axis=2) * paired[:, None]
            steps = compose(steps.take(leads, axis=2), later)
        owner = owner[leads]


def limit(generator: Floats) -> Floats:
    """Return exp(G t) - I as t grows, where every state is left for good."""
    rows = len(generator)
    stacked = generator.transpose(2, 0, 1)
    result = np.empty_like(stacked)
    result[:, :, :rows] = -np.eye(rows)
    result[:, :, rows:] = np.linalg.solve(-stacked[:, :, :rows], stacked[:, :, rows:])
    return result.transpose(1, 2, 0)
