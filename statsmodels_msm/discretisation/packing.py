"""Groups of chains, each of which packs itself into a block on whatever steps it is given."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from statsmodels_msm.data.evaluation import design_at
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.discretisation.chains import Chains
from statsmodels_msm.discretisation.emissions import BlockRows, DirectEmissions
from statsmodels_msm.discretisation.mesh import Spans, Steps
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints, expand, first_of_run, last_of_run
from statsmodels_msm.numerics.blocks import Cells, ChainBlock, Masks
from statsmodels_msm.numerics.poisson import StretchBlock
from statsmodels_msm.specification.column_types import take
from statsmodels_msm.specification.design import Design
from statsmodels_msm.specification.terms import KNOT_TOLERANCE

_LEFT_LIMIT = 1e-10  # a move at a knot has the hazard from before the knot
_FURTHEST = 1e-7  # of an interval: going further back would change a smooth hazard
_ROUNDING = 8 * np.finfo(float).eps  # of a time, after a few operations on it


def spans_of(panel: Panel, starts: Ints) -> Spans:
    """Return the intervals that start at these rows."""
    return Spans(take(panel.columns, starts), panel.time[starts], panel.time[starts + 1])


def move_times(panel: Panel, starts: Ints, design: Design | None = None) -> Floats:
    """Return where a continuous hazard is taken for a move that ends each of these intervals."""
    end = panel.time[starts + 1]
    length = end - panel.time[starts]
    # Far from zero, go back no further than rounding, or the tolerance of a knot, requires.
    factors = design.hazard_factors.values() if design else ()
    knots = design is None or any("piecewise" in one.expression.name for one in factors)
    blur = (2 * KNOT_TOLERANCE if knots else _ROUNDING) * np.abs(end)
    back = np.minimum(_LEFT_LIMIT * (np.abs(end) + length), _FURTHEST * length + blur)
    return end - np.minimum(back, length / 2)


def _own_cells(cells: Cells, transitions: Bools) -> tuple[Ints, Ints, Ints]:
    """Return the cells of some transitions, with their transition among those, and column."""
    chosen = np.flatnonzero(transitions[cells.transition[cells.transition < len(transitions)]])
    renumbered = (np.cumsum(transitions) - 1)[cells.transition[chosen]]
    return chosen, _indices(renumbered), _indices(cells.column[chosen])


def _indices(values: Any) -> Ints:
    return np.ascontiguousarray(values, dtype=np.int32)


@dataclass(frozen=True)
class ChainGroup:
    """Chains that need the forward pass. A step's owner is one of their intervals."""

    panel: Panel
    design: Design
    members: Ints  # positions among all the chains
    chains: Chains
    emissions: DirectEmissions

    def arrange(self, owner: Ints) -> tuple[Ints, Ints, Ints]:
        """Return a block's order of the chains, its offsets, and its order of the steps."""
        chain = owner if len(self.members) == len(self.chains.starts) else self._chain[owner]
        counts = np.bincount(chain)
        order = np.argsort(-counts, kind="stable")
        widths = len(counts) - np.cumsum(np.bincount(counts))[:-1]
        position, place = expand(widths)
        steps = (np.cumsum(counts) - counts)[order][place] + position
        return order, np.append(0, np.cumsum(widths)), steps

    @cached_property
    def _chain(self) -> Ints:
        return expand(self.chains.length)[0]

    def pack(self, steps: Steps, cells: Cells) -> ChainBlock:
        """Lay out the steps position by position, and evaluate the design at their nodes."""
        chains = self.chains
        graph = self.design.graph.expanded
        stages = len(steps.time)
        order, offsets, laid = self.arrange(steps.owner)
        interval = steps.owner[laid]
        closes = last_of_run(steps.owner)[laid]
        rows = chains.starts[interval]
        pattern = chains.pattern[interval]
        time = steps.time.take(laid, axis=1)
        log_width = steps.log_width.take(laid, axis=1)
        # An exactly timed move has a node of its own, after those of the steps.
        jumping = np.flatnonzero(closes & chains.patterns.jumps[pattern])
        event = np.full(len(laid), -1, dtype=np.int32)
        event[jumping] = time.size + np.arange(len(jumping))
        moved = time[0, jumping]
        if stages > 1:
            moved = move_times(self.panel, rows[jumping], self.design)
        nodes = np.concatenate([*[rows] * stages, rows[jumping]])

        # The block keeps only the states that it can occupy, and lumps the rest into one.
        used = np.bincount(pattern) > 0
        occupied = chains.patterns.support[:, np.flatnonzero(used)].sum(axis=1) > 0
        occupied |= self.emissions.followed
        number = np.where(occupied, np.cumsum(occupied) - 1, occupied.sum())
        moves = occupied[graph.source]
        opening = chains.begins_in(self.panel, rows[: offsets[1]])
        block = ChainBlock(
            self.members[order],
            *_own_cells(cells, moves),
            _indices(number[graph.source[moves]]),
            _indices(number[graph.target[moves]]),
            self._masks(np.flatnonzero(used), occupied, moves),
            _indices(number[opening.argmax(axis=0)]),
            _indices(offsets),
            _indices((np.cumsum(used) - 1)[pattern] + np.where(closes, used.sum(), 0)),
            event,
            stages,
            design_at(self.panel, self.design, nodes, np.append(time, moved)),
            np.append(log_width, log_width[-1, jumping] - np.log(stages)),
        )

        def ends() -> BlockRows:
            count = offsets[1]  # of chains
            return BlockRows(
                _indices(np.where(closes, count + np.cumsum(closes) - 1, -1)),
                np.append(rows[:count], rows[closes] + 1),
                np.append(np.arange(count), block.place[closes]),
                np.hstack([opening, chains.patterns.after[:, pattern[closes]]]),
                occupied,
            )

        return self.emissions.attach(block, ends)

    def _masks(self, used: Ints, occupied: Bools, moves: Bools) -> Masks:
        """Give each pattern a kind of step inside its interval, and then one that ends it."""
        after, support, kept, movers, stays = (part[..., used] for part in self.chains.patterns)
        graph = self.design.graph
        source, target = graph.expanded.source[moves], graph.expanded.target[moves]
        leaving = support[source]
        seen = graph.origin[moves, None] >= 0
        moving = leaving & support[target] & ~(stays & seen)
        jumping = movers[source] & after[target] & seen
        pairs = (
            (support[occupied], support[occupied]),
            (support[occupied], (support & after & kept)[occupied]),
            (leaving, leaving),
            (moving, moving),
            (np.zeros_like(jumping), jumping),
        )
        return Masks(*(np.ascontiguousarray(np.hstack(pair), dtype=float) for pair in pairs))


@dataclass(frozen=True)
class StretchGroup:
    """Stretches in one state. A step's owner is one of the distinct spans that they share."""

    panel: Panel
    design: Design
    members: Ints  # positions among all the chains
    state: int
    exit: Ints  # the transition that ends each stretch, or -1
    own: Floats  # the design at each one's end
    rows: Ints  # for each span, a row with the covariates that act on it through time
    spans: sparse.csr_array  # (stretches, spans)

    @cached_property
    def _users(self) -> sparse.csr_array:
        return self.spans.T.tocsr()

    def pack(self, steps: Steps, cells: Cells) -> StretchBlock:
        """Evaluate the design at the nodes of the shared steps."""
        moves = self.design.graph.source == self.state
        rows = np.tile(self.rows[steps.owner], len(steps.time))
        matrix = design_at(self.panel, self.design, rows, steps.time.ravel())
        return StretchBlock(
            self.members,
            *_own_cells(cells, moves),
            self.design.timed,
            np.append(np.cumsum(moves) - 1, -1)[self.exit],
            self.own.copy(),
            matrix.reshape(len(matrix), *steps.time.shape),
            steps.log_width,
            np.flatnonzero(first_of_run(steps.owner)),
            self.spans,
            self._users,
        )
