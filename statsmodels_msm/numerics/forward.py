"""The scaled forward pass over a block of chains, and its backward pass, in NumPy.

A chain's likelihood is a product of *factors*: for each step its pieces, and then an
ending that weighs by what was seen. The only Python loop is over the position of a step in
its chain. kernel/chains.h is this module in C.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.numerics.blocks import ChainBlock, Masks, Outputs
from statsmodels_msm.numerics.pieces import Crossing, Curvature
from statsmodels_msm.numerics.propagation import Propagation
from statsmodels_msm.numerics.quadrature import Capped, Rates, cap_exits, piece_rates
from statsmodels_msm.numerics.threads import check_stop
from statsmodels_msm.numerics.weighing import EmissionFactor


@dataclass
class Factor:
    """One factor of many chains. The backward pass adds the last two fields."""

    crossing: Crossing
    nodes: list[slice] | list[Ints]  # where its hazards are evaluated; none if it has none
    rates: Rates
    capped: Capped
    before: EmissionFactor | None = None  # by the records that open the chains
    after: EmissionFactor | None = None  # by those at a step's end
    cotangent: Floats = field(init=False)
    gradient: Floats = field(init=False)  # by the capped log rates


class _Ending:
    """The crossing of what is seen at a step's end, with any move then, such as a dated death.

    `start` and `kept` are (states, chains), and `rates` (transitions, chains).
    """

    def __init__(self, start: Floats, kept: Floats, rates: Floats, block: ChainBlock) -> None:
        self.start, self.source, self.target = start, block.source, block.target
        end = np.zeros((len(start) + 1, start.shape[1]))
        end[:-1] = start * kept
        if rates.size:
            np.add.at(end, self.target, start[self.source] * rates)
        total = end.sum(axis=0)
        self.end, self.log_scale = end / total, np.log(total)
        self.kept, self.rates = kept / total, rates / total

    def pullback(self, cotangent: Floats) -> tuple[Floats, Floats]:
        before = cotangent[:-1] * self.kept
        if not self.rates.size:
            return before, self.rates
        worth = self.rates * cotangent[self.target]
        np.add.at(before, self.source, worth)
        return before, self.start[self.source] * worth

    def curvature(self, cotangent: Floats) -> Curvature:
        (size, n), count = self.start.shape, len(self.rates)
        each, source, target = np.arange(count), self.source[:count], self.target[:count]
        matrix, forward = np.zeros((size, size + 1, n)), np.zeros((count, size + 1, n))
        backward = np.zeros((count, size, n))
        np.add.at(matrix, (source, target), self.rates)
        matrix[range(size), range(size)] += self.kept  # a visit leaves the state as it is
        forward[each, target] = self.start[source] * self.rates
        backward[each, source] = self.rates * cotangent[target]
        return Curvature(matrix[:, :-1], forward[:, :-1], backward, np.zeros((count, count, n)))


def _log_hazards(block: ChainBlock, coefficients: Floats, out: Outputs) -> Floats:
    log_hazard = block.log_hazards(coefficients)
    if out.varying is not None and out.own is not None:
        for cell, own in zip(out.varying, out.own[:, block.node_place], strict=True):
            log_hazard[block.transition[cell]] += own * block.design[block.column[cell]]
    return log_hazard


def step_matrices(block: ChainBlock, coefficients: Floats, out: Outputs) -> Floats:
    """Return the log of each step's matrix, its ending included, as (from, to, steps)."""
    log_hazard, size = _log_hazards(block, coefficients, out), len(block.masks.kept)
    found = np.full((size + 1, size + 1, len(block.kind)), -np.inf)
    for state in range(size):
        start = np.outer(np.arange(size) == state, np.ones(len(block.kind)))
        crossings = [factor.crossing for factor in _cross(block, log_hazard, 0, start)]
        logs = np.log(crossings[-1].end) + sum(one.log_scale for one in crossings)
        found[state] = np.where(np.isnan(logs), -np.inf, logs)
    return found


