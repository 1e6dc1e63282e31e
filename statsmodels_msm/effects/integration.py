"""Random effects integrated out of a likelihood: by adaptive quadrature."""

from itertools import product
from typing import Any

import numpy as np
from scipy import optimize, sparse, special, stats
from scipy.sparse import csgraph

from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.numerics.bordered import Bordered
from statsmodels_msm.numerics.likelihood import BlockLikelihood

_MOST_NODES = 25  # along one axis: enough for an sd of 2 on a level with no events
_FEWEST_NODES = 5  # with fewer, as many of Sobol's points do better
_MOST_POINTS = 1024  # each is a pass of the likelihood
_MOST_POINTS_NESTED = 256  # where each has a rule of its own inside it
_MOST_POINTS_INSIDE = 64  # of such a rule
_LEAST_CURVATURE = 0.25  # of a standard normal deviate, whose law alone gives it 1


class UnknownEffects:
    """Coefficients that are `known + spread @ deviates`, for standard normal deviates.

    `places` holds the coefficients of each chain's effects, as (terms, chains).
    """

    def __init__(self, known: Floats, spread: Any, places: Ints) -> None:
        self.known = known
        self.spread = sparse.csr_array(spread)
        self.touches: Any = sum(abs(self.spread[own]) for own in places)  # (chains, deviates)

    def mode(self, likelihood: BlockLikelihood) -> Floats:
        """Return the likeliest deviates."""

        def loss(deviates: Floats) -> tuple[float, Floats]:
            found = likelihood.evaluate(self.known + self.spread @ deviates, False)
            value = float(deviates @ deviates) / 2 - found.loglike
            return value, deviates - found.score @ self.spread

        start = np.zeros(self.spread.shape[1])
        options = {"ftol": 1e-13, "gtol": 1e-6}
        return optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=options).x

    def integrate(self, likelihood: BlockLikelihood, mode: Floats) -> tuple[Floats, float]:
        """Return shares of the marginal log-likelihood, by chain and for a unit of weight.

        Chains that are linked by deviates form a cluster, whose shares add up to its own. Each
        has its value at the mode, and a like part of the rest. Also return the fewest effective
        points of any cluster, if they are random ones.
        """
        integral = _Integral(self, likelihood, mode)
        count, chain_cluster = integral.count, integral.chain_cluster
        marginal, points = integral.evaluate()
        at_mode = likelihood.by_chain(self.known + self.spread @ mode)
        rest = marginal - _sums(chain_cluster, likelihood.weights * at_mode, count)
        each = rest / np.maximum(_sums(chain_cluster, likelihood.weights, count), 1e-300)
        return at_mode + np.append(each, 0)[chain_cluster], points


