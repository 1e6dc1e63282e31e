"""What is learnt once from a summary of the rows: how parameters become coefficients."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import linalg

from statsmodels_msm._messages import listing
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.fitting.output import Prior, Variance
from statsmodels_msm.numerics.arrays import Floats, Ints, as_array
from statsmodels_msm.numerics.blocks import Cells
from statsmodels_msm.numerics.effects import EffectLayout
from statsmodels_msm.numerics.likelihood import Block, Likelihood
from statsmodels_msm.numerics.threads import eigh
from statsmodels_msm.optimisation.coordinates import Affine, Coordinates, Moments
from statsmodels_msm.optimisation.criteria import LambdaFit
from statsmodels_msm.optimisation.objective import Objective
from statsmodels_msm.optimisation.smoothing import Search
from statsmodels_msm.specification.design import Design
from statsmodels_msm.specification.specification import Specification

_CONSTANT = 1e-12  # a standard deviation this far below the mean is rounding
_COLLINEAR = 1e-13  # an eigenvalue, over the largest, that rounding can make
_ROUGHNESS = 0.03  # gives a length to spline coefficients that no data touch
# The optimiser works per unit of a subject's weight, up to this one. Beyond it, `tol` would be
# many standard errors, and the pull of a random effect's law would pass for rounding.
_HEAVIEST = 1e5


class DesignSummary(NamedTuple):
    """All that a parametrisation needs of the rows."""

    subjects: int
    weight: float  # their total
    hazards: Moments  # of their design columns
    submodels: list[tuple[Ints, Moments]]  # each one's columns, and their moments

    @classmethod
    def pooled(cls, parts: Sequence["DesignSummary"]) -> "DesignSummary":
        """Return that of several partitions together."""
        subjects, weights, hazards, submodels = zip(*parts, strict=True)
        each = (zip(*own, strict=True) for own in zip(*submodels, strict=True))
        together = [(columns[0], Moments.pooled(moments)) for columns, moments in each]
        return cls(sum(subjects), sum(weights), Moments.pooled(hazards), together)


def cells_of(design: Design) -> Cells:
    """Return the pairs of a predictor and a design column in use, with a constant for each."""
    params, moved = design.links
    known, known_column = np.nonzero(design.known_table)
    moved = np.append(moved, known)
    column = np.append(design.column[params], known_column)
    width = column.max() + 1
    return Cells(*np.divmod(np.union1d(moved * width + column, moved * width), width))


class Parametrisation:
    """The maps from the fit's coordinates to named parameters, and to the cells' coefficients."""

    default_criterion: ClassVar[str] = "aic"
    lambda_fit: ClassVar[type[LambdaFit]] = LambdaFit
    suits_a_subsample: ClassVar[bool] = True  # whether part of the data informs every parameter
    layout: EffectLayout | None = None

    def __init__(self, spec: Specification, summary: DesignSummary) -> None:
        design = spec.design
        self.spec = spec
        self.mean_weight = summary.weight / summary.subjects
        self.cells = cells_of(design)
        # Zeros stay zeros in a smooth of time, so that a block can leave those columns out.
        uncentred = np.append(np.delete(design.column, design.common), spec.passing_columns)
        alike = self._smooths_among(np.arange(design.width))
        # What is subtracted from each design column, and what it is then divided by.
        self.centre, self.scale, self._products = _standardise(summary.hazards, alike, uncentred)
        for columns, moments in summary.submodels:  # whose constant column is the hazards'
            alike = self._smooths_among(columns)
            centre, scale, products = _standardise(moments, alike, uncentred[:0])
            self.centre = np.append(self.centre, centre[1:])
            self.scale = np.append(self.scale, scale[1:])
            self._products = linalg.block_diag(self._products, products[1:, 1:])
        units = np.append(np.ones(len(spec.graph.origin)), spec.observation.units)
        self._common = self._map_to_cells(design) / units[self.cells.transition, None]
        self._common[:, spec.parameters.effect >= 0] = 0
        self.to_cells: Any = self._common  # from named parameters to all the coefficients
        self._known = self._known_cells(design)

    def coefficients(self, params: Floats) -> Floats:
        """Return all the coefficients at named parameters, the background's among them."""
        found = np.array(self.to_cells @ params)
        found[: len(self._known)] += self._known
        return found

    def _known_cells(self, design: Design) -> Floats:
        """Return the coefficients that undo the standardising of the background's column."""
        transition, column = self.cells
        own = design.known_column or 0
        known = np.isin(transition, np.flatnonzero(design.graph.known))
        return np.where(known, np.where(column == 0, self.centre[own], self.scale[own]), 0.0)

    def _map_to_cells(self, design: Design) -> Floats:
        """Centring moves part of every effect into its transition's constant cell."""
        width = len(self.centre)
        params, transition = design.links
        keys = self.cells.transition * width + self.cells.column
        own = design.column[params]
        to_cells = np.zeros((len(keys), len(design.column)))
        to_cells[np.searchsorted(keys, transition * width), params] = self.centre[own]
        to_cells[np.searchsorted(keys, transition * width + own), params] = self.scale[own]
        return to_cells

    def _smooths_among(self, columns: Ints) -> list[Ints]:
        """List the positions among these columns of each smooth that is made of them."""
        made = (self.spec.design.column[list(term.params)] for term in self.spec.smooth_terms)
        return [np.searchsorted(columns, own) for own in made if own[0] in columns]

    def adopt(self, block: Block, levels: Ints) -> Block:
        """Put a new block on the scale of the coefficients. `levels` are (terms, all chains)."""
        block.standardise(self.centre, self.scale)
        return block.without_idle_cells()

    @cached_property
    def coordinates(self) -> Coordinates:
        """The fit's coordinates. They exist only if no column is redundant."""
        return self._whitened()

    def require_full_rank(self) -> None:
        """Refuse a design with a constant or collinear column."""
        _ = self.coordinates

    def _whitened(self) -> Coordinates:
        basis, offset = self.spec.parameters.basis, self.spec.parameters.offset
        differences = [penalty.root for penalty in self.spec.penalties]  # on named parameters
        transition, column = self.cells
        metric = self._products[np.ix_(column, column)] * np.equal.outer(transition, transition)
        # Orthogonalising first keeps a column with a huge mean from looking constant.
        spanning, triangle = np.linalg.qr(self._common @ basis)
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
            raise self._collinear(np.flatnonzero((loading > 1e-4) & (column > 0)))
        whitening = (vectors / np.sqrt(values)) @ vectors.T
        matrix, free = spanning @ whitening, free @ whitening
        cells = Affine(matrix, self._common @ offset + self._known)
        penalised = tuple(Affine(d @ basis @ free, d @ offset) for d in differences)
        return Coordinates(cells, free, Affine(basis, offset), penalised, matrix.T @ metric)

    def _collinear(self, cells: Ints) -> SpecificationError:
        """Report that some combination of these cells changes no hazard."""
        names = self.spec.design.shown_names(np.count_nonzero(self._common[cells], axis=0) > 0)
        message = (
            "These columns are constant, or collinear with others of their transition, over the "
            f"fitted intervals: {listing(names, 12, quote=False)}. Remove a term or fix it with "
            "`constraints`. (A spline or a tensor includes the straight line, and a piecewise "
            "term needs observations on each side of every knot.)"
        )
        if any(":cr(" in name or ":cc(" in name for name in names):
            message += ' Beside an intercept, cr() and cc() need constraints="center".'
        return SpecificationError(message)

    def position(self, params: Floats) -> Floats:
        """Return the coordinates of named parameters, or the nearest that the constraints allow."""
        return self.coordinates.closest_to(self.coefficients(params))

    def objective(self, likelihood: Likelihood, prior: Prior) -> Objective:
        """Return a likelihood in the fit's coordinates."""
        objective = Objective(likelihood, self.coordinates, min(self.mean_weight, _HEAVIEST))
        if not prior.params.size:
            return objective
        rows = as_array(self.coordinates.jacobian[prior.params]) / prior.sd[:, None]
        shift = (self.spec.parameters.offset[prior.params] - prior.mean) / prior.sd
        return replace(objective, prior=Affine(rows, shift))

    def oriented(self, params: Floats, prior: Prior) -> Floats:
        """Give a frailty the sign that makes its first loading positive, if both fit alike."""
        design, parameters = self.spec.design, self.spec.parameters
        moving = design.loadings[~parameters.fixed[design.loadings]]
        if not moving.size or params[moving[0]] >= 0:
            return params
        flipped = design.at_frailty(params, -1)
        allowed = self.coordinates.named(self.position(flipped))
        tilted = prior.mean[np.isin(prior.params, design.loadings)].any()
        if tilted or not np.allclose(allowed[design.loadings], flipped[design.loadings]):
            return params
        return flipped + 0.0

    def require_usable(self, lambdas: dict[int, Floats]) -> None:
        """Refuse any of the user's lambdas that its term cannot have."""

    def polish(self, best: LambdaFit, search: Search) -> tuple[LambdaFit, dict[int, Variance]]:
        """Go on from the end of the search for lambdas. Also return what is known of variances."""
        return best, {}


def _standardise(found: Moments, alike: list[Ints], uncentred: Ints) -> tuple[Floats, ...]:
    """Return the columns' centres and scales, and their mean products once standardised.

    The columns in each of `alike`, as a spline's are, get one scale.
    """
    centre = found.mean.copy()
    centre[uncentred] = centre[0] = 0
    moments = found.covariance + np.outer(found.mean - centre, found.mean - centre)
    scale = np.sqrt(moments.diagonal())
    constant = scale <= _CONSTANT * np.abs(centre)
    moments[constant] = moments[:, constant] = 0
    scale[constant] = np.abs(centre[constant])
    for columns in alike:
        scale[columns] = scale[columns].max()
    scale[scale == 0] = 1
    scale[0] = moments[0, 0] = 1
    return centre, scale, moments / np.outer(scale, scale)
