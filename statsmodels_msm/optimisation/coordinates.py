"""The coordinates in which the fit works.

A unit step along any of them changes the log hazards by one, in root mean square
over the data. So no threshold of the optimiser or of the diagnosis depends on the
user's units, and none of this is visible outside.

    coordinates -> free parameters -> named parameters -> coefficients of cells
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.numerics.blocks import Cells
from statsmodels_msm.numerics.bordered import Symmetric
from statsmodels_msm.numerics.likelihood import Block
from statsmodels_msm.numerics.threads import eigh, ordered_map

_CONSTANT = 1e-12  # a standard deviation this far below the mean is rounding
_COLLINEAR = 1e-13  # an eigenvalue, over the largest, that rounding can make
_ROUGHNESS = 0.03  # gives a length to spline coefficients that no data touch


class Scaling(NamedTuple):
    """What is subtracted from each design column, and what it is then divided by."""

    centre: Floats
    scale: Floats


class Moments(NamedTuple):
    """The design columns' weighted means, and their covariances."""

    mean: Floats
    covariance: Floats


class Affine(NamedTuple):
    """The map x -> matrix @ x + shift."""

    matrix: Any  # an array, or what multiplies as one does
    shift: Floats

    def __call__(self, x: Floats) -> Floats:
        """Apply the map."""
        return self.matrix @ x + self.shift

    def pull(self, outer: Symmetric) -> float:
        """Return about the lambda at which a penalty on these values is as strong as the data."""
        spread = np.linalg.pinv(self.matrix, rcond=1e-10)
        return float(np.sum((outer @ spread) * spread))


class Ridge(NamedTuple):
    """Random effects as multiples of some coordinates, less what they are drawn towards."""

    places: Ints
    factor: Any  # one number or, in a bootstrap, one for each level
    centre: Any = 0.0

    def __call__(self, x: Floats) -> Floats:
        """Return the effects."""
        return self.factor * x[self.places] - self.centre

    def pull(self, outer: Symmetric) -> float:
        """Return about the lambda at which a penalty on the effects is as strong as the data."""
        return float(outer.diagonal()[self.places].sum() / self.factor**2)


class CollinearError(ValueError):
    """Some combination of these cells changes no hazard."""

    def __init__(self, cells: Ints) -> None:
        super().__init__("The design is collinear.")
        self.cells = cells


def measure(blocks: list[Block], weights: Floats) -> Moments:
    """Return the moments of the blocks' designs, over time within a chain and then over chains."""

    def about(centre: Floats) -> Floats:
        few = len(blocks) < 8
        parts = ordered_map(lambda block: block.moments(weights[block.chains], centre), blocks, few)
        return np.asarray(sum(parts)) / weights.sum()

    mean = about(np.zeros(len(blocks[0].design)))[0]
    return Moments(mean, about(mean))


def standardise(found: Moments, alike: list[Ints], uncentred: Ints) -> tuple[Scaling, Floats]:
    """Return the columns' scaling, and their mean products once standardised.

    The columns in each of `alike`, as a spline's are, get one scale.
    """
    centre = found.mean.copy()
    centre[uncentred] = 0
    moments = found.covariance + np.outer(found.mean - centre, found.mean - centre)
    scale = np.sqrt(moments.diagonal())
    constant = scale <= _CONSTANT * np.abs(centre)
    moments[constant] = moments[:, constant] = 0
    scale[constant] = np.abs(centre[constant])
    for columns in alike:
        scale[columns] = scale[columns].max()
    scale[scale == 0] = 1
    centre[0], scale[0], moments[0, 0] = 0, 1, 1
    return Scaling(centre, scale), moments / np.outer(scale, scale)


def find_cells(transition: Ints, column: Ints) -> Cells:
    """Return the cells of these parameters, and a constant one for every transition."""
    width = column.max() + 1
    return Cells(*np.divmod(np.union1d(transition * width + column, transition * width), width))


def map_to_cells(cells: Cells, links: tuple[Ints, Ints], column: Ints, scaling: Scaling) -> Floats:
    """Return the matrix from named parameters to the coefficients of the cells.

    `links` pairs parameters with the transitions that they move. Centring moves part of every
    effect into its transition's constant cell.
    """
    width = len(scaling.centre)
    (params, transition) = links
    keys = cells.transition * width + cells.column
    own = column[params]
    to_cells = np.zeros((len(keys), len(column)))
    to_cells[np.searchsorted(keys, transition * width), params] = scaling.centre[own]
    to_cells[np.searchsorted(keys, transition * width + own), params] = scaling.scale[own]
    return to_cells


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

    @property
    def penalised(self) -> dict[int, Affine | Ridge]:
        """The map to the values that each lambda draws towards zero."""
        return dict(enumerate(self.differences)) | self.ridges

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
    def overlapping(self) -> set[int]:
        """The lambdas that penalise some of the same directions as another."""
        return {
            j for j, shares in enumerate(self._projections) if (shares * (1 - shares) > 1e-6).any()
        }

    def named(self, position: Floats) -> Floats:
        """Return the named parameters, with ties and fixed values exact."""
        return self.named_of_free(self.free @ position)

    def closest_to(self, coefficients: Floats) -> Floats:
        """Return the position whose log hazards are nearest to those of the cells."""
        return self.nearest @ (coefficients - self.cells.shift)


def whiten(
    cells: Cells,
    to_cells: Floats,
    moments: Floats,
    named_of_free: Affine,
    differences: list[Floats],
) -> Coordinates:
    """Build the coordinates. `differences` holds each smooth's D, on named parameters."""
    same = np.equal.outer(cells.transition, cells.transition)
    metric = moments[np.ix_(cells.column, cells.column)] * same
    basis, offset = named_of_free
    # Orthogonalising first keeps a column with a huge mean from looking constant.
    spanning, triangle = np.linalg.qr(to_cells @ basis)
    # The signs that QR gives can turn on rounding, and the draws of predictions would follow.
    signs = np.where(triangle.diagonal() < 0, -1.0, 1.0)
    spanning = spanning * signs
    free = np.linalg.inv(triangle * signs[:, None])
    lengths = spanning.T @ metric @ spanning
    for difference in differences:
        root = difference @ basis @ free
        root *= _ROUGHNESS / max(np.abs(root).max(initial=0), np.finfo(float).tiny)
        lengths += root.T @ root
    values, vectors = eigh(lengths)
    null = values < _COLLINEAR * max(values.max(initial=0), 1)
    if null.any():
        loading = np.abs(spanning @ vectors[:, null]).max(axis=1)
        raise CollinearError(np.flatnonzero(loading > 1e-4))
    whitening = (vectors / np.sqrt(values)) @ vectors.T
    matrix, free = spanning @ whitening, free @ whitening
    return Coordinates(
        Affine(matrix, to_cells @ offset),
        free,
        named_of_free,
        tuple(Affine(d @ basis @ free, d @ offset) for d in differences),
        matrix.T @ metric,
    )
