"""A study joined to a panel: the likelihood, on whichever mesh is fine enough."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from statsmodels_msm._messages import listing
from statsmodels_msm.data.blocks import build_blocks
from statsmodels_msm.data.chains import Chains, build_chains
from statsmodels_msm.data.cleaning import read_panel
from statsmodels_msm.data.mesh import Spans, Steps, build_mesh, left_steps
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.data.table import Table
from statsmodels_msm.estimation.coordinates import (
    Affine,
    CollinearError,
    Coordinates,
    lay_cells,
    measure,
    whiten,
)
from statsmodels_msm.estimation.objective import Objective
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.numerics.likelihood import Likelihood
from statsmodels_msm.specification.study import Study

MESH_TOLERANCE = 0.005
_MESH_TARGET = 0.003  # leaves room for the finer mesh's own error
_FINEST_LEVEL = 14
_CACHED_NODES = 2_000_000


@dataclass(frozen=True)
class MeshCheck:
    """A level of the mesh, and how far halving its steps moves the log-likelihood."""

    level: int = 0
    error: float = 0.0


class Sample:
    """The likelihood of one panel under one study."""

    def __init__(self, study: Study, panel: Panel) -> None:
        self.study, self.panel = study, panel
        self.chains = build_chains(panel, study.design.varies)
        self.weights = self.chains.weights(panel.weights)
        self.unit = float(panel.weights.mean())
        design = study.design
        blocks = build_blocks(panel, self.chains, design, partial(self._cut, 0, 1))
        alike = [design.column[list(term.params)] for term in study.smooth_terms]
        self.scaling, self._moments = measure(blocks, self.weights, alike)
        self.scaling.apply(blocks)
        self.cells, self.to_cells = lay_cells(design.transition, design.column, self.scaling)
        self._built = {(0, 1): Likelihood(blocks, self.cells, self.weights)}

    @classmethod
    def of(cls, study: Study, table: Table) -> "Sample":
        """Read other rows under a study's rules, learning nothing from them."""
        return cls(study, read_panel(table, study.roles, study.codes, study.design.kinds))

    @cached_property
    def coordinates(self) -> Coordinates:
        """The fit's coordinates. They exist only if no column is redundant."""
        parameters = self.study.parameters
        named = Affine(parameters.basis, parameters.offset)
        try:
            return whiten(self.cells, self.to_cells, self._moments, named, self.study.differences())
        except CollinearError as error:
            raise self._collinear(error.cells) from None

    def require_full_rank(self) -> None:
        """Refuse a design with a constant or collinear column."""
        _ = self.coordinates

    def _collinear(self, cells: Ints) -> SpecificationError:
        design = self.study.design
        cells = cells[self.cells.column[cells] > 0]
        involved = np.count_nonzero(self.to_cells[cells], axis=0)
        names = [
            design.label(term) if design.basis(term) else design.names[param]
            for term in design.terms
            for param in term.params
            if involved[param]
        ]
        return SpecificationError(
            "These columns are constant, or collinear with others of their transition, "
            f"over the fitted intervals: {listing(dict.fromkeys(names), 12, quote=False)}. "
            "Remove a term or fix it with `constraints`. (A spline includes the straight "
            "line, and a piecewise term needs observations on each side of every knot.)"
        )

    def cross_products(self, columns: Ints) -> Floats:
        """Return the mean products of some design columns, in the user's own units."""
        centre, scale = (part[columns] for part in self.scaling)
        moments = self._moments[np.ix_(columns, columns)]
        return moments * np.outer(scale, scale) + np.outer(centre, centre)

    def _cut(self, level: int, split: int, spans: Spans) -> Steps:
        study = self.study
        if study.continuous:
            fineness = 2 ** (level / 2)
            return build_mesh(
                study.timeline, spans, study.longest_step, fineness, split
            ).gauss_steps()
        return left_steps(
            study.timeline, spans, None if isinstance(study.grid, str) else study.grid
        )

    def _build(self, chains: Chains, weights: Floats, level: int, split: int) -> Likelihood:
        cut = partial(self._cut, level, split)
        blocks = build_blocks(self.panel, chains, self.study.design, cut)
        self.scaling.apply(blocks)
        return Likelihood(blocks, self.cells, weights)

    def likelihood(self, level: int = 0, split: int = 1) -> Likelihood:
        """Return the likelihood on one mesh. Every second level halves the steps."""
        found = self._built.get((level, split))
        if found is None:
            found = self._build(self.chains, self.weights, level, split)
            if sum(len(block.log_width) for block in found.blocks) <= _CACHED_NODES:
                self._built[level, split] = found
        return found

    def objective(self, level: int = 0) -> Objective:
        """Return that likelihood in the fit's coordinates."""
        return Objective(self.likelihood(level), self.coordinates, self.unit)

    def thinned(self, count: int) -> Objective:
        """Return the objective of about `count` chains, weighted up to the whole."""
        chosen = np.random.default_rng(0).choice(len(self.weights), count, replace=False)
        chosen.sort()
        factor = self.weights.sum() / self.weights[chosen].sum()
        likelihood = self._build(self.chains.subset(chosen), self.weights[chosen] * factor, 0, 1)
        return Objective(likelihood, self.coordinates, self.unit * factor)

    def check_mesh(self, params: Floats, finest: int = _FINEST_LEVEL) -> MeshCheck:
        """Find a level at which halving every step hardly moves the log-likelihood.

        The level depends on `params` alone, so no fit changes a later answer.
        """
        if not self.study.continuous:
            return MeshCheck()
        coefficients, level = self.to_cells @ params, 0
        while True:
            coarse, fine = (self.likelihood(level, s).by_chain(coefficients) for s in (1, 2))
            with np.errstate(invalid="ignore"):
                change = np.nan_to_num(fine - coarse, posinf=0, neginf=0)
            # Errors of both signs may cancel by chance, so their spread counts too.
            spread = np.sqrt(self.unit * self.weights @ change**2)
            error = float(max(abs(self.weights @ change), spread))
            if error <= _MESH_TARGET * min(self.unit, 1.0) or level == finest:
                return MeshCheck(level, error)
            wanted = np.log2(error / (_MESH_TARGET * min(self.unit, 1.0))) / 2
            level = min(level + int(np.clip(np.ceil(wanted), 1, 6)), finest)

    def likelihood_at(self, params: Floats) -> tuple[Likelihood, Floats]:
        """Return the likelihood to use at named parameters, and their coefficients."""
        return self.likelihood(self.check_mesh(params).level), self.to_cells @ params

    def subject_loglikes(self, params: Floats) -> Floats:
        """Return each subject's unweighted log-likelihood."""
        likelihood, coefficients = self.likelihood_at(params)
        by_chain = likelihood.by_chain(coefficients)[self.chains.member_chain]
        return np.bincount(self.chains.member_subject, by_chain).astype(float)

    def subject_scores(self, likelihood: Likelihood, coefficients: Floats, onto: Floats) -> Floats:
        """Return each subject's unweighted score by cell, times the matrix `onto`."""
        scores = np.zeros((len(self.panel.ids), onto.shape[1]))
        for chains, by_cell in likelihood.chain_scores(coefficients):
            members = self.chains.membership[chains].tocoo()
            np.add.at(scores, members.col, (by_cell.T @ onto)[members.row] * members.data[:, None])
        return scores
