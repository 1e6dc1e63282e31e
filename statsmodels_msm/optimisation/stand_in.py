"""A sample's objective, corrected so as to stand in for the whole near one position."""

import operator
from dataclasses import dataclass, field

from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.numerics.bordered import Symmetric
from statsmodels_msm.numerics.likelihood import Likelihood, SecondOrder
from statsmodels_msm.optimisation.objective import Objective, Point


@dataclass(frozen=True)
class StandIn(Objective):
    """A sample plus a quadratic, which makes up for the terms that it leaves out."""

    lack: Point = field(kw_only=True)  # of l, S and M, at the position where they were compared
    curvature: Symmetric = field(kw_only=True)  # and of the information

    @classmethod
    def of(cls, whole: Objective, point: Point, sample: Likelihood) -> "StandIn":
        """Match the whole to second order. The sample then supplies only the higher ones."""
        position = point.position
        part = Objective(sample, whole.coordinates, whole.mean_weight)
        lack = Point(position, *map(operator.sub, point[1:], part.at(position)[1:]))
        curvature = whole.information(position) - part.information(position)
        common = sample, whole.coordinates, whole.mean_weight, whole.prior
        return cls(*common, lack=lack, curvature=curvature)

    def at(self, position: Floats, with_outer: bool = True) -> Point:
        """Evaluate l, S and M. The last may be left empty."""
        _, loglike, score, outer = super().at(position, with_outer)
        step = position - self.lack.position
        pull = self.curvature @ step
        loglike += self.lack.loglike + float(step @ (self.lack.score - pull / 2))
        outer = outer + self.lack.outer if with_outer else outer
        return Point(position, loglike, score + self.lack.score - pull, outer)

    def second_order(self, position: Floats, metric: Floats | None = None) -> SecondOrder:
        """Return the observed information, and the gradient of trace(M @ metric)."""
        information, slope = super().second_order(position, metric)
        self._last[position.tobytes()] = information = information + self.curvature
        return SecondOrder(information, slope)
