"""Products of matrix exponentials, for predictions.

A *flow* is a generator [[A, R], [0, 0]]: A moves probability among some states, and
R accumulates rewards (probability absorbed, time spent, entries made). Only its top
rows are stored, as (rows, columns, ...), and an exponential is stored less the
identity, which keeps the digits of short steps. kernel/flows.h is this module in C.
"""

from dataclasses import dataclass

import numpy as np

from statsmodels_msm.numerics import compiled
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints, expand, first_of_run, rank_in_run
from statsmodels_msm.numerics.quadrature import FASTEST, cap_exits, piece_rates
from statsmodels_msm.numerics.threads import check_stop, wide_product

ENTRIES_AT_ONCE = 150_000  # in one of NumPy's arrays, which then stays in the cache
_SCALED_NORM = 0.4  # nine terms then leave a relative error under 1e-10


@dataclass(frozen=True)
class Passage:
    """Profiles that are each followed through the same number of spans, step by step."""

    source: Ints  # of each transition
    transition: Ints  # of each parameter
    column: Ints
    design: Floats  # (columns, stages, steps)
    log_width: Floats  # (stages, steps)
    bounds: Ints  # the first step of each profile's each span, and then the number of steps
    endless: Bools  # (profiles, spans): such a span is one step, repeated for ever
    instant: float = 0.0  # if steps are vast: the longest stay that may be taken as instant


def draws_at_once(entries: int) -> int:
    """Say how many draws to integrate in one call, if each has so many entries in all its steps."""
    fitting = max(ENTRIES_AT_ONCE // entries, 1)
    return fitting if compiled.kernel() == "numpy" else 256 * -(-fitting // 256)


def integrate(passage: Passage, patterns: list[Floats], params: Floats) -> list[Floats]:
    """Return the top rows of each flow's exponential, from the start to the end of each span.

    A pattern is (rows, columns, transitions + 1): the generator for a unit of each rate, and
    of time. `params` is (draws, parameters), and a result (rows, columns, profiles, spans, draws).
    """
    kernel = compiled.kernel()
    if kernel == "numpy" or passage.endless.any() or passage.instant:
        rates = _rates(passage, params)
        results = [_integrate(passage, pattern, rates, len(params)) for pattern in patterns]
    else:
        results = [np.empty((*p.shape[:2], *passage.endless.shape, len(params))) for p in patterns]
        for pattern, result in zip(patterns, results, strict=True):
            arrays = map(np.ascontiguousarray, (pattern, params))
            compiled.extension().flows(kernel, passage, *arrays, result, check_stop)
    for result in results:
        result[range(len(result)), range(len(result))] += 1
    return results


def _rates(passage: Passage, params: Floats) -> Floats:
    """Return (transitions + 1, stages, steps * draws), with each piece's length last."""
    draws, count, (stages, steps) = len(params), len(passage.source), passage.log_width.shape
    table = np.zeros((draws, count + 1, len(passage.design)))
    table[:, passage.transition, passage.column] = params
    design = passage.design.reshape(-1, stages * steps)
    flat = wide_product(table.reshape(-1, len(design)), design)
    logs = flat.reshape(draws, count + 1, stages, steps) + passage.log_width
    logs = logs.transpose(2, 1, 3, 0).reshape(stages, count + 1, -1)
    rates = np.stack([piece.values for piece in piece_rates(list(logs))], axis=1)
    # The usual cap is on the moves in one piece, and in a vast one would slow every rate.
    stretch = np.maximum(rates[-1] / (FASTEST * passage.instant), 1) if passage.instant else 1
    rates[:-1] = cap_exits(rates[:-1] / stretch, passage.source).rates * stretch
    return rates


def _integrate(passage: Passage, pattern: Floats, rates: Floats, draws: int) -> Floats:
    shape, owner = pattern.shape[:2], expand(np.diff(passage.bounds))[0]
    generator = wide_product(pattern.reshape(-1, len(rates)), rates.reshape(len(rates), -1))
    generator = generator.reshape(*shape, -1)
    if passage.instant:
        leaks = -pattern[:, : shape[0]].sum(axis=1) @ rates.reshape(len(rates), -1)
        pieces = exponential(np.concatenate([generator, leaks[:, None]], axis=1), True)[:, :-1]
    else:
        pieces = exponential(generator)
    pieces = pieces.reshape(*shape, rates.shape[1], -1, draws)
    endless = passage.endless.ravel()[owner]
    if endless.any():
        chosen = generator.reshape(*shape, -1, draws)[:, :, endless]
        pieces[:, :, 0, endless] = limit(chosen.reshape(*shape, -1)).reshape(chosen.shape)
    steps = pieces[:, :, 0]
    if rates.shape[1] == 2:
        steps = compose(steps, pieces[:, :, 1])
    result = np.ascontiguousarray(products(steps, owner))
    result = result.reshape(*shape, *passage.endless.shape, draws)
    for j in range(1, result.shape[3]):
        result[:, :, :, j] = compose(result[:, :, :, j - 1], result[:, :, :, j])
    return result


def _times(left: Floats, right: Floats) -> Floats:
    return np.einsum("ir...,rs...->is...", left[:, : len(left)], right)


def compose(earlier: Floats, later: Floats) -> Floats:
    """Return (I + earlier)(I + later) - I."""
    product = _times(earlier, later)
    product += earlier
    product += later
    return product


def exponential(generator: Floats, conserved: bool = False) -> Floats:
    """Return exp(G) - I for (rows, columns, n) generators, by scaling and squaring.

    Each squaring doubles the rounding in a row's sum. If probability is `conserved`, the last
    column is what leaks from the states, and the sums are mended as they go.
    """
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
        if conserved:
            result[diagonal, diagonal] = 0
            result[diagonal, diagonal] = -result[:, : len(result)].sum(axis=1) - result[:, -1]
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
