"""The log-likelihood and the penalty, as functions of the fit's coordinates."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.numerics.likelihood import Likelihood, SecondOrder
from statsmodels_msm.optimisation.coordinates import Affine, Coordinates


class Point(NamedTuple):
    """A position, with the unpenalised l, S and M there."""

    position: Floats
    loglike: float
    score: Floats
    outer: Floats

    @property
    def finite(self) -> bool:
        """Whether a step can be taken from here."""
        return bool(np.isfinite(self.loglike + self.score.sum() + self.outer.sum()))


@dataclass(frozen=True)
class Objective:
    """A likelihood seen through coordinates. `unit` is the mean subject weight."""

    likelihood: Likelihood
    coordinates: Coordinates
    unit: float
    _last: dict[bytes, Floats] = field(default_factory=dict, init=False)

    def reweighted(self, weights: Floats) -> "Objective":
        """Return the objective under other weights of the chains."""
        return replace(self, likelihood=self.likelihood.reweighted(weights))

    def at(self, position: Floats, with_outer: bool = True) -> Point:
        """Evaluate l, S and M. The last may be left empty."""
        cells = self.coordinates.cells
        loglike, score, outer = self.likelihood.evaluate(cells(position), with_outer)
        with np.errstate(all="ignore"):
            outer = cells.matrix.T @ outer @ cells.matrix if with_outer else outer
            return Point(position, loglike, score @ cells.matrix, outer)

    def information(self, position: Floats) -> Floats:
        """Return the observed information."""
        found = self._last.get(position.tobytes())  # a fit's last is often the covariance's first
        return self.second_order(position).information if found is None else found

    def second_order(self, position: Floats, metric: Floats | None = None) -> SecondOrder:
        """Return the observed information, and the gradient of trace(M @ metric)."""
        cells = self.coordinates.cells
        on_cells = None if metric is None else cells.matrix @ metric @ cells.matrix.T
        information, slope = self.likelihood.second_order(cells(position), on_cells)
        with np.errstate(all="ignore"):
            found = SecondOrder(cells.matrix.T @ information @ cells.matrix, slope @ cells.matrix)
        self._last.clear()
        self._last[position.tobytes()] = found.information
        return found

    def penalty(self, lambdas: Floats) -> "Penalty":
        """Return the penalty for these lambdas."""
        differences = self.coordinates.differences
        return Penalty(
            differences, lambdas, np.minimum(lambdas, self.ceilings), self.coordinates.size
        )

    @cached_property
    def ceilings(self) -> Floats:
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


def ridged(outer: Floats, penalty: Penalty, unit: float) -> Floats:
    """Return M + J with a trace of ridge, for directions that nothing determines.

    Each coordinate has its own, or a straight smooth's vast J would add to the others' edf.
    """
    ridge = 1e-10 * unit + 1e-13 * outer.diagonal() + 2e-15 * penalty.matrix.diagonal()
    return outer + penalty.matrix + np.diag(ridge)


def ridge_inverse(outer: Floats, penalty: Penalty, unit: float) -> Floats:
    """Invert M + J, so ridged."""
    return np.asarray(np.linalg.inv(ridged(outer, penalty, unit)), dtype=float)
