"""From log hazards at a step's nodes to the rates of its constant pieces.

One node gives one piece. Two Gauss nodes give two pieces whose product is right to
fourth order: the commutator-free Magnus rule, with two changes of higher order.
The step's total is that of a hazard log-linear through the nodes, so it is exact
for Gompertz hazards (and Weibull ones, on log time); and it is split by a logistic
curve, so no rate is ever negative.

Each log rate is the mean of the two log hazards plus a function of their difference,
the *rise*. Log hazards include the log of the step's length, and transitions come
first in every array. kernel/rates.h is this module in C.
"""

from typing import NamedTuple

import numpy as np

from statsmodels_msm.numerics.arrays import Floats, Ints

GAUSS_NODES = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
SPLIT = 2 / np.sqrt(3)  # the log odds of the late piece, for each unit of rise
_HALF_STEP = np.sqrt(3) / 2
FASTEST = 1e8  # moves in one piece: see `Capped`
_OVERFLOW = 600.0  # a log, with room below the largest, 709
_GENTLE = 0.05  # below this, series replace formulas that would cancel


class Rates(NamedTuple):
    """Rates, with the first and second derivatives of their logs by the rise."""

    values: Floats
    lean: Floats
    bend: Floats


def bounded_exp(logs: Floats) -> Floats:
    """Return the exponential, kept far enough from overflow to be summed."""
    return np.exp(np.minimum(logs, _OVERFLOW))


def step_totals(early: Floats, late: Floats) -> Rates:
    """Integrate the hazards over each step."""
    rise = late - early
    reach = _HALF_STEP * np.abs(rise)
    square = reach * reach
    middle = (early + late) / 2
    growth = 1 + square * (1 / 6 + square * (1 / 120 + square / 5040))
    lean = reach * (1 / 3 - square * (1 / 45 - square * (2 / 945)))
    bend = 1 / 3 - square * (1 / 15 - square * (2 / 189))
    steep = reach >= _GENTLE
    if steep.any():
        reach = reach[steep]
        left = np.exp(-2 * reach)
        middle[steep] += reach
        growth[steep] = (1 - left) / (2 * reach)
        lean[steep] = (1 + left) / (1 - left) - 1 / reach
        bend[steep] = 1 / reach**2 - 4 * left / (1 - left) ** 2
    lean = _HALF_STEP * np.copysign(lean, rise)
    return Rates(bounded_exp(middle) * growth, lean, _HALF_STEP**2 * bend)


def piece_rates(log_hazards: list[Floats]) -> list[Rates]:
    """Return the rates of each piece of a step, from the log hazards at each node."""
    if len(log_hazards) == 1:
        return [Rates(bounded_exp(log_hazards[0]), np.zeros(1), np.zeros(1))]
    early, late = log_hazards
    total = step_totals(early, late)
    odds = bounded_exp(SPLIT * (late - early))
    first = 1 / (1 + odds)
    second = first * odds
    bend = total.bend - SPLIT**2 * first * second
    return [
        Rates(total.values * first, total.lean - SPLIT * second, bend),
        Rates(total.values * second, total.lean + SPLIT * first, bend),
    ]


class Capped(NamedTuple):
    """Rates, slowed where a state would be left over 1e8 times in one piece.

    Such a stay is as good as instant, and a faster one would drown the other rates
    in rounding. The exits keep their shares, which are zero here where nothing slowed.
    """

    rates: Floats
    shares: Floats | None = None
    siblings: Floats | None = None  # whether two transitions leave the same state

    def restore(self, slopes: Floats) -> Floats:
        """Turn derivatives by the slowed log rates, transitions first, into ones by the true."""
        if self.shares is None or self.siblings is None:
            return slopes
        shares = np.expand_dims(self.shares, tuple(range(1, slopes.ndim - 1)))
        return slopes - shares * np.tensordot(self.siblings, slopes, axes=1)

    def restore_half(self, half: Floats, gradient: Floats) -> Floats:
        """Do the same for a half of the second derivatives, given the first."""
        if self.shares is None or self.siblings is None:
            return half
        half = self.restore(self.restore(half).swapaxes(0, 1))
        pull = self.shares * (self.siblings @ gradient) / 2
        spread = np.eye(len(half))[:, :, None] - self.siblings[:, :, None] * self.shares
        return half - pull[:, None] * spread


def cap_exits(rates: Floats, source: Ints) -> Capped:
    """Slow the exits of any state that is left too fast."""
    if not np.fmax.reduce(rates, axis=None, initial=0) > FASTEST / len(source):
        return Capped(rates)
    siblings = np.equal.outer(source, source).astype(float)
    exits = np.maximum(np.tensordot(siblings, rates, axes=1), FASTEST)
    shares = rates / exits * (exits > FASTEST)
    return Capped(rates * (FASTEST / exits), shares, siblings)
