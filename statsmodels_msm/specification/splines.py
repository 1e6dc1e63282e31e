"""P-splines: B-splines with a penalty on differences of their coefficients.

They may have unequal knots, be cyclic, or be multiplied into a surface.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.interpolate import BSpline

from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.specification.penalised import Basis

_ROUNDING = 1e-9  # of a range: so little beyond it is no extrapolation
_CROWDED = 1 / 40  # of a range: a B-spline on shorter segments could lie between two nodes


def _is_gentle(joints: Floats, degree: int) -> bool:
    """Say whether halving a step of the mesh is sure to notice what these knots do."""
    return bool(degree >= 3 and np.diff(joints).min() >= _CROWDED * np.ptp(joints))


def _on_equal_segments(x: Floats, k: int, degree: int) -> Floats:
    """Return k B-splines on 0 to 1 as (k, rows), by the recurrence of Cox and de Boor.

    Equal segments need no search and no knots, which makes this four times as fast as SciPy.
    """
    place = x * (k - degree)
    segment = np.fmin(place, k - degree - 1).astype(np.intp)  # and NaN gives NaN
    within = place - segment
    local = [np.ones(len(x))]
    for order in range(1, degree + 1):
        raised = [np.zeros(len(x))]
        for at, value in enumerate(local, 1):
            falling = (at - within) / order * value
            raised[-1] += falling
            raised.append(value - falling)
        local = raised
    values = np.zeros(k * len(x))
    places = segment * len(x) + np.arange(len(x))
    for at, value in enumerate(local):
        values[at * len(x) :][places] = value
    return values.reshape(k, len(x))


@dataclass(frozen=True)
class SplineBasis(Basis):
    """B-splines on segments from `lower` to `upper`, straight beyond them."""

    lower: float
    upper: float
    k: int
    degree: int
    order: int
    knots: tuple[float, ...] | None = None  # the interior ones, unless the segments are equal

    @cached_property
    def _all_knots(self) -> Floats:
        """The knots on the scale of 0 to 1, continued at the spacing of the end segments."""
        if self.knots is None:
            return np.arange(-self.degree, self.k + 1) / (self.k - self.degree)
        inner = (self.joints - self.lower) / (self.upper - self.lower)
        steps = np.arange(1, self.degree + 1)
        return np.concatenate([-inner[1] * steps[::-1], inner, 1 + (1 - inner[-2]) * steps])

    @property
    def joints(self) -> Floats:
        """The ends of the segments."""
        if self.knots is None:
            return np.linspace(self.lower, self.upper, self.k - self.degree + 1)
        return np.array([self.lower, *self.knots, self.upper])

    def __call__(self, *arguments: Floats) -> Floats:
        """Return the basis as (k, rows)."""
        (x,) = arguments
        scaled = (x - self.lower) / (self.upper - self.lower)
        inside = np.clip(scaled, 0, 1)
        if self.knots is None and self.degree:  # steps need SciPy's rule at the knots themselves
            values = _on_equal_segments(inside, self.k, self.degree)
        else:
            values = self._by_scipy(inside)
        beyond = np.flatnonzero(inside != scaled)
        if beyond.size and self.degree:
            values[:, beyond] += self._by_scipy(inside[beyond], 1) * (scaled - inside)[beyond]
        return values

    def _by_scipy(self, x: Floats, derivative: int = 0) -> Floats:
        return BSpline(self._all_knots, np.eye(self.k), self.degree)(x, derivative).T

    @property
    def penalties(self) -> tuple[Floats, ...]:
        """The differences of the coefficients.

        Unequal knots get divided ones, so that a straight line stays free. Each is scaled to the
        length of a plain one, which lets the curve bend most where the knots are closest.
        """
        plain = np.diff(np.eye(self.k), n=self.order, axis=0)
        if self.knots is None:
            return (plain,)
        divided = np.eye(self.k)
        knots = self._all_knots
        middles = np.convolve(knots, [0.5, 0.5], "valid")[self.degree : self.k]
        for done in range(1, self.order + 1):
            lag = done - self.degree
            if lag <= 0:  # the coefficients of the curve's derivative
                widths = knots[self.degree + 1 : self.k + 1 - lag] - knots[done : self.k]
            else:
                widths = middles[lag:] - middles[:-lag]
            divided = np.diff(divided, axis=0) / widths[:, None]
        return (divided * (np.linalg.norm(plain[0]) / np.linalg.norm(divided, axis=1))[:, None],)

    @property
    def ranges(self) -> tuple[tuple[float, float], ...]:
        """The span of the segments."""
        return ((self.lower, self.upper),)

    def extrapolation(self, *arguments: Floats) -> str | None:
        """Say so if any value lies beyond the segments."""
        x = arguments[0][arguments[0] != -np.inf]  # log time at 0, where the data too may start
        slack = _ROUNDING * (self.upper - self.lower)
        if ((x >= self.lower - slack) & (x <= self.upper + slack)).all():
            return None
        return (
            f"is extrapolated outside the range of the data ({self.lower:.4g} to "
            f"{self.upper:.4g}), as a straight line in log hazard."
        )

    def breaks(self, linear: bool) -> Floats:
        """Return the knots; or only the outer ones, if the mesh will find the others."""
        joints = self.joints
        return joints[[0, -1]] if linear and _is_gentle(joints, self.degree) else joints


@dataclass(frozen=True)
class CyclicBasis(Basis):
    """B-splines that wrap around, from 0 to `period`."""

    period: float
    degree: int
    order: int
    knots: tuple[float, ...]  # from 0 on, and short of the period

    @property
    def k(self) -> int:  # type: ignore[override]
        """The number of columns."""
        return len(self.knots)

    @property
    def joints(self) -> Floats:
        """The ends of the segments of one cycle."""
        return np.array([*self.knots, self.period])

    def __call__(self, *arguments: Floats) -> Floats:
        """Return the basis as (k, rows)."""
        turn, place = np.divmod(np.arange(-self.degree, self.k + self.degree + 1), self.k)
        knots = np.array(self.knots)[place] / self.period + turn
        wrapped = np.eye(self.k)[np.arange(self.k + self.degree) % self.k]
        return np.asarray(BSpline(knots, wrapped, self.degree)(arguments[0] / self.period % 1)).T

    @property
    def penalties(self) -> tuple[Floats, ...]:
        """The differences of the coefficients, the last to the first included."""
        step = np.roll(np.eye(self.k), 1, axis=1) - np.eye(self.k)
        return (np.linalg.matrix_power(step, self.order),)

    @property
    def ranges(self) -> tuple[tuple[float, float], ...]:
        """One cycle."""
        return ((0.0, self.period),)

    def breaks(self, linear: bool) -> Callable[[Floats], Any] | None:
        """Return a function that jumps at every cycle's knots, unless the mesh will find them."""
        return None if linear and _is_gentle(self.joints, self.degree) else self._segment

    def _segment(self, x: Floats) -> Any:
        turn, within = np.divmod(x, self.period)
        return turn * len(self.joints) + np.searchsorted(self.joints, within, side="right")


