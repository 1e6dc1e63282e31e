"""A sample's objective, corrected so as to stand in for the whole near one position."""

from dataclasses import dataclass, field
from math import inf

from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.numerics.likelihood import Correction, Likelihood, SecondOrder
from statsmodels_msm.optimisation.objective import Objective, Point

_MOST_GAIN = 0.1  # for each term of the whole: far more than any fit near its maximum can gain


class UnboundedError(ArithmeticError):
    """A stand-in is rising without limit, along a quadratic that curves upwards."""


@dataclass(frozen=True)
class StandIn(Objective):
    """A sample plus a quadratic, which makes up for the terms that it leaves out."""

    correction: Correction = field(kw_only=True)
    ceiling: float = field(default=inf, kw_only=True)  # of the log-likelihood

    @classmethod
    def of(cls, whole: Objective, point: Point, sample: Likelihood) -> "StandIn":
        """Match the whole to second order. The sample then supplies only the higher ones."""
        position = point.position
        part = Objective(sample, whole.coordinates, whole.mean_weight)
        lack = point.evaluation.minus(part.at(position).evaluation)
        curvature = whole.information(position) - part.information(position)
        common = sample, whole.coordinates, whole.mean_weight, whole.prior
        ceiling = point.loglike + _MOST_GAIN * sample.weights.sum()
        return cls(*common, correction=Correction(position, lack, curvature), ceiling=ceiling)

    def at(self, position: Floats, with_outer: bool = True) -> Point:
        """Evaluate l, S and M. The last may be left empty."""
        found = super().at(position, with_outer).evaluation
        point = Point(position, *self.correction.added_to(found, position, with_outer))
        if point.loglike > self.ceiling:
            raise UnboundedError
        return point

    def second_order(self, position: Floats, metric: Floats | None = None) -> SecondOrder:
        """Return the observed information, and the gradient of trace(M @ metric)."""
        information, slope = super().second_order(position, metric)
        self._last[position.tobytes()] = information = information + self.correction.curvature
        return SecondOrder(information, slope)
