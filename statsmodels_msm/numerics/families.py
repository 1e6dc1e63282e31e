"""The distributions of an outcome given the state. A new one is a class here, and a name below.

Each has a linear predictor for its mean, and one more for each of its `extras`. Starts and
summaries take an extra to be the log of a spread, named "log_...".
"""

from typing import ClassVar, NamedTuple

import numpy as np
from scipy import special

from statsmodels_msm.numerics.arrays import Bools, Floats

_LARGEST = 300.0  # of a log, so that nothing overflows
_LARGEST_DRAWN = 40.0  # of the log of a mean count: NumPy draws none beyond 64-bit integers


class Density(NamedTuple):
    """A log density, its slope by each predictor, and its second derivatives' lower triangle."""

    log: Floats
    slopes: list[Floats]
    bends: list[list[Floats]]


class Family:
    """What a family must say. `y` and `trials` are by row, and `eta` by predictor and row."""

    extras: ClassVar[tuple[str, ...]] = ()
    rule: ClassVar[str]  # what an outcome must be
    has_trials: ClassVar[bool] = False  # whether it needs `trials`

    def valid(self, y: Floats, trials: Floats) -> Bools:
        """Mark the outcomes that can occur."""
        return np.isfinite(y)

    def outcome_scale(self, sd: float) -> float:
        """Return what counts as a large change in the first predictor, from the outcome's sd."""
        return 1.0

    def density(self, y: Floats, trials: Floats, eta: Floats) -> Density:
        """Return the log density and its derivatives."""
        raise NotImplementedError

    def linked(self, y: Floats, trials: Floats) -> Floats:
        """Return each outcome on the scale of the first predictor, kept finite."""
        raise NotImplementedError

    def mean(self, trials: Floats, eta: Floats) -> Floats:
        """Return the mean, from the first predictor."""
        raise NotImplementedError

    def range(self, trials: Floats) -> Floats:
        """Return the least and the greatest mean."""
        ends = self.mean(trials, np.array([-np.inf, np.inf]))
        return np.where(ends > 1e100, np.inf, ends)  # so large only by a guard against overflow

    def draw(self, rng: np.random.Generator, trials: Floats, eta: Floats) -> Floats:
        """Simulate an outcome for each row."""
        raise NotImplementedError


class Gaussian(Family):
    """An identity link, and the log of the standard deviation."""

    extras = ("log_sd",)
    rule = "finite numbers"

    def outcome_scale(self, sd: float) -> float:
        return sd

    def density(self, y: Floats, trials: Floats, eta: Floats) -> Density:
        precision = np.exp(np.minimum(-eta[1], _LARGEST))
        z = (y - eta[0]) * precision
        square = z * z
        slope = z * precision
        log = -square / 2 - eta[1] - np.log(2 * np.pi) / 2
        return Density(log, [slope, square - 1], [[-(precision**2)], [-2 * slope, -2 * square]])

    def linked(self, y: Floats, trials: Floats) -> Floats:
        return y

    def mean(self, trials: Floats, eta: Floats) -> Floats:
        return eta

    def draw(self, rng: np.random.Generator, trials: Floats, eta: Floats) -> Floats:
        return rng.normal(eta[0], np.exp(eta[1]))


class Poisson(Family):
    """A log link."""

    rule = "whole numbers, zero or more"

    def valid(self, y: Floats, trials: Floats) -> Bools:
        return np.isfinite(y) & (y >= 0) & (y == np.round(y))

    def density(self, y: Floats, trials: Floats, eta: Floats) -> Density:
        mean = self.mean(trials, eta[0])
        return Density(y * eta[0] - mean - special.gammaln(y + 1), [y - mean], [[-mean]])

    def linked(self, y: Floats, trials: Floats) -> Floats:
        return np.log(y + 0.5)

    def mean(self, trials: Floats, eta: Floats) -> Floats:
        return np.exp(np.minimum(eta, _LARGEST))

    def draw(self, rng: np.random.Generator, trials: Floats, eta: Floats) -> Floats:
        return rng.poisson(np.exp(np.minimum(eta[0], _LARGEST_DRAWN))).astype(float)


class Binomial(Family):
    """A logit link."""

    rule = "whole numbers from zero to `trials`"
    has_trials = True

    def valid(self, y: Floats, trials: Floats) -> Bools:
        return (y >= 0) & (y <= trials) & (y == np.round(y))

    def density(self, y: Floats, trials: Floats, eta: Floats) -> Density:
        ways = -np.log1p(trials) - special.betaln(y + 1, trials - y + 1)
        yes, no = special.expit(eta[0]), special.expit(-eta[0])
        log = ways + y * eta[0] - trials * np.logaddexp(0, eta[0])
        return Density(log, [y * no - (trials - y) * yes], [[-trials * yes * no]])

    def linked(self, y: Floats, trials: Floats) -> Floats:
        return np.log((y + 0.5) / (trials - y + 0.5))

    def mean(self, trials: Floats, eta: Floats) -> Floats:
        return trials * special.expit(eta)

    def draw(self, rng: np.random.Generator, trials: Floats, eta: Floats) -> Floats:
        return rng.binomial(trials.astype(np.int64), special.expit(eta[0])).astype(float)


FAMILIES: dict[str, Family] = {"gaussian": Gaussian(), "poisson": Poisson(), "binomial": Binomial()}
