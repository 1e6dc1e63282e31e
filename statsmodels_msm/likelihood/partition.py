"""What the rows of some whole subjects say: their chains, packed into blocks."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property
from typing import Any, ClassVar, NamedTuple, cast

import numpy as np
from scipy import sparse

from statsmodels_msm.data.evaluation import design_at
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.discretisation.chains import Chains, build_chains
from statsmodels_msm.discretisation.emissions import panel_emissions, submodel_designs
from statsmodels_msm.discretisation.entries import (
    Entries,
    Factors,
    Mixed,
    find_entries,
    require_integrable,
)
from statsmodels_msm.discretisation.grouping import Cut, Group, cut_intervals, plan_groups
from statsmodels_msm.discretisation.mesh import Mesh, Steps
from statsmodels_msm.exceptions import DataError
from statsmodels_msm.fitting.parametrisation import DesignSummary, Parametrisation, cells_of
from statsmodels_msm.likelihood.meshing import MeshedGroup, MeshedLikelihood
from statsmodels_msm.likelihood.mixing import FactorMesh, NodeMixture
from statsmodels_msm.numerics.arrays import Floats, Ints, expand
from statsmodels_msm.numerics.likelihood import Block, BlockLikelihood
from statsmodels_msm.numerics.threads import ordered_map
from statsmodels_msm.optimisation.coordinates import Moments
from statsmodels_msm.specification.predictors import Term
from statsmodels_msm.specification.specification import Specification

_WORTH_THREADS = 100_000  # intervals: fewer are packed in about the time that threads take to start


class _Packed(NamedTuple):
    """Groups of chains on their coarsest steps. With unseen entries, they are the factors."""

    groups: list[Group]
    cuts: list[Cut]
    blocks: list[Block]
    weights: Floats  # of those chains
    mixed: Mixed | None


class Partition:
    """A panel's chains. For `decoding`, every row has an emission, even if its state is known."""

    _mesh_kind: ClassVar[type[MeshedLikelihood]] = MeshedLikelihood

    def __init__(self, spec: Specification, panel: Panel, decoding: bool = False) -> None:
        require_integrable(spec, panel, decoding)
        self.spec = spec
        self.panel = panel
        self.cells = cells_of(spec.design)
        self.submodels = submodel_designs(spec, panel)
        self.emissions = panel_emissions(spec, panel, self.cells, self.submodels, decoding)
        self.chains = build_chains(spec, panel, merge=self.emissions.chains_merge)
        self.weights = self.chains.weights(panel.weights)
        self.levels = _chain_levels(spec, panel, self.chains)
        self.entries: Entries | None = find_entries(spec, panel, self.chains)

    @property
    def membership(self) -> sparse.csr_array:
        """How much of each term of the likelihood is each subject's, as (terms, subjects)."""
        return self.chains.membership

    def subset(self, chosen: Ints, weights: Floats, spec: Specification) -> "Partition":
        """Return some chains under other weights. `spec` may differ in its grid."""
        other = copy.copy(self)
        other.spec = spec
        other.chains = self.chains.subset(chosen)
        other.weights = weights
        other.levels = self.levels[:, chosen]
        other.entries = find_entries(spec, self.panel, other.chains)
        return other

    def summary(self) -> DesignSummary:
        """Return what a parametrisation is learnt from."""
        mean = self._products(np.zeros(len(self._coarsest.blocks[0].design)))[0]
        hazards = Moments(mean, self._products(mean), self._coarsest.weights.sum())
        submodels = [(one.columns, one.moments) for one in self.submodels]
        return DesignSummary(
            len(self.panel.ids), float(self.panel.weights.sum()), hazards, submodels
        )

    def _products(self, centre: Floats) -> Floats:
        """Average the centred columns' products, over time within a chain and then over chains."""
        weights = self._coarsest.weights
        blocks = self._coarsest.blocks
        few = len(blocks) < 8
        parts = ordered_map(lambda block: block.moments(weights[block.chains], centre), blocks, few)
        return np.asarray(sum(parts)) / weights.sum()

    def likelihood(self, parametrisation: Parametrisation, share: float = 1.0) -> BlockLikelihood:
        """Return the likelihood, on the coarsest mesh if it has one. It is a `share` of a sum."""
        if not self.weights.size:  # as a sample may leave a partition out
            return BlockLikelihood([], self.weights, layout=parametrisation.layout)
        # The blocks are changed in place, so a second call must pack its own.
        packed = vars(self).pop("_coarsest", None) or self._pack()
        return self._likelihood(packed, parametrisation, share)

    def _likelihood(
        self, packed: _Packed, parametrisation: Parametrisation, share: float
    ) -> BlockLikelihood:
        def pack(group: Group, mesh: Mesh) -> Block:
            return parametrisation.adopt(group.pack(mesh.gauss_steps(), self.cells), self.levels)

        def remake(counts: Ints) -> Any:
            return self._likelihood(self._pack(counts), parametrisation, share)

        groups, cuts, blocks, weights, mixed = packed
        for at, block in enumerate(blocks):  # in place, so that two sets are never held
            blocks[at] = parametrisation.adopt(block, self.levels)
        layout = parametrisation.layout
        mean_weight = min(parametrisation.mean_weight, 1.0) * share
        found = BlockLikelihood(blocks, weights, layout=layout)
        if self.spec.continuous:
            parts = list(map(MeshedGroup, groups, cast(list[Mesh], cuts), blocks))
            meshes = parts, pack, mean_weight, sum(len(mesh.owner) for mesh in cuts), share
            kind = FactorMesh if mixed else self._mesh_kind
            found = kind(blocks, weights, *meshes, layout=layout)
        if not mixed:
            return found
        nodes = mixed.window, mixed.counts, remake, mean_weight
        return NodeMixture(blocks, self.weights, mixed.components, found, *nodes)

    def __getstate__(self) -> dict[str, Any]:
        """Leave behind the blocks that `likelihood` may be changing."""
        return {name: value for name, value in vars(self).items() if name != "_coarsest"}

    @property
    def _chain_weights(self) -> Floats:
        return self.weights

    @cached_property
    def _coarsest(self) -> _Packed:
        return self._pack()

    def _pack(self, counts: Ints | None = None) -> _Packed:
        """Pack the chains, with so many nodes in each window of an unseen entry."""
        factors = [Factors(self.spec, self.panel, self.chains)]
        weights = self._chain_weights
        mixed = None
        if self.entries:
            mixed, factors = self.entries.mixed(counts)
            weights = weights @ mixed.components.averaging(mixed.shares)
        found: list[tuple[Group, Cut, Block]] = []
        first = 0
        for own in factors:
            found += self._groups(own, first) if own.chains.length.size else []
            first += len(own.chains.length)
        groups, cuts, blocks = map(list, zip(*found, strict=True))
        return _Packed(groups, cuts, blocks, weights, mixed)

    def _groups(self, factors: Factors, first: int) -> list[tuple[Group, Cut, Block]]:
        """Pack some chains, and number them from `first`."""

        def work(make: Callable[[], tuple[Group, Cut]]) -> tuple[Group, Cut, Block]:
            group, cut = make()
            group = replace(group, members=group.members + first)
            return group, cut, group.pack(_steps(cut), self.cells)

        spec, panel, chains = factors
        makers = list(plan_groups(spec, panel, chains, self.emissions))
        try:
            return list(ordered_map(work, makers, len(chains.starts) < _WORTH_THREADS))
        except DataError:  # an undefined term: find all of its rows, not one group's
            starts = chains.starts if self.entries else panel.starts
            steps = _steps(cut_intervals(spec, panel, starts))
            rows = np.tile(starts[steps.owner], len(steps.time))
            design_at(panel, spec.design, rows, steps.time.ravel())
            raise


def _steps(cut: Cut) -> Steps:
    return cut.gauss_steps() if isinstance(cut, Mesh) else cut


def _chain_levels(spec: Specification, panel: Panel, chains: Chains) -> Ints:
    """Return each random term's level in each chain, which must have only one."""
    design = spec.design

    @cache
    def by_interval(factor: int) -> Ints:
        names = design.factors[factor].expression.columns
        columns = {
            name: panel.columns[name][chains.starts] for name in design.inputs.keys() & names
        }
        return design.factors[factor].level(design.variables(columns, np.zeros(len(chains.starts))))

    def by_chain(term: Term) -> Ints:
        level = by_interval(term.factors[0])
        first = level[chains.firsts]
        wrong = np.flatnonzero((level != first[expand(chains.length)[0]]) | (level < 0))
        if wrong.size:
            raise panel.table.broken(
                f"The level of {term.name} must be given, and can change only where the state is "
                "known.",
                panel.row[chains.starts[wrong]],
                "Give those rows the level of the row before.",
            )
        return first

    return np.reshape(list(map(by_chain, design.random_terms)), (-1, len(chains.length)))
