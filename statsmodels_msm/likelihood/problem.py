"""A specification joined to a panel: the likelihood, on whichever mesh is fine enough."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from statsmodels_msm._messages import listing
from statsmodels_msm.data.cleaning import Wanted, read_panel
from statsmodels_msm.data.evaluation import design_at
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.data.table import Table
from statsmodels_msm.discretisation.chains import Chains, build_chains
from statsmodels_msm.discretisation.emissions import (
    PanelEmissions,
    SubmodelDesign,
    submodel_designs,
)
from statsmodels_msm.discretisation.grouping import Cut, Group, cut_intervals, plan_groups
from statsmodels_msm.discretisation.mesh import Mesh, Steps
from statsmodels_msm.effects.parametrisation import Effects
from statsmodels_msm.exceptions import DataError, SpecificationError
from statsmodels_msm.fitting.priors import Prior
from statsmodels_msm.likelihood.meshing import MESH_TARGET, MeshedGroup, MeshedLikelihood
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.numerics.likelihood import Block, BlockLikelihood
from statsmodels_msm.numerics.threads import ordered_map
from statsmodels_msm.optimisation.coordinates import (
    Affine,
    CollinearError,
    Coordinates,
    Scaling,
    find_cells,
    map_to_cells,
    measure,
    whiten,
)
from statsmodels_msm.optimisation.objective import Objective
from statsmodels_msm.specification.specification import Specification

_LATTICE = 1 / 32  # in log hazard
_WORTH_THREADS = 100_000  # intervals


class PanelProblem:
    """The likelihood of one panel under one specification."""

    def __init__(self, spec: Specification, panel: Panel, decoding: bool = False) -> None:
        self.spec, self.panel, design = spec, panel, spec.design
        with_emissions = decoding or bool(spec.observation)
        self.chains = build_chains(spec, panel, merge=not with_emissions)
        self.weights = self.chains.weights(panel.weights)
        self.mean_weight = float(panel.weights.mean())
        self.cells = find_cells(design.links[1], design.column[design.links[0]])
        self.effects = (
            Effects(spec, panel, self.chains, self.cells) if design.random_terms else None
        )
        self.submodels = submodel_designs(spec, panel)
        measured = list(map(self._standardise, self.submodels))
        self._emissions = (
            PanelEmissions(spec, panel, self.cells, self.submodels, decoding)
            if with_emissions
            else None
        )
        blocks, parts = self._pack_coarsest(self.chains)
        alike, uncentred = (
            self._alike(np.arange(design.width)),
            np.delete(design.column, design.common),
        )
        self.scaling, self._moments = measure(blocks, self.weights, alike, uncentred)
        for own, moments in measured:
            self.scaling = Scaling(*np.hstack([self.scaling, np.array(own)[:, 1:]]))
            self._moments = linalg.block_diag(self._moments, moments[1:, 1:])
        self._common = map_to_cells(self.cells, design.links, design.column, self.scaling)
        units = np.append(np.ones(len(spec.graph.origin)), spec.observation.units)
        self._common /= units[self.cells.transition, None]
        self._common[:, spec.parameters.effect >= 0] = 0
        self.to_cells: Any = self._common  # from named parameters to all the coefficients
        layout = self.effects.layout if self.effects else None
        if self.effects:
            self.to_cells = self.effects.to_coefficients(self._common, self.scaling.scale)
        blocks = list(map(self.scaling.apply, blocks))
        self.coarsest = BlockLikelihood(blocks, self.weights, layout=layout)
        if parts:
            steps, mean_weight = (
                sum(len(part.mesh.owner) for part in parts),
                min(self.mean_weight, 1.0),
            )
            self.coarsest = MeshedLikelihood(
                blocks, self.weights, parts, self._pack, mean_weight, steps, layout=layout
            )
        self._latest = b"", self.coarsest
        self._surveys: dict[float, PanelProblem] = {}

    def _alike(self, columns: Ints) -> list[Ints]:
        """List the positions among these columns of each smooth that is made of them."""
        made = (self.spec.design.column[list(term.params)] for term in self.spec.smooth_terms)
        return [np.searchsorted(columns, own) for own in made if own[0] in columns]

    def _standardise(self, source: SubmodelDesign) -> tuple[Scaling, Floats]:
        """Scale a source's design in place, and return how, with its moments."""
        count, rows = len(source.columns), source.chains
        if not rows.size:  # as other subjects' may be
            return Scaling(np.zeros(count), np.ones(count)), np.eye(count)
        weights = np.zeros(len(self.panel.row))
        weights[rows] = self.panel.weights[self.panel.subject[rows]]
        scaling, moments = measure([source], weights, self._alike(source.columns), rows[:0])
        source.design[:] = ((source.design.T - scaling.centre) / scaling.scale).T
        return scaling, moments

    @classmethod
    def of(cls, spec: Specification, table: Table) -> "PanelProblem":
        """Read other rows under a specification's rules, learning nothing from them."""
        return cls(spec, read_panel(table, Wanted.of(spec)))

    def as_survey(self, scale: float) -> "PanelProblem":
        """Return the same with the weights taken as a survey's, and divided by `scale`."""
        if scale not in self._surveys:
            panel = replace(self.panel, weights=self.panel.weights / scale, sampled=True)
            survey = copy.copy(self) if scale == 1 else PanelProblem(self.spec, panel)
            survey.panel, survey._surveys = panel, {}
            self._surveys[scale] = survey
        return self._surveys[scale]

    @cached_property
    def coordinates(self) -> Coordinates:
        """The fit's coordinates. They exist only if no column is redundant."""
        parameters = self.spec.parameters
        named = Affine(parameters.basis, parameters.offset)
        roots = [penalty.root for penalty in self.spec.penalties]
        try:
            common = whiten(self.cells, self._common, self._moments, named, roots)
        except CollinearError as error:
            raise self._collinear(error.cells) from None
        return self.effects.extended(common, self.scaling.scale) if self.effects else common

    def require_full_rank(self) -> None:
        """Refuse a design with a constant or collinear column."""
        _ = self.coordinates

    def _collinear(self, cells: Ints) -> SpecificationError:
        design = self.spec.design
        cells = cells[self.cells.column[cells] > 0]
        involved = np.count_nonzero(self._common[cells], axis=0)
        names = design.shown_names(involved > 0)
        natural = ' Beside an intercept, cr() and cc() need constraints="center".'
        natural *= any(":cr(" in name or ":cc(" in name for name in names)
        return SpecificationError(
            "These columns are constant, or collinear with others of their transition, "
            f"over the fitted intervals: {listing(names, 12, quote=False)}. "
            "Remove a term or fix it with `constraints`. (A spline or a tensor includes the "
            "straight "
            "line, and a piecewise term needs observations on each side of every knot.)" + natural
        )

    def _pack_coarsest(self, chains: Chains) -> tuple[list[Block], list[MeshedGroup]]:
        """Return the blocks, not yet standardised, and their meshes if they have any."""

        def work(make: Callable[[], tuple[Group, Cut]]) -> tuple[Block, list[MeshedGroup]]:
            group, cut = make()
            block = self._block(group, _steps(cut))
            return block, [MeshedGroup(group, cut, block)] if isinstance(cut, Mesh) else []

        makers = list(plan_groups(self.spec, self.panel, chains, self._emissions))
        try:
            made = list(ordered_map(work, makers, len(chains.starts) < _WORTH_THREADS))
        except DataError:  # an undefined term: find all of its rows, not one group's
            steps = _steps(cut_intervals(self.spec, self.panel, self.panel.starts))
            rows = np.tile(self.panel.starts[steps.owner], len(steps.time))
            design_at(self.panel, self.spec.design, rows, steps.time.ravel())
            raise
        return [block for block, _ in made], [part for _, parts in made for part in parts]

    def _pack(self, group: Group, mesh: Mesh) -> Block:
        return self.scaling.apply(self._block(group, mesh.gauss_steps()))

    def _block(self, group: Group, steps: Steps) -> Block:
        block = group.pack(steps, self.cells)
        return self.effects.attached(block) if self.effects else block

    def objective(self, likelihood: BlockLikelihood, prior: Prior) -> Objective:
        """Return one of the likelihoods of these data in the fit's coordinates."""
        if not prior.params.size:
            return Objective(likelihood, self.coordinates, self.mean_weight)
        rows = self.coordinates.jacobian[prior.params]
        rows = (rows.toarray() if self.effects else rows) / prior.sd[:, None]
        deviates = Affine(rows, (self.spec.parameters.offset[prior.params] - prior.mean) / prior.sd)
        return Objective(likelihood, self.coordinates, self.mean_weight, deviates)

    def regridded(self, spec: Specification) -> "PanelProblem":
        """Return a copy whose `part` follows another grid, in the same coordinates."""
        other = copy.copy(self)
        other.spec = spec
        return other

    def subsample(self, count: int) -> Objective:
        """Return the objective of about `count` chains, weighted up to the whole."""
        chosen = np.random.default_rng(0).choice(len(self.weights), count, replace=False)
        chosen.sort()
        factor = self.weights.sum() / self.weights[chosen].sum()
        return replace(
            self.part(chosen, self.weights[chosen] * factor), mean_weight=self.mean_weight * factor
        )

    def part(self, chosen: Ints, weights: Floats) -> Objective:
        """Return the objective of some chains under these weights, on the coarsest mesh."""
        own = copy.copy(self)
        own.effects = self.effects and self.effects.subset(chosen)
        blocks = own._pack_coarsest(self.chains.subset(chosen))[0]
        likelihood = BlockLikelihood(
            list(map(self.scaling.apply, blocks)), weights, layout=self.coarsest.layout
        )
        return Objective(likelihood, self.coordinates, self.mean_weight)

    def likelihood_at(self, params: Floats) -> tuple[BlockLikelihood, Floats]:
        """Return the likelihood to use at named parameters, and their coefficients.

        The mesh depends on `params` alone, so no call changes a later answer. It is chosen
        at rounded values, so that close parameters nearly always share it, and differences
        of the log-likelihood mean something.
        """
        coefficients = self.to_cells @ params
        rounded = np.round(coefficients / _LATTICE) * _LATTICE + 0.0
        key, meshed = self._latest
        if key != rounded.tobytes():
            meshed = self.coarsest.refined(rounded, MESH_TARGET / 2)[0]
            self._latest = rounded.tobytes(), meshed
        return meshed.refined(coefficients, MESH_TARGET)[0], coefficients

    def subject_loglikes(self, params: Floats) -> Floats:
        """Return each subject's unweighted log-likelihood."""
        likelihood, coefficients = self.likelihood_at(params)
        by_chain = likelihood.by_chain(coefficients)[self.chains.member_chain]
        return np.bincount(self.chains.member_subject, by_chain).astype(float)

    def subject_scores(self, likelihood: BlockLikelihood, coefficients: Floats) -> Any:
        """Return subjects' unweighted scores by coefficient. Random effects make it sparse."""
        return self.summed_scores(likelihood, coefficients, self.chains.membership)

    def summed_scores(
        self, likelihood: BlockLikelihood, coefficients: Floats, membership: sparse.csr_array
    ) -> Any:
        """Do the same for any sums of chains, given as (chains, sums)."""
        scores, effects = np.zeros((membership.shape[1], len(self.cells.column))), []
        for block, by_cell in likelihood.chain_scores(coefficients):
            members = membership[block.chains].tocoo()
            own = by_cell.T[members.row] * members.data[:, None]
            np.add.at(scores, (members.col[:, None], block.cells), own)
            for cell, effect in zip(*block.varying or ((), ()), strict=True):
                effects.append((own[:, cell], members.col, effect[members.row] - scores.shape[1]))
        if not self.effects:
            return scores
        values, *where = map(np.concatenate, zip(*effects or [([], [], [])], strict=True))
        by_level = sparse.csr_array(
            (values, where), (len(scores), len(coefficients) - scores.shape[1])
        )
        return sparse.csr_array(sparse.hstack([sparse.csr_array(scores), by_level]))


def _steps(cut: Cut) -> Steps:
    return cut.gauss_steps() if isinstance(cut, Mesh) else cut
