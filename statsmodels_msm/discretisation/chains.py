"""Intervals joined into chains, the independent terms of the likelihood.

A chain runs from a known state to the next known one, across any censored rows.
Identical chains are evaluated once. What an interval's observation allows is looked
up in a small table of *patterns*.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from statsmodels_msm._messages import shown
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.exceptions import DataError
from statsmodels_msm.numerics.arrays import (
    Bools,
    Floats,
    Ints,
    by_rank,
    distinct_rows,
    expand,
    rank_in_run,
)
from statsmodels_msm.specification.graph import Graph
from statsmodels_msm.specification.options import ENTRY, EXACT, SCHEMES


class Patterns(NamedTuple):
    """Masks over states, and two flags; patterns lie along the last axis."""

    after: Bools  # possible once the interval's last row has been seen
    support: Bools  # possible during the interval
    kept: Bools  # need not move at its end
    jumps: Bools  # may end in an exactly timed move
    stays: Bools  # no move can happen before its end


@dataclass(frozen=True)
class Chains:
    """The distinct chains, and the subjects who contribute each."""

    starts: Ints  # the row that starts each interval, chain by chain
    pattern: Ints  # of each interval
    length: Ints  # intervals in each chain
    patterns: Patterns
    member_subject: Ints  # of every chain before merging
    member_chain: Ints

    def weights(self, subject_weights: Floats) -> Floats:
        """Add up the weights of each chain's subjects."""
        return np.bincount(self.member_chain, subject_weights[self.member_subject]).astype(float)

    @cached_property
    def firsts(self) -> Ints:
        """Each chain's first interval."""
        return np.cumsum(self.length) - self.length

    @cached_property
    def membership(self) -> sparse.csr_array:
        """How often each subject contributes each chain, as (chains, subjects)."""
        where = (self.member_chain, self.member_subject)
        return sparse.csr_array((np.ones(len(self.member_chain)), where))

    def subset(self, chosen: Ints) -> "Chains":
        """Return some of the chains, as a panel with no subjects of its own."""
        chain, rank = expand(self.length[chosen])
        at = self.firsts[chosen][chain] + rank
        none = np.empty(0, dtype=int)
        return Chains(
            self.starts[at], self.pattern[at], self.length[chosen], self.patterns, none, none
        )


def build_chains(panel: Panel, time_matters: bool) -> Chains:
    """Join the intervals, refuse impossible ones, and merge identical chains."""
    starts = panel.starts
    begins = panel.codes.known[panel.code[starts]]
    pattern, patterns = _trace(panel, rank_in_run(begins))
    firsts = np.flatnonzero(begins)
    length = np.diff(firsts, append=len(starts))
    rows = starts[firsts]
    chain = np.arange(len(firsts))
    every = Chains(starts, pattern, length, patterns, panel.subject[rows], chain)
    duration = panel.time[rows + 1] - panel.time[rows]
    glimpse = duration[:: max(len(duration) // 20_000, 1)]
    if len(np.unique(glimpse)) > 0.9 * len(glimpse):
        return every
    alone = np.where(length == 1, -1, chain)  # longer chains are seldom alike
    key = [alone, panel.code[rows], pattern[firsts], duration]
    key += [values[rows] for values in panel.columns.values()]
    chosen, group = distinct_rows([*key, panel.time[rows]] if time_matters else key)
    merged = every.subset(chosen)
    return Chains(
        merged.starts, merged.pattern, merged.length, patterns, every.member_subject, group
    )


def _trace(panel: Panel, rank: Ints) -> tuple[Ints, Patterns]:
    """Follow the set of possible states along each chain, one position at a time."""
    codes, starts = panel.codes, panel.starts
    pattern = np.empty(len(starts), dtype=np.int32)
    found: list[Patterns] = []
    numbered: dict[tuple[bytes, int, int], int] = {}
    for position, here in enumerate(by_rank(rank)):
        rows = starts[here]
        before = pattern[here - 1] if position else panel.code[rows]
        shape = (int(before.max()) + 1, len(codes.labels), len(SCHEMES))
        keys = np.ravel_multi_index((before, panel.code[rows + 1], panel.scheme[rows + 1]), shape)
        which, distinct = pd.factorize(keys)
        numbers = []
        for earlier, code, scheme in zip(*np.unravel_index(distinct, shape), strict=True):
            possible = found[earlier].after if position else codes.masks[earlier]
            number = numbered.setdefault((possible.tobytes(), code, scheme), len(found))
            if number == len(found):
                found.append(_pattern(codes.graph, possible, codes.masks[code], scheme))
            numbers.append(number)
        pattern[here] = np.array(numbers)[which]
    patterns = Patterns(*(np.array(part).T for part in zip(*found, strict=True)))
    impossible = patterns.after.sum(axis=0)[pattern] == 0
    if impossible.any():
        knock_on = np.roll(impossible, 1) & (rank > 0)
        raise _impossible(panel, starts[impossible & ~knock_on])
    return pattern, patterns


def _pattern(graph: Graph, possible: Bools, seen: Bools, scheme: int) -> Patterns:
    no, yes = np.array(False), np.array(True)
    leads_there = graph.adjacent @ seen
    if scheme == EXACT:
        movers = possible & ~seen & leads_there
        after = seen & (possible | movers @ graph.adjacent)
        return Patterns(after, (possible & seen) | movers, seen, yes & movers.any(), yes)
    reached = possible @ graph.reachable
    if scheme == ENTRY:
        support = reached & (graph.reachable @ leads_there)
        return Patterns(seen & (reached @ graph.adjacent), support, seen & no, yes, no)
    return Patterns(seen & reached, reached & (graph.reachable @ seen), seen, no, no)


def _impossible(panel: Panel, starts: Ints) -> DataError:
    def detail(at: int) -> str:
        row = starts[at]
        before, after = (shown(panel.codes.labels[c]) for c in panel.code[row : row + 2])
        how = {EXACT: " in one move", ENTRY: " by an entry"}.get(panel.scheme[row + 1], "")
        return f"from {before} (row {panel.table.label(panel.row[row])}) to {after}{how}"

    return panel.table.broken(
        "Every observed move must be possible along the `transitions`.",
        panel.row[starts + 1],
        "Add the transition that is lacking, or mend the state or its time.",
        detail,
    )
