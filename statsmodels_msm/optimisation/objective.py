"""The log-likelihood and its penalty, as functions of the fit's coordinates."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.numerics.bordered import Symmetric, congruent, diagonal_matrix, inverse_parts
from statsmodels_msm.numerics.likelihood import Evaluation, Likelihood, SecondOrder
from statsmodels_msm.optimisation.coordinates import Affine, Coordinates, Ridge


@dataclass(frozen=True)
class Penalty:
    """The sum over lambdas of lambda |D coefficients|^2 / 2, and half a prior's squared deviates.

    It is summed from the differences: with lambda at 1e7, the quadratic form in J
    would lose eight digits.
    """

    differences: tuple[Affine, ...]
    ridges: dict[int, Ridge]  # for the lambdas whose D is an identity, too large to write out
    prior: Affine | None
    lambdas: Floats  # as asked for
    strengths: Floats  # as applied
    size: int
    tail: tuple[int, int]

    @cached_property
    def _root(self) -> Affine:
        weighted = list(zip(np.sqrt(self.strengths), self.differences, strict=True))
        weighted += [(1.0, self.prior)] if self.prior else []
        return Affine(
            np.vstack([np.empty((0, self.size)), *(w * d.matrix for w, d in weighted)]),
            np.concatenate([np.empty(0), *(w * d.shift for w, d in weighted)]),
        )

    @cached_property
    def ridge_diagonal(self) -> Floats:
        """The ridges' part of J."""
        diagonal = np.zeros(self.size)
        for j, ridge in self.ridges.items():
            diagonal[ridge.places] = self.strengths[j] * ridge.factor**2
        return diagonal

    @cached_property
    def matrix(self) -> Symmetric:
        """J."""
        root = self._root.matrix[:, : self.size - self.tail[0] * self.tail[1]]
        return diagonal_matrix(self.ridge_diagonal, *self.tail, plus=root.T @ root)

    @property
    def prior_precision(self) -> Floats:
        """The part of J that stands for real variance: that of the ridges and of the prior."""
        prior = self.prior.matrix if self.prior else np.empty((0, self.size))
        return np.diag(self.ridge_diagonal) + prior.T @ prior

    def prior_curvature(self, directions: Floats) -> Floats:
        """Return its curvature along each of some columns."""
        deviates = self.prior.matrix @ directions if self.prior else directions[:0]
        return np.asarray(self.ridge_diagonal @ directions**2 + np.sum(deviates**2, axis=0))

    def value(self, position: Floats) -> float:
        """Return what the penalty takes from the log-likelihood."""
        ridges = sum(self.strengths[j] * np.sum(r(position) ** 2) for j, r in self.ridges.items())
        return float(np.sum(self._root(position) ** 2) + ridges) / 2

    def gradient(self, position: Floats) -> Floats:
        """Return the gradient of that."""
        gradient = self._root(position) @ self._root.matrix
        for j, ridge in self.ridges.items():
            gradient[ridge.places] += self.strengths[j] * ridge.factor * ridge(position)
        return gradient

    def tethered(self, position: Floats, strength: float) -> "Penalty":
        """Return the penalty with a pull towards a position added."""
        differences = *self.differences, Affine(np.eye(self.size), -position)
        strengths = np.append(self.strengths, strength)
        return replace(self, differences=differences, lambdas=strengths, strengths=strengths)

    def spent(self, outer: Symmetric, mean_weight: float) -> Floats:
        """Return the degrees of freedom that each lambda takes, and lastly the prior."""
        head, diagonal = inverse_parts(ridged(outer, self, mean_weight))
        roots = [d.matrix for d in (*self.differences, self.prior or Affine(head[:0], head[:0]))]
        traces = np.array([np.sum((d[:, : len(head)] @ head) * d[:, : len(head)]) for d in roots])
        for j, ridge in self.ridges.items():
            traces[j] = ridge.factor**2 * diagonal[ridge.places].sum()
        return np.append(self.strengths, 1) * traces


def ridged(outer: Symmetric, penalty: Penalty, mean_weight: float) -> Symmetric:
    """Return M + J with a trace of ridge, for directions that nothing determines.

    Each coordinate has its own, or a straight smooth's vast J would add to the others' edf.
    """
    ridge = 1e-10 * mean_weight + 1e-13 * outer.diagonal() + 2e-15 * penalty.matrix.diagonal()
    return outer + penalty.matrix + diagonal_matrix(ridge, *penalty.tail)


class Point(NamedTuple):
    """A position, with the unpenalised l, S and M there."""

    position: Floats
    loglike: float
    score: Floats
    outer: Symmetric

    @property
    def evaluation(self) -> Evaluation:
        """Those three."""
        return Evaluation(self.loglike, self.score, self.outer)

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

    def penalty(self, lambdas: Floats) -> Penalty:
        """Return the penalty for these lambdas."""
        own = self.coordinates
        weights = lambdas, np.minimum(lambdas, self.ceilings)
        return Penalty(own.differences, own.ridges, self.prior, *weights, own.size, own.tail)

    @cached_property
    def ceilings(self) -> Floats:
        """Lambdas past which a smooth is no straighter, and J would drown M in rounding."""
        largest = [np.abs(d.matrix).max(initial=1e-100) for d in self.coordinates.differences]
        for j, ridge in self.coordinates.ridges.items():
            largest[j] = ridge.factor
        return 1e10 * self.likelihood.weights.sum() / np.square(largest)
