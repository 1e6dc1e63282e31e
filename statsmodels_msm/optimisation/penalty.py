"""What is taken from the log-likelihood: for smooths, random effects and priors."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.numerics.bordered import Symmetric, diagonal_matrix, inverse_parts
from statsmodels_msm.optimisation.coordinates import Affine, Ridge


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
        pull = Affine(np.eye(self.size), -position)
        strengths = np.append(self.strengths, strength)
        return replace(
            self, differences=(*self.differences, pull), lambdas=strengths, strengths=strengths
        )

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
