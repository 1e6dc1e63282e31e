"""The coordinates in which the fit works.

A unit step along any of them changes the log hazards by one, in root mean square
over the data. So no threshold of the optimiser or of the diagnosis depends on the
user's units, and none of this is visible outside.

    coordinates -> free parameters -> named parameters -> coefficients of cells
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.numerics.bordered import Symmetric
from statsmodels_msm.numerics.threads import inner_products

_NEARBY = 0.1, 0.35, 0.8, 1.5, 3  # in log10 lambda: closest where the minimum is likely to be


class Moments(NamedTuple):
    """The design columns' weighted means, and their covariances."""

    mean: Floats
    covariance: Floats
    weight: float  # the total behind them

    @classmethod
    def of(cls, columns: Floats, weights: Floats) -> "Moments":
        """Return those of (columns, rows). With no rows, they are of a standard normal."""
        total = weights.sum()
        if not weights.size:
            return cls(np.zeros(len(columns)), np.eye(len(columns)), 0.0)
        mean = np.average(columns, axis=1, weights=weights)
        centred = columns - mean[:, None]
        return cls(mean, inner_products(centred * weights, centred) / total, total)

    @classmethod
    def pooled(cls, parts: Sequence["Moments"]) -> "Moments":
        """Return those of several sets of rows together."""
        weight = sum(part.weight for part in parts)
        if len(parts) == 1 or not weight:
            return parts[0]
        mean = sum(part.weight / weight * part.mean for part in parts)
        spreads = (part.covariance + np.outer(*[part.mean - mean] * 2) for part in parts)
        shares = (part.weight / weight for part in parts)
        return cls(np.asarray(mean), np.asarray(sum(map(np.multiply, shares, spreads))), weight)


class Affine(NamedTuple):
    """The map x -> matrix @ x + shift."""

    matrix: Any  # an array, or what multiplies as one does
    shift: Floats

    def __call__(self, x: Floats) -> Floats:
        """Apply the map."""
        return self.matrix @ x + self.shift

    def written_out(self, size: int) -> "Affine":
        """Return the map with its matrix."""
        return self

    def pull(self, outer: Symmetric) -> float:
        """Return about the lambda at which a penalty on these values is as strong as the data."""
        spread = np.linalg.pinv(self.matrix, rcond=1e-10)
        return float(np.sum((outer @ spread) * spread))

    @property
    def reaches(self) -> tuple[float, ...]:
        """How far to look, in log10 lambda. A smooth may have another dip far away."""
        return (*_NEARBY, 2.2, 4, 5, 6, 7, 8, 9)


class Ridge(NamedTuple):
    """Random effects as multiples of some coordinates, less what they are drawn towards."""

    places: Ints
    factor: Any  # one number or, in a bootstrap, one for each level
    centre: Any = 0.0

    def __call__(self, x: Floats) -> Floats:
        """Return the effects."""
        return self.factor * x[self.places] - self.centre

    def written_out(self, size: int) -> Affine:
        """Return the same map as a matrix, on so many coordinates."""
        matrix = self.factor * np.equal.outer(self.places, np.arange(size))
        return Affine(matrix, np.zeros(len(matrix)) - self.centre)

    def pull(self, outer: Symmetric) -> float:
        """Return about the lambda at which a penalty on the effects is as strong as the data."""
        return float(outer.diagonal()[self.places].sum() / self.factor**2)

    @property
    def reaches(self) -> tuple[float, ...]:
        """How far to look, in log10 lambda."""
        return _NEARBY


@dataclass(frozen=True)
class Coordinates:
    """Maps from the coordinates to everything else."""

    cells: Affine
    free: Any
    named_of_free: Affine
    differences: tuple[Affine, ...]  # to D @ coefficients, for each lambda; empty for a ridge
    nearest: Any  # the least-squares inverse of `cells.matrix`
    ridges: dict[int, Ridge] = field(default_factory=dict)  # by lambda
    tail: tuple[int, int] = (0, 0)  # its levels, and the coordinates of each

    @property
    def size(self) -> int:
        """The number of free parameters."""
        return int(self.free.shape[0])

    @cached_property
    def jacobian(self) -> Any:
        """The derivative of the named parameters."""
        return self.named_of_free.matrix @ self.free

    @cached_property
    def penalised_rows(self) -> Floats:
        """An orthonormal basis of the values that the stacked differences can take."""
        stacked = np.vstack([d.matrix for d in self.differences])
        if not len(stacked):
            return np.empty((0, 0))
        left, sizes, _ = np.linalg.svd(stacked, full_matrices=False)
        return np.asarray(left[:, sizes > 1e-10 * sizes.max(initial=0)])

    @cached_property
    def _projections(self) -> list[Any]:
        """The eigenvalues of each penalty's share of those values: 0 or 1, unless it overlaps."""
        edges = np.cumsum([len(d.matrix) for d in self.differences])[:-1]
        return [np.linalg.eigvalsh(own @ own.T) for own in np.split(self.penalised_rows, edges)]

    @property
    def ranks(self) -> list[int]:
        """The number of directions that each lambda penalises."""
        return [int(np.sum(shares > 1e-6)) for shares in self._projections]

    @property
    def without_short_cut(self) -> set[int]:
        """The lambdas whose forecast is no update of low rank: ridges, and those that overlap.

        Where two penalise the same directions, one that is 1e10 times the other leaves no digits.
        """
        return self.overlapping | self.ridges.keys()

    @cached_property
    def overlapping(self) -> set[int]:
        """The lambdas that penalise some of the directions that another does."""
        partial = [(shares * (1 - shares) > 1e-6).any() for shares in self._projections]
        return set(np.flatnonzero(partial).tolist())

    def log_penalty(self, strengths: Floats) -> float:
        """Return log|J| over the penalised directions, but for a constant."""
        ridges = self.ridges.items()
        total = sum(len(ridge.places) * np.log(max(strengths[j], 1e-300)) for j, ridge in ridges)
        weights = np.repeat(strengths, [len(d.matrix) for d in self.differences])
        used = self.penalised_rows
        if len(used) == used.shape[1]:  # the usual case: no two penalties overlap
            return float(total + np.log(weights[weights > 0]).sum())
        return float(total + np.linalg.slogdet((used.T * weights) @ used)[1])

    def penalised(self, j: int) -> Affine | Ridge:
        """Return the map to the values that a lambda draws towards zero."""
        return self.ridges.get(j, self.differences[j])

    def named(self, position: Floats) -> Floats:
        """Return the named parameters, with ties and fixed values exact."""
        return self.named_of_free(self.free @ position)

    def closest_to(self, coefficients: Floats) -> Floats:
        """Return the position whose log hazards are nearest to those of the cells."""
        return self.nearest @ (coefficients - self.cells.shift)
