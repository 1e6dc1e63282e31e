"""From log hazards at a step's nodes to the rates of its constant pieces.

One node gives one piece. Two Gauss nodes give two pieces whose product is right to
fourth order: the commutator-free Magnus rule, with two changes of higher order.
The step's total is that of a hazard log-linear through the nodes, so it is exact
for Gompertz hazards (and Weibull ones, on log time); and it is split by a logistic
curve, so no rate is ever negative.

Arrays are (transitions, nodes of a step, ...). Log hazards include the log of the
step's length.
"""

from collections.abc import Callable

import numpy as np

from statsmodels_msm.numerics.arrays import Floats, Ints

GAUSS_NODES = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
_FASTEST = np.log(1e8)
_OVERFLOW = np.log(1e11)
_HALF_STEP = np.sqrt(3) / 2
_SPLIT = 2 / np.sqrt(3)


def cap_exits(log_hazard: Floats, source: Ints) -> tuple[Floats, Callable[[Floats], Floats]]:
    """Slow any state that is left over 1e8 times a step, keeping its exits' shares.

    Such a stay is as good as instant, and a faster one would drown the other rates
    in rounding. Also returns the map from gradients by the result to ones by the input.
    """
    if not log_hazard.max() > _FASTEST - np.log(len(source)):
        return log_hazard, lambda gradient: gradient
    groups = [np.flatnonzero(source == state) for state in np.unique(source)]
    exits = np.empty_like(log_hazard)
    for group in groups:
        exits[group] = np.logaddexp.reduce(log_hazard[group], axis=0)
    shares = np.exp(log_hazard - exits) * (exits > _FASTEST)

    def pullback(gradient: Floats) -> Floats:
        for group in groups:
            gradient[group] -= shares[group] * gradient[group].sum(axis=0)
        return gradient

    return log_hazard - np.maximum(exits - _FASTEST, 0), pullback


def piece_rates(log_hazard: Floats) -> tuple[Floats, Callable[[Floats], Floats]]:
    """Return the rates, and the map from gradients by log rate to ones by node."""
    if log_hazard.shape[1] == 1:
        return np.exp(log_hazard), lambda by_rate: by_rate
    early, late = log_hazard[:, 0], log_hazard[:, 1]
    rise = late - early
    reach = np.maximum(_HALF_STEP * np.abs(rise), 1e-100)
    drop = -np.expm1(-2 * reach)
    total = np.exp(np.minimum((early + late) / 2 + reach, _OVERFLOW))
    total *= drop / (2 * reach)
    odds = np.exp(np.minimum(_SPLIT * rise, 600))
    early_share = 1 / (1 + odds)
    rates = np.empty_like(log_hazard)
    np.multiply(total, early_share, out=rates[:, 0])
    np.multiply(rates[:, 0], odds, out=rates[:, 1])

    def pullback(by_rate: Floats) -> Floats:
        by_total = by_rate[:, 0] + by_rate[:, 1]
        langevin = np.where(reach < 1e-3, reach / 3, 2 / drop - 1 - 1 / reach)
        by_rise = by_total * (_HALF_STEP * np.copysign(langevin, rise) + _SPLIT * early_share)
        by_rise -= _SPLIT * by_rate[:, 0]
        by_total /= 2
        return np.stack([by_total - by_rise, by_total + by_rise], axis=1)

    return rates, pullback
