"""The scaled forward pass over a block of chains, and its backward pass.

A chain runs from a known state to the next known one, and is one independent term
of the likelihood. It is a sequence of steps, some of which end in an observation.
Chains are sorted longest first, so those that have a j-th step are the first few,
and the only Python loop is over j.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from statsmodels_msm.numerics.arrays import Bools, Floats, Ints
from statsmodels_msm.numerics.propagation import Layout, Support, propagate
from statsmodels_msm.numerics.quadrature import cap_exits, piece_rates

Backward = Callable[[Floats, Floats], Floats]


@dataclass(frozen=True)
class Jumps:
    """The steps of one position that may end in a move at an exactly known time."""

    chains: Ints
    nodes: Ints  # where the hazard of the move is taken
    unscale: Floats  # removes the step's length from that node
    kept: Bools  # (states, jumps): may stay where it is, instead of moving


@dataclass(frozen=True)
class Position:
    """The j-th step of every chain that has one."""

    count: int
    nodes: slice  # the first node of each step, then the second if there is one
    support: Support | None
    allowed: Bools  # (states, count): agrees with what was seen at the step's end
    jumps: Jumps | None


@dataclass(frozen=True)
class Block:
    """Chains that are evaluated together, few enough to stay in the cache."""

    chains: Ints
    start: Ints
    layout: Layout
    positions: list[Position]
    design: Floats  # (columns, nodes)
    log_width: Floats  # (nodes,)
    k_step_nodes: int  # any nodes after these serve jumps alone

    def runs(self) -> Iterator[tuple[slice | Ints, slice | Ints]]:
        """Yield (nodes, their chains), covering all nodes, with no chain twice."""
        for position in self.positions:
            count, jumps = position.count, position.jumps
            for at in range(position.nodes.start, position.nodes.stop, count):
                yield slice(at, at + count), slice(count)
            if jumps is not None and jumps.nodes[0] >= self.k_step_nodes:
                yield jumps.nodes, jumps.chains

    def repeated(self, times: int) -> "Block":
        """Return the block with each chain, and so each node, repeated side by side.

        It has no design: it is for passes on many sets of log hazards at once.
        """

        def copies(array: Any) -> Any:
            return np.repeat(array, times, axis=-1)

        def places(index: Ints) -> Ints:
            return np.add.outer(index * times, np.arange(times)).ravel()

        def widen(old: Position) -> Position:
            nodes = slice(old.nodes.start * times, old.nodes.stop * times)
            support = old.support and Support(*map(copies, old.support))
            jumps = old.jumps and Jumps(
                places(old.jumps.chains),
                places(old.jumps.nodes),
                copies(old.jumps.unscale),
                copies(old.jumps.kept),
            )
            return Position(old.count * times, nodes, support, copies(old.allowed), jumps)

        positions = [widen(position) for position in self.positions]
        none, nodes = np.empty(0), self.k_step_nodes * times
        return Block(
            copies(self.chains), copies(self.start), self.layout, positions, none, none, nodes
        )


def forward_pass(block: Block, log_hazard: Floats, gradient: bool) -> tuple[Floats, Floats]:
    """Return each chain's log-likelihood, and its gradient by `log_hazard`.

    `log_hazard` is (transitions, nodes), and includes each node's log width. The
    gradient is empty unless asked for.
    """
    k_states, k_chains = len(block.layout.entering), len(block.chains)
    state = np.equal.outer(np.arange(k_states), block.start).astype(float)
    loglike = np.zeros(k_chains)
    tape = []
    # An impossible chain gives -inf, and pieces that are done twice may overflow first.
    with np.errstate(all="ignore"):
        log_hazard, uncap = cap_exits(log_hazard, block.layout.source)
        for position in block.positions:
            state = state[:, : position.count]
            state, log_scale, backward = _step(state, log_hazard, position, block.layout)
            loglike[: position.count] += log_scale
            if gradient:
                tape.append((position.count, backward))
        by_log_hazard = np.zeros(log_hazard.shape if gradient else 0)
        cotangent = np.ones((k_states, k_chains))
        for count, backward in reversed(tape):
            cotangent[:, :count] = backward(cotangent[:, :count], by_log_hazard)
    loglike[np.isnan(loglike)] = -np.inf
    return loglike, uncap(by_log_hazard) if gradient else by_log_hazard


def _step(
    state: Floats, log_hazard: Floats, position: Position, layout: Layout
) -> tuple[Floats, Floats, Backward]:
    """Cross one step, weigh by what was seen, and rescale to sum to one."""
    nodes = log_hazard[:, position.nodes].reshape(len(log_hazard), -1, position.count)
    rates, by_node = piece_rates(nodes)
    inside, log_scale, pieces = state[layout.states], np.zeros(position.count), []
    for stage in range(rates.shape[1]):
        piece = propagate(inside, rates[:, stage], layout, position.support)
        inside, log_scale = piece.end, log_scale + piece.log_scale
        pieces.append(piece)
    after = np.zeros(state.shape)
    after[layout.states] = inside
    jumps = position.jumps
    if jumps is not None:
        undo_jump = _jump(after, log_scale, log_hazard, position, jumps, layout)
    after *= position.allowed
    total = after.sum(axis=0)

    def backward(cotangent: Floats, gradient: Floats) -> Floats:
        cotangent = cotangent * position.allowed / total
        if jumps is not None:
            undo_jump(cotangent, gradient)
        carried, by_rate = cotangent[layout.states], np.empty(rates.shape)
        for stage in reversed(range(len(pieces))):
            carried, by_rate[:, stage] = pieces[stage].pullback(carried)
        gradient[:, position.nodes] += by_node(by_rate).reshape(len(gradient), -1)
        before = np.zeros(cotangent.shape)
        before[layout.states] = carried
        return before

    return after / total, log_scale + np.log(total), backward


def _jump(
    state: Floats,
    log_scale: Floats,
    log_hazard: Floats,
    position: Position,
    jumps: Jumps,
    layout: Layout,
) -> Callable[[Floats, Floats], None]:
    """Apply exactly timed moves to `state` in place, and return the way back."""
    before = state[:, jumps.chains]
    open_ = position.allowed[:, jumps.chains][layout.target] & ~jumps.kept[layout.source]
    log_rate = np.where(open_, log_hazard[:, jumps.nodes] + jumps.unscale, -np.inf)
    # Densities carry the unit of time, so they are scaled like everything else.
    stays = (before * jumps.kept).any(axis=0)
    shift = np.where(stays, 0.0, log_rate.max(axis=0))
    rates = np.exp(log_rate - shift)
    flows = before[layout.source] * rates
    state[:, jumps.chains] = before * jumps.kept + layout.entering @ flows
    log_scale[jumps.chains] += shift

    def undo(cotangent: Floats, gradient: Floats) -> None:
        after = cotangent[:, jumps.chains]
        arriving = after[layout.target]
        gradient[:, jumps.nodes] += flows * arriving
        after *= jumps.kept
        after[layout.states] += layout.leaving @ (rates * arriving)
        cotangent[:, jumps.chains] = after

    return undo