@dataclass(frozen=True)
class TensorBasis(Basis):
    """Every product of two margins' B-splines, penalised along each margin."""

    first: SplineBasis
    second: SplineBasis

    @property
    def margins(self) -> tuple[Basis, ...]:
        """The two splines."""
        return self.first, self.second

    @property
    def k(self) -> int:  # type: ignore[override]
        """The number of columns."""
        return self.first.k * self.second.k

    def __call__(self, *arguments: Floats) -> Floats:
        """Return the basis as (k, rows), with the second margin varying fastest."""
        x, z = arguments
        return (self.first(x)[:, None] * self.second(z)).reshape(self.k, -1)

    @property
    def penalties(self) -> tuple[Floats, ...]:
        """The differences along the first margin, and along the second."""
        along_first = np.kron(self.first.penalties[0], np.eye(self.second.k))
        along_second = np.kron(np.eye(self.first.k), self.second.penalties[0])
        return np.asarray(along_first, dtype=float), np.asarray(along_second, dtype=float)

    @property
    def ranges(self) -> tuple[tuple[float, float], ...]:
        """The span of each margin."""
        return self.first.ranges + self.second.ranges

    def extrapolation(self, *arguments: Floats) -> str | None:
        """Say so if either margin is left."""
        return self.first.extrapolation(arguments[0]) or self.second.extrapolation(arguments[1])
