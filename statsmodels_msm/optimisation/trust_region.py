"""A quadratic model of the objective, and how far it is trusted."""

import numpy as np

from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.numerics.bordered import Symmetric, diagonalise

FLAT = 1e-4  # less curvature than this is a standard error above 100 in log hazard
_GOING_FLAT = 1e-2  # and less than this, one above 10
_FLAT_SLOPE = 1e-7  # about what is left to gain along a direction that is let go
_NOISE = 1e-11  # a slope that rounding can make
_FIRST_RADIUS = 2.0  # in log hazard: about how wrong a crude rate can be
_WIDEST_RADIUS = 5.0  # a longer step could sink a rate to where it has no slope to return by


class Quadratic:
    """The local model, along the eigenvectors of its curvature."""

    def __init__(
        self, curvature: Symmetric, gradient: Floats, letting_go: bool, observed: bool
    ) -> None:
        values, self.vectors = diagonalise(curvature)
        slopes = gradient @ self.vectors
        self.weak = bool((np.abs(values) < _GOING_FLAT).any())
        self.flat = np.abs(values) < FLAT
        # A rate that has sunk too far is flat too, but curves upwards: it must return.
        rising = (values < 0) & (np.abs(slopes) > np.maximum(-0.2 * values, _NOISE))
        spent = (np.abs(slopes) < _FLAT_SLOPE) & ~rising
        settled = self.flat & (spent | letting_go)
        # At a saddle the slope alone would not leave it, so the step is a tenth at least.
        saddle = (values <= -FLAT) & (np.abs(slopes) < -0.1 * values)
        pushed = np.where(saddle, np.copysign(0.1 * values, slopes), slopes)
        if observed:  # towards a boundary, Newton's steps are about 1 and never lengthen
            fading = (values > 0) & (values < _GOING_FLAT) & (np.abs(slopes) > 0.1 * values)
            values = np.where(fading, values / 3, values)
        self.values = values
        self.slopes = slopes
        self.pushed = np.where(settled, 0.0, pushed)
        self.sizes = np.maximum(np.abs(values), 1e-14)
        self.decrement = float(np.sum(self.pushed**2 / self.sizes))  # Newton's, squared

    def solved(self, tol: float) -> bool:
        """Say whether the next step would be under `tol` standard errors."""
        return self.decrement <= tol**2 and not self.pushed[self.flat].any()

    def step(self, radius: float) -> tuple[Floats, float]:
        """Return the damped step within the radius, to 5%, and the gain that it promises."""
        damping = 0.0
        along = self.pushed / self.sizes
        while (length := np.linalg.norm(along)) > 1.05 * radius:
            spread = np.sum(along**2 / (self.sizes + damping))
            damping += (length / radius - 1) * length**2 / spread
            along = self.pushed / (self.sizes + damping)
        return self.vectors @ along, float(along @ (self.slopes - self.values * along / 2))


class TrustRegion:
    """The longest step to try, by the usual rule (Nocedal and Wright, algorithm 4.1)."""

    def __init__(self, origin: Floats) -> None:
        self.origin = origin
        self.radius = _FIRST_RADIUS

    def resize(self, step: Floats, quality: float, position: Floats) -> None:
        """Shrink or grow, by the share of its promised gain that a step made."""
        length = float(np.linalg.norm(step))
        if quality < 0.25:
            self.radius = length / (2 if quality > 0 else 4)
        elif quality > 0.6:
            self.radius = max(self.radius, 2 * length)
        # An effect on its way to infinity has far to go, so the limit grows with the trip.
        trip = float(np.linalg.norm(position - self.origin))
        self.radius = min(self.radius, max(_WIDEST_RADIUS, trip / 2))

    def reopen(self) -> None:
        """Undo the shrinking that a flat direction caused."""
        self.radius = max(self.radius, 0.1)

    @property
    def has_closed(self) -> bool:
        """Whether rounding hides the gain of any step that is left."""
        return self.radius < 1e-6
