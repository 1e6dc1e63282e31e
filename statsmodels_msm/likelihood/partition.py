"""What the rows of some whole subjects say: their chains, packed into blocks."""

import copy
from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

import numpy as np

from statsmodels_msm.data.evaluation import design_at
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.data.stays import require_seen_entries
from statsmodels_msm.discretisation.chains import Chains, build_chains
from statsmodels_msm.discretisation.emissions import panel_emissions, submodel_designs
from statsmodels_msm.discretisation.grouping import Cut, Group, cut_intervals, plan_groups
from statsmodels_msm.discretisation.mesh import Mesh, Steps
from statsmodels_msm.exceptions import DataError
from statsmodels_msm.fitting.parametrisation import DesignSummary, Parametrisation, cells_of
from statsmodels_msm.likelihood.meshing import MeshedGroup, MeshedLikelihood
from statsmodels_msm.numerics.arrays import Floats, Ints, expand
from statsmodels_msm.numerics.likelihood import Block, BlockLikelihood
from statsmodels_msm.numerics.threads import ordered_map
from statsmodels_msm.optimisation.coordinates import Moments
from statsmodels_msm.specification.predictors import Term
from statsmodels_msm.specification.specification import Specification

_WORTH_THREADS = 100_000  # intervals: fewer are packed in about the time that threads take to start


class Partition:
    """A panel's chains. For `decoding`, every row has an emission, even if its state is known."""

    def __init__(self, spec: Specification, panel: Panel, decoding: bool = False) -> None:
        require_seen_entries(spec.design, panel)
        self.spec = spec
        self.panel = panel
        self.cells = cells_of(spec.design)
        self.submodels = submodel_designs(spec, panel)
        self.emissions = panel_emissions(spec, panel, self.cells, self.submodels, decoding)
        self.chains = build_chains(spec, panel, merge=self.emissions.chains_merge)
        self.weights = self.chains.weights(panel.weights)
        self.levels = _chain_levels(spec, panel, self.chains)

    def subset(self, chosen: Ints, weights: Floats, spec: Specification) -> "Partition":
        """Return some chains under other weights. `spec` may differ in its grid."""
        other = copy.copy(self)
        other.spec = spec
        other.chains = self.chains.subset(chosen)
        other.weights = weights
        other.levels = self.levels[:, chosen]
        return other

    def summary(self) -> DesignSummary:
        """Return what a parametrisation is learnt from."""
        mean = self._products(np.zeros(len(self._coarsest[0][2].design)))[0]
        hazards = Moments(mean, self._products(mean), self.weights.sum())
        submodels = [(one.columns, one.moments) for one in self.submodels]
        return DesignSummary(
            len(self.panel.ids), float(self.panel.weights.sum()), hazards, submodels
        )

    def _products(self, centre: Floats) -> Floats:
        """Average the centred columns' products, over time within a chain and then over chains."""
        weights = self.weights
        blocks = [block for _, _, block in self._coarsest]
        few = len(blocks) < 8
        parts = ordered_map(lambda block: block.moments(weights[block.chains], centre), blocks, few)
        return np.asarray(sum(parts)) / weights.sum()

    def likelihood(self, parametrisation: Parametrisation, share: float = 1.0) -> BlockLikelihood:
        """Return the likelihood, on the coarsest mesh if it has one. It is a `share` of a sum."""
        if not self.weights.size:  # as a sample may leave a partition out
            return BlockLikelihood([], self.weights, layout=parametrisation.layout)
        # The blocks are changed in place, so a second call must pack its own.
        groups, cuts, packed = zip(*vars(self).pop("_coarsest", None) or self._pack(), strict=True)
        blocks = [parametrisation.adopt(block, self.levels) for block in packed]
        layout = parametrisation.layout
        if not self.spec.continuous:
            return BlockLikelihood(blocks, self.weights, layout=layout)

        def pack(group: Group, mesh: Mesh) -> Block:
            return parametrisation.adopt(group.pack(mesh.gauss_steps(), self.cells), self.levels)

        parts = list(map(MeshedGroup, groups, cuts, blocks))
        steps = sum(len(mesh.owner) for mesh in cuts)
        weight = min(parametrisation.mean_weight, 1.0) * share
        meshes = parts, pack, weight, steps, share
        return MeshedLikelihood(blocks, self.weights, *meshes, layout=layout)

    def __getstate__(self) -> dict[str, Any]:
        """Leave behind the blocks that `likelihood` may be changing."""
        return {name: value for name, value in vars(self).items() if name != "_coarsest"}

    @cached_property
    def _coarsest(self) -> list[tuple[Group, Cut, Block]]:
        return self._pack()

    def _pack(self) -> list[tuple[Group, Cut, Block]]:
        def work(make: Callable[[], tuple[Group, Cut]]) -> tuple[Group, Cut, Block]:
            group, cut = make()
            return group, cut, group.pack(_steps(cut), self.cells)

        spec, panel = self.spec, self.panel
        makers = list(plan_groups(spec, panel, self.chains, self.emissions))
        try:
            return list(ordered_map(work, makers, len(self.chains.starts) < _WORTH_THREADS))
        except DataError:  # an undefined term: find all of its rows, not one group's
            steps = _steps(cut_intervals(spec, panel, panel.starts))
            rows = np.tile(panel.starts[steps.owner], len(steps.time))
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