class _Integral:
    """Every cluster's integral at once, since one pass of the likelihood serves them all.

    Given the head's deviates, the tail's levels are independent, and each has its own small rule.
    """

    def __init__(self, unknown: UnknownEffects, likelihood: BlockLikelihood, mode: Floats) -> None:
        self.unknown = unknown
        self.likelihood = likelihood
        self.mode = mode
        touches = unknown.touches
        self.count, self.cluster = csgraph.connected_components(touches.T @ touches, False)
        linked, deviate = touches.nonzero()
        self.chain_cluster = np.full(len(likelihood.weights), self.count)
        self.chain_cluster[linked] = self.cluster[deviate]
        spread = unknown.spread
        information = likelihood.second_order(unknown.known + spread @ mode).information
        self.head, self.tail = _arrange(spread, information)
        curvature = spread.T @ _as_sparse(information) @ spread + sparse.identity(len(mode))
        self.parts = _bordered(sparse.csr_array(curvature), self.head, self.tail).eliminated
        level = np.full(len(mode), len(self.tail))
        level[self.tail] = np.arange(len(self.tail))[:, None]
        self.chain_level = np.full(len(likelihood.weights), len(self.tail))
        np.minimum.at(self.chain_level, linked, level[deviate])
        self.untailed = np.where(self.chain_level == len(self.tail), self.chain_cluster, self.count)
        most = _MOST_POINTS_INSIDE if self.head.size else _MOST_POINTS
        self.inner = _rule(self.tail.shape[1] if self.tail.size else 0, most)

    def evaluate(self) -> tuple[Floats, float]:
        """Return the log of each cluster's integral, and the fewest effective random points."""
        cluster = self.cluster[self.head]
        root = np.zeros((len(self.head),) * 2)
        axis = np.zeros(len(self.head), dtype=int)
        log_volume = np.zeros(self.count)
        for one in np.unique(cluster):
            own = np.flatnonzero(cluster == one)
            values, axes = np.linalg.eigh(self.parts.schur[np.ix_(own, own)])
            values = np.maximum(values, _LEAST_CURVATURE)
            root[np.ix_(own, own)] = axes / np.sqrt(values)
            axis[own] = np.arange(len(own))
            log_volume[one] = -np.log(values).sum() / 2
        most = _MOST_POINTS_NESTED if self.tail.size else _MOST_POINTS
        nodes, log_weights = _rule(axis.max(initial=-1) + 1, most)
        terms = np.empty((len(nodes), self.count))
        for at, node in enumerate(nodes[:, axis]):
            move = root @ node
            densities = (node**2 - (self.mode[self.head] + move) ** 2) / 2
            terms[at] = log_weights[at] + _sums(cluster, densities, self.count) + self._given(move)
        total = special.logsumexp(terms, axis=0)
        random = len(nodes) > 1 and not np.ptp(log_weights)
        points = 1 / np.exp(2 * (terms - total)).sum(axis=0).max() if random else np.inf
        return total + log_volume, float(points)

    def _given(self, move: Floats) -> Floats:
        """Return each cluster's log-likelihood with the head so moved, and the tail integrated."""
        parts = self.parts
        deviates = self.mode.copy()
        deviates[self.head] += move
        centre = self.mode[self.tail] + (parts.follow @ move).reshape(self.tail.shape)
        scales = np.maximum(parts.sizes, _LEAST_CURVATURE) ** -0.5
        terms = []
        for node, log_weight in zip(*self.inner, strict=True):
            if self.tail.size:
                deviates[self.tail] = centre + np.sum(parts.axes * (scales * node)[:, None], axis=2)
            coefficients = self.unknown.known + self.unknown.spread @ deviates
            loglike = self.likelihood.weights * self.likelihood.by_chain(coefficients)
            loglike[np.isnan(loglike)] = -np.inf  # at a far node, where hazards overflow
            densities = (node @ node - np.sum(deviates[self.tail] ** 2, axis=1)) / 2
            terms.append(log_weight + densities + _sums(self.chain_level, loglike, len(self.tail)))
        others = _sums(self.untailed, loglike, self.count)
        if not self.tail.size:
            return others
        levels = special.logsumexp(terms, axis=0) + np.log(scales).sum(axis=1)
        return others + _sums(self.cluster[self.tail[:, 0]], levels, self.count)


def _sums(group: Ints, values: Floats, count: int) -> Floats:
    """Add up by group. The group numbered `count` is left out."""
    return np.bincount(group, values, count + 1)[:count].astype(float)


def _arrange(spread: sparse.csr_array, information: Bordered) -> tuple[Ints, Ints]:
    """Return the head's deviates, and the tail's as (levels, deviates of each)."""
    place = np.zeros(spread.shape[1], dtype=int)
    rows, deviate = spread.nonzero()
    place[deviate] = rows
    level = (place - len(information.head)) // information.tail.shape[1]
    tail = np.flatnonzero(level >= 0)
    tail = tail[np.argsort(level[tail], kind="stable")]
    shape = (len(np.unique(level[tail])), -1) if tail.size else (0, 1)
    return np.flatnonzero(level < 0), tail.reshape(shape)


def _as_sparse(matrix: Bordered) -> Any:
    levels, block, _ = matrix.tail.shape
    border = sparse.csr_array(matrix.border.reshape(levels * block, -1))
    tail = sparse.bsr_array((matrix.tail, np.arange(levels), np.arange(levels + 1)))
    return sparse.bmat([[sparse.csr_array(matrix.head), border.T], [border, tail]], "csr")


def _bordered(matrix: sparse.csr_array, head: Ints, tail: Ints) -> Bordered:
    """Take the head's rows and the tail's from a sparse matrix."""
    border = matrix[tail.ravel()][:, head].toarray().reshape(*tail.shape, len(head))
    blocks = np.empty((*tail.shape, tail.shape[1]))
    for one, other in product(range(tail.shape[1]), repeat=2):
        blocks[:, one, other] = matrix[tail[:, one]][:, tail[:, other]].diagonal()
    return Bordered(matrix[head][:, head].toarray(), border, blocks)


def _rule(dimensions: int, most: int) -> tuple[Floats, Floats]:
    """Return at most so many nodes for a standard normal law, and the logs of their weights."""
    if not dimensions:
        return np.empty((1, 0)), np.zeros(1)
    count = min(int(most ** (1 / dimensions)), _MOST_NODES)
    if count < _FEWEST_NODES:
        points = stats.qmc.Sobol(dimensions, seed=0).random(most)
        return special.ndtri(points), np.full(most, -np.log(most))
    nodes, weights = special.roots_hermitenorm(count)
    picks = np.array(list(product(range(count), repeat=dimensions)))
    return nodes[picks], np.log(weights / weights.sum())[picks].sum(axis=1)
