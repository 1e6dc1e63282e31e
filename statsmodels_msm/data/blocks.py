"""Chains and their steps, packed into blocks for the numerical core."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from statsmodels_msm.data.chains import Chains
from statsmodels_msm.data.mesh import Spans, Steps
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.numerics.arrays import Floats, Ints, expand, last_of_run
from statsmodels_msm.numerics.forward import Block, Jumps, Position
from statsmodels_msm.numerics.propagation import Layout, Support
from statsmodels_msm.specification.design import Design, UndefinedTermError
from statsmodels_msm.specification.kinds import take

_MATRIX_ENTRIES = 200_000  # in one position of a block; chosen by benchmark
_MOST_CHAINS = 12_000
_STEPS_PER_CHAIN = 8  # bounds the memory that a block's backward pass holds
_LEFT_LIMIT = 1e-10  # a move at a knot has the hazard from before the knot


def build_blocks(
    panel: Panel, chains: Chains, design: Design, cut: Callable[[Spans], Steps]
) -> list[Block]:
    """Cut the chains' intervals into steps, and pack them, longest chain first."""
    starts = chains.starts
    spans = Spans(take(panel.columns, starts), panel.time[starts], panel.time[starts + 1])
    steps = cut(spans)
    chain = expand(chains.length)[0]
    counts = np.bincount(chain[steps.owner])
    duration = np.bincount(chain, spans.end - spans.start)
    # Pieces of like length need series of like length.
    order = np.argsort(duration / (2 * duration.max()) - counts, kind="stable")
    packer = _Packer(panel, chains, design, spans, steps, counts, np.cumsum(counts) - counts)
    k_states = int(chains.patterns.support.any(axis=1).sum())
    size = int(np.clip(_MATRIX_ENTRIES // k_states**2, 64, _MOST_CHAINS))
    return [packer.pack(order[part]) for part in _partition(counts[order], size)]


def _partition(counts: Ints, size: int) -> Iterator[slice]:
    """Split into about equal blocks of at most `size` chains and not too many steps."""
    load = np.cumsum(np.maximum(counts / _STEPS_PER_CHAIN, 1))
    parts = int(np.ceil(load[-1] / size))
    parts += parts % 2 if parts > 1 else 0  # an even number shares out among threads
    edges = np.searchsorted(load, load[-1] * np.arange(1, parts) / parts, side="right")
    edges = np.unique([0, *edges, len(counts)])
    return map(slice, edges[:-1], edges[1:])


@dataclass
class _Packer:
    panel: Panel
    chains: Chains
    design: Design
    spans: Spans
    steps: Steps
    counts: Ints  # steps in each chain
    firsts: Ints  # each chain's first step

    def __post_init__(self) -> None:
        self.closes = last_of_run(self.steps.owner)

    def pack(self, members: Ints) -> Block:
        """Lay out the nodes of these chains, position by position."""
        steps, graph, counts = self.steps, self.design.graph, self.counts[members]
        stages = len(steps.time)
        at_position = [
            self.firsts[members[: np.count_nonzero(counts > j)]] + j for j in range(counts[0])
        ]
        pattern = self.chains.pattern[steps.owner[np.concatenate(at_position)]]
        occupied = self.chains.patterns.support[:, np.unique(pattern)].sum(axis=1) > 0
        layout = Layout(graph.source, graph.target, occupied)
        owners = [np.tile(steps.owner[at], stages) for at in at_position]
        times = [steps.time[:, at].ravel() for at in at_position]
        widths = [steps.log_width[:, at].ravel() for at in at_position]
        k_step_nodes = extra = stages * len(pattern)
        positions, first = [], 0
        for at in at_position:
            jumps = None
            pattern = self.chains.pattern[steps.owner[at]]
            jumping = np.flatnonzero(self.closes[at] & self.chains.patterns.jumps[pattern])
            if jumping.size:
                nodes, unscale = first + jumping, -steps.log_width[-1, at[jumping]]
                if stages > 1:  # continuous hazards: the move has a node at its own time
                    nodes = extra + np.arange(len(jumping))
                    owners.append(steps.owner[at[jumping]])
                    times.append(self._move_times(owners[-1]))
                    widths.append(-unscale)
                    extra += len(jumping)
                kept = self.chains.patterns.kept[:, pattern[jumping]]
                jumps = Jumps(jumping, nodes, unscale, kept)
            allowed = self.chains.patterns.after.take(pattern, axis=1) | ~self.closes[at]
            own = slice(first, first + stages * len(at))
            support = self._support(pattern, layout)
            positions.append(Position(len(at), own, support, allowed, jumps))
            first = own.stop
        first_rows = self.chains.starts[steps.owner[self.firsts[members]]]
        start = self.panel.codes.masks.argmax(axis=1)[self.panel.code[first_rows]]
        rows = self.chains.starts[np.concatenate(owners)]
        matrix = design_at(self.panel, self.design, rows, np.concatenate(times))
        return Block(
            members, start, layout, positions, matrix, np.concatenate(widths), k_step_nodes
        )

    def _move_times(self, owner: Ints) -> Floats:
        start, end = self.spans.start[owner], self.spans.end[owner]
        return end - np.minimum(_LEFT_LIMIT * (np.abs(end) + end - start), (end - start) / 2)

    def _support(self, pattern: Ints, layout: Layout) -> Support | None:
        states = self.chains.patterns.support[layout.states].take(pattern, axis=1)
        stays = self.chains.patterns.stays[pattern]
        if states.all() and not stays.any():
            return None
        return Support(states, states[layout.rows] & states[layout.columns] & ~stays)


def design_at(panel: Panel, design: Design, rows: Ints, time: Floats) -> Floats:
    """Evaluate the design with the covariates of these rows, at these times."""
    try:
        return design.matrix(take(panel.columns, rows), time)
    except UndefinedTermError as error:
        term, name = error.term, design.time
        broken, first = np.unique(panel.row[rows[error.rows]], return_index=True)
        when = time[error.rows[first]]
    remedy = "Mend those rows, or change the term."
    if "weibull(" in term or ("log" in term and name in term):
        remedy = (
            "A Weibull hazard is defined only after time 0. For a history that starts at "
            f'0 use grid="continuous"; otherwise shift the time, as in weibull({name} + 1),'
            f" count it from an earlier origin such as birth, or use gompertz({name})."
        )
    raise panel.table.broken(
        f"The term {term} must be finite wherever hazards are evaluated.",
        broken,
        remedy,
        lambda at: f"not finite at {name} = {when[at]:g}",
    )
