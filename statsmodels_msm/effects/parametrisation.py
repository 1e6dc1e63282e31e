"""Where a model's random effects lie among the coefficients, and among the fit's coordinates."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg, sparse

from statsmodels_msm.data.panel import Panel
from statsmodels_msm.discretisation.chains import Chains
from statsmodels_msm.numerics.arrays import Floats, Ints, expand
from statsmodels_msm.numerics.blocks import Cells
from statsmodels_msm.numerics.bordered import Blockwise
from statsmodels_msm.numerics.effects import EffectLayout, Varying
from statsmodels_msm.numerics.likelihood import Block
from statsmodels_msm.optimisation.coordinates import Affine, Coordinates, Ridge
from statsmodels_msm.specification.column_types import take
from statsmodels_msm.specification.formulas import penalised_arguments
from statsmodels_msm.specification.specification import Specification


class Effects:
    """Each random term's cell, and its levels' coefficients. The largest grouping is the tail."""

    def __init__(self, spec: Specification, panel: Panel, chains: Chains, cells: Cells) -> None:
        self.spec, design = spec, spec.design
        # A term comes once for each of the chain's transitions that it moves.
        own, moved = np.nonzero(spec.graph.acts[[term.transition for term in design.random_terms]])
        self.terms = terms = [design.random_terms[at] for at in own]
        self.columns = design.column[[term.params[0] for term in terms]]
        pairs = list(zip(cells.transition.tolist(), cells.column.tolist(), strict=True))
        self.cells = np.array([pairs.index(pair) for pair in zip(moved, self.columns, strict=True)])
        self.sizes = np.array([len(term.params) for term in terms])
        groups = np.array([penalised_arguments(design.factors[t.factors[0]])[0][0] for t in terms])
        self.in_tail = groups == max(groups, key=lambda group: self.sizes[groups == group].sum())
        self.layout = EffectLayout(
            len(pairs),
            int(self.sizes[~self.in_tail].sum()),
            int(self.sizes[self.in_tail][0]),
            self.cells[self.in_tail],
        )
        self.places = _arranged(len(pairs), self.sizes, self.in_tail)
        levels = _chain_levels(spec, panel, chains)[own]
        self.effect = np.array([at[level] for at, level in zip(self.places, levels, strict=True)])

    def subset(self, chosen: Ints) -> "Effects":
        """Return the same effects, for some of the chains."""
        other = copy.copy(self)
        other.effect = self.effect[:, chosen]
        return other

    def attached(self, block: Block) -> Block:
        """Return a block that knows its varying cells."""
        own = np.flatnonzero(np.isin(self.cells, block.cells))
        if not own.size:
            return block
        cells = np.searchsorted(block.cells, self.cells[own]).astype(np.int32)
        return replace(block, varying=Varying(cells, self.effect[np.ix_(own, block.chains)]))

    def to_coefficients(self, to_cells: Floats, scale: Floats) -> Any:
        """Extend the map from named parameters to cells, as a sparse matrix, to the effects."""
        params = np.concatenate([term.params for term in self.terms])
        entries = np.repeat(scale[self.columns], self.sizes), (np.concatenate(self.places), params)
        shape = (self.layout.size, to_cells.shape[1])
        common = sparse.vstack(
            [sparse.csr_array(to_cells), sparse.csr_array((shape[0] - len(to_cells), shape[1]))]
        )
        return sparse.csr_array(common + sparse.csr_array(entries, shape))

    def extended(self, common: Coordinates, scale: Floats) -> Coordinates:
        """Add coordinates for the free effects. A unit step is still one in root mean square."""
        spec, start = self.spec, common.size
        firsts = [self.terms.index(term) for term in spec.variances.values()]
        sizes, in_tail = self.sizes[firsts], self.in_tail[firsts]
        places, size = _arranged(start, sizes, in_tail), start + int(sizes.sum())
        factors = np.sqrt(sizes) / scale[self.columns[firsts]]
        effect = spec.parameters.effect
        shares = np.equal.outer(
            *(effect[[t.params[0] for t in ts]] for ts in (self.terms, spec.variances.values()))
        )
        shares = shares * np.sqrt(sizes)
        head = [
            [
                share * np.eye(self.sizes[at], own)
                for share, own in zip(shares[at, ~in_tail], sizes[~in_tail], strict=True)
            ]
            for at in np.flatnonzero(~self.in_tail)
        ]
        others = np.block(head) if head else np.empty((0, 0))
        each, levels = shares[np.ix_(self.in_tail, in_tail)], self.layout.levels
        to_effects = (
            np.repeat(factors, sizes),
            (np.arange(size - start), np.concatenate(places) - start),
        )
        named = np.flatnonzero(effect >= 0)
        to_named = sparse.csr_array(
            (np.ones(len(named)), (named, effect[named])), (len(effect), size - start)
        )
        return Coordinates(
            Affine(
                Blockwise(linalg.block_diag(common.cells.matrix, others), each, levels),
                np.append(common.cells.shift, np.zeros(self.layout.size - self.layout.k_cells)),
            ),
            sparse.csr_array(
                sparse.block_diag([sparse.csr_array(common.free), sparse.csr_array(to_effects)])
            ),
            Affine(
                sparse.csr_array(
                    sparse.hstack([sparse.csr_array(common.named_of_free.matrix), to_named])
                ),
                common.named_of_free.shift,
            ),
            tuple(
                Affine(np.pad(d.matrix, ((0, 0), (0, size - start))), d.shift)
                for d in common.differences
            ),
            Blockwise(
                linalg.block_diag(common.nearest, _averaging(others)), _averaging(each), levels
            ),
            dict(zip(spec.variances, map(Ridge, places, factors), strict=True)),
            (levels, each.shape[1]),
        )


def _averaging(matrix: Floats) -> Floats:
    """Return the least-squares inverse of a matrix whose columns do not overlap."""
    return (matrix / np.sum(matrix**2, axis=0)).T


def _arranged(start: int, sizes: Ints, in_tail: Any) -> list[Ints]:
    """Place terms' levels from `start`: the head's term by term, and the tail's level by level."""
    before = start + np.cumsum(sizes * ~in_tail) - sizes * ~in_tail
    tail = start + np.sum(sizes * ~in_tail) + np.cumsum(in_tail) - 1
    return [
        tail[at] + np.arange(size) * in_tail.sum() if in_tail[at] else before[at] + np.arange(size)
        for at, size in enumerate(sizes)
    ]


def _chain_levels(spec: Specification, panel: Panel, chains: Chains) -> Ints:
    """Return each term's level for each chain, which must have only one."""
    levels = spec.design.levels(take(panel.columns, chains.starts))
    first = levels[:, chains.firsts]
    for term, own, wanted in zip(
        spec.design.random_terms, levels, first[:, expand(chains.length)[0]], strict=True
    ):
        if (wrong := np.flatnonzero((own != wanted) | (own < 0))).size:
            raise panel.table.broken(
                f"The level of {term.name} must be given, and can change only where the state is "
                f"known.",
                panel.row[chains.starts[wrong]],
                "Give those rows the level of the row before.",
            )
    return first
