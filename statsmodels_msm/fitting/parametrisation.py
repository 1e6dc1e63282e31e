"""What is learnt once from a summary of the rows: how parameters become coefficients."""

from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import linalg

from statsmodels_msm._messages import listing
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.fitting.output import Variance
from statsmodels_msm.fitting.priors import Prior
from statsmodels_msm.numerics.arrays import Floats, Ints, as_array
from statsmodels_msm.numerics.blocks import Cells
from statsmodels_msm.numerics.effects import EffectLayout
from statsmodels_msm.numerics.likelihood import Block, Likelihood
from statsmodels_msm.optimisation.coordinates import (
    Affine,
    CollinearError,
    Coordinates,
    Moments,
    Scaling,
    find_cells,
    map_to_cells,
    standardise,
    whiten,
)
from statsmodels_msm.optimisation.criteria import LambdaFit
from statsmodels_msm.optimisation.objective import Objective
from statsmodels_msm.optimisation.smoothing import Search
from statsmodels_msm.specification.design import Design
from statsmodels_msm.specification.specification import Specification


class DesignSummary(NamedTuple):
    """All that a parametrisation needs of the rows."""

    mean_weight: float  # of a subject
    hazards: Moments  # of their design columns
    submodels: list[tuple[Ints, Moments]]  # each one's columns, and their moments


def cells_of(design: Design) -> Cells:
    """Return the pairs of a predictor and a design column that have a coefficient."""
    params, moved = design.links
    return find_cells(moved, design.column[params])


class Parametrisation:
    """The maps from the fit's coordinates to named parameters, and to the cells' coefficients."""

    default_criterion: ClassVar[str] = "aic"
    lambda_fit: ClassVar[type[LambdaFit]] = LambdaFit
    suits_a_subsample: ClassVar[bool] = True  # whether part of the data informs every parameter
    layout: EffectLayout | None = None

    def __init__(self, spec: Specification, summary: DesignSummary) -> None:
        design = spec.design
        self.spec = spec
        self.mean_weight = summary.mean_weight
        self.cells = cells_of(design)
        uncentred = np.delete(design.column, design.common)
        alike = self._smooths_among(np.arange(design.width))
        self.scaling, self._products = standardise(summary.hazards, alike, uncentred)
        for columns, moments in summary.submodels:  # whose constant column is the hazards'
            scaling, products = standardise(moments, self._smooths_among(columns), uncentred[:0])
            self.scaling = Scaling(*np.hstack([self.scaling, np.array(scaling)[:, 1:]]))
            self._products = linalg.block_diag(self._products, products[1:, 1:])
        units = np.append(np.ones(len(spec.graph.origin)), spec.observation.units)
        self._common = map_to_cells(self.cells, design.links, design.column, self.scaling)
        self._common /= units[self.cells.transition, None]
        self._common[:, spec.parameters.effect >= 0] = 0
        self.to_cells: Any = self._common  # from named parameters to all the coefficients

    def _smooths_among(self, columns: Ints) -> list[Ints]:
        """List the positions among these columns of each smooth that is made of them."""
        made = (self.spec.design.column[list(term.params)] for term in self.spec.smooth_terms)
        return [np.searchsorted(columns, own) for own in made if own[0] in columns]

    def adopt(self, block: Block, levels: Ints) -> Block:
        """Put a new block on the scale of the coefficients. `levels` are (terms, all chains)."""
        block.standardise(*self.scaling)
        return block

    @cached_property
    def coordinates(self) -> Coordinates:
        """The fit's coordinates. They exist only if no column is redundant."""
        return self._whitened()

    def require_full_rank(self) -> None:
        """Refuse a design with a constant or collinear column."""
        _ = self.coordinates

    def _whitened(self) -> Coordinates:
        named = Affine(self.spec.parameters.basis, self.spec.parameters.offset)
        roots = [penalty.root for penalty in self.spec.penalties]
        try:
            return whiten(self.cells, self._common, self._products, named, roots)
        except CollinearError as error:
            cells = error.cells[self.cells.column[error.cells] > 0]
        names = self.spec.design.shown_names(np.count_nonzero(self._common[cells], axis=0) > 0)
        message = (
            "These columns are constant, or collinear with others of their transition, over the "
            f"fitted intervals: {listing(names, 12, quote=False)}. Remove a term or fix it with "
            "`constraints`. (A spline or a tensor includes the straight line, and a piecewise "
            "term needs observations on each side of every knot.)"
        )
        if any(":cr(" in name or ":cc(" in name for name in names):
            message += ' Beside an intercept, cr() and cc() need constraints="center".'
        raise SpecificationError(message)

    def position(self, params: Floats) -> Floats:
        """Return the coordinates of named parameters, or the nearest that the constraints allow."""
        return self.coordinates.closest_to(self.to_cells @ params)

    def objective(self, likelihood: Likelihood, prior: Prior) -> Objective:
        """Return a likelihood in the fit's coordinates."""
        objective = Objective(likelihood, self.coordinates, self.mean_weight)
        if not prior.params.size:
            return objective
        rows = as_array(self.coordinates.jacobian[prior.params]) / prior.sd[:, None]
        shift = (self.spec.parameters.offset[prior.params] - prior.mean) / prior.sd
        return replace(objective, prior=Affine(rows, shift))

    def require_usable(self, lambdas: dict[int, Floats]) -> None:
        """Refuse any of the user's lambdas that its term cannot have."""

    def polish(self, best: LambdaFit, search: Search) -> tuple[LambdaFit, dict[int, Variance]]:
        """Go on from the end of the search for lambdas. Also return what is known of variances."""
        return best, {}
