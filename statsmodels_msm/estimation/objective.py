"""The log-likelihood and the penalty, as functions of the fit's coordinates."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from statsmodels_msm.estimation.coordinates import Affine, Coordinates
from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.numerics.likelihood import Likelihood


class Point(NamedTuple):
    """A position, with the unpenalised l, S and M there."""

    position: Floats
    loglike: float
    score: Floats
    outer: Floats

    @property
    def finite(self) -> bool:
        """Whether a step can be taken from here."""
        return bool(np.isfinite(self.loglike) and np.isfinite(self.outer).all())


@dataclass(frozen=True)
class Objective:
    """A likelihood seen through coordinates. `unit` is the mean subject weight."""

    likelihood: Likelihood
    coordinates: Coordinates
    unit: float
    _last: dict[tuple[bytes, bool], Floats] = field(default_factory=dict, init=False)

    def reweighted(self, weights: Floats) -> "Objective":
        """Return the objective under other weights of the chains."""
        return replace(self, likelihood=self.likelihood.reweighted(weights))

    def at(self, position: Floats) -> Point:
        """Evaluate l, S and M."""
        cells = self.coordinates.cells
        loglike, score, outer = self.likelihood.evaluate(cells(position))
        with np.errstate(all="ignore"):
            outer = cells.matrix.T @ outer @ cells.matrix
            return Point(position, loglike, score @ cells.matrix, outer)

    def information(self, position: Floats, central: bool = False) -> Floats:
        """Return the observed information."""
        key, cells = (position.tobytes(), central), self.coordinates.cells
        found = self._last.get(key)  # the fit's last is often the covariance's first
        if found is None:
            found = self.likelihood.information(cells(position), central)
            self._last.clear()
            self._last[key] = found
        return cells.matrix.T @ found @ cells.matrix

    def outer_slope(self, position: Floats, matrix: Floats) -> Floats:
        """Return the gradient of trace(M @ matrix)."""
        cells = self.coordinates.cells
        on_cells = cells.matrix @ matrix @ cells.matrix.T
        return self.likelihood.outer_slope(cells(position), on_cells) @ cells.matrix

    def penalty(self, lambdas: Floats) -> "Penalty":
        """Return the penalty for these lambdas."""
        differences = self.coordinates.differences
        return Penalty(
            differences, lambdas, np.minimum(lambdas, self._ceilings), self.coordinates.size
        )

    @cached_property
    def _ceilings(self) -> Floats:
        """Lambdas past which a smooth is no straighter, and J would drown M in rounding."""
        largest = [np.abs(d.matrix).max(initial=1e-100) for d in self.coordinates.differences]
        return 1e10 * self.likelihood.weights.sum() / np.square(largest)


@dataclass(frozen=True)
class Penalty:
    """The sum over smooths of lambda |D coefficients|^2 / 2.

    It is summed from the differences: with lambda at 1e7, the quadratic form in J
    would lose eight digits.
    """

    differences: tuple[Affine, ...]
    lambdas: Floats  # as asked for
    strengths: Floats  # as applied
    size: int

    @cached_property
    def _root(self) -> Affine:
        weighted = list(zip(np.sqrt(self.strengths), self.differences, strict=True))
        return Affine(
            np.vstack([np.empty((0, self.size)), *(w * d.matrix for w, d in weighted)]),
            np.concatenate([np.empty(0), *(w * d.shift for w, d in weighted)]),
        )

    @cached_property
    def matrix(self) -> Floats:
        """J."""
        return self._root.matrix.T @ self._root.matrix

    def value(self, position: Floats) -> float:
        """Return what the penalty takes from the log-likelihood."""
        return float(np.sum(self._root(position) ** 2)) / 2

    def gradient(self, position: Floats) -> Floats:
        """Return the gradient of that."""
        return self._root(position) @ self._root.matrix

    def tethered(self, position: Floats, strength: float) -> "Penalty":
        """Return the penalty with a pull towards a position added."""
        pull = Affine(np.eye(self.size), -position)
        strengths = np.append(self.strengths, strength)
        return Penalty((*self.differences, pull), strengths, strengths, self.size)

    def spent(self, inverse: Floats) -> Floats:
        """Return the degrees of freedom that each smooth gives up, given (M + J)^-1."""
        traces = [np.sum((d.matrix @ inverse) * d.matrix) for d in self.differences]
        return self.strengths * np.array(traces)


def ridge_inverse(matrix: Floats, unit: float) -> Floats:
    """Invert M + J, with a trace of ridge for directions that nothing determines."""
    ridge = 1e-10 * unit + 1e-15 * matrix.diagonal().max(initial=0)
    return np.asarray(np.linalg.inv(matrix + ridge * np.eye(len(matrix))), dtype=float)
