"""The log-likelihood and its derivatives, summed block by block.

Every log hazard is a linear combination of design columns that transitions share.
A *cell* is one (transition, column) pair in use, and has one coefficient. No array
here is as large as all chains by all cells.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.numerics.forward import Block, forward_pass
from statsmodels_msm.numerics.threads import inner_products, ordered_map, wide_product

Result = TypeVar("Result")

_FORWARD_STEP = 1e-6
_CENTRAL_STEP = 1e-4
_ENTRIES_AT_ONCE = 100_000
_NODES_AT_ONCE = 50_000


class Cells(NamedTuple):
    """The transition and the design column of each coefficient."""

    transition: Ints
    column: Ints


class Evaluation(NamedTuple):
    """The log-likelihood, the sum of scores S, and of their outer products M."""

    loglike: float
    score: Floats
    outer: Floats


@dataclass(frozen=True)
class Likelihood:
    """A weighted sum over chains, as a function of the cells' coefficients."""

    blocks: list[Block]
    cells: Cells
    weights: Floats  # one for each chain

    def reweighted(self, weights: Floats) -> "Likelihood":
        """Return the likelihood of the same chains under other weights."""
        return replace(self, weights=weights)

    def by_chain(self, coefficients: Floats) -> Floats:
        """Return each chain's unweighted log-likelihood."""

        def work(block: Block) -> Floats:
            return forward_pass(block, self._log_hazard(block, coefficients), False)[0]

        loglike = np.zeros(len(self.weights))
        for block, values in zip(self.blocks, self._map(work), strict=True):
            loglike[block.chains] = values
        return loglike

    def chain_scores(self, coefficients: Floats) -> Iterator[tuple[Ints, Floats]]:
        """Yield each block's chains, and their unweighted scores as (cells, chains)."""

        def work(block: Block) -> tuple[Ints, Floats]:
            log_hazard = self._log_hazard(block, coefficients)
            return block.chains, self._scores(block, _gradient(block, log_hazard))

        return self._map(work)

    def evaluate(self, coefficients: Floats) -> Evaluation:
        """Return all that one iteration of scoring needs, in one pass."""

        def work(block: Block) -> tuple[float, Floats, Floats]:
            log_hazard = self._log_hazard(block, coefficients)
            loglike, gradient = forward_pass(block, log_hazard, True)
            weights, scores = self.weights[block.chains], self._scores(block, gradient)
            weighted = scores * weights
            total = np.sum(weights * loglike, where=weights > 0)
            return total, weighted.sum(axis=1), inner_products(weighted, scores)

        total, score = 0.0, np.zeros(len(coefficients))
        outer = np.zeros((len(score), len(score)))
        for part in self._map(work):
            total, score, outer = total + part[0], score + part[1], outer + part[2]
        return Evaluation(float(total), score, outer)

    def information(self, coefficients: Floats, central: bool) -> Floats:
        """Return the observed information, by differencing the analytic gradient.

        Forward differences give six digits, and central ones nine at twice the cost.
        """
        hessian = self._sum(lambda block: self._hessian(block, coefficients, central))
        return -(hessian + hessian.T) / 2

    def outer_slope(self, coefficients: Floats, matrix: Floats) -> Floats:
        """Return the gradient of trace(M @ matrix), for a fixed symmetric matrix.

        That is twice the sum over chains of H (matrix @ u): one more pass, in which
        each chain is moved in a direction of its own.
        """
        gather = np.equal.outer(np.unique(self.cells.transition), self.cells.transition)

        def work(block: Block) -> Floats:
            log_hazard = self._log_hazard(block, coefficients)
            scores = self._scores(block, _gradient(block, log_hazard))
            direction = wide_product(matrix, scores)
            size = np.abs(direction).max(axis=0) + 1e-100
            direction *= _FORWARD_STEP / size
            for nodes, chains in block.runs():
                columns = block.design[:, nodes][self.cells.column]
                change = columns * direction[:, chains]
                log_hazard[:, nodes] += wide_product(gather.astype(float), change)
            change = self._scores(block, _gradient(block, log_hazard)) - scores
            return (change * self.weights[block.chains] * size).sum(axis=1)

        return 2 * self._sum(work) / _FORWARD_STEP

    def _map(self, work: Callable[[Block], Result]) -> Iterator[Result]:
        def quietly(block: Block) -> Result:
            with np.errstate(all="ignore"):  # callers test the totals instead
                return work(block)

        return ordered_map(quietly, self.blocks)

    def _sum(self, work: Callable[[Block], Floats]) -> Floats:
        return np.asarray(sum(self._map(work)))

    def _log_hazard(self, block: Block, coefficients: Floats) -> Floats:
        table = np.zeros((len(block.layout.source), len(block.design)))
        table[self.cells] = coefficients
        log_hazard = wide_product(table, block.design)
        log_hazard += block.log_width
        return log_hazard

    def _scores(self, block: Block, gradient: Floats) -> Floats:
        """Turn a gradient by node into one by cell, for each chain."""
        scores: Any = None
        for nodes, chains in block.runs():
            part = gradient[:, nodes][self.cells.transition]
            part *= block.design[:, nodes][self.cells.column]
            if scores is None:  # the first run covers every chain
                scores = part
            else:
                scores[:, chains] += part
        scores[:, self.weights[block.chains] == 0] = 0
        return np.asarray(scores)

    def _hessian(self, block: Block, coefficients: Floats, central: bool) -> Floats:
        """Difference by log rate where chains are short, and else by coefficient."""
        runs, nudges = list(block.runs()), []
        targets: list[tuple[Any, Any]] = []  # the cells that a nudge serves, and its run
        for transition in range(len(block.layout.source)):
            cells = np.flatnonzero(self.cells.transition == transition)
            if len(runs) <= len(cells):
                nudges += [_Nudge(transition, nodes, 1.0) for nodes, _ in runs]
                targets += [(cells, run) for run in runs]
            else:
                columns = self.cells.column[cells]
                nudges += [_Nudge(transition, slice(None), block.design[u]) for u in columns]
                targets += [(cell, None) for cell in cells]
        hessian = np.zeros((len(coefficients), len(coefficients)))
        slopes = _slopes(block, self._log_hazard(block, coefficients), nudges, central)
        for (cells, run), slope in zip(targets, slopes, strict=True):
            change = self._scores(block, slope) * self.weights[block.chains]
            if run is None:
                hessian[cells] = change.sum(axis=1)
            else:
                design = block.design[:, run[0]][self.cells.column[cells]]
                hessian[cells] += inner_products(design, change[:, run[1]])
        return hessian


