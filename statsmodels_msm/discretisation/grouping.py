"""Groups of chains, each of which packs itself into a block on whatever steps it is given.

A chain that is one stretch, observed throughout, goes to a Poisson regression, and the rest to
the forward pass. No cut depends on the kernel or on the number of threads.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from statsmodels_msm.data.evaluation import design_at
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.discretisation.background import known_hazards
from statsmodels_msm.discretisation.chains import Chains
from statsmodels_msm.discretisation.emissions import BlockRows, DirectEmissions
from statsmodels_msm.discretisation.mesh import Mesh, Spans, Steps, build_mesh, left_steps
from statsmodels_msm.numerics import arrays, compiled
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints
from statsmodels_msm.numerics.blocks import Cells, ChainBlock, Masks
from statsmodels_msm.numerics.poisson import Known, StretchBlock
from statsmodels_msm.specification.column_types import take
from statsmodels_msm.specification.design import Design
from statsmodels_msm.specification.schemes import ways_of_ending
from statsmodels_msm.specification.specification import Specification
from statsmodels_msm.specification.stay import ENTERED
from statsmodels_msm.specification.terms import KNOT_TOLERANCE
from statsmodels_msm.specification.timeline import Timeline

_CHAINS_SORTED = 100_000  # together, so that sorting stays in the cache
_MATRIX_ENTRIES = 400_000  # in one position of a block; chosen by benchmark
_FEWEST_CHAINS = 64  # in a block, however many states, to be worth the cost of a call
_MOST_CHAINS = 12_000  # in a block, so that threads have blocks to share
_MOST_STRETCHES = 50_000  # likewise; each is less work than a chain
_CHAINS_IN_WINDOW = 800  # of time, at least, to be worth the cost of a call
_DEARER_CALL = 5  # in NumPy, which goes through Python for each step of a chain
_MOST_WINDOWS = 12  # narrower ones than this hardly cross fewer knots
_STEPS_PER_CHAIN = 8  # bounds the memory that a block's backward pass holds
_WORTH_HALVES = 2_000  # steps, times the transitions squared over 25
_LEFT_LIMIT = 1e-10  # a move at a knot has the hazard from before the knot
_FURTHEST = 1e-7  # of an interval: going further back would change a smooth hazard
_ROUNDING = 8 * np.finfo(float).eps  # of a time, after a few operations on it


def spans_of(panel: Panel, starts: Ints, design: Design | None = None) -> Spans:
    """Return the intervals that start at these rows, in the time of a design."""
    ends = (_on_clock(panel.time[rows], panel, starts, design) for rows in (starts, starts + 1))
    return Spans(take(panel.columns, starts), *ends)


def _on_clock(time: Floats, panel: Panel, starts: Ints, design: Design | None) -> Floats:
    """Count times from each interval's entry, if the design is on the stay clock."""
    return time - panel.entered[starts] if design and design.time == design.stay else time


def move_times(panel: Panel, starts: Ints, design: Design | None = None) -> Floats:
    """Return where a continuous hazard is taken for a move that ends each of these intervals."""
    end = panel.time[starts + 1]
    length = end - panel.time[starts]
    # Far from zero, go back no further than rounding, or the tolerance of a knot, requires.
    factors = design.hazard_factors.values() if design else ()
    knots = design is None or any("piecewise" in one.expression.name for one in factors)
    blur = (2 * KNOT_TOLERANCE if knots else _ROUNDING) * np.abs(end)
    back = np.minimum(_LEFT_LIMIT * (np.abs(end) + length), _FURTHEST * length + blur)
    if design and (knots or design.background):  # a clock such as the year is further from zero
        back = np.maximum(back, Timeline(design, (0, 1)).blur(*spans_of(panel, starts, design)))
    return _on_clock(end - np.minimum(back, length / 2), panel, starts, design)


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
        position, place = arrays.expand(widths)
        steps = (np.cumsum(counts) - counts)[order][place] + position
        return order, np.append(0, np.cumsum(widths)), steps

    @cached_property
    def _chain(self) -> Ints:
        return arrays.expand(self.chains.length)[0]

    def pack(self, steps: Steps, cells: Cells) -> ChainBlock:
        """Lay out the steps position by position, and evaluate the design at their nodes."""
        chains = self.chains
        graph = self.design.graph.expanded
        stages = len(steps.time)
        order, offsets, laid = self.arrange(steps.owner)
        interval = steps.owner[laid]
        closes = arrays.last_of_run(steps.owner)[laid]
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
        evaluate = partial(design_at, self.panel, self.design)
        matrix = evaluate(np.concatenate([*[rows] * stages, rows[jumping]]), np.append(time, moved))
        if steps.halvings.any():
            matrix = steps.take(laid)._replace(owner=rows).deepened(matrix, evaluate)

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
            matrix,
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
        patterns = (part[..., used] for part in self.chains.patterns)
        after, support, kept, movers, stays, ending = patterns
        graph = self.design.graph
        source, target = graph.expanded.source[moves], graph.expanded.target[moves]
        leaving = support[source]
        seen = graph.origin[moves, None] >= 0
        moving = leaving & support[target] & ~(stays & seen) & ~graph.counted[moves, None]
        jumping = movers[source] & after[target] & ways_of_ending(graph)[ending].T[moves]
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
    timed: Bools  # the design columns that are integrated over those spans
    exit: Ints  # the transition that ends each stretch, or -1
    own: Floats  # the design at each one's end
    rows: Ints  # for each span, a row with the covariates that act on it through time
    spans: sparse.csr_array  # (stretches, spans)
    known: Known | None

    @cached_property
    def _users(self) -> sparse.csr_array:
        return self.spans.T.tocsr()

    def pack(self, steps: Steps, cells: Cells) -> StretchBlock:
        """Evaluate the design at the nodes of the shared steps."""
        graph = self.design.graph
        moves = (graph.expanded.source == self.state) & ~graph.known
        by_row = steps._replace(owner=self.rows[steps.owner])
        matrix = by_row.design(partial(design_at, self.panel, self.design))
        return StretchBlock(
            self.members,
            *_own_cells(cells, moves),
            self.timed,
            np.append(np.cumsum(moves) - 1, -1)[self.exit],
            self.own.copy(),
            matrix.reshape(len(matrix), *steps.time.shape),
            steps.log_width,
            np.flatnonzero(arrays.first_of_run(steps.owner)),
            self.spans,
            self._users,
            known=self.known,
        )


