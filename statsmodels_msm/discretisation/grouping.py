"""Sharing the chains out into groups, each with its coarsest steps.

A chain that is one stretch, observed throughout, goes to a Poisson regression, and the rest to
the forward pass. No cut depends on the kernel or on the number of threads.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeAlias

import numpy as np
from scipy import sparse

from statsmodels_msm.data.evaluation import design_at
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.discretisation.chains import Chains
from statsmodels_msm.discretisation.emissions import DirectEmissions
from statsmodels_msm.discretisation.mesh import Mesh, Steps, build_mesh, left_steps
from statsmodels_msm.discretisation.packing import ChainGroup, StretchGroup, move_times, spans_of
from statsmodels_msm.numerics.arrays import Ints, distinct_rows, last_of_run
from statsmodels_msm.specification.specification import Specification

Group: TypeAlias = ChainGroup | StretchGroup
Cut: TypeAlias = Mesh | Steps

_CHAINS_SORTED = 100_000  # together, so that sorting stays in the cache
_MATRIX_ENTRIES = 400_000  # in one position of a block; chosen by benchmark
_FEWEST_CHAINS = 64  # in a block, however many states, to be worth the cost of a call
_MOST_CHAINS = 12_000  # in a block, so that threads have blocks to share
_MOST_STRETCHES = 50_000  # likewise; each is less work than a chain
_STEPS_PER_CHAIN = 8  # bounds the memory that a block's backward pass holds
_WORTH_HALVES = 2_000  # steps, times the transitions squared over 25


def cut_intervals(spec: Specification, panel: Panel, starts: Ints, aligned: bool = False) -> Cut:
    """Return the steps of the study's grid, or the coarsest mesh of a continuous one."""
    spans = spans_of(panel, starts)
    if spec.continuous:
        anchor = spec.span[0] if aligned else None
        return build_mesh(spec.timeline, spans, spec.longest_step, anchor=anchor)
    return left_steps(spec.timeline, spans, None if isinstance(spec.grid, str) else spec.grid)


def plan_groups(
    spec: Specification, panel: Panel, chains: Chains, emissions: DirectEmissions
) -> Iterator[Callable[[], tuple[Group, Cut]]]:
    """Yield a function that makes each group, so that threads can share the work."""

    def chain_group(members: Ints) -> tuple[Group, Cut]:
        own = chains.subset(members)
        group = ChainGroup(panel, spec.design, members, own, emissions)
        return group, cut_intervals(spec, panel, own.starts)

    counts = chains.length
    if spec.design.varies and (spec.continuous or not isinstance(spec.grid, str)):
        by_interval = np.bincount(cut_intervals(spec, panel, chains.starts).owner)
        counts = np.add.reduceat(by_interval, chains.firsts)
    entries = spec.graph.expanded.living.sum() ** 2
    size = int(np.clip(_MATRIX_ENTRIES // entries, _FEWEST_CHAINS, _MOST_CHAINS))
    states, exits = _stretch_patterns(spec, chains)
    if emissions.followed.any():  # a stretch follows one state alone
        states[:] = -1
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
        members = some[state < 0][np.argsort(key[state < 0], kind="stable")]
        k_transitions = len(spec.graph.origin) / emissions.slowness
        for run in _split_blocks(counts[members], size, k_transitions):
            yield partial(chain_group, members[run])


def _stretch_patterns(spec: Specification, chains: Chains) -> tuple[Ints, Ints]:
    """Give each pattern its one state if it is that of a stretch, or -1; and its exit, or -1."""
    graph = spec.graph.expanded
    after, support, _, movers, stays = chains.patterns
    ways = movers[graph.source] & after[graph.target]
    plain = (support.sum(axis=0) == 1) & (ways.sum(axis=0) <= 1) & stays
    design = spec.design  # a random slope in time gives each level a curve of its own
    plain &= not any(design.timed[design.column[term.params[0]]] for term in design.random_terms)
    exits = np.where(ways.any(axis=0), ways.argmax(axis=0), -1)
    return np.where(plain, support.argmax(axis=0), -1), exits


def _split_blocks(counts: Ints, size: int, k_transitions: float) -> list[slice]:
    """Split into an even number of about equal blocks, unless there is very little to do."""
    if not counts.size:
        return []
    load = np.cumsum(np.maximum(counts / _STEPS_PER_CHAIN, 1))
    parts = int(np.ceil(load[-1] / size))
    work = np.cumsum(counts)
    if parts > 1 or work[-1] * k_transitions**2 / 25 > _WORTH_HALVES:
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
    design = spec.design
    starts = chains.starts[first]
    cut = cut_intervals(spec, panel, starts, aligned=True)
    rows = starts[cut.owner]
    if isinstance(cut, Mesh):
        ends = move_times(panel, starts, design)
        key = [cut.low, cut.high, cut.origin]
    else:
        ends = cut.time[0, last_of_run(cut.owner)]
        key = [cut.log_width[0]]
        if design.varies:
            key.append(cut.time[0])
    own = design_at(panel, design, starts, ends)
    chosen, span = distinct_rows([*key, *(panel.columns[name][rows] for name in design.clocked)])
    bounds = np.append(0, np.cumsum(np.bincount(cut.owner)))
    spans = sparse.csr_array((np.ones(len(span)), span, bounds))
    ending = exits[chains.pattern[first]]
    group = StretchGroup(panel, design, members, state, ending, own, rows[chosen], spans)
    return group, cut.distinct(chosen)
