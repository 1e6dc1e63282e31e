"""A mixture over the nodes of a frailty z, whose terms are levels.

As in `mixture.py`, but every node uses the same blocks. Their column for z holds ones, so a node
only multiplies the loadings, and their scores. Nodes are taken one at a time.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from statsmodels_msm.numerics.arrays import Bools, Floats
from statsmodels_msm.numerics.likelihood import BlockLikelihood, Evaluation, SecondOrder
from statsmodels_msm.numerics.mixture import hessians_times
from statsmodels_msm.numerics.threads import inner_products, wide_product

_LOG_NEGLIGIBLE = -30.0  # a node's share of a level, whose derivatives are lost in rounding


class Nodes(NamedTuple):
    """Evenly spaced values of z about 0, with weights in proportion to the normal density."""

    spacing: float
    reach: float  # they go at least so far on each side

    @property
    def values(self) -> Floats:
        """The values."""
        count = int(np.ceil(self.reach / self.spacing - 1e-9))
        return self.spacing * np.arange(-count, count + 1.0)

    @property
    def log_weights(self) -> Floats:
        """The logs of the weights."""
        return log_weights(self.values)


def log_weights(values: Floats) -> Floats:
    """Return the logs of the weights of evenly spaced nodes."""
    return np.asarray(special.log_softmax(-(values**2) / 2))


def mixed(values: Floats, by_node: Floats) -> tuple[Floats, Floats]:
    """From (nodes, levels) log-likelihoods, return the levels' own, and each node's share."""
    logs = by_node + log_weights(values)[:, None]
    top = np.nan_to_num(logs.max(axis=0), neginf=0)
    logs -= top
    shares = np.exp(logs, out=np.zeros_like(logs), where=logs > _LOG_NEGLIGIBLE)
    total = shares.sum(axis=0)
    with np.errstate(divide="ignore"):
        return top + np.log(total), shares / np.maximum(total, 1)


class _Scored(NamedTuple):
    """The results of one pass at every node."""

    by_node: Floats  # (nodes, levels): log-likelihoods
    scores: Floats  # (cells, levels)


@dataclass(frozen=True)
class FrailtyMixture(BlockLikelihood):
    """The `Likelihood` of levels. `weights` are theirs, and the blocks hold their chains."""

    members: sparse.csr_array  # (levels, chains): how often each has each
    loading: Bools  # whether each cell is one
    nodes: Nodes
    _latest: dict[bytes, _Scored] = field(default_factory=dict, init=False)

    def reweighted(self, weights: Floats) -> "FrailtyMixture":
        """Return the same levels under other weights, on nodes and a mesh that stay."""
        return FrailtyMixture(self.blocks, weights, self.members, self.loading, self.nodes)

    def by_chain(self, coefficients: Floats) -> Floats:
        """Return each level's unweighted log-likelihood."""
        return mixed(self.nodes.values, self.by_node(coefficients))[0]

    def by_node(self, coefficients: Floats, values: Floats | None = None) -> Floats:
        """Return that given each value of z, as (values, levels). By default, at the nodes."""
        if values is None and (known := self._latest.get(coefficients.tobytes())):
            return known.by_node
        values = self.nodes.values if values is None else values
        by_chain = (self._chains.by_chain(self.factors_at(z) * coefficients) for z in values)
        return _possible(np.array([self.members @ own for own in by_chain]))

    def given(self, coefficients: Floats, z: float) -> tuple[Floats, Floats]:
        """Return the levels' log-likelihoods, and their scores as (levels, cells), at one z."""
        factors = self.factors_at(z)
        loglike, scores, _ = self._pass(self._chains, factors * coefficients, [])
        with np.errstate(all="ignore"):
            return loglike, scores.T * factors

    def factors_at(self, z: float) -> Floats:
        """Return what a node multiplies each coefficient by."""
        return np.where(self.loading, z, 1.0)

    def scores(self, coefficients: Floats, membership: sparse.csr_array) -> Any:
        """Return the unweighted scores of sums of levels, given as (levels, sums)."""
        return membership.T @ self._scored(coefficients).scores.T

    def _summed(
        self, coefficients: Floats, with_outer: bool, by_chain: Floats | None = None
    ) -> Evaluation:
        by_node, scores = self._scored(coefficients)
        loglike = mixed(self.nodes.values, by_node)[0]
        if by_chain is not None:
            by_chain[:] = loglike
        with np.errstate(all="ignore"):
            total = np.sum(self.weights * loglike, where=self.weights > 0)
            weighted = scores * self.weights
            outer = inner_products(weighted, scores) if with_outer else np.empty((0, 0))
            return Evaluation(float(total), weighted.sum(axis=1), outer)

    def second_order(self, coefficients: Floats, metric: Floats | None = None) -> SecondOrder:
        """Return the observed information, and how M moves as seen through a symmetric metric."""
        by_node, means = self._scored(coefficients)
        information = np.zeros((len(coefficients), len(coefficients)))
        slope = np.zeros(len(coefficients))
        # The slope is twice the sum over levels of their Hessians times these directions.
        directions = None if metric is None else wide_product(metric, means)
        values = self.nodes.values
        for z, weights in zip(values, mixed(values, by_node)[1] * self.weights, strict=True):
            if not weights.any():
                continue
            factors = self.factors_at(z)
            here = factors * coefficients
            chains = replace(self._chains, weights=weights @ self.members)
            _, scores, within = self._pass(chains, here, ["score", "outer", "information"])
            with np.errstate(all="ignore"):
                deviations = np.where(weights > 0, scores * factors[:, None] - means, 0)
                weighted = deviations * weights
                information += within * np.outer(factors, factors)
                information -= inner_products(weighted, deviations)
                if directions is None:
                    continue
                slope += weighted @ np.einsum("cn,cn->n", deviations, directions)
                along = (directions * weights * factors[:, None]) @ self.members
                for block in self.blocks:
                    own = along[np.ix_(block.cells, block.chains)]
                    slope[block.cells] += factors[block.cells] * hessians_times(block, here, own)
        return SecondOrder((information + information.T) / 2, 2 * slope)

    @cached_property
    def _chains(self) -> BlockLikelihood:
        """The chains as if they were terms."""
        return BlockLikelihood(self.blocks, np.ones(self.members.shape[1]), paces=self.paces)

    @cached_property
    def _members_by_block(self) -> sparse.csr_array:
        """The `members`, with the chains in the blocks' order."""
        order = np.concatenate([block.chains for block in self.blocks])
        return self.members[:, order]

    def _pass(
        self, chains: BlockLikelihood, coefficients: Floats, more: list[str]
    ) -> tuple[Floats, Floats, Floats]:
        """Return the levels' log-likelihoods and scores at a node, and any information."""
        size = len(coefficients)
        by_chain = np.zeros((size + 1, len(chains.weights)))
        information = np.zeros((size, size))
        first = 0
        for block, out in chains._sweeps(coefficients, ["scores", *more]):
            own = slice(first, first + len(block.chains))
            by_chain[block.cells, own] = out.scores
            by_chain[-1, own] = out.loglike
            if out.information is not None:
                information[np.ix_(block.cells, block.cells)] += out.information
            first = own.stop
        by_level = np.array([self._members_by_block @ row for row in by_chain])
        return _possible(by_level[-1]), by_level[:-1], information

    def _scored(self, coefficients: Floats) -> _Scored:
        """Keep a running posterior mean of the scores, so that no node's need be stored."""
        key = coefficients.tobytes()
        if known := self._latest.get(key):
            return known
        values = self.nodes.values
        log_prior = self.nodes.log_weights
        by_node = np.empty((len(values), len(self.weights)))
        total = np.full(len(self.weights), -np.inf)
        means = np.zeros((len(coefficients), len(self.weights)))
        for at in np.argsort(np.abs(values), kind="stable"):
            factors = self.factors_at(values[at])
            by_node[at], scores, _ = self._pass(self._chains, factors * coefficients, [])
            with np.errstate(all="ignore"):
                total = np.logaddexp(total, by_node[at] + log_prior[at])
                log_share = by_node[at] + log_prior[at] - total
                scores[self.loading] *= values[at]
                scores -= means
                scores *= np.exp(log_share)
            np.add(means, scores, out=means, where=log_share > _LOG_NEGLIGIBLE)  # else perhaps NaN
        means[:, self.weights == 0] = 0
        self._latest.clear()
        self._latest[key] = found = _Scored(by_node, means)
        return found


def _possible(loglike: Floats) -> Floats:
    """Take rates that overflow, as they may at an outer node, to make the data impossible."""
    return np.where(loglike < np.inf, loglike, -np.inf)
