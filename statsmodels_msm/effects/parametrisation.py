"""Where a model's random effects lie among the coefficients, and among the fit's coordinates."""

from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
from scipy import linalg, sparse

from statsmodels_msm.effects.variances import MarginalFit, VarianceSearch
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.fitting.output import Variance
from statsmodels_msm.fitting.parametrisation import DesignSummary, Parametrisation
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.numerics.bordered import Blockwise
from statsmodels_msm.numerics.effects import EffectLayout, Varying
from statsmodels_msm.numerics.likelihood import Block
from statsmodels_msm.optimisation.coordinates import Affine, Coordinates, Ridge
from statsmodels_msm.optimisation.criteria import LambdaFit
from statsmodels_msm.optimisation.smoothing import Search
from statsmodels_msm.specification.formulas import penalised_arguments
from statsmodels_msm.specification.specification import Specification


def learn_parametrisation(spec: Specification, summary: DesignSummary) -> Parametrisation:
    """Return the parametrisation that a model needs."""
    return (WithEffects if spec.design.random_terms else Parametrisation)(spec, summary)


class WithEffects(Parametrisation):
    """Each random term's levels have coefficients too. The largest grouping is the tail."""

    default_criterion = "reml"
    lambda_fit = MarginalFit
    suits_a_subsample = False
    layout: EffectLayout

    def __init__(self, spec: Specification, summary: DesignSummary) -> None:
        super().__init__(spec, summary)
        design = spec.design
        # A term comes once for each of the expanded graph's transitions that it moves.
        acts = spec.graph.acts[[term.predictor for term in design.random_terms]]
        self.own, moved = np.nonzero(acts)
        self.terms = terms = [design.random_terms[at] for at in self.own]
        self.columns = design.column[[term.params[0] for term in terms]]
        pairs = list(zip(self.cells.transition.tolist(), self.cells.column.tolist(), strict=True))
        self.varying = np.array([pairs.index(one) for one in zip(moved, self.columns, strict=True)])
        self.sizes = np.array([len(term.params) for term in terms])
        groups = np.array([penalised_arguments(design.factors[t.factors[0]])[0][0] for t in terms])
        self.in_tail = groups == max(groups, key=lambda group: self.sizes[groups == group].sum())
        k_head = int(self.sizes[~self.in_tail].sum())
        levels = int(self.sizes[self.in_tail][0])
        self.layout = EffectLayout(len(pairs), k_head, levels, self.varying[self.in_tail])
        self.places = _arranged(len(pairs), self.sizes, self.in_tail)
        params = np.concatenate([term.params for term in terms])
        scales = np.repeat(self.scale[self.columns], self.sizes)
        shape = self.layout.size, len(design.names)
        self.to_cells = sparse.csr_array(self.to_cells)
        self.to_cells.resize(shape)
        self.to_cells += sparse.csr_array((scales, (np.concatenate(self.places), params)), shape)

    def effects_of(self, levels: Ints) -> Ints:
        """Return the coefficients of some chains' effects, from their levels of each term."""
        pairs = zip(self.places, levels[self.own], strict=True)
        return np.array([at[level] for at, level in pairs])

    def adopt(self, block: Block, levels: Ints) -> Block:
        """Also tell the block its varying cells."""
        block = super().adopt(block, levels)
        present = np.isin(self.varying, block.cells)
        if not present.any():
            return block
        cells = np.searchsorted(block.cells, self.varying[present]).astype(np.int32)
        effects = self.effects_of(levels[:, block.chains])[present]
        return replace(block, varying=Varying(cells, effects))

    def require_usable(self, lambdas: dict[int, Floats]) -> None:
        """Refuse an infinite variance."""
        if any((lambdas[j] == 0).any() for j in lambdas.keys() & self.spec.variances):
            raise SpecificationError(
                "The lambda of a random effect is 1 / sd**2, and must be positive."
            )

    def polish(self, best: LambdaFit, search: Search) -> tuple[LambdaFit, dict[int, Variance]]:
        """Find REML's exact minimum in the variances, and its shape around there."""
        spec = self.spec
        chosen = [j for j in spec.variances if search.free[j]]
        if not chosen or best.criterion != "reml":
            return best, {}
        moves = {j: {t.predictor for t in spec.terms_of(spec.penalties[j].smooth)} for j in chosen}
        related = [(a, b) for a, b in combinations(chosen, 2) if moves[a] & moves[b]]
        return VarianceSearch(chosen, related, search).run(best)

    def _whitened(self) -> Coordinates:
        """Add coordinates for the free effects. A unit step is still one in root mean square."""
        common = super()._whitened()
        effect = self.spec.parameters.effect
        free = [self.terms.index(term) for term in self.spec.variances.values()]
        sizes = self.sizes[free]
        in_tail = self.in_tail[free]
        count = int(sizes.sum())
        places = _arranged(0, sizes, in_tail)
        factors = np.sqrt(sizes) / self.scale[self.columns[free]]
        to_free = sparse.csr_array((factors.repeat(sizes), (range(count), np.concatenate(places))))
        to_named = sparse.csr_array(sparse.identity(count + 1))[effect][:, :count]
        first_effect = effect[[term.params[0] for term in self.terms]]
        shares = np.equal.outer(first_effect, first_effect[free]) * np.sqrt(sizes)
        each = shares[np.ix_(self.in_tail, in_tail)]
        others = _by_level(shares[np.ix_(~self.in_tail, ~in_tail)], sizes[~in_tail])
        levels = self.layout.levels
        cells = Blockwise(linalg.block_diag(common.cells.matrix, others), each, levels)
        nearest = linalg.block_diag(common.nearest, _averaging(others))
        named = sparse.hstack([sparse.csr_array(common.named_of_free.matrix), to_named])
        padding = (0, 0), (0, count)
        ridges = map(Ridge, (common.size + own for own in places), factors)
        return Coordinates(
            Affine(cells, np.pad(common.cells.shift, (0, self.layout.size - self.layout.k_cells))),
            sparse.csr_array(sparse.block_diag([sparse.csr_array(common.free), to_free])),
            Affine(sparse.csr_array(named), common.named_of_free.shift),
            tuple(Affine(np.pad(d.matrix, padding), d.shift) for d in common.differences),
            Blockwise(nearest, _averaging(each), levels),
            dict(zip(self.spec.variances, ridges, strict=True)),
            (levels, each.shape[1]),
        )


def _by_level(shares: Floats, sizes: Ints) -> Floats:
    """Write out (terms, free terms) level by level. Each term follows one free term."""
    identity = np.eye(sizes.sum())
    rows = np.split(identity, np.cumsum(sizes)[:-1])
    return np.vstack([identity[:0], *(own.max() * rows[own.argmax()] for own in shares)])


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
