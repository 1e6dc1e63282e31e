"""The factor that weighs hidden states by a row, in NumPy. kernel/weighing.h is it in C."""

import numpy as np

from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.numerics.emissions import Emission
from statsmodels_msm.numerics.pieces import Curvature


class EmissionFactor:
    """Probabilities of (states + 1), times the weights of the emission's `rows`, or of 1 at -1."""

    def __init__(self, start: Floats, emission: Emission, rows: Ints) -> None:
        self.start = start[:-1]
        self.emission = emission
        self.at = rows
        weights = np.where(rows >= 0, emission.weights[:, rows], 1.0)
        total = np.sum(start * weights, axis=0)
        self.weights = weights / total
        self.log_scale = np.log(total)
        self.end = start * self.weights

    @property
    def rows(self) -> Floats:
        """The design, by cell."""
        return self.emission.design[:, self.at][self.emission.column] * (self.at >= 0)

    def pullback(self, cotangent: Floats) -> tuple[Floats, Floats]:
        """Return the gradient by the start, and each chain's score by cell."""
        emission = self.emission
        self.cotangent = cotangent[:-1].copy()
        self.slopes = np.zeros((emission.predictor.max(initial=-1) + 1, *self.start.shape))
        self.values = emission.values[:, self.at] * (self.at >= 0)
        for at in np.flatnonzero(emission.second < 0):
            self.slopes[emission.first[at]] += np.outer(emission.within[at], self.values[at])
        gradient = np.einsum("jsn,sn->jn", self.slopes, self.end[:-1] * self.cotangent)
        return cotangent * self.weights, gradient[emission.predictor] * self.rows

    def curvature(self) -> Curvature:
        """Return the derivatives by predictor, once `pullback` has run."""
        emission = self.emission
        weights = self.weights[:-1]
        posterior = self.end[:-1] * self.cotangent
        half = np.einsum("jsn,ksn->jkn", self.slopes * posterior, self.slopes) / 2
        for at in np.flatnonzero(emission.second >= 0):
            share = emission.within[at] @ posterior
            half[emission.first[at], emission.second[at]] += share * self.values[at]
        matrix = np.eye(len(weights))[:, :, None] * weights
        forward = self.slopes * self.end[:-1]
        backward = self.slopes * weights * self.cotangent
        return Curvature(matrix, forward, backward, half)