Group: TypeAlias = ChainGroup | StretchGroup
Cut: TypeAlias = Mesh | Steps


def _on_own_clock(spec: Specification, panel: Panel, starts: Ints) -> Specification:
    """Return the model on the stay clock, if that is integrated over any of these intervals.

    There, hazards keep their digits just after entry, and stays that began apart can share steps.
    """
    design = spec.design
    if not design.stay or not spec.continuous:
        return spec
    idle = design.idle(panel.occupied(starts))
    used = (design.factors[at].expression for at in design.stay_factors if at not in idle)
    return spec.on_stay_clock if any(design.time in one.columns for one in used) else spec


def cut_intervals(spec: Specification, panel: Panel, starts: Ints, aligned: bool = False) -> Cut:
    """Return the steps of the study's grid, or the coarsest mesh of a continuous one."""
    spans = spans_of(panel, starts, spec.design)
    # Stretches share their steps. The background's edges matter only where hazards are held there.
    cut_by = spec.net if aligned and (spec.continuous or not spec.grid_matters) else spec
    if spec.continuous:
        anchor = spec.span[0] if aligned else None
        timeline = cut_by.timeline
        if spec.design.stay:
            timeline = cut_by.timeline_of(panel.occupied(starts))
        return build_mesh(timeline, spans, spec.longest_step, anchor=anchor)
    steps = left_steps(cut_by.timeline, spans, None if isinstance(spec.grid, str) else spec.grid)
    if not spec.design.stay:
        return steps
    # An entry since the last grid point acts as one, as a knot does.
    entered = np.where(
        panel.during[starts] @ spec.design.stay_states, spans.columns[ENTERED], -np.inf
    )
    return steps._replace(time=np.maximum(steps.time, entered[steps.owner]))