class _Nudge(NamedTuple):
    """A direction in which to move one transition's log hazard."""

    transition: int
    nodes: slice | Ints
    along: float | Floats


def _gradient(block: Block, log_hazard: Floats) -> Floats:
    return forward_pass(block, log_hazard, True)[1]


def _slopes(
    block: Block, log_hazard: Floats, nudges: list[_Nudge], central: bool
) -> Iterator[Floats]:
    """Yield the derivative of the gradient along each nudge."""
    if central:
        moves = [(nudge, step) for nudge in nudges for step in (_CENTRAL_STEP, -_CENTRAL_STEP)]
        gradients = _gradients(block, log_hazard, moves)
        for up in gradients:
            yield (up - next(gradients)) / (2 * _CENTRAL_STEP)
    else:
        moves = [(nudges[0], 0.0), *((nudge, _FORWARD_STEP) for nudge in nudges)]
        gradients = _gradients(block, log_hazard, moves)
        here = next(gradients)
        for there in gradients:
            yield (there - here) / _FORWARD_STEP


def _gradients(
    block: Block, log_hazard: Floats, moves: list[tuple[_Nudge, float]]
) -> Iterator[Floats]:
    """Yield the gradient after each move. A small block takes several in one pass."""
    room = _ENTRIES_AT_ONCE // (len(block.chains) * len(block.layout.states) ** 2)
    passes = -(-len(moves) // max(min(room, _NODES_AT_ONCE // log_hazard.shape[1]), 1))
    times = -(-len(moves) // passes)
    wide = block.repeated(times) if times > 1 else block
    for at in range(0, len(moves), times):
        moved, some = np.repeat(log_hazard[:, :, None], times, axis=2), moves[at : at + times]
        for copy, (nudge, step) in enumerate(some):
            moved[nudge.transition, nudge.nodes, copy] += step * nudge.along
        gradient = _gradient(wide, moved.reshape(len(moved), -1)).reshape(moved.shape)
        yield from (gradient[:, :, copy] for copy in range(len(some)))
