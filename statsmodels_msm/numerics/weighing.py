"""The factor that weighs hidden states by a record, in NumPy. kernel/weighing.h is it in C."""

import numpy as np

from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.numerics.emissions import Emission
from statsmodels_msm.numerics.pieces import Curvature


class EmissionFactor:
    """Rows of (states + 1) probabilities, times a record's weights. A record of -1 has ones."""

    def __init__(self, start: Floats, emission: Emission, emissions: Ints) -> None:
        self.start, self.emission, self.emissions = start[:-1], emission, emissions
        weights = np.where(emissions >= 0, emission.weights[:, emissions], 1.0)
        total = np.sum(start * weights, axis=0)
        self.weights, self.log_scale = weights / total, np.log(total)
        self.end = start * self.weights

    @property
    def rows(self) -> Floats:
        """The design, by cell."""
        return self.emission.design[:, self.emissions][self.emission.column] * (self.emissions >= 0)

    def pullback(self, cotangent: Floats) -> tuple[Floats, Floats]:
        """Return the gradient by the start, and each chain's score by cell."""
        emission, self.cotangent = self.emission, cotangent[:-1].copy()
        self.slopes = np.zeros((emission.predictor.max(initial=-1) + 1, *self.start.shape))
        self.values = emission.values[:, self.emissions] * (self.emissions >= 0)
        for at in np.flatnonzero(emission.second < 0):
            self.slopes[emission.first[at]] += np.outer(emission.within[at], self.values[at])
        gradient = np.einsum("jsn,sn->jn", self.slopes, self.end[:-1] * self.cotangent)
        return cotangent * self.weights, gradient[emission.predictor] * self.rows

    def curvature(self) -> Curvature:
        """Return the derivatives by predictor, once `pullback` has run."""
        emission, weights = self.emission, self.weights[:-1]
        posterior = self.end[:-1] * self.cotangent
        half = np.einsum("jsn,ksn->jkn", self.slopes * posterior, self.slopes) / 2
        for at in np.flatnonzero(emission.second >= 0):
            share = emission.within[at] @ posterior
            half[emission.first[at], emission.second[at]] += share * self.values[at]
        matrix = np.eye(len(weights))[:, :, None] * weights
        forward, backward = self.slopes * self.end[:-1], self.slopes * weights * self.cotangent
        return Curvature(matrix, forward, backward, half)