def forward_pass(block: ChainBlock, coefficients: Floats, out: Outputs) -> Iterator[list[Factor]]:
    """Yield the factors at each position, while filling in the log-likelihood."""
    log_hazard = _log_hazards(block, coefficients, out)
    state = np.equal.outer(np.arange(len(block.masks.kept) + 1), block.start).astype(float)
    out.loglike[:], opening = 0, None
    if out.emission:
        opening = EmissionFactor(np.ones_like(state), out.emission, np.arange(len(block.chains)))
        state, out.loglike[:] = opening.end, opening.log_scale
    for first, last in zip(block.offsets[:-1], block.offsets[1:], strict=True):
        check_stop()
        factors = list(_cross(block, log_hazard, first, state[:-1, : last - first]))
        state = factors[-1].crossing.end
        log_scale = sum(factor.crossing.log_scale for factor in factors)
        factors[0].before, opening = opening, None
        if out.emission and out.emission.record[first:last].max() >= 0:
            after = EmissionFactor(state, out.emission, out.emission.record[first:last])
            factors[-1].after, state, log_scale = after, after.end, log_scale + after.log_scale
        out.loglike[: last - first] += log_scale
        if out.log_scale is not None:
            out.log_scale[first:last] = log_scale
        if out.filtered is not None:
            out.filtered[:, first:last] = state
        yield factors
    out.loglike[np.isnan(out.loglike)] = -np.inf


def _cross(block: ChainBlock, log_hazard: Floats, first: int, state: Floats) -> Iterator[Factor]:
    """Yield the factors of the steps from `first` on."""
    count = state.shape[1]
    steps = slice(first, first + count)
    masks = Masks(*(mask.take(block.kind[steps], axis=1) for mask in block.masks))
    firsts = [first + stage * len(block.kind) for stage in range(block.stages)]
    nodes = [slice(at, at + count) for at in firsts]
    for rates in piece_rates([log_hazard[:, node] for node in nodes]):
        capped = cap_exits(rates.values * masks.leaving, block.source)
        piece = Propagation(state, capped.rates, block, masks)
        state = piece.end
        yield Factor(piece, nodes, rates, capped)
    events = block.event[steps]
    if events.max() < 0:
        none = np.empty((0, count))
        ending = _Ending(state, masks.kept, none, block)
        yield Factor(ending, [], Rates(none, none, none), Capped(none))
        return
    # The move's hazard is slowed as the last piece's was, so an instant stay gains nothing.
    (rates,) = piece_rates([log_hazard[:, events]])
    capped = cap_exits(rates.values * masks.leaving, block.source)
    hazards = capped.rates * masks.jumping * np.exp(-block.log_width[events])
    yield Factor(_Ending(state, masks.kept, hazards, block), [events], rates, capped)


def backward_pass(block: ChainBlock, steps: list[list[Factor]], out: Outputs) -> Floats:
    """Return each chain's score, as (cells, chains); unfinished if `out` wants only futures."""
    scored = out.scores is not None or out.score is not None
    cotangent = np.ones((len(block.masks.kept) + 1, len(block.chains)))
    scores, hazards = np.zeros((len(block.cells), len(block.chains))), len(block.column)
    for first, factors in zip(block.offsets[-2::-1], reversed(steps), strict=True):
        check_stop()
        count = len(factors[0].crossing.log_scale)
        carried = cotangent[:, :count].copy()
        if out.future is not None:
            out.future[:, first : first + count] = carried
        if factors[-1].after:
            carried, by_record = factors[-1].after.pullback(carried)
            scores[hazards:, :count] += by_record
        for factor in reversed(factors):
            factor.cotangent = carried
            carried, factor.gradient = factor.crossing.pullback(carried)
        cotangent[:-1, :count], cotangent[-1, :count] = carried, 0
        for nodes, gradient in _by_node(factors) if scored else ():
            part = block.design[:, nodes][block.column]
            part *= gradient[block.transition]
            scores[:hazards, :count] += part
        if factors[0].before:
            scores[hazards:] += factors[0].before.pullback(cotangent)[1]
    return scores


def _by_node(factors: list[Factor]) -> Iterator[tuple[slice | Ints, Floats]]:
    """Yield a step's nodes, each with the gradient by its log hazards."""
    gradients = [factor.capped.restore(factor.gradient) for factor in factors]
    if factors[-1].nodes:
        yield factors[-1].nodes[0], gradients[-1]
    if len(factors) == 2:
        yield factors[0].nodes[0], gradients[0]
        return
    by_mean = (gradients[0] + gradients[1]) / 2
    by_rise = gradients[0] * factors[0].rates.lean + gradients[1] * factors[1].rates.lean
    yield factors[0].nodes[0], by_mean - by_rise
    yield factors[0].nodes[1], by_mean + by_rise
