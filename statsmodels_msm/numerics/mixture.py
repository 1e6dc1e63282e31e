"""A likelihood whose terms are weighted sums of components, as a quadrature makes them.

A component is a product of *factors*, which are the chains and stretches of ordinary blocks. A
term's score is the posterior mean of its components'. Its information is the posterior mean of
theirs, less the posterior variance of their scores (Louis's identity).
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from statsmodels_msm.numerics.arrays import Floats, Ints, first_of_run
from statsmodels_msm.numerics.blocks import Outputs
from statsmodels_msm.numerics.likelihood import (
    Block,
    BlockLikelihood,
    Evaluation,
    SecondOrder,
    sweep,
)
from statsmodels_msm.numerics.poisson import StretchBlock
from statsmodels_msm.numerics.threads import inner_products, wide_product

_NUDGE = 1e-5  # in a coefficient: a central difference then keeps about ten digits


class Components(NamedTuple):
    """What the terms are made of. Each has at least one component."""

    term: Ints  # of each component, in order
    log_prior: Floats  # its weight in that term's sum
    factors: sparse.csr_array  # (components, chains of the blocks): those that it multiplies

    def posterior(self, by_factor: Floats) -> tuple[Floats, Floats]:
        """Return each term's log-likelihood, and the log of each component's share of it."""
        firsts = np.flatnonzero(first_of_run(self.term))
        logs = self.log_prior + self.factors @ by_factor
        with np.errstate(all="ignore"):
            top = np.nan_to_num(np.maximum.reduceat(logs, firsts), neginf=0)
            loglike = top + np.log(np.add.reduceat(np.exp(logs - top[self.term]), firsts))
            return loglike, np.where(logs > -np.inf, logs - loglike[self.term], -np.inf)

    def averaging(self, shares: Floats) -> sparse.csr_array:
        """Return (terms, factors): how much each factor counts, if the components have `shares`."""
        each = np.arange(len(shares))
        return sparse.csr_array(sparse.csr_array((shares, (self.term, each))) @ self.factors)


class _Scored(NamedTuple):
    """The results of one pass."""

    loglike: Floats  # (terms,)
    shares: Floats  # (components,)
    averaging: sparse.csr_array  # under those
    by_factor: Floats  # (factors, cells)
    by_term: Floats  # (terms, cells)


@dataclass(frozen=True)
class Mixture(BlockLikelihood):
    """The `Likelihood` of such terms. `weights` are theirs, and the blocks hold the factors."""

    components: Components

    def reweighted(self, weights: Floats) -> "Mixture":
        """Return the same terms under other weights, on nodes and a mesh that stay."""
        return Mixture(self.blocks, weights, self.components)

    def by_chain(self, coefficients: Floats) -> Floats:
        """Return each term's unweighted log-likelihood."""
        return self.posterior(coefficients)[0]

    def posterior(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """Return that, and the log of each component's share of its term."""
        return self.components.posterior(self._factors().by_chain(coefficients))

    def scores(self, coefficients: Floats, membership: sparse.csr_array) -> Any:
        """Return the unweighted scores of sums of terms, given as (terms, sums)."""
        return membership.T @ self._scored(coefficients).by_term

    def _summed(
        self, coefficients: Floats, with_outer: bool, by_chain: Floats | None = None
    ) -> Evaluation:
        found = self._scored(coefficients)
        if by_chain is not None:
            by_chain[:] = found.loglike
        with np.errstate(all="ignore"):
            total = np.sum(self.weights * found.loglike, where=self.weights > 0)
            weighted = found.by_term.T * self.weights
            outer = inner_products(weighted, found.by_term.T) if with_outer else np.empty((0, 0))
            return Evaluation(float(total), weighted.sum(axis=1), outer)

    def second_order(self, coefficients: Floats, metric: Floats | None = None) -> SecondOrder:
        """Return the observed information, and how M moves as seen through a symmetric metric."""
        found = self._scored(coefficients)
        term = self.components.term
        counted = self.weights @ found.averaging
        within = self._factors(counted).second_order(coefficients).information
        with np.errstate(all="ignore"):
            deviations = (self.components.factors @ found.by_factor - found.by_term[term]).T
            deviations[:, found.shares == 0] = 0
            weighted = deviations * (self.weights[term] * found.shares)
            information = within - inner_products(weighted, deviations)
            if metric is None:
                return SecondOrder(information, np.zeros(len(coefficients)))
            # The slope is twice the sum over terms of their Hessians times these directions.
            directions = wide_product(metric, found.by_term.T)
            slope = weighted @ np.einsum("cn,cn->n", deviations, directions[:, term])
            along = (directions * self.weights) @ found.averaging
            for block in self.blocks:
                own = along[np.ix_(block.cells, block.chains)]
                slope[block.cells] += hessians_times(block, coefficients, own)
            return SecondOrder(information, 2 * slope)

    def _factors(self, weights: Floats | None = None) -> BlockLikelihood:
        """Return the factors as if they were terms."""
        if weights is None:
            weights = np.ones(self.components.factors.shape[1])
        return BlockLikelihood(self.blocks, weights, paces=self.paces)

    def _scored(self, coefficients: Floats) -> _Scored:
        factors = self._factors()
        logs = np.empty(len(factors.weights))
        by_factor = np.zeros((len(logs), len(coefficients)))
        for block, out in factors._sweeps(coefficients, ["scores"]):
            logs[block.chains] = out.loglike
            by_factor[np.ix_(block.chains, block.cells)] = np.asarray(out.scores).T
        loglike, log_shares = self.components.posterior(logs)
        shares = np.exp(log_shares)
        averaging = self.components.averaging(shares)
        by_factor[self.weights @ averaging == 0] = 0  # such a factor may be impossible
        return _Scored(loglike, shares, averaging, by_factor, averaging @ by_factor)


def hessians_times(block: Block, coefficients: Floats, along: Floats) -> Floats:
    """Sum each chain's Hessian times a direction of its own. Those are (cells, chains)."""
    size, count = along.shape
    length = np.abs(along).max(axis=0)
    if isinstance(block, StretchBlock):
        out = Outputs(np.empty(count), score=np.zeros(size), along=along, slope=np.zeros(size))
        out.outer, out.information = np.zeros((2, size, size))
        return np.asarray(sweep(block, coefficients, (length > 0) * 1.0, out).slope)
    # A pass over chains can give each its own coefficients, and so can difference their scores.
    hazards = len(block.column)
    step = along[:hazards] / np.where(length > 0, length, 1) * _NUDGE
    common = coefficients.copy()
    common[block.cells[:hazards]] = 0
    scores = []
    for own in (step, -step):
        out = Outputs(np.empty(count), scores=np.empty((size, count)), score=np.zeros(size))
        out.varying = np.arange(hazards, dtype=np.int32)
        out.own = np.ascontiguousarray(coefficients[block.cells[:hazards], None] + own)
        scores.append(np.asarray(sweep(block, common, length, out).score))
    for at in range(hazards, size):  # but the emissions' coefficients must move one at a time
        nudge = _NUDGE * (np.arange(len(coefficients)) == block.cells[at])
        for end, moved in enumerate((coefficients + nudge, coefficients - nudge)):
            out = Outputs(np.empty(count), scores=np.empty((size, count)))
            by_chain = np.asarray(sweep(block, moved, length, out).scores)
            scores[end] += np.einsum("cn,n->c", by_chain, along[at])
    return (scores[0] - scores[1]) / (2 * _NUDGE)
