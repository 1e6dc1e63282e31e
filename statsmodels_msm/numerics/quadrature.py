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

from statsmodels_msm.numerics.arrays import Floats

GAUSS_NODES = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
# Beyond 1e10 moves in a piece, rounding would swamp the slower rates beside them.
LARGEST_LOG_RATE = np.log(1e10)
_HALF_STEP = np.sqrt(3) / 2
_SPLIT = 2 / np.sqrt(3)


def piece_rates(log_hazard: Floats) -> tuple[Floats, Callable[[Floats], Floats]]:
    """Return the rates, and the map from gradients by log rate to ones by node."""
    if log_hazard.shape[1] == 1:
        return np.exp(np.minimum(log_hazard, LARGEST_LOG_RATE)), lambda by_rate: by_rate
    early, late = log_hazard[:, 0], log_hazard[:, 1]
    rise = late - early
    reach = np.maximum(_HALF_STEP * np.abs(rise), 1e-100)
    drop = -np.expm1(-2 * reach)
    total = np.exp(np.minimum((early + late) / 2 + reach, LARGEST_LOG_RATE))
    total *= drop / (2 * reach)
    odds = np.exp(np.minimum(_SPLIT * rise, 600))
    early_share = 1 / (1 + odds)
    rates = np.empty_like(log_hazard)
    np.multiply(total, early_share, out=rates[:, 0])
    np.multiply(rates[:, 0], odds, out=rates[:, 1])

    def pullback(by_rate: Floats) -> Floats:
        by_total = by_rate[:, 0] + by_rate[:, 1]
        langevin = np.where(reach < 1e-3, reach / 3, 2 / drop - 1 - 1 / reach)
        by_rise = by_total * (
            _HALF_STEP * np.copysign(langevin, rise) + _SPLIT * early_share
        )
        by_rise -= _SPLIT * by_rate[:, 0]
        by_total /= 2
        return np.stack([by_total - by_rise, by_total + by_rise], axis=1)

    return rates, pullback
