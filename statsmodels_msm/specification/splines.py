"""P-splines: B-splines on equal segments, with a penalty on differences of their coefficients."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.specification.penalised import Basis


@dataclass(frozen=True)
class SplineBasis(Basis):
    """B-splines on equal segments from `lower` to `upper`, straight beyond them."""

    lower: float
    upper: float
    k: int
    degree: int
    order: int

    def __call__(self, *arguments: Floats) -> Floats:
        """Return the basis as (k, rows)."""
        (x,) = arguments
        segments = self.k - self.degree
        knots = np.arange(-self.degree, self.k + 1) / segments
        basis = BSpline(knots, np.eye(self.k), self.degree)
        scaled = (x - self.lower) / (self.upper - self.lower)
        inside = np.clip(scaled, 0, 1)
        values = np.asarray(basis(inside))
        beyond = np.flatnonzero(inside != scaled)
        if beyond.size and self.degree:
            excess = (scaled - inside)[beyond, None]
            values[beyond] += basis(inside[beyond], nu=1) * excess
        return values.T

    @property
    def penalties(self) -> tuple[Floats, ...]:
        """The differences of the coefficients."""
        return (np.diff(np.eye(self.k), n=self.order, axis=0),)

    @property
    def ranges(self) -> tuple[tuple[float, float], ...]:
        """The span of the segments."""
        return ((self.lower, self.upper),)

    def extrapolation(self, *arguments: Floats) -> str | None:
        """Say so if any value lies beyond the segments."""
        (x,), slack = arguments, 1e-9 * (self.upper - self.lower)
        if self.lower - slack <= x.min() and x.max() <= self.upper + slack:
            return None
        return (
            f"is extrapolated outside the range of the data ({self.lower:.4g} to "
            f"{self.upper:.4g}), as a straight line in log hazard."
        )