def plan_groups(
    spec: Specification, panel: Panel, chains: Chains, emissions: DirectEmissions
) -> Iterator[Callable[[], tuple[Group, Cut]]]:
    """Yield a function that makes each group, so that threads can share the work."""

    def chain_group(members: Ints) -> tuple[Group, Cut]:
        own = chains.subset(members)
        model = _on_own_clock(spec, panel, own.starts)
        group = ChainGroup(panel, model.design, members, own, emissions)
        return group, cut_intervals(model, panel, own.starts)

    states, exits = _stretch_patterns(spec, chains)
    if emissions.followed.any():  # a stretch follows one state alone
        states[:] = -1
    counts = chains.length
    # Stretches are not sorted by their steps, and are dear to cut on every clock and at every band.
    dear = spec.design.stay or spec.design.background
    only_stays = dear and counts.max() == 1 and states[chains.pattern].min() >= 0
    stepped = not only_stays if spec.continuous else not isinstance(spec.grid, str)
    if spec.design.varies and stepped:
        by_interval = np.bincount(cut_intervals(spec, panel, chains.starts).owner)
        counts = np.add.reduceat(by_interval, chains.firsts)
    entries = spec.graph.expanded.living.sum() ** 2
    size = int(np.clip(_MATRIX_ENTRIES // entries, _FEWEST_CHAINS, _MOST_CHAINS))
    k_transitions = len(spec.graph.origin) / emissions.slowness
    for some in np.array_split(np.arange(len(counts)), -(-len(counts) // _CHAINS_SORTED)):
        first = chains.firsts[some]
        pattern = chains.pattern[first]
        rows = chains.starts[first]
        state = np.where(chains.length[some] == 1, states[pattern], -1)
        for own in np.unique(state[state >= 0]).tolist():
            members = some[state == own]
            for part in np.array_split(members, -(-len(members) // _MOST_STRETCHES)):
                yield partial(_stretch_group, spec, panel, chains, part, own, exits)
        # Chains that are alike in their steps, ending and length need like work.
        duration = panel.time[rows + 1] - panel.time[rows]
        key = duration / (2 * duration.max()) + chains.patterns.jumps[pattern] - 2.0 * counts[some]
        windows = _windows(spec, panel.time[rows], np.flatnonzero(state < 0))
        for window in windows:
            members = some[window[np.argsort(key[window], kind="stable")]]
            for run in _split_blocks(counts[members], size, k_transitions, len(windows) == 1):
                yield partial(chain_group, members[run])


def _windows(spec: Specification, start: Floats, chosen: Ints) -> list[Ints]:
    """Group chains by when they start, if that leaves most of a smooth's columns zero in each."""
    fewest = _CHAINS_IN_WINDOW * (_DEARER_CALL if compiled.kernel() == "numpy" else 1)
    count = min(len(chosen) // fewest, _MOST_WINDOWS)
    if count < 2 or not spec.passing_columns.size:
        return [chosen]
    return np.array_split(chosen[np.argsort(start[chosen], kind="stable")], count)


def _stretch_patterns(spec: Specification, chains: Chains) -> tuple[Ints, Ints]:
    """Give each pattern its one state if it is that of a stretch, or -1; and its exit, or -1."""
    graph = spec.graph.expanded
    after, support, _, movers, stays, ending = chains.patterns
    ways = movers[graph.source] & after[graph.target] & ~spec.graph.known[:, None]
    ways &= ways_of_ending(spec.graph)[ending].T
    plain = (support.sum(axis=0) == 1) & (ways.sum(axis=0) <= 1) & stays
    design = spec.design  # a random slope in time gives each level a curve of its own
    plain &= not any(design.timed[design.column[term.params[0]]] for term in design.random_terms)
    exits = np.where(ways.any(axis=0), ways.argmax(axis=0), -1)
    return np.where(plain, support.argmax(axis=0), -1), exits


def _split_blocks(counts: Ints, size: int, k_transitions: float, even: bool) -> list[slice]:
    """Split into about equal blocks: perhaps an `even` number, if there is enough to do."""
    if not counts.size:
        return []
    load = np.cumsum(np.maximum(counts / _STEPS_PER_CHAIN, 1))
    parts = int(np.ceil(load[-1] / size))
    work = np.cumsum(counts)
    if even and (parts > 1 or work[-1] * k_transitions**2 / 25 > _WORTH_HALVES):
        parts += parts % 2
    load = work if parts <= 2 else load
    edges = np.searchsorted(load, load[-1] * np.arange(1, parts) / parts, side="right")
    edges = np.unique([0, *edges, len(counts)])
    return list(map(slice, edges[:-1], edges[1:]))


def _stretch_group(
    spec: Specification, panel: Panel, chains: Chains, members: Ints, state: int, exits: Ints
) -> tuple[Group, Cut]:
    """Cut the stretches alike, and keep one of each set of equal steps."""
    first = chains.firsts[members]
    starts = chains.starts[first]
    spec = _on_own_clock(spec, panel, starts)
    design = spec.design.net
    timed = design.timed
    if design.stay:  # another state's clock would keep these stretches apart
        timed = timed & design.columns_leaving(spec.graph.reported[state])
    cut = cut_intervals(spec, panel, starts, aligned=True)
    rows = starts[cut.owner]
    if isinstance(cut, Mesh):
        ends = move_times(panel, starts, design)
        key = [cut.low, cut.high, cut.origin]
    else:
        ends = cut.time[0, arrays.last_of_run(cut.owner)]
        key = [cut.log_width[0]]
        if design.varies:
            key.append(cut.time[0])
    own = design_at(panel, design, starts, ends)
    chosen, span = arrays.distinct_rows(
        [*key, *(panel.columns[name][rows] for name in design.inputs_of(timed))]
    )
    bounds = np.append(0, np.cumsum(np.bincount(cut.owner)))
    spans = sparse.csr_array((np.ones(len(span)), span, bounds))
    ending = exits[chains.pattern[first]]
    known = None
    if spec.graph.background:
        moved = move_times(panel, starts, spec.design)
        known = known_hazards(spec, spans_of(panel, starts, spec.design), state, ending, moved)
    fields = panel, design, members, state, timed, ending, own, rows[chosen], spans
    group = StretchGroup(*fields, known)
    return group, cut.distinct(chosen)
