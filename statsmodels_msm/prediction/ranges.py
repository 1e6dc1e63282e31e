"""The values that a quantity can take, and steps that stay among them.

A step is taken on the logit scale of a range with two ends, on the log scale of one with one
end, and otherwise as it is.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from statsmodels_msm.numerics.arrays import Bools, Floats

_ROUNDING = 1e-9  # of a bound: any nearer to it, a value's distance from it is noise
_INTEGRATION = 1e-6  # of the samples' spread: by so much they may pass a true bound


class Range(NamedTuple):
    """The least and the greatest possible values, each an array or a number."""

    least: Any = -np.inf
    most: Any = np.inf

    def shaped(self, shape: tuple[int, ...]) -> "Range":
        """Return a bound for each value of an array."""
        return Range(*(np.broadcast_to(np.asarray(end, float), shape) for end in self))

    def steepness(self, value: Floats) -> Floats:
        """Return the slope of the scale at each value, or 0 where steps are plain."""
        below, above = value - self.least, self.most - value
        with np.errstate(all="ignore"):
            clear = (below > _ROUNDING * np.abs(self.least) + 1e-300) | np.isinf(self.least)
            clear &= (above > _ROUNDING * np.abs(self.most) + 1e-300) | np.isinf(self.most)
            return np.where(clear, 1 / below + 1 / above, 0.0)

    def stepped(self, value: Floats, steps: Floats) -> Floats:
        """Return where steps of these first-order sizes lead. They have one more axis, last."""
        least, most = (end[..., None] for end in self.shaped(value.shape))
        slope = self.steepness(value)[..., None]
        value = value[..., None]
        with np.errstate(all="ignore"):
            along = steps * slope
            below, above = value - least, most - value
            moved = np.select(
                [slope == 0, np.isinf(most), np.isinf(least)],
                [value + steps, least + below * np.exp(along), most - above * np.exp(-along)],
                least + (most - least) * special.expit(np.log(below / above) + along),
            )
        return np.where(steps == 0, value, np.clip(moved, least, most))

    def scaled(self, value: Floats, shifts: Floats, factor: float) -> Floats:
        """Return what a rate's shifts become when it is multiplied. They have one more axis, last.

        A rate takes a value towards its bound exponentially, as it does survival.
        """
        least, most = (end[..., None] for end in self.shaped(value.shape))
        with np.errstate(all="ignore"):
            room = np.where(shifts < 0, least, most) - value[..., None]
            bent = -room * np.expm1(factor * np.log1p(-np.minimum(shifts / room, 1)))
        return np.where(np.isfinite(bent), bent, factor * shifts)

    def tightened(self, samples: Floats, marked: Bools, candidates: list[Any]) -> "Range":
        """Move the marked values' bounds in, to any candidate that none of their samples passes."""
        least, most = self
        low, high = samples.min(axis=-1), samples.max(axis=-1)
        slack = _INTEGRATION * (high - low)
        for bound in candidates:
            least = np.where(marked & (low >= bound - slack), np.maximum(least, bound), least)
            most = np.where(marked & (high <= bound + slack), np.minimum(most, bound), most)
        roomy = least < most
        return Range(np.where(roomy, least, self.least), np.where(roomy, most, self.most))

    def combined(self, other: "Range", symbol: str) -> "Range":
        """Return the range of a sum, difference, product or ratio."""
        least, most = (np.asarray(end, float) for end in other)
        with np.errstate(all="ignore"):
            if symbol in "+-":
                least, most = (least, most) if symbol == "+" else (-most, -least)
                return Range(self.least + least, self.most + most)
            if symbol == "/":
                signed = (least >= 0) | (most <= 0)
                lowest = np.where(signed & (most != 0), 1 / most, -np.inf)
                most = np.where(signed & (least != 0), 1 / least, np.inf)
                least = lowest
            ends = np.broadcast_arrays(*(a * b for a in self for b in (least, most)))
        corners = np.where(np.isnan(ends), 0, ends)  # zero times infinity
        return Range(corners.min(axis=0), corners.max(axis=0))


PROBABILITY = Range(0.0, 1.0)
POSITIVE = Range(0.0, np.inf)
