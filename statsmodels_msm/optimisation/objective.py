"""The log-likelihood, as a function of the fit's coordinates."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.numerics.bordered import Symmetric, congruent
from statsmodels_msm.numerics.likelihood import Likelihood, SecondOrder
from statsmodels_msm.optimisation.coordinates import Affine, Coordinates
from statsmodels_msm.optimisation.penalty import Penalty


class Point(NamedTuple):
    """A position, with the unpenalised l, S and M there."""

    position: Floats
    loglike: float
    score: Floats
    outer: Symmetric

    @property
    def finite(self) -> bool:
        """Whether a step can be taken from here."""
        return bool(np.isfinite(self.loglike + self.score.sum() + self.outer.sum()))


@dataclass(frozen=True)
class Objective:
    """A likelihood seen through coordinates. `mean_weight` is a subject's."""

    likelihood: Likelihood
    coordinates: Coordinates
    mean_weight: float
    prior: Affine | None = None  # to standard normal deviates
    _last: dict[bytes, Symmetric] = field(default_factory=dict, init=False)

    def reweighted(self, weights: Floats) -> "Objective":
        """Return the objective under other weights of the chains."""
        return replace(self, likelihood=self.likelihood.reweighted(weights))

    def at(self, position: Floats, with_outer: bool = True) -> Point:
        """Evaluate l, S and M. The last may be left empty."""
        cells = self.coordinates.cells
        loglike, score, outer = self.likelihood.evaluate(cells(position), with_outer)
        with np.errstate(all="ignore"):
            outer = congruent(cells.matrix, outer) if with_outer else outer
            return Point(position, loglike, score @ cells.matrix, outer)

    def information(self, position: Floats) -> Symmetric:
        """Return the observed information."""
        found = self._last.get(position.tobytes())  # a fit's last is often the covariance's first
        return self.second_order(position).information if found is None else found

    def second_order(self, position: Floats, metric: Floats | None = None) -> SecondOrder:
        """Return the observed information, and the gradient of trace(M @ metric)."""
        cells = self.coordinates.cells
        on_cells = None if metric is None else cells.matrix @ metric @ cells.matrix.T
        information, slope = self.likelihood.second_order(cells(position), on_cells)
        with np.errstate(all="ignore"):
            found = SecondOrder(congruent(cells.matrix, information), slope @ cells.matrix)
        self._last.clear()
        self._last[position.tobytes()] = found.information
        return found

    def is_stiff(self, position: Floats) -> bool:
        """Say whether many pieces expect as good as infinitely many moves."""
        return self.likelihood.is_stiff(self.coordinates.cells(position))

    def penalty(self, lambdas: Floats) -> Penalty:
        """Return the penalty for these lambdas."""
        own = self.coordinates
        strengths = np.minimum(lambdas, self.ceilings)
        return Penalty(
            own.differences, own.ridges, self.prior, lambdas, strengths, own.size, own.tail
        )

    @cached_property
    def ceilings(self) -> Floats:
        """Lambdas past which a smooth is no straighter, and J would drown M in rounding."""
        largest = [np.abs(d.matrix).max(initial=1e-100) for d in self.coordinates.differences]
        for j, ridge in self.coordinates.ridges.items():
            largest[j] = ridge.factor
        return 1e10 * self.likelihood.weights.sum() / np.square(largest)
